"""The solver of ``y = Hx + n``. Each stage runs only where H calls for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..measurement.observed import Measurement
from ..work import Work
from .deblurring.deblurrer import Deblurrer, Place
from .direct.denoiser import Denoiser
from .gaps.filler import Filler
from .settings import Settings
from .solution import Solution

# Rough times, beside a direct pass, for the progress bar.
_FILLING_COST, DEBLURRING_COST = 0.5, 3.0


@dataclass(frozen=True, eq=False)
class Solver:
    denoiser: Denoiser
    filler: Filler
    deblurrer: Deblurrer | None

    @classmethod
    def fit(
        cls,
        settings: Settings,
        channel: int,
        excerpts: Sequence[Measurement],
        trials: Sequence[Measurement],
        work: Work,
    ) -> tuple[Solver, list[Solution]]:
        """Fit what all blocks of a channel share. Also return the direct pass of each trial."""
        denoiser, firsts = Denoiser.fit(settings, excerpts, trials, work)
        deblurrer = None
        if settings.blurs:
            pairs = list(zip(trials, firsts, strict=True))
            deblurrer = Deblurrer.fit(settings, settings.blurs[channel], pairs)
        return cls(denoiser, Filler(settings), deblurrer), firsts

    def solve(
        self,
        measurement: Measurement,
        work: Work,
        first: Solution | None = None,
        place: Place | None = None,
    ) -> list[Solution]:
        """Return a block's solution and, after a deconvolved one, the one that is only denoised.

        ``first`` is its direct pass, if that has been made already.
        """
        if not measurement.known.any():  # nothing but padding
            work.advance()
            return [Solution(measurement.values, np.zeros_like(measurement.values))]
        direct = 1.0 if first is None else 0.02
        filling = 0 if measurement.stored.all() else _FILLING_COST
        deblurring = 0 if self.deblurrer is None else DEBLURRING_COST
        unit = work.share(1 / (direct + filling + deblurring))
        if first is None:
            solution = self.denoiser.solve(measurement, unit)
        else:
            solution = first
            unit.advance(direct)
        if filling:
            solution = self.filler.solve(measurement, solution, unit.share(filling))
        if self.deblurrer is None:
            return [solution]
        sharp = self.deblurrer.solve(measurement, solution, place, unit.share(deblurring))
        # Any estimate errs by the posterior's variance plus its distance from the posterior mean.
        variance = sharp.variance + (solution.image - sharp.image) ** 2
        return [sharp, solution._replace(variance=variance)]
