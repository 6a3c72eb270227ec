"""Tell the noise from the specimen in local spectra.

The model is ``power of a cell and band = law(intensity) * field(place) * spectrum(band)``, plus
the specimen's. It is fitted by reweighted least squares, in a few rounds. What no formula gives is
how far each reading is free of specimen, and what the noise does in bands that the specimen hides
everywhere. Two small neural networks supply that; training/noise.py fits them on
simulations, through this very code, which therefore uses only what numpy and JAX share.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...learned import files, network
from ...learned.files import Weights
from ...support.arrays import Array, Floats
from .local_spectra import AREAS, SIZES, CellSpectra, settled
from .model import hats

# Choices: enough for a gamma and for vignetting, and for the fit to settle.
KNOTS, FIELD_SIDE, ROUNDS = 8, 7, 3
# Choice: errors that the specimen causes do not average out beyond about this many cells.
_MOST_CELLS = 800
_MOST_RATIO = 12  # Choice: noise hardly ever exceeds its mean so far.


class BandPowers(NamedTuple):
    """Cells as the fit takes them. ``law`` and ``field`` interpolate between knots."""

    power: Floats
    logs: Floats
    around: Floats
    others: Floats
    empty: Floats
    law: Floats
    field: Floats
    knots: Floats  # intensities, from 0 to 1


class NoiseFit(NamedTuple):
    law: Floats
    field: Floats  # logarithms
    spectrum: Floats  # logarithms
    # Each cell's own measure of law times field, and the precision of its logarithm.
    measured: Floats
    precision: Floats
    stiffness: Floats  # the weight of each of the `_penalties`
    memory: Floats
    unresolved: Floats  # the root of `NoiseModel.unresolved`, negative where there is none


def readings_of(cells: CellSpectra, frame: Sequence[int]) -> tuple[BandPowers, Floats]:
    """Also return the intensities of the knots, in the order in which the noise seems to rise."""
    logs = np.log(cells.power)
    level, rank = logs @ AREAS, cells.intensity.argsort(kind="stable").argsort()
    sign = 1 if np.dot(level - level.mean(), rank - rank.mean()) >= 0 else -1
    intensity, shares = sign * cells.intensity.astype(float), np.linspace(0, 1, KNOTS)
    quantiles = np.quantile(intensity, 0.002 + 0.996 * shares)
    span = max(np.ptp(quantiles), 1e-6)
    knots = (0.6 * (quantiles - quantiles[0]) / span + 0.4 * shares).clip(0, 1)
    place = np.interp(intensity, quantiles[0] + span * knots, np.arange(KNOTS))
    rows, columns = (cells.centre / np.maximum(np.subtract(frame, 1), 1) * (FIELD_SIDE - 1)).T
    field = hats(rows, FIELD_SIDE)[:, :, None] * hats(columns, FIELD_SIDE)[:, None]
    others = np.column_stack([cells.moments * [1, 1, sign, 1], 2 * place / KNOTS - 1])
    parts = cells.power, logs, cells.around, others, cells.empty > 0.98, hats(place, KNOTS)
    arrays = (*parts, field.reshape(len(field), -1), knots)
    readings = BandPowers(*(np.asarray(each, np.float32) for each in arrays))
    return readings, sign * (quantiles[0] + span * knots)


def separate(cells: CellSpectra, frame: Sequence[int]) -> tuple[BandPowers, Floats, NoiseFit]:
    """Return the readings, the intensities of their knots, and the fit."""
    weights = files.load_weights(files.path_of("noise"))
    readings, knots = readings_of(cells, frame)
    fit = improved(readings, weights, first_fit(readings, weights), 0)
    # The first round tells how far noise has moved the intensities.
    cells = settled(cells, levels(readings, fit) * np.exp(fit.spectrum[-3:]).mean())
    order, (readings, moved) = knots.argsort(), readings_of(cells, frame)
    fit = fit._replace(law=np.interp(moved, knots[order], fit.law[order]).astype(np.float32))
    for number in range(1, ROUNDS):
        fit = improved(readings, weights, fit, number)
    return readings, moved, fit


def first_fit(cells: BandPowers, weights: Weights) -> NoiseFit:
    """Take everything for noise, by geometric means."""
    xp = cells.power.__array_namespace__()
    level = cells.logs @ AREAS
    law = xp.exp((level @ cells.law + 0.1 * level.mean()) / (cells.law.sum(axis=0) + 0.1))
    spectrum = (cells.logs - xp.log(cells.law @ law)[:, None]).mean(axis=0)
    field, memory = xp.zeros_like(cells.field[0]), xp.zeros_like(weights["image middle"][0])
    return NoiseFit(law, field, spectrum, level, level, _RANKS, memory, level[0])


def levels(cells: BandPowers, fit: NoiseFit) -> Floats:
    """Return law times field in each cell."""
    field: Floats = cells.power.__array_namespace__().exp(cells.field @ fit.field)
    return (cells.law @ fit.law) * field


def improved(cells: BandPowers, weights: Weights, fit: NoiseFit, number: int) -> NoiseFit:
    """Make one round."""
    xp = cells.power.__array_namespace__()
    level, count = levels(cells, fit), 1 / (1 / len(cells.power) + 1 / _MOST_CELLS)
    log_level, painted = xp.log(level), cells.empty.max()
    expected = log_level[:, None] + fit.spectrum
    this_round = xp.eye(ROUNDS, dtype=level.dtype)[number]
    local = {
        "excess power": (cells.logs - expected).clip(-4, 9) / 2,
        "excess power around": (cells.around - expected).clip(-4, 9) / 2,
        "moments and rank": cells.others,
        "noise level": (log_level - log_level.mean())[:, None] / 2,
        "painted": cells.empty[:, None],
    }
    outputs, hidden = network.forward(
        weights, "cell", local, {"memory": fit.memory, "round": this_round}
    )
    purity = _gate(outputs[:, 2:]) ** 2 + 1e-6
    ratio = (cells.power / level[:, None] * xp.exp(-fit.spectrum)).clip(0, _MOST_RATIO)

    # A painted background is the one place where the spectrum is read.
    chosen = purity * (1 - painted) + cells.empty[:, None]
    support = chosen.sum(axis=0)
    step = xp.log((chosen * ratio).sum(axis=0) / support + 1e-3)
    seen, calm = fit.spectrum + step, chosen @ AREAS
    relative = (seen - seen @ AREAS).clip(-12, 12)
    roughness = xp.stack([((rows @ _unknowns(fit)) ** 2).sum() for rows in _penalties(cells, fit)])
    overall = {
        "spectrum": relative / 2,
        "spectrum's change": 2 * step,
        "spectrum's support": xp.log(support / len(level)) / 2 + 1,
        "memory": fit.memory,
        "all cells": hidden.mean(axis=0),
        "calm cells": calm @ hidden / calm.sum(),
        "roughness": xp.log(roughness + 1e-3) / 3 + 1,
        "law": xp.log(fit.law / fit.law.mean()) / 2,
        "knots": cells.knots,
        "evidence": xp.stack([painted, xp.log(count / 200), xp.log(calm.sum() / 50) / 2]),
    }
    decided, memory = network.forward(weights, "image", overall, {"round": this_round})
    anchor, kept, guess, trust = decided[: 4 * len(AREAS)].reshape(4, -1)
    anchor = AREAS * _gate(anchor) ** 2 + 1e-9
    anchor = anchor @ seen / anchor.sum()
    spectrum = anchor + _gate(kept + 2 + 4 * painted) * (seen - anchor) + guess.clip(-8, 8) / 2

    trust = SIZES * _gate(trust) ** 2 + 1e-6
    evidence = purity @ trust
    own = (purity * ratio) @ (trust * xp.exp((fit.spectrum - spectrum).clip(-8, 8))) / evidence
    measured = level * own * xp.exp(outputs[:, 0].clip(-8, 8) / 4)
    precision = evidence * _gate(outputs[:, 1]) * count / len(level)
    # The smoother a part has come out, the more it is smoothed: most images need no field or bend.
    stiffness = xp.exp(decided[-len(roughness) - 1 : -1].clip(-8, 8))
    stiffness = stiffness * _RANKS / (roughness + 1e-3 + 0.3 * (number == 0))
    fit = NoiseFit(
        fit.law, fit.field, spectrum, measured, precision, stiffness, memory, decided[-1]
    )
    return refitted(cells, fit)


def refitted(cells: BandPowers, fit: NoiseFit) -> NoiseFit:
    """Take one step of Fisher scoring on the law and the field, under their penalties."""
    xp = cells.power.__array_namespace__()
    law = cells.law @ fit.law
    terms = xp.concat([cells.law * fit.law / law[:, None], cells.field], axis=1)
    target = (fit.measured / levels(cells, fit)).clip(0, _MOST_RATIO) + cells.field @ fit.field
    weighted, damping = terms.T * fit.precision, 0.05 * xp.eye(terms.shape[1], dtype=law.dtype)
    normal = weighted @ terms + damping
    for stiffness, rows in zip(fit.stiffness, _penalties(cells, fit), strict=True):
        normal = normal + stiffness * rows.T @ rows
    solved = xp.linalg.solve(normal, weighted @ target + damping @ _unknowns(fit))
    law, field = fit.law * solved[:KNOTS].clip(0.08, None), solved[KNOTS:].clip(-5, 5)
    return fit._replace(law=xp.maximum(law, 1e-6 * law.max()), field=field)


def _unknowns(fit: NoiseFit) -> Any:
    """Return factors on the law's knots, which start at 1, and the field."""
    xp = fit.law.__array_namespace__()
    return xp.concat([xp.ones_like(fit.law), fit.field])


def _field_penalty(order: int) -> Floats:
    """Return rows whose squares add up to those of all differences of an order."""
    steps = [np.diff(np.eye(FIELD_SIDE), n, axis=0) for n in range(order + 1)]
    rows = np.vstack([np.kron(steps[n], steps[order - n]) for n in range(order + 1)])
    return np.pad(np.linalg.qr(rows, "r"), [(0, 0), (KNOTS, 0)]).astype(np.float32)


_FIELD_PENALTIES = [_field_penalty(order) for order in (0, 3)]
_RANKS = np.array([1, 2, 6, 12], np.float32)  # Choice: about how many unknowns each penalty frees.
_OF_LAW = np.eye(KNOTS, KNOTS + FIELD_SIDE**2, dtype=np.float32)


def _penalties(cells: BandPowers, fit: NoiseFit) -> list[Floats]:
    """Return the law's relative steps and bends, and the field's size and roughness."""
    values, widths = fit.law[:, None] * _OF_LAW, (cells.knots[1:] - cells.knots[:-1])[:, None]
    steps = values[1:] - values[:-1]
    bends = (steps[1:] / widths[1:] - steps[:-1] / widths[:-1]) * (widths[1:] * widths[:-1]) ** 0.5
    middles = (fit.law[1:] + fit.law[:-1])[:, None] / 2
    return [steps / middles, bends / fit.law[1:-1, None], *_FIELD_PENALTIES]


def _gate(values: Array) -> Any:
    """Rise smoothly from 0 to 1."""
    return 0.5 + 0.5 * values / (4 + values * values) ** 0.5
