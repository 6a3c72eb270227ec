"""The two networks that tell noise from specimen, trained through the product's own fit."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from napari_gmm_restore.learned.files import Weights
from napari_gmm_restore.measurement.noise import local_spectra, separation
from napari_gmm_restore.measurement.noise.local_spectra import AREAS, SIZES
from napari_gmm_restore.measurement.noise.separation import BandPowers, NoiseFit

from . import noise_cases, shards
from .loop import Schedule, new_network, train

SHARDS, CASES_OF_A_SHARD, SHARDS_AT_ONCE = 54, 1000, 3
SCHEDULE = Schedule(stretches=160, rate=3e-3, decay=0.05)
CELL_UNITS, IMAGE_UNITS, CELLS_AN_UPDATE = 64, 128, 3000
# Noise up to this multiple of the model's is still removed. The rest should be owned up to in
# this share of the cases that look alike.
TOLERATED, OWNED = 1.4, 0.85
BANDS = len(AREAS)
_RADIUS = np.hypot(*np.meshgrid(*[np.fft.fftfreq(local_spectra.GRID)] * 2))
# How much more it costs to overrate the noise, and less to underrate it: in the bands under 0.12
# cycles a pixel, where detail would be wiped out in silence, and in the law.
BAND_CAUTION, LAW_CAUTION = 0.6 * (local_spectra.responses() @ _RADIUS.ravel() < 0.12), 0.15
PROBE_WEIGHT = 1.0


class Example(NamedTuple):
    cells: BandPowers
    noise: jax.Array
    probes: jax.Array
    law_there: jax.Array

    @classmethod
    def of(cls, stored: shards.Case) -> "Example":
        parts = jax.tree.map(jnp.float32, stored)
        noise, probes, there = (parts.pop(name) for name in ("noise", "probes", "law there"))
        return cls(BandPowers(power=jnp.exp(parts["logs"]), **parts), jnp.exp(noise), probes, there)


def misses(each: Example, fit: NoiseFit) -> dict[str, jax.Array]:
    """Return log ratios of the true noise to the model's, and how much of it would stay."""
    level, spectrum = separation.levels(each.cells, fit), jnp.exp(fit.spectrum)
    weights = jax.lax.stop_gradient(level / (level + 0.1 * level.mean()))
    true = (weights / level) @ each.noise / weights.sum()
    floor = jax.lax.stop_gradient(2e-3 * true @ AREAS)
    bands = jax.lax.stop_gradient(SIZES / (true + 0.2 * true @ AREAS))
    own, dark = each.noise @ bands / (true @ bands), 0.02 * jax.lax.stop_gradient(level.mean())
    groups = jnp.concat([each.cells.law, each.cells.field], axis=1)
    scale = jax.lax.stop_gradient(1 / (level + dark))
    found, said = ((part + dark) * scale @ groups + 0.5 for part in (own, level))
    overall = jnp.log((true @ bands) / (spectrum @ bands))
    ratio = ((own + dark) / (level + dark)).clip(1e-2, 30)
    drawn = jnp.maximum(each.probes @ fit.law, 0) + dark
    wanted = each.law_there * jax.lax.stop_gradient(each.probes[1] @ fit.law) + dark
    probed = jnp.log(wanted / drawn) + jnp.log(drawn[1] / jax.lax.stop_gradient(drawn[1]))
    return {
        "probes": probed * (each.law_there[1] > 0),
        "bands": jnp.log((true + floor) / (spectrum + floor)),
        "total": jnp.log((true @ AREAS) / (spectrum @ AREAS)),
        "law": jnp.log(found / said)[: separation.KNOTS] + overall,
        "field": jnp.log(found / said)[separation.KNOTS :],
        "cells": jnp.mean(ratio - 1 - jnp.log(ratio)),
        "left": jnp.maximum(true - TOLERATED * spectrum, 0) @ AREAS / (spectrum @ AREAS),
    }


def _size(miss: jax.Array) -> jax.Array:
    """Like the absolute value, which gives medians, but a hopeless case counts for less."""
    return jnp.log1p(jnp.sqrt(miss**2 + 0.02**2) / 1.5) * 1.5


# Coarse bands are few, but what is wrong there shows in the image.
_IMPORTANCE = np.sqrt(SIZES + 1) / np.sqrt(SIZES + 1).sum()


def cost(each: Example, fit: NoiseFit) -> jax.Array:
    miss = misses(each, fit)
    bands, law, probes = (
        _size(miss[name]) * (1 - more * jnp.sign(miss[name]))
        for name, more in (("bands", BAND_CAUTION), ("law", LAW_CAUTION), ("probes", LAW_CAUTION))
    )
    short = jax.lax.stop_gradient(jnp.log1p(miss["left"]) ** 0.5) - fit.unresolved
    return (
        bands @ _IMPORTANCE
        + 0.4 * _size(miss["total"])
        + law.mean()
        + PROBE_WEIGHT * probes.mean()
        + 0.4 * _size(miss["field"]).mean()
        + 0.5 * miss["cells"]
        + 0.5 * jnp.maximum(OWNED * short, (OWNED - 1) * short)
    )


def loss(weights: Weights, stored: shards.Case) -> jax.Array:
    """Each round answers for itself, and for what it tells the next through its memory."""
    each, total = Example.of(stored), 0
    fit = separation.first_fit(each.cells, weights)
    for number, share in enumerate((0.25, 0.4, 1)):
        fit = jax.lax.stop_gradient(fit)._replace(memory=fit.memory)
        fit = separation.improved(each.cells, weights, fit, number)
        total += share * cost(each, fit)
    return total


def mean_loss(weights: Weights, batch: shards.Case) -> jax.Array:
    return jax.vmap(loss, (None, 0))(weights, batch).mean()


def first_weights(rng: np.random.Generator) -> Weights:
    rounds = separation.ROUNDS
    seen = 3 * BANDS + IMAGE_UNITS + 2 * CELL_UNITS + 2 * separation.KNOTS + 7
    cell = new_network(rng, "cell", 2 * BANDS + 7, IMAGE_UNITS + rounds, CELL_UNITS, BANDS + 2)
    return cell | new_network(rng, "image", seen, rounds, IMAGE_UNITS, 4 * BANDS + 5)


@cache
def _mirrorings() -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the order of the bands and of the field's knots, for each symmetry of a square."""
    passed = local_spectra.responses().reshape(BANDS, local_spectra.GRID, -1)
    knots = np.arange(separation.FIELD_SIDE**2).reshape(separation.FIELD_SIDE, -1)
    orders = []
    for turned, flipped in np.ndindex(2, 2):
        moved = np.roll(passed[:, ::-1], 1, 1) if flipped else passed
        moved = moved.swapaxes(1, 2) if turned else moved
        bands = np.abs(moved[:, None] - passed).sum(axis=(2, 3)).argmin(axis=1)
        own = knots[::-1] if flipped else knots
        orders.append((bands, (own.T if turned else own).ravel()))
    return orders


def batches(paths: Sequence[Path], rng: np.random.Generator) -> Iterator[shards.Case]:
    """Go once through a few shards, with each batch turned or mirrored at random."""
    picks = []
    for stack in shards.read(rng.permutation(paths)[:SHARDS_AT_ONCE]):
        cases, cells = stack["logs"].shape[:2]
        size = min(int(np.clip(CELLS_AN_UPDATE / cells, 4, 24)), cases)
        order = rng.permutation(cases)[: cases // size * size]
        picks += [(stack, some) for some in order.reshape(-1, size)]
    for index in rng.permutation(len(picks)):
        stack, some = picks[index]
        bands, knots = _mirrorings()[rng.integers(len(_mirrorings()))]
        batch = {name: part[some] for name, part in stack.items()}
        for name, order in {"logs": bands, "around": bands, "noise": bands, "field": knots}.items():
            batch[name] = batch[name].take(order, -1)
        yield batch


def build(target: Path, seed: int, tiny: bool) -> None:
    make = partial(noise_cases.case, sides={40: 1}) if tiny else noise_cases.case
    sizes = (1, 2) if tiny else (SHARDS, CASES_OF_A_SHARD)
    paths = shards.simulate(make, seed, *sizes, target.with_suffix(""))
    schedule = SCHEDULE._replace(stretches=1) if tiny else SCHEDULE
    start, saved = first_weights(np.random.default_rng(seed)), target.with_suffix(".checkpoint")
    weights = train(start, mean_loss, partial(batches, paths), schedule, seed, saved)
    np.savez(target, **jax.tree.map(np.float16, weights))
