"""A frame's measurement, improved by the frames around it, which also fill its holes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels.cells import CELL
from ...kernels.smoothing import blur
from ...kernels.warping import LINEAR, SHARP, warp
from ...measurement.noise.residuals import RegionVariances, regional, varying
from ...measurement.observed import Measurement
from ...support.arrays import Flags, Floats
from ...support.conventions import IN_CACHE, LEAST_ERROR
from ...support.work import Work
from .merging import agreement, merge
from .motion import follow
from .series import Series, local_means, per_pixel

_MOSTLY = 0.75  # Choice: a moved value is known if most of the pixels that it is made of were.
_COMMON = 1.2  # Choice: the quietest regions read about this much too low.
# Choice: a frame's share falls with this power of its lag, as the squared error of a straight path
# rises.
_NEARNESS = 4
_RIM, _SURROUNDINGS = 5.0, 12.0  # Choices: blurs that take in a hole's rim, and what is around it.
# Choice: frames that err by this share of the variance around are no better than kriging.
_USELESS = 0.5


class SharedFrame(NamedTuple):
    """``extra_variance`` adds to the variance of the solution, and ``borrowed`` were holes."""

    measurement: Measurement
    extra_variance: Floats
    borrowed: Flags


def share(frames: Mapping[int, Measurement], strength: float, work: Work) -> SharedFrame:
    """Merge the measurements of one block, given by their lag, into that of lag 0.

    Below a ``strength`` of 1, the other frames count for less at known pixels.
    """
    own = frames[0]
    influence = np.float32(0 if own.noiseless else min(strength, 1) ** 2)
    if len(frames) == 1 or (influence == 0 and own.stored.all()):
        return SharedFrame(own, np.zeros_like(own.values), np.zeros_like(own.known))
    series = Series.of(frames)
    flows = follow(series, work)
    _align(series, flows, work)

    slices, rows, columns = own.values.shape[1:]
    step, parts = max(IN_CACHE // (rows * columns), 1), []
    for slab in (slice(z, min(z + step, slices)) for z in range(0, slices, step)):
        holes = ~own.stored[:, slab]
        parts.append(_combine(series.slab(slab), flows[:, :, slab], holes, influence, work))
    values, field, extra_variance, borrowed = (
        np.concatenate(each, 1) for each in zip(*parts, strict=True)
    )
    known = own.known | borrowed
    values = np.where(known, values, own.values)
    field = np.where(known, field, series.factors[series.own])
    merged = replace(own, values=values, known=known, noise_field=field)
    return SharedFrame(
        with_common_noise(merged, series.noise, series.factors[series.own]),
        extra_variance,
        borrowed,
    )


def with_common_noise(merged: Measurement, noise: Floats, alone: Floats) -> Measurement:
    """Add the white noise that averaging has not lessened, such as a camera's fixed pattern.

    No more than one frame's is assumed, ``noise`` times ``alone``, since it could be fine texture.
    """
    assert merged.noise_field is not None
    variance = noise * merged.noise_field
    usable = varying(merged.values, merged.known, noise, merged.noise)
    shown = RegionVariances.by(merged.values, usable, variance, merged.noise)
    common = shown.quietest(shown.grain / (regional(noise * alone * usable) + 1e-12))
    field = merged.noise_field + alone * _COMMON * np.nan_to_num(common).clip(0)
    return replace(merged, noise_field=np.minimum(field, np.maximum(alone, merged.noise_field)))


def _combine(
    series: Series, flows: Floats, holes: Flags, influence: np.float32, work: Work
) -> tuple[Floats, Floats, Floats, Flags]:
    """Return the `MergedFrames` of aligned frames, and the holes that it fills."""
    own = series.values[series.own]
    loan = borrow(series, flows) if holes.any() else None
    work.step()
    borrowed = holes if loan is None else holes & loan.useful
    reference = own if loan is None else np.where(borrowed, loan.values, own)
    match = agreement(series, reference)
    work.step()
    weights = match * series.known * np.where(borrowed, np.float32(1), influence)
    weights[~series.independent] = 0
    weights[series.own] = series.known[series.own]
    if loan is not None:
        weights = np.maximum(weights, loan.shares * borrowed)
    values, field, extra_variance = merge(series, reference, weights, flows)
    if loan is not None:
        values += loan.offset * borrowed
        extra_variance += loan.variance * borrowed
    work.step()
    return values, field, extra_variance, borrowed


def _align(series: Series, flows: Floats, work: Work) -> None:
    """Move every frame onto the own one, in place."""
    for index in np.flatnonzero(series.lags):
        flow, known = flows[index], series.known[index]
        series.values[index], inside = warp(series.values[index], flow, CELL, SHARP)
        if not known.all():
            known[...] = warp(known, flow, CELL, LINEAR)[0] > _MOSTLY
        known &= inside
        if series.field is not None:
            series.field[index] = warp(series.field[index], flow, CELL, LINEAR)[0]
        work.step()


class BorrowedValues(NamedTuple):
    """The nearest frames' view of a block.

    ``values`` is their mean by ``shares``, and lacks ``offset`` in brightness. ``variance`` is its
    squared error without the noise, and ``useful`` says where it beats a fill from the rim.
    """

    values: Floats
    shares: Floats
    offset: Floats
    variance: Floats
    useful: Flags


def borrow(series: Series, flows: Floats) -> BorrowedValues:
    """Predict the frame from the others, and judge that on the pixels that it does have."""
    own, rim = series.values[series.own], series.known[series.own]
    ratios = series.factors
    lags = series.lags[:, None, None, None, None]
    errors = np.array(
        [
            local_means((frame - own) ** 2, known & rim)
            for frame, known in zip(series.values, series.known, strict=True)
        ]
    )
    errors = np.maximum(errors, (ratios[series.own] + ratios) * series.noise).astype(float)
    nearness = series.known * (lags != 0) / np.maximum(abs(lags), 1) ** _NEARNESS / errors**2
    shares = (nearness / (nearness.sum(axis=0) + 1e-300)).astype(np.float32)
    seen = shares.any(axis=0)
    values = np.where(seen, (shares * series.values).sum(axis=0), own)
    level = series.variance(blur(values, 2.0))
    noise = level * (shares**2 * ratios).sum(axis=0)

    # Inside a hole, only the disagreement of the other frames tells of change.
    freedom = 1 - (shares**2).sum(axis=0)
    scatter = shares * ((series.values - values) ** 2 - (1 - shares) * ratios * level)
    inside = np.maximum(blur(scatter.sum(axis=0), 2.0), 0) / (blur(freedom, 2.0) + 1e-3)
    reach = abs((shares * lags).sum(axis=0))
    if not rim.any():
        gradients = series.gradients(values, noise)
        variance = (1 + reach) * (inside + _unsteadiness(series, flows, gradients))
        if len(series.lags) == 2:  # one frame alone says nothing of how much changes
            variance += _contrast(values, seen)
        return BorrowedValues(values, shares, np.zeros_like(values), variance + LEAST_ERROR, seen)
    noise = noise + level * ratios[series.own]
    offset = local_means(own - values, rim & seen)
    offset *= offset**2 / (offset**2 + 16 * series.passed(_RIM) * noise)
    around = local_means((own - values - offset) ** 2 - noise, rim & seen)
    unexplained = _contrast(own - values, rim & seen) - blur(noise, _RIM)
    bearable = _USELESS * _contrast(own, rim)
    useful = seen & (unexplained <= bearable)
    return BorrowedValues(values, shares, offset, np.maximum(inside, around) + LEAST_ERROR, useful)


def _contrast(values: Floats, known: Flags) -> Floats:
    """Return the variance of the known values around each place."""
    mean = local_means(values, known, _SURROUNDINGS)
    return local_means((values - mean) ** 2, known, _SURROUNDINGS)


def _unsteadiness(series: Series, flows: Floats, gradients: Floats) -> Floats:
    """Return the error that comes of not knowing where things were in a dropped frame."""
    others = np.flatnonzero(series.lags)
    if len(others) < 3:
        return gradients
    lags, places = series.lags[others, None, None, None, None], flows[others, 1:] * CELL
    share = (lags[1:-1] - lags[:-2]) / (lags[2:] - lags[:-2])
    strays = places[1:-1] - places[:-2] - share * (places[2:] - places[:-2])
    stray = np.square(strays).sum(axis=1, keepdims=True).mean(axis=0)
    stray = per_pixel(stray, CELL, gradients.shape[2:])
    # Past a pixel or so, the detail that may arrive is that of the surroundings.
    reach = float(np.sqrt(stray.mean() / 2))
    values = series.values[others[np.argmin(abs(series.lags[others]))]]
    ceiling = 2 * blur((values - blur(values, 1 + 2 * reach)) ** 2, 1 + reach)
    return np.asarray(np.minimum(stray * blur(gradients, reach), ceiling))
