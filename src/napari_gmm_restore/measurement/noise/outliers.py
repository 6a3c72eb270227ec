"""Hot and dead pixels and cosmic rays: values that no light can have made.

Light that raises a pixel also lifts those beside it. So the sharpness of a pixel, or of a small
group, is its height over the local level, divided by all that could explain it: the noise, the
texture around, and that lift. It is an outlier if it is sharper than the image is shown to be.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...support.arrays import Flags, Floats, Ints, Shape
from ...support.conventions import SIGNIFICANT
from ..pixels import WILD, Variance, beside, local_mean, median_of_rows, places_of, some_of
from .lines import FEW_LINES

# Choice: the median of the outer ring of 5 x 5 pixels is the level, even beside a small cluster.
_SIDE, _CENTRE = 5, 12
_STEPS = np.abs(np.indices((_SIDE, _SIDE)).reshape(2, -1) - _SIDE // 2)
_CROSS, _CORNERS = _STEPS.sum(axis=0) == 1, _STEPS.prod(axis=0) == 1
_RING = _STEPS.max(axis=0) == 2
# Theory: a spot of sigma 0.5 pixels lifts the neighbours of a pixel or a thin track by 0.23 of its
# height or more, and those of a cluster by 0.05. With these weights its sharpness stays under 4.
_PIXEL_LIFT, _TRACK_LIFT, _CLUSTER_LIFT = 1.5, 2.5, 7.0
_OVER_CORNERS = 1.3  # Theory: that first lift is this much more than its excess over the corners.
# Choices: the pixels of a group stand this many sigmas high, and have this share of its top.
_TALL, _MEMBER = 8.0, 0.15
# Choices, in pixels: the largest track and cluster. A longer track of one value is lettering, and
# an even cluster of this size a marker.
_LONGEST, _WIDEST, _LONGEST_EVEN, _MARKER = 32, 5, 4, 9
_CROWD, _CROWD_CELL = 32, 7  # Choices: no track has this many pixels in 3 x 3 cells of this side.
LEAK = 0.04  # Choice: up to this share of its height, an outlier's charge leaks to its neighbours.
_CALM = 0.6  # Choice: half as much again as the median squared step of noise from its local mean.
# Choices: a spot of this sharpness and lift is under a pixel wide. A few such show that others,
# split over several pixels, may seem this many times as sharp.
_POINTED, _FEW_SPOTS, _SPLIT = 3.0, 3, 2.5
_LOOKED_AT = 2.5  # Choice: noise is this sharp in one pixel of some 300.
# Choices: the limit is where noise and texture reach in this share of the pixels or the outliers.
_RARE, _FALSE_SHARE = 3e-7, 0.02
_LEAST_LIMIT = 4.5  # Choice: Gaussian noise is this sharp in about one pixel of a million.


class Candidates(NamedTuple):
    """Pixels that stand out, with a ``sharpness`` that is negative for dark ones.

    ``lift`` is that of their neighbours in standard errors, towards their own side, or NaN for the
    pixels of a group. ``level`` is what the neighbours suggest in their place.
    """

    rows: Ints
    columns: Ints
    sharpness: Floats
    lift: Floats
    level: Floats

    @classmethod
    def of(
        cls, plane: Floats, known: Flags, variance: Variance, least: float = _LOOKED_AT
    ) -> Candidates:
        """Find the pixels that are sharper than ``least``, and some others."""
        some = some_of(plane, known)
        noise = variance(some, (0, 0)) if some.size else np.zeros(1)
        unit = float(np.sqrt(np.median(noise) or noise.max()))
        if min(plane.shape) < _SIDE or not unit:
            return cls(*np.empty((2, 0), int), *np.empty((3, 0)))
        origin, grain = float(np.median(some)), 1.0

        def scaled_variance(level: Floats, at: Any) -> Floats:
            return (variance(origin + unit * level.astype(float), at) / unit**2 + 1e-3) * grain

        values = np.clip((plane - origin) / unit, -WILD, WILD).astype(np.float32)
        smooth = local_mean(values, known)
        coarse = scaled_variance(smooth[::2, ::2], np.s_[::2, ::2]).astype(np.float32)
        expected = coarse.repeat(2, 0).repeat(2, 1)[: len(plane), : plane.shape[1]]
        steps = (values - smooth) ** 2 / expected
        # Grain all over the plane counts as noise, whatever the model says.
        grain = max(float(np.median(some_of(steps, known))) / _CALM, 1)
        steps /= grain
        rough = steps > (0.85 * least) ** 2
        # Beside a much higher pixel, a high one can equal the local mean.
        rough[beside(places_of(steps > _TALL**2), plane.shape)] = True
        at = places_of(rough & known)
        wide = np.pad(np.where(known, values, np.nan), _SIDE // 2, constant_values=np.nan)
        windows = np.lib.stride_tricks.sliding_window_view(wide, (_SIDE, _SIDE))[at]
        windows = windows.reshape(-1, _SIDE**2)
        ground = np.nan_to_num(median_of_rows(windows[:, _RING]))
        height = windows[:, _CENTRE] - ground
        # Most are explained by the noise alone, and need no closer look.
        noise = scaled_variance(ground + height / 3, at)
        left = height**2 > np.minimum(_LOOKED_AT**2 * noise, _TALL**2 * scaled_variance(ground, at))
        at = at[0][left], at[1][left]
        found, sheer, apart, towering = _alone(windows[left], ground[left], at, scaled_variance)
        for sign in (-1, 1):
            if np.count_nonzero(own := towering == sign) > 1:
                grouped = _by_group(values, known, (at[0][own], at[1][own]), sign, scaled_variance)
                # Only lone pixels are to shape the tail by which the limit is set.
                is_sharper = abs(grouped[0]) > np.maximum(abs(found[0, own]), _LEAST_LIMIT)
                found[:, own] = np.where(is_sharper, grouped, found[:, own])
        if np.count_nonzero(sheer) > _CROWD:
            found[0] *= apart | ~_in_crowds(at, sheer, plane.shape)
        return cls(*at, found[0], found[1], origin + unit * found[2])

    def beyond(self, limits: Thresholds) -> Candidates:
        is_beyond = (self.sharpness < -limits.dark) | (self.sharpness > limits.bright)
        return self.chosen(
            is_beyond & (np.isfinite(self.lift) | (abs(self.sharpness) > limits.groups))
        )

    def chosen(self, kept: Flags) -> Candidates:
        parts: list[Any] = [each[kept] for each in self]
        return Candidates(*parts)


class Thresholds(NamedTuple):
    """The sharpness that neither the noise nor the specimen of an image reaches.

    Tracks and clusters must also pass ``groups``.
    """

    dark: float
    bright: float
    groups: float

    @classmethod
    def fit(cls, found: Sequence[Candidates], pixels: int) -> Thresholds:
        sharpness = np.concatenate([each.sharpness for each in found])
        lift = np.concatenate([each.lift for each in found])
        # Where some spots are hardly wider than a pixel, others fall on two or four.
        spots = sharpness[(sharpness > _POINTED) & (lift > _POINTED)]
        groups = _SPLIT * float(np.quantile(spots, 0.75)) if len(spots) >= _FEW_SPOTS else 0.0
        return cls(_limit(-sharpness, lift, pixels), _limit(sharpness, lift, pixels), groups)


def _limit(sharpness: Floats, lift: Floats, pixels: int) -> float:
    # The tail of noise and texture is continued as an exponential, as heavy as an EMCCD's is.
    # The added counts are Gaussian noise's, and decide for an image that has hardly any.
    lower, upper = np.histogram(sharpness, _LOOKED_AT + np.arange(3))[0] + (30, 1)
    decay, allowed = max(np.log(lower / upper), 0.1), _RARE * pixels
    for _ in range(3):
        limit = max(
            _LOOKED_AT + 2 + np.log(upper / np.expm1(decay) / allowed) / decay, _LEAST_LIMIT
        )
        allowed = max(allowed, _FALSE_SHARE * np.count_nonzero(sharpness > limit))
    # Pixels that together lift their neighbours are spots under very coarse pixels.
    sharpness = sharpness * np.isfinite(lift)
    while len(lifts := lift[(sharpness > limit) & (sharpness < 3 * limit)].clip(-3, 3)):
        if lifts.mean() < max(SIGNIFICANT / np.sqrt(len(lifts)), 0.7):
            break
        limit *= 1.25
    return float(limit)


class _SinglePixels(NamedTuple):
    """Pixels judged one by one: their sharpness, lift and level, as the rows of ``found``.

    The ``sheer`` ones are tall and drop to the ground in one step. Those that are ``apart`` have
    nothing else high in their window. ``towering`` is the sign of any that may be part of a group.
    """

    found: Floats
    sheer: Flags
    apart: Flags
    towering: Floats


def _alone(
    windows: Floats, ground: Floats, at: tuple[Ints, Ints], variance: Variance
) -> _SinglePixels:
    """Judge the centres of flat windows over their ``ground``. Gaps are NaN."""
    sign = np.sign(windows[:, _CENTRE] - ground)
    above = (windows - ground[:, None]) * sign[:, None]
    height, top = above[:, _CENTRE], np.nanmax(above[:, ~_RING], axis=1, initial=0)
    calm = variance(ground, at)
    members = above > np.maximum(_MEMBER * top, 3 * np.sqrt(calm))[:, None]
    # Among gaps, corners have to serve, which a spot lifts far less.
    is_open = np.isfinite(above[:, _CROSS]).sum(axis=1) < 2
    near = np.where(_CROSS | (is_open[:, None] & _CORNERS), above, np.nan)[:, ~_RING]
    count = np.isfinite(near).sum(axis=1)
    # A neighbour that is an outlier of the other sign must not count in full.
    deepest = np.maximum(3 * np.sqrt(calm), _MEMBER * height)[:, None]
    lift = np.nansum(np.maximum(near, -deepest), axis=1) / np.maximum(count, 1)
    weight = np.where(is_open, _CLUSTER_LIFT, _PIXEL_LIFT)
    texture = _texture(above)
    # Shot noise is skewed. It passes for normal at the variance of a third of the way up.
    scatter = np.fmax(variance(ground + sign * height / 3, at), texture - calm)
    # A curved background lifts them too, but a spot also lifts them above the corners.
    over_corners = np.abs(lift - np.mean(above[:, _CORNERS], axis=1))
    pointed = np.fmin(np.abs(lift), np.maximum(_OVER_CORNERS * over_corners, np.sqrt(calm)))
    sharpness = (height - lift.clip(0)) / np.sqrt(scatter + (weight * pointed) ** 2)
    is_alone = (count > 0) & ~(near > height[:, None] / 2).any(axis=1)
    sharpness = sharpness.clip(0) * is_alone * (np.isfinite(above[:, _RING]).sum(axis=1) >= 4)
    towers = members[:, _CENTRE] & (height**2 > _TALL**2 * calm)
    sheer = towers & (height > top / 2) & (near < _MEMBER * height[:, None]).any(axis=1)
    others = np.where(members[towers], np.nan, above[towers])
    towers[towers] = ~(height[towers] ** 2 <= _TALL**2 * (_texture(others) - calm[towers]))
    # A track lifts two neighbours and a spot more. In noise, the second lowest lies 0.3 sigma low.
    all_round = np.fmin(lift, np.sort(above[:, _CROSS], axis=1)[:, 1] + 0.3 * np.sqrt(calm))
    errors = all_round * np.sqrt(count / np.fmax(calm, texture))
    has_leaked = (errors > SIGNIFICANT) & (lift < LEAK * height)
    found = sign * sharpness, errors * ~has_leaked, ground + sign * lift * ~has_leaked
    apart = np.sum(above > height[:, None] / 4, axis=1) == 1
    return _SinglePixels(np.array(found, float), sheer, apart, sign * towers)


def _in_crowds(at: tuple[Ints, Ints], sheer: Flags, shape: Shape) -> Flags:
    """Flag the pixels around which far more are sheer than elsewhere, as in lettering."""
    cells = at[0] // _CROWD_CELL, at[1] // _CROWD_CELL
    counts = np.zeros([n // _CROWD_CELL + 1 for n in shape])
    np.add.at(counts, cells, sheer)
    near = scipy.ndimage.convolve(counts, np.ones((3, 3)), mode="constant")
    crowded = near > _CROWD + 3 * np.median(near)
    return np.asarray(scipy.ndimage.maximum_filter(crowded, 5)[cells])


def _texture(above: Floats) -> Floats:
    """Return the variance of a window around a plane. Opposite pixels cancel its slope."""
    pairs = np.abs(above + above[:, ::-1])[:, :_CENTRE] / 2
    sigma = 2.1 * median_of_rows(pairs)
    few = np.isfinite(pairs).sum(axis=1) < _CENTRE / 2  # as at a border
    sigma[few] = 1.5 * median_of_rows(np.abs(np.delete(above[few], _CENTRE, axis=1)))
    return sigma**2


def _by_group(
    values: Floats, known: Flags, at: tuple[Ints, Ints], sign: int, variance: Variance
) -> Floats:
    """Return the sharpness, NaN for a lift, and the level of towering pixels, group by group."""
    groups, found = np.zeros(values.shape, np.int32), np.zeros((3, len(at[0])))
    groups[at] = 1
    flat, width = np.ravel_multi_index(at, values.shape), values.shape[1]
    if not np.isin(np.add.outer(flat, [1, width - 1, width, width + 1]), flat).any():  # none touch
        return found
    count = scipy.ndimage.label(groups, np.ones((3, 3)), groups)
    group = groups[at] - 1
    size = np.bincount(group)
    rim = beside(at, values.shape)
    is_rim, clear = (groups[rim] == 0) & known[rim], known & (groups == 0)
    clear[rim] = False
    ground = local_mean(values, clear)

    def mean(of_each: Floats | Flags, where: Flags | bool = True) -> Floats:
        """Average values of pixels, or of their four sides, over each group."""
        owners, counted, values = (a.ravel() for a in np.broadcast_arrays(group, where, of_each))
        total = np.bincount(owners, counted * values, count)
        return np.asarray(total / np.maximum(np.bincount(owners, counted, count), 1))

    def span(of_each: Floats | Ints) -> Floats:
        lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(lowest, group, of_each)
        np.maximum.at(highest, group, of_each)
        return highest - lowest

    lifts, noise = sign * (values[rim] - ground[rim]), mean(variance(ground[at], at))
    extent = 1 + np.maximum(span(at[0]), span(at[1]))
    is_track = (size <= np.maximum(1.5 * extent, 2.5 * extent - 4)) & (extent <= _LONGEST)
    unevenness = span(values[at])
    is_marker = (size >= _MARKER) & (unevenness**2 < _TALL**2 * mean(variance(values[at], at)))
    is_drawn = np.where(is_track, (unevenness == 0) & (extent > _LONGEST_EVEN), is_marker)
    # A bad pixel can spoil its line from there to the sensor's edge.
    at_edge = (at[0] % (len(values) - 1) == 0) | (at[1] % (width - 1) == 0)
    is_line = (size == extent) & (extent > _LONGEST) & (np.bincount(group, at_edge) == 1)
    is_line &= span(at[0]) * span(at[1]) == 0
    if np.count_nonzero(is_line) <= FEW_LINES:
        is_track, is_drawn = is_track | is_line, is_drawn & ~is_line
    # The rim's power beyond the noise holds its lift, and also any edge that the group lies on.
    power = np.maximum(mean(lifts**2, is_rim) - noise / 2, noise / 2)
    heights = values[at] - ground[at]
    power *= np.where(is_track, _TRACK_LIFT, _CLUSTER_LIFT) ** 2
    sharpness = sign * mean(heights) / np.sqrt(power + mean(variance(ground[at] + heights / 3, at)))
    sharpness *= (size > 1) & (is_track | (extent <= _WIDEST)) & ~is_drawn & (mean(is_rim) > 0.2)

    return np.array([sign * sharpness.clip(0)[group], np.full(len(group), np.nan), ground[at]])
