"""A frame's measurement, improved by the frames around it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels.warping import LINEAR, SHARP, warp
from ...measurement.noise.residuals import Shown, regional, varying
from ...measurement.observed import Measurement
from ...support.arrays import Flags, Floats
from ...support.work import Work
from .borrowing import borrow
from .merging import agreement, merge
from .motion import CELL, follow
from .series import Series

# A moved value is known if this share of the pixels that it is made of were.
_MOSTLY = 0.75
# Volumes are merged a few slices at a time, which bounds memory.
_SLAB_PIXELS = 200_000
# The quietest regions read about this much too low.
_COMMON = 1.2


class Shared(NamedTuple):
    """``doubt`` adds to the variance of the solution, and ``borrowed`` were holes."""

    measurement: Measurement
    doubt: Floats
    borrowed: Flags


def share(frames: Mapping[int, Measurement], strength: float, work: Work) -> Shared:
    """Merge the measurements of one block, given by their lag, into that of lag 0.

    Below a ``strength`` of 1, the other frames count for less at known pixels.
    """
    own = frames[0]
    influence = np.float32(0 if own.noiseless else min(strength, 1) ** 2)
    if len(frames) == 1 or (influence == 0 and own.stored.all()):
        work.advance()
        return Shared(own, np.zeros_like(own.values), np.zeros_like(own.known))
    series = Series.of(frames)
    flows = follow(series, work.share(0.5))
    _align(series, flows, work.share(0.3))

    slices, rows, columns = own.values.shape[1:]
    step, parts = max(_SLAB_PIXELS // (rows * columns), 1), []
    for slab in (slice(z, min(z + step, slices)) for z in range(0, slices, step)):
        part = work.share(0.2 * (slab.stop - slab.start) / slices)
        holes = ~own.stored[:, slab]
        parts.append(_combine(series.slab(slab), flows[:, :, slab], holes, influence, part))
    values, field, doubt, borrowed = (np.concatenate(each, 1) for each in zip(*parts, strict=True))
    known = own.known | borrowed
    values = np.where(known, values, own.values)
    field = np.where(known, field, series.factors[series.own])
    merged = replace(own, values=values, known=known, noise_field=field)
    return Shared(_with_common_noise(merged, series), doubt, borrowed)


def _with_common_noise(merged: Measurement, series: Series) -> Measurement:
    """Add the white noise that averaging has not lessened, such as a camera's fixed pattern.

    No more than a frame's own noise is assumed, since it could also be fine texture.
    """
    assert merged.noise_field is not None
    alone, variance = series.factors[series.own], series.noise * merged.noise_field
    usable = varying(merged.values, merged.known, series.noise, merged.noise)
    shown = Shown.by(merged.values, usable, variance, merged.noise)
    common = shown.quietest(shown.grain / (regional(series.noise * alone * usable) + 1e-12))
    field = merged.noise_field + alone * _COMMON * np.nan_to_num(common).clip(0)
    return replace(merged, noise_field=np.minimum(field, np.maximum(alone, merged.noise_field)))


def _combine(
    series: Series, flows: Floats, holes: Flags, influence: np.float32, work: Work
) -> tuple[Floats, Floats, Floats, Flags]:
    """Return the `Merge` of aligned frames, and the holes that it fills."""
    own = series.values[series.own]
    loan = borrow(series, flows) if holes.any() else None
    work.advance(0.2)
    borrowed = holes if loan is None else holes & loan.useful
    reference = own if loan is None else np.where(borrowed, loan.values, own)
    match = agreement(series, reference)
    work.advance(0.4)
    weights = match * series.known * np.where(borrowed, np.float32(1), influence)
    weights[series.own] = series.known[series.own]
    if loan is not None:
        weights = np.maximum(weights, loan.shares * borrowed)
    values, field, doubt = merge(series, reference, weights, flows)
    if loan is not None:
        doubt += loan.variance * borrowed
    work.advance(0.4)
    return values, field, doubt, borrowed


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
        work.advance(1 / (len(flows) - 1))
