"""Whether the PSF is too wide for the data.

Such a PSF can still explain the data, by ringing, so the residual hardly shows it. The stages do:
they keep changing, and dig below the darkest light nearby. A small fitted function weighs such
signs. scripts/fit_width.py fits it on simulations.
"""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...arrays import Floats
from ...measurement.operators.blur import Blur
from ..rule import stored_rule
from .evidence import Evidence
from .stages import Stage, smoothed

RULE_FILE = Path(__file__).with_name("width_rule.npz")
JUDGED_STEPS = (4, 11, 32, 128)
_DETAIL, _NEARBY = 1.5, 0.7  # in sigmas of the PSF


class Watch:
    """Reads the stages of one sample as they pass. ``shown`` is the data that the last gives."""

    def __init__(self, psf: Blur, evidence: Evidence) -> None:
        (depth, self._width), light = psf.widths, evidence.denoised
        self._evidence, self._weights, self.shown = evidence, evidence.trust + 1e-6, light
        self._total = self._weights.sum()
        side = 2 * round(_DETAIL * self._width) + 1
        self._lowest = ndimage.minimum_filter(light, (1, side, side))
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
        return float(stored_rule(RULE_FILE)(signs, np.empty(0, np.float32))[0, 0])

    def _smoothed(self, block: Floats, sigmas: float) -> Floats:
        return smoothed(block, sigmas * self._width, self._evidence.z_step)

    def _mean(self, block: Floats) -> float:
        return float(np.sum(block * self._weights, dtype=float) / self._total) + 1e-12

    def _log(self, block: Floats, unit: float) -> float:
        return math.log(self._mean(block) / unit + 1e-5)

    def _skew(self, block: Floats) -> float:
        scaled = block / np.float32(self._mean(block**2) ** 0.5)
        return math.asinh(self._mean(scaled * scaled * scaled))
