"""The solver of ``y = Hx + n``, which the measurement's H selects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...measurement.observed import Measurement, Solution
from ...measurement.operators import Blur, Decimation, Identity, Mask
from ...support.work import Work
from .blur.deblurrer import Deblurrer, Place
from .direct import Denoiser
from .gaps.filler import Filler

# Choices, for the progress bar: the denoising's share of a deconvolution, and half of its steps.
_DENOISING, DEBLURRING_STEPS = 0.25, 400


@dataclass(frozen=True, eq=False)
class Solver:
    """What all blocks of a channel share. Only a blurred one has a ``deblurrer``."""

    denoiser: Denoiser
    deblurrer: Deblurrer | None = None

    def solve(
        self,
        measurement: Measurement,
        work: Work,
        denoised: Solution | None = None,
        place: Place | None = None,
    ) -> Solution:
        """Return a block's solution. Every solver starts from the block ``denoised``."""
        if not measurement.known.any():  # nothing but padding
            return Solution(measurement.values, np.zeros_like(measurement.values))
        match measurement.operator:
            case Identity():
                return denoised or self.denoiser.solve(measurement, work)
            case Mask() | Decimation():
                denoised = denoised or self.denoiser.solve(measurement, work)
                return Filler(self.denoiser.settings).solve(measurement, denoised, work)
            case Blur() as psf if self.deblurrer:
                with work.part(_DENOISING) as part:
                    filled = self.solve(replace(measurement, before_mask=None), part, denoised)
                with work.part(1, DEBLURRING_STEPS) as part:
                    return self.deblurrer.solve(psf, measurement, filled, place, part)
            case other:
                raise TypeError(f"No solver was fitted for this operator: {type(other).__name__}.")
