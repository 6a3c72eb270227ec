"""Steps in the strength of the noise along rows and columns, between amplifiers or stitched tiles.

A smooth field blurs them over a sixth of the frame. So they are found by the jumps of the fine
detail across them, and the smooth field is left only the rest.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ...kernels.cells import CELL, cell_means, cell_products
from ...kernels.smoothing import ramp
from ...support.arrays import Flags, Floats, Ints, Shape
from ...support.conventions import ENOUGH
from ..pixels import median_of_rows
from .model import MAX_KNOTS, NoiseModel, field_at
from .residuals import bends

# Choices, in cells: a jump is sought along this length, and over this width on either side.
_LENGTH, _WIDTH = 8, 4
# Choices, as logarithms of the variance: the least mean jump, and the most that one place adds.
# So much more is needed for a single length of step, and less by the root of their number.
_LEAST_JUMP, _MOST_OF_ONE, _CHANCE = 0.2, 0.8, 0.7
_MOST_TILES = 256  # Choice: a field has four knots for each of them, either way.
# Choices: the scatter of noise between blocks, and enough rounds to discount the rest.
_SCATTER, _ROUNDS = 0.3, 4


class NoiseSteps(NamedTuple):
    """Tiles that meet at some ``rows`` and ``columns``, with logarithms of their variance."""

    rows: Floats
    columns: Floats
    levels: Floats

    def at(self, ys: Floats, xs: Floats) -> Floats:
        """Return the factor on the variance at places, which broadcast."""
        down, across = _shares(ys, self.rows), _shares(xs, self.columns)
        return np.asarray(np.sum(down @ np.exp(self.levels) * across, axis=-1))

    def added_to(self, model: NoiseModel, shape: Shape) -> NoiseModel:
        """Multiply them into a model's field, on a grid that is fine enough across them."""
        smooth = np.shape(model.field or [[1]])
        ys, xs = (
            np.linspace(0, n - 1, MAX_KNOTS if len(steps) else knots)
            for n, steps, knots in zip(shape, (self.rows, self.columns), smooth, strict=True)
        )
        grid = (field_at(model, shape, ys, xs) * self.at(ys[:, None], xs)).clip(1e-4, 1e4).round(4)
        return replace(model, field=tuple(map(tuple, grid)), field_shape=(shape[0], shape[1]))


def _shares(places: Floats, steps: Floats) -> Floats:
    """Return the share that each place has in each tile."""
    passed = ramp(places[..., None] - np.r_[-np.inf, steps, np.inf], (-CELL / 2, CELL / 2))
    return np.asarray(-np.diff(passed))


def fine_power(plane: Floats, known: Flags, model: NoiseModel) -> Floats:
    """Return the logarithm of each whole cell's finest detail over the law; NaN if it has none."""
    box = None, None, *(slice(n // CELL * CELL) for n in plane.shape)
    level, unit = model.mean_intensity or float(np.median(plane)), model.sigma
    values = np.ascontiguousarray(((plane - level) / unit).clip(-1e6, 1e6)[box], np.float32)
    detail = bends(np.where(known[box], values, np.float32(np.nan)), 1)
    power = cell_products(detail, detail)[0, 0]
    law = model.variance(level + unit * cell_means(values)[0, 0].astype(float)) / unit**2
    return np.asarray(np.log(np.where(power > 1e-9, power, np.nan) / (law + 1e-9)))


def find_steps(power: Floats) -> NoiseSteps | None:
    """Find them in a plane's `fine_power`."""
    if min(power.shape) < 4 * _WIDTH + _LENGTH:
        return None
    rows, columns = (CELL * _edges(_jumps(each)) - 0.5 for each in (power.T, power))
    if not 1 < (len(rows) + 1) * (len(columns) + 1) <= _MOST_TILES:
        return None
    return NoiseSteps(rows, columns, _levels(power, rows, columns))


def _levels(power: Floats, rows: Floats, columns: Floats) -> Floats:
    """Fit one to each tile, beside a parabola that takes any vignetting."""
    blocks = sliding_window_view(power, (_WIDTH, _WIDTH))
    stride = max(_WIDTH, round(math.sqrt(power.size / ENOUGH)))
    blocks = blocks[::stride, ::stride]
    found = median_of_rows(blocks.reshape(-1, _WIDTH**2))
    ys, xs = CELL * (stride * np.indices(blocks.shape[:2]).reshape(2, -1) + _WIDTH / 2) - 0.5
    tiles = _shares(ys, rows)[:, :, None] * _shares(xs, columns)[:, None]
    y, x = (each / each.max() - 0.5 for each in (ys, xs))
    terms = np.column_stack([tiles.reshape(len(y), -1), y, x, y * y, x * x, y * x])
    weights, found = 1.0 * np.isfinite(found), np.nan_to_num(found - np.nanmedian(found))
    for _ in range(_ROUNDS):  # texture adds to some blocks, which then count for less
        fitted = np.linalg.lstsq(terms * weights[:, None], found * weights)[0]
        weights = (weights > 0) / np.hypot(1, (found - terms @ fitted) / _SCATTER)
    return np.asarray(fitted[: tiles[0].size].reshape(tiles.shape[1:]).clip(-5, 5))


def _jumps(power: Floats) -> Floats:
    """Return the jump before each column, for each length of rows, less the slope around it."""
    lengths = power[: len(power) // _LENGTH * _LENGTH].reshape(-1, _LENGTH, power.shape[1])
    medians = median_of_rows(lengths.swapaxes(1, 2).reshape(-1, _LENGTH)).reshape(len(lengths), -1)
    wide = np.pad(medians, [(0, 0), (2 * _WIDTH, 2 * _WIDTH - 1)], constant_values=np.nan)
    means = sliding_window_view(wide, _WIDTH, axis=1).mean(axis=2)
    far_left, left, right, far_right = (
        means[:, n * _WIDTH :][:, : power.shape[1]] for n in range(4)
    )
    return np.asarray(right - left - (left - far_left + far_right - right) / 2)


def _edges(jumps: Floats) -> Ints:
    """Return the columns at which much of the frame jumps, up or down."""
    # A step runs on, and a specimen's edge seldom does.
    lasting = scipy.ndimage.median_filter(np.nan_to_num(jumps), (3, 1), mode="mirror")
    sizes = np.abs(lasting).clip(0, _MOST_OF_ONE).mean(axis=0)
    is_step = sizes > np.median(sizes) + max(_LEAST_JUMP, _CHANCE / len(jumps) ** 0.5)
    heights = np.abs(lasting).mean(axis=0) * is_step
    is_top = heights == scipy.ndimage.maximum_filter(heights, 4 * _WIDTH - 1)
    return np.flatnonzero(is_step & is_top)
