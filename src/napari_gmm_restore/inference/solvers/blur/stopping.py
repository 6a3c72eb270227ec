"""Judging the stages: how much of each to keep, what stays in doubt, and whether the PSF fits.

A change is real while it explains much of the data that was left, and is large beside the noise. A
PSF that is too wide explains the data by ringing: the stages keep changing, and dig below the
darkest light nearby. Two neural networks weigh such signs. scripts/fit_stopping.py and
scripts/fit_width.py fit them on simulations.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ....kernels.cells import CELL, cell_means, cell_products, weighted_sum, whole_cells
from ....kernels.smoothing import blur
from ....measurement.operators import Blur
from ....support.arrays import Floats
from ....support.work import Work
from ..network import stored_rule
from .stages import Evidence, Stage, smoothed

LOG_FACTORS = (-16.0, 3.0)  # Choice: limits that keep the network near what it has seen.
_WINDOWS = (0.8, 3.0)  # Choice: sigmas, in cells, of about a focus and of its surroundings.
# Choice: most signs are logarithms of a power over the noise's. The fit has seen none beyond this.
_LARGEST_SIGN = 18.0
_SPLIT = 0.6  # Choice: in sigmas of the PSF. Finer change is mostly noise.
_BORDER = 6.0  # Choice: from this many sigmas of the PSF inwards, a border has no say.
JUDGED_STEPS = (4, 11, 32, 128)  # Choice: evenly spread in the logarithm.
# Choices, in sigmas of the PSF: what holds a focus, and what lies within one.
_DETAIL, _NEARBY = 1.5, 0.7


class Change(NamedTuple):
    """What one stage offers. ``signs`` are for each cell, and ``overall`` for all of them.

    The image gains a share of each of ``parts``, and its variance a multiple of each of ``doubts``.
    """

    signs: Floats
    overall: Floats
    parts: Floats
    doubts: Floats


def settled(first: Stage, later: Iterable[Change], work: Work) -> tuple[Floats, Floats]:
    """Return the light and its expected squared error. No progress is reported.

    The share that is kept only falls from stage to stage, so each place has its own mean of them.
    """
    light = whole_cells(first.light).copy()
    variance, kept = np.zeros_like(light), np.ones((), np.float32)
    for change in later:
        outputs = stored_rule("stopping").on_cells(change.signs, change.overall, work.share(0))
        odds, logs = np.split(outputs, [len(change.parts)])
        kept = kept * scipy.special.expit(odds)
        light += weighted_sum(kept, change.parts)
        variance += weighted_sum(np.exp(logs.clip(*LOG_FACTORS)), change.doubts)
    box = tuple(map(slice, first.light.shape))
    return np.maximum(light[box], 0), variance[box]


def changes(
    psf: Blur, evidence: Evidence, first: Stage, later: Iterable[Stage], looped: bool
) -> Iterator[Change]:
    """Describe each stage's change. ``looped`` stages have had the prior between their steps."""
    (depth, width), z_step = psf.widths, evidence.z_step
    denoised, trust = whole_cells(evidence.denoised), whole_cells(evidence.trust)
    foreign, guessed = (
        whole_cells(np.broadcast_to(each, evidence.denoised.shape).astype(np.float32))
        for each in (evidence.foreign, evidence.guessed)
    )
    guessed = smoothed(guessed, width, z_step)
    precision = 1 / cell_means(whole_cells(evidence.noise))

    def nearby(cells: Floats, sigma: float) -> Floats:
        return blur(cells, sigma, sigma * min(CELL / z_step, 2))

    def log_powers(block: Floats) -> list[Floats]:
        power = cell_products(block, block) * precision
        return [np.log(nearby(power, sigma) + 1e-9) for sigma in _WINDOWS]

    slices, *sides = (np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5 for n in precision.shape)
    steady = [
        log_powers(denoised)[0],
        1 - nearby(cell_means(trust), _WINDOWS[0]),
        np.minimum(cell_means(foreign) / cell_means(denoised), 1),
        np.log(np.minimum(slices / depth if psf.reach[0] else _BORDER, _BORDER)).reshape(-1, 1, 1),
        np.log(np.minimum(np.minimum.outer(*sides) * CELL / width, _BORDER)),
    ]
    optics = (math.log(width), math.log(depth) if psf.reach[0] else -1, psf.haze_share, looped)
    light, shown = whole_cells(first.light), whole_cells(first.shown)
    last = np.zeros_like(light)
    for stage in later:
        now, now_shown = whole_cells(stage.light), whole_cells(stage.shown)
        change = now - light
        parts = np.array([smoothed(change, _SPLIT * width, z_step), change])
        parts[1] -= parts[0]
        signs = [*log_powers(change), *log_powers(parts[1])]
        signs += [
            *log_powers((now_shown - shown) * trust),
            *log_powers((denoised - now_shown) * trust),
        ]
        # Real detail keeps growing the same way.
        signs += [*log_powers(change + last), *log_powers(change - last), *log_powers(now)]
        grain = now - smoothed(now, 0.8, z_step)
        signs += log_powers(grain)
        doubts = np.empty((7, *now.shape), np.float32)
        for doubt, block in zip(doubts, (change, now, grain), strict=False):
            doubt[:] = smoothed(block**2, 0.8, z_step)
        doubts[3], doubts[4] = smoothed(doubts[0], 3, z_step), denoised**2
        doubts[5], doubts[6] = foreign**2, guessed
        light, shown, last = now, now_shown, change
        maps = np.array(np.broadcast_arrays(*signs, *steady), np.float32)
        overall = np.array([*optics, math.log(stage.steps)], np.float32)
        yield Change(maps.clip(-_LARGEST_SIGN, _LARGEST_SIGN), overall, parts, doubts)


class Watch:
    """Reads the stages of one sample as they pass. ``shown`` is the data that the last gives."""

    def __init__(self, psf: Blur, evidence: Evidence) -> None:
        (depth, self._width), light = psf.widths, evidence.denoised
        self._evidence, self._weights, self.shown = evidence, evidence.trust + 1e-6, light
        self._total = self._weights.sum()
        side = 2 * round(_DETAIL * self._width) + 1
        self._lowest = scipy.ndimage.minimum_filter(light, (1, side, side))
        self._lit = self._lowest + np.sqrt(evidence.noise) / 2
        detail = light - self._smoothed(light, _DETAIL)
        self._detail, self._noise = self._mean(detail**2), self._mean(evidence.noise)
        self.signs = [
            math.log(self._width),
            math.log(depth) if psf.reach[0] else -1,
            psf.haze_share,
            len(light) > 1,
            self._log(detail**2, self._noise),
            self._log(abs(detail), self._mean(light)),
            self._log(detail**2, self._mean(abs(detail)) ** 2),
            self._skew(detail),
            self._log(self._lowest, self._mean(light)),
            self._mean(self._lowest / self._lit),
        ]

    def over(self, stages: Iterable[Stage]) -> Iterator[Stage]:
        before = data = self._evidence.denoised
        for stage in stages:
            if stage.steps in JUDGED_STEPS:
                change, left = stage.light - before, data - stage.shown
                change -= self._smoothed(change, _DETAIL)
                dug = np.maximum(self._lowest - stage.light, 0)
                self.signs += [
                    self._log(change**2, self._detail),
                    self._log(abs(change), self._detail**0.5),
                    self._skew(change),
                    self._log((dug / self._lit) ** 2, 1),
                    self._log(dug**2, self._detail),
                    self._log(left**2, self._noise),
                    self._log(self._smoothed(left, _NEARBY) ** 2, self._noise),
                ]
                before, self.shown = stage.light, stage.shown
            yield stage

    def odds(self) -> float:
        """Return the log odds that the PSF is too wide, once all stages have passed."""
        signs = np.array(self.signs, np.float32)[:, None]
        return float(stored_rule("width")(signs, np.empty(0, np.float32))[0, 0])

    def _smoothed(self, block: Floats, sigmas: float) -> Floats:
        return smoothed(block, sigmas * self._width, self._evidence.z_step)

    def _mean(self, block: Floats) -> float:
        return float(np.sum(block * self._weights, dtype=float) / self._total) + 1e-12

    def _log(self, block: Floats, unit: float) -> float:
        return math.log(self._mean(block) / unit + 1e-5)

    def _skew(self, block: Floats) -> float:
        scaled = block / np.float32(self._mean(block**2) ** 0.5)
        return math.asinh(self._mean(scaled * scaled * scaled))
