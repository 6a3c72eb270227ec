"""The solver of ``y = Hx + n``, which the measurement's H selects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...measurement.observed import Measurement, Solution
from ...measurement.operators import Blur, Decimation, Identity, Mask
from ...support.work import Work
from ..settings import Settings
from .blur.deblurrer import Deblurrer, Place
from .direct import Denoiser
from .gaps.filler import Filler

DEBLURRING_COST = 3.0  # Choice: the rough time beside a direct pass, for the progress bar.


@dataclass(frozen=True, eq=False)
class Solver:
    denoiser: Denoiser
    deblurrer: Deblurrer | None

    @classmethod
    def fit(
        cls,
        settings: Settings,
        excerpts: Sequence[Measurement],
        trials: Sequence[Measurement],
        work: Work,
    ) -> tuple[Solver, list[Solution]]:
        """Fit what all blocks of a channel share. Also return the direct pass of each trial."""
        denoiser = Denoiser.fit(settings, excerpts, work.share(0.1))
        firsts, deblurrer = work.share(0.9).split(denoiser.solve, trials), None
        if isinstance(trials[0].operator, Blur):
            deblurrer = Deblurrer.fit(settings, list(zip(trials, firsts, strict=True)))
        return cls(denoiser, deblurrer), firsts

    def solve(
        self,
        measurement: Measurement,
        work: Work,
        first: Solution | None = None,
        place: Place | None = None,
    ) -> Solution:
        """Return a block's solution. ``first`` is its direct pass, if that has been made."""
        if not measurement.known.any():  # nothing but padding
            work.advance()
            return Solution(measurement.values, np.zeros_like(measurement.values))
        before = 1.0 if first is None else 0.02  # the time of the direct pass
        match measurement.operator:
            case Identity():
                return self._direct(measurement, first, work)
            case Mask() | Decimation():
                unit = work.share(1 / (2 * before + 1))
                first = self._direct(measurement, first, unit.share(2 * before))
                return Filler(self.denoiser.settings).solve(measurement, first, unit)
            case Blur() as psf if self.deblurrer:
                unit = work.share(1 / (before + DEBLURRING_COST))
                soft = self.solve(replace(measurement, before_mask=None), unit.share(before), first)
                return self.deblurrer.solve(
                    psf, measurement, soft, place, unit.share(DEBLURRING_COST)
                )
            case other:
                raise TypeError(f"No solver was fitted for this operator: {type(other).__name__}.")

    def _direct(self, measurement: Measurement, done: Solution | None, work: Work) -> Solution:
        if done is None:
            return self.denoiser.solve(measurement, work)
        work.advance()
        return done
