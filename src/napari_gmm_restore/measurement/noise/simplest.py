"""The simplest `NoiseModel` that says what a fit found."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Shape
from .correlation import with_lags
from .model import NoiseModel
from .periodograms import GRID, responses
from .separation import FIELD_SIDE, Fit, Readings, levels, refitted

# Choices: a slope, bend, field or correlation is kept if it changes the variance by about this
# share. A specimen's grain can fake less, and a plainer model runs faster and can be reused.
_SLIGHT, _SLIGHT_CORRELATION = 0.15, 0.075
_SLIGHT_SLOPE = 0.05  # over all cells: even a slight one tells deconvolution the level of no light
_RIGID = 1e9
_REACH, _FADING = 12, 5


def simplest_model(
    cells: Readings, knots: Floats, fit: Fit, extremes: tuple[float, float], frame: Shape
) -> NoiseModel:
    """``knots`` are the law's intensities, and ``extremes`` the darkest and brightest pixel."""
    variance, lags = _lags(np.exp(fit.spectrum, dtype=float))
    cells = Readings(*(part.astype(float) for part in cells))
    full = levels(cells, fit := refitted(cells, refitted(cells, fit)))
    floor = 0.03 * full.mean()
    # Correlation leaves fewer bands to judge by, and grain fakes a slope more easily.
    slope = _SLIGHT_SLOPE + _SLIGHT * lags.max(where=lags < 1, initial=0)
    # In the order of the penalties: no field, then no bend, then no slope either.
    held = np.zeros(len(fit.stiffness), bool)
    for penalty, slight in ((2, _SLIGHT), (1, _SLIGHT), (0, slope)):
        trying = held | (np.arange(len(held)) == penalty)
        plainer = fit._replace(stiffness=np.where(trying, _RIGID, fit.stiffness))
        plainer = refitted(cells, refitted(cells, plainer))
        misses = np.log((levels(cells, plainer) + floor) / (full + floor)) ** 2
        # Few cells are very bright, but they are what people look at.
        by_knot = np.mean(misses @ cells.law / (cells.law.sum(axis=0) + 1))
        if by_knot < _SLIGHT**2 and misses.mean() < slight**2:
            fit, held, full = plainer, trying, levels(cells, plainer)
    mean_factor = np.mean(full) / np.mean(cells.law @ fit.law)
    field, law = np.exp(fit.field) / mean_factor, variance * fit.law * mean_factor
    order = knots.argsort()
    if held[0]:
        model = NoiseModel(math.sqrt(law.mean()))
    elif held[1]:
        model = _straight(knots[order], law[order], extremes)
    else:
        model = _curved(knots[order], law[order], extremes)
    if not held[2]:
        grid = field.reshape(FIELD_SIDE, -1).round(4)
        model = replace(model, field=tuple(map(tuple, grid)), field_shape=tuple(frame))
    return with_lags(model, lags)


def _lags(bands: Floats) -> tuple[float, Floats]:
    """Return the variance and the table of correlations of a smooth spectrum with these bands."""
    passed, logs = responses(), np.zeros(GRID**2)
    spreading = passed / passed.max(axis=1, keepdims=True)
    spreading /= spreading.sum(axis=0)
    for _ in range(12):
        logs += np.log(bands / (passed @ np.exp(logs))) @ spreading
    power, reach = np.exp(logs).reshape(GRID, GRID), [_REACH, _REACH]
    for axis in (0, 1):
        level = power.mean(axis, keepdims=True)
        departure = np.mean(((power - level) / (level + 0.1 * power.mean())) ** 2)
        if departure < _SLIGHT_CORRELATION**2:
            power, reach[axis] = np.broadcast_to(level, power.shape), 0
    lags = [np.arange(-n, n + 1) for n in reach]
    fading = (np.sin(np.pi / 2 * ((_REACH + 1 - abs(n)) / _FADING).clip(0, 1)) for n in lags)
    table = np.fft.ifft2(power).real[np.ix_(*lags)] * np.outer(*fading) ** 2
    table = (table / power.mean()).round(5)
    # A dip at the coarsest scales alone is more likely the fit's caution than the noise's.
    is_white = table.sum() < 1 and np.sum(np.abs(table) > _SLIGHT_CORRELATION / 3) == 1
    return float(power.mean()), np.ones((1, 1)) if is_white else table


def _straight(knots: Floats, law: Floats, extremes: tuple[float, float]) -> NoiseModel:
    """Start the line at the darkest pixel, or higher if it would near zero before that.

    One frame cannot tell read noise from the shot noise of a background.
    """
    if law[-1] < law[0]:
        negative = _straight(-knots[::-1], law[::-1], (-extremes[1], -extremes[0]))
        return mirrored(negative, extremes[0])
    gain = (law[-1] - law[0]) / (knots[-1] - knots[0])
    offset = max(extremes[0], knots[0] - 0.75 * law[0] / gain)
    return NoiseModel(math.sqrt(law[0] + gain * (offset - knots[0])), gain=gain, offset=offset)


def _curved(knots: Floats, law: Floats, extremes: tuple[float, float]) -> NoiseModel:
    # Chords would lie above a convex law, so each gets a middle on the cubic through its ends.
    bulges = np.diff(knots) * np.diff(np.gradient(law, knots, edge_order=2)) / 8
    middles = np.median([law[:-1], law[1:], (law[:-1] + law[1:]) / 2 - bulges], axis=0)
    curve = [
        *zip(knots, law, strict=True),
        *zip(knots[1:] - np.diff(knots) / 2, middles, strict=True),
    ]
    for end, inner, extreme in ((0, 2, extremes[0]), (-1, -3, extremes[1])):
        steps = (extreme - knots[end]) / (knots[end] - knots[inner])
        if steps > 1e-3:
            curve.append((extreme, max(law[end] + steps * (law[end] - law[inner]), law[end] / 2)))
    return NoiseModel(curve=tuple(sorted(curve)))


def mirrored(law: NoiseModel, darkest: float) -> NoiseModel:
    """Return the falling law of an image, given the rising law of its negative."""
    curve = tuple((at, float(law.variance(-at))) for at in (darkest, -law.offset))
    level = None if law.mean_intensity is None else -law.mean_intensity
    return replace(law, gain=0.0, offset=0.0, curve=curve, mean_intensity=level)
