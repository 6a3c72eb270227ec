"""Blind estimation of a noise model: screen the pixels, take local spectra, and separate them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...support.arrays import Flags, Floats, Shape
from ...support.conventions import ENOUGH
from ...support.work import SERIAL, Work
from .local_spectra import (
    AREAS,
    GRID,
    SIZES,
    STRIDE,
    CellSpectra,
    NoiseSample,
    responses,
    take_sample,
)
from .model import NoiseModel, amplified, rescaled
from .separation import (
    FIELD_SIDE,
    BandPowers,
    NoiseFit,
    levels,
    refitted,
    separate,
)
from .spectrum import passed_variance, with_lags
from .steps import NoiseSteps

# Choices: typical relative errors of the variance, as benchmarks/noise.py finds them.
_UNCERTAINTY, _MORE_FOR_CORRELATION = 0.03, 0.15
# Choices, as shares of the model's variance: what is too little to report, and enough to name.
_LEAST_UNRESOLVED, _MUCH_UNRESOLVED = 0.02, 0.3
# Choice: sharp edges in every cell pass for noise. The pixels between them then bend this much too
# little.
_MOST_OVER_BENDS = 4
# Choices: more cells only cost time, or outvote a marked background.
_ENOUGH_CELLS, _MOST_FOR_A_MARKED = 2000, 10
# Choices: a slope, bend, field or correlation is kept if it changes the variance by about this
# share. A specimen's grain can fake less, and a plainer model runs faster and can be reused.
_SLIGHT, _SLIGHT_CORRELATION = 0.15, 0.075
# Choice: over all cells: even a slight one tells deconvolution the level of no light.
_SLIGHT_SLOPE = 0.05
_RIGID = 1e9  # Choice: a stiffness that no data overcomes.
# Choices: lags that span the largest patch, and fade so that they do not ring.
_REACH, _FADING = 12, 5
BEND = np.array([[1, -2, 1]]) / math.sqrt(6)  # Theory: a second difference of unit norm.
_CURVE_SIDE, _POINTS = 1024, 16  # Choices: what a plot needs.
_LEAST_EVENTS = 10  # Choice: fewer show no isolation.
# Theory: the share of a count's neighbours that are empty, at a Poisson mean of 0.25.
_LEAST_ISOLATION = 0.78


def estimate_model(
    windows: Sequence[Floats],
    known: Sequence[Flags],
    repeats: Sequence[Floats] | None = None,
    *,
    corners: Sequence[tuple[int, int]] | None = None,
    frame: Sequence[int] | None = None,
    empty: Sequence[Flags] | None = None,
    steps_under: Callable[[NoiseModel], NoiseSteps | None] | None = None,
    work: Work = SERIAL,
) -> NoiseModel:
    """Estimate the noise of one channel from 2-D planes or windows and their known pixels.

    ``repeats`` are the same windows in another frame, NaN where unknown. ``corners`` are each
    window's (top, left) in a plane of shape ``frame``, and ``empty`` marks where no specimen is.
    If the noise differs from place to place, ``steps_under`` its law are looked for.
    """
    take = partial(take_sample, windows, known, repeats, corners, empty, work=work)
    if (sample := take()) is None:
        return NoiseModel()
    shape = tuple(frame or windows[0].shape)
    model = _fit(sample, shape)
    # A pattern can only add to the estimate, but so can the traces of taking a sharp one out.
    raw = take(keep_pattern=True) if sample.patterned else None
    if raw and (other := _fit(raw, shape)).sigma < model.sigma:
        sample, model = raw, other
    in_units = partial(rescaled, origin=-sample.origin / sample.unit, unit=1 / sample.unit)
    if model.field and sample.cells and steps_under and (steps := steps_under(in_units(model))):
        factors = steps.at(*sample.cells.centre.T)[:, None].astype(np.float32)
        power, around = sample.cells.power / factors, sample.cells.around - np.log(factors)
        even = _fit(sample._replace(cells=sample.cells._replace(power=power, around=around)), shape)
        # The edge of a texture jumps too, but explains none of the field.
        if _unevenness(even) < _unevenness(model):
            mean = float(factors.mean())
            steps = steps._replace(levels=steps.levels - math.log(mean))
            model = steps.added_to(amplified(even, mean), shape)
    model = in_units(model)
    # An offset of zero, which counts have, should not read as a rounding error.
    has_offset = model.gain and abs(model.offset) > 1e-6 * abs(sample.origin)
    strongest = max(map(abs, (0.0, *model.correlation_y, *model.correlation_x)))
    uncertainty = _UNCERTAINTY + _MORE_FOR_CORRELATION * strongest
    return replace(model, offset=model.offset if has_offset else 0.0, uncertainty=uncertainty)


def _unevenness(model: NoiseModel) -> float:
    return float(np.log(model.field or 1).std())


def _sparse(canvas: Floats) -> NoiseModel | None:
    if (model := sparse_counts(canvas)) is None and (negative := sparse_counts(-canvas)):
        return mirrored(negative, float(np.nanmin(canvas)))
    return model


def _fit(sample: NoiseSample, frame: Sequence[int]) -> NoiseModel:
    if counts := _sparse(sample.canvas):
        return counts
    canvas, cells, white = sample.canvas, sample.cells, NoiseModel(sigma_of_few(sample.canvas))
    if cells is None:
        return white
    cells = _thinned(cells)
    readings, knots, fit = separate(cells, frame)
    extremes = float(np.nanmin(canvas)), float(np.nanmax(canvas))
    model = simplest_model(readings, knots, fit, extremes, tuple(frame))
    unresolved = round(math.expm1(np.clip(fit.unresolved, 0, 3) ** 2), 3)
    expected = model.variance(cells.intensity)
    expected *= np.exp(readings.field @ np.log(model.field).ravel()) if model.field else 1
    bends = np.quantile(expected, 0.25) * min(passed_variance(model, t) for t in (BEND, BEND.T))
    if (painted := cells.empty > 0.999).any():  # the wider windows may reach the specimen
        found = cells.power[painted] @ (AREAS * (SIZES >= 1))
        model = amplified(model, np.mean(found / expected[painted]))
    elif bends > _MOST_OVER_BENDS * white.sigma**2:
        model, unresolved = white, 1.0
    level = float(np.nanmean(canvas, dtype=float)) if model.gain or model.curve else None
    return replace(
        model,
        mean_intensity=level,
        unresolved=unresolved * (unresolved >= _LEAST_UNRESOLVED),
        traits=("texture",) * (unresolved >= _MUCH_UNRESOLVED),
    )


def _thinned(cells: CellSpectra) -> CellSpectra:
    """Save time, and keep a small background from being outvoted."""
    marked = cells.empty > 0
    step = -(-len(marked) // min(_ENOUGH_CELLS, _MOST_FOR_A_MARKED * marked.sum() or math.inf))
    # Cells overlap, so every other diagonal says nearly as much as all.
    kept = marked | (cells.centre.sum(axis=1) // STRIDE % step == 0)
    return CellSpectra(*(part[kept] for part in cells))


def simplest_model(
    cells: BandPowers, knots: Floats, fit: NoiseFit, extremes: tuple[float, float], frame: Shape
) -> NoiseModel:
    """``knots`` are the law's intensities, and ``extremes`` the darkest and brightest pixel."""
    variance, lags = _lags(np.exp(fit.spectrum, dtype=float))
    cells = cells._replace(law=cells.law.astype(float), field=cells.field.astype(float))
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
        model = replace(model, field=tuple(map(tuple, grid)), field_shape=(frame[0], frame[1]))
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


def sigma_of_few(canvas: Floats) -> float:
    """Estimate white noise from the bends between successive pixels, along rows and columns."""
    sigmas = []
    for lines in (canvas, canvas.T):
        some = lines[:: 1 + np.isfinite(lines).sum() // ENOUGH]
        bends = np.abs(np.diff(some[np.isfinite(some)].astype(float), 2)) * BEND[0, 0]
        if not bends.any():
            return 0.0
        # Edges are cut off at a multiple of the typical bend. Ties would make that 0 for counts.
        ordinary = bends <= 5 * np.median(bends[bends > 0])
        sigmas.append(math.sqrt(np.mean(bends[ordinary] ** 2)))
    low, high = sorted(sigmas)
    return low if high > 2 * low else math.hypot(low, high) / math.sqrt(2)


def variance_curve(plane: Floats, known: Flags) -> tuple[Floats, Floats]:
    """Return rising intensities and the noise variance measured at each, to plot beside a law.

    A noiseless or tiny image gives no points.
    """
    middle = tuple(
        slice(max(0, (n - _CURVE_SIDE) // 2), (n + _CURVE_SIDE) // 2) for n in plane.shape
    )
    sample = take_sample([plane[middle]], [known[middle]])
    if sample is None or sample.cells is None:
        return np.empty(0), np.empty(0)
    cells, _, fit = separate(sample.cells, plane[middle].shape)
    own = fit.measured * np.exp(-cells.field @ fit.field) * (np.exp(fit.spectrum) @ AREAS)
    groups = np.array_split(sample.cells.intensity.argsort(), min(_POINTS, len(own) // 6))
    intensities, variances = (
        np.array([np.average(values[at], weights=fit.precision[at]) for at in groups], float)
        for values in (sample.cells.intensity, own)
    )
    return sample.origin + sample.unit * intensities, sample.unit**2 * variances


def sparse_counts(canvas: Floats) -> NoiseModel | None:
    """Return the shot noise of lone events on an empty floor, or None for any other image."""
    floor = float(np.nanmin(canvas))
    heights = canvas - floor
    if np.count_nonzero(heights == 0) < np.count_nonzero(heights > 0):
        return None
    here = heights[:-1, 1:-1]
    neighbours = (heights[:-1, 2:], heights[1:, 1:-1], heights[1:, :-2], heights[1:, 2:])
    for beside in neighbours:
        events = beside[(here > 0) & np.isfinite(beside)]
        if events.size < _LEAST_EVENTS or np.mean(events == 0) < _LEAST_ISOLATION:
            return None
    gain = np.nanmean((here - neighbours[0]) ** 2) / np.nanmean(here + neighbours[0])
    return NoiseModel(gain=float(gain), offset=floor, mean_intensity=float(np.nanmean(canvas)))
