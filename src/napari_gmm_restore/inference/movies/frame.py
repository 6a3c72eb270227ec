"""One frame of a long movie: its prediction, corrected by the frame itself, and deconvolved."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...kernels.smoothing import blur
from ...measurement.observed import Measurement, Solution
from ...support.work import Work
from ..solvers.solver import Solver
from .choosing import from_nearest
from .events import at_full_height, with_events
from .stretches import Prediction

# Choice: what the model errs by is coarse, like the coarse part of this much white noise.
_COARSE_ERRORS = 4.0


def solve_frame(
    measurement: Measurement,
    prediction: Prediction,
    with_nearest: Callable[[], Mapping[int, Measurement]],
    solver: Solver,
    work: Work,
) -> Solution:
    """``with_nearest`` describes the frame and the nearest ones, if any of them has data."""
    model = at_full_height(measurement, prediction.solution, prediction.sudden)
    image, variance, *_ = with_events(measurement, model, solver.denoiser, work)
    if (kept := 1 - solver.denoiser.settings.strength) > 0:
        variance = variance + kept**2 * measurement.noise_variance(image) * measurement.known
        image = image + kept * (measurement.values - image) * measurement.known
    if (share := prediction.sharing).any() and (frames := with_nearest()):
        nearest = from_nearest(frames, solver, work)
        image = image + share * (nearest.image - image)
        variance = variance + share * (nearest.variance - variance)
    denoised = Solution(image, variance)
    if not solver.deblurrer:
        return denoised
    return solver.solve(_as_data(denoised, measurement), work, denoised)


def _as_data(denoised: Solution, measurement: Measurement) -> Measurement:
    """Describe a denoised frame as a recording with less noise, and without holes."""
    noise = blur(measurement.noise_variance(denoised.image), 4.0) + 1e-6
    field = np.minimum(_COARSE_ERRORS * blur(denoised.variance, 4.0) / noise, 1)
    if measurement.noise_field is not None:
        field *= measurement.noise_field
    known = np.ones_like(measurement.known)
    return replace(measurement, values=denoised.image, known=known, noise_field=field)
