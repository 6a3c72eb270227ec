"""Where the nearest frames serve better than the places: a few frames are restored both ways.

The best blend is the regression of what the model leaves over on the difference of the two. Each
follows the frame's own noise a little, and that part is taken off (Stein 1981).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ...kernels.smoothing import blur, ramp
from ...measurement.noise.spectrum import power_spectrum
from ...measurement.observed import Measurement, Solution
from ...support.arrays import Floats
from ...support.work import Work
from ..frames.sharing import share
from ..solvers.solver import Solver

_NUDGE = 0.3  # Choice: of the noise. Less would drown in the jumps of the denoiser's choices.
_WIDTH = 10.0  # Choice: the sigma of the window in which one share is fitted.
# Choices: the nearest frames take three times as long as no sharing. So they count only from these
# shares on, and only if they gain this share of the two ways' errors. Near 1, they stand alone.
_WORTH, _LEAST_GAIN, _NEARLY_ALL = (0.1, 0.3), 0.07, 0.85


class Probe(NamedTuple):
    """The regression's terms for one frame, at each (Z, Y, X) position, in a common unit.

    ``spread`` is the variance of ``product``, and ``error`` that of the model.
    """

    product: Floats
    square: Floats
    spread: Floats
    error: Floats


def from_nearest(frames: Mapping[int, Measurement], solver: Solver, work: Work) -> Solution:
    """Denoise the frame at lag 0 with the others, and leave any blur."""
    merged, margin, _ = share(frames, solver.denoiser.settings.strength, work)
    found = solver.solve(replace(merged, before_mask=None), work)
    return Solution(found.image, found.variance + margin)


def probe(
    frames: Mapping[int, Measurement],
    model: Solution,
    seed: int,
    unit: float,
    solver: Solver,
    work: Work,
) -> Probe:
    """Restore the frame at lag 0 with the others, as it is and with a little more noise."""
    own = frames[0]
    noise, plane = own.noise_variance(model.image), own.values.shape[2:]
    white = np.random.default_rng(seed).standard_normal(own.values.shape)
    coloured = scipy.fft.ifft2(scipy.fft.fft2(white) * power_spectrum(own.noise[0], plane) ** 0.5)
    nudge = coloured.real.astype(np.float32) * np.sqrt(noise) * own.known
    nudged = {**frames, 0: replace(own, values=own.values + np.float32(_NUDGE) * nudge)}
    first, second = (from_nearest(each, solver, work).image for each in (frames, nudged))
    # How far a posterior mean follows the noise is its variance. The others' must be measured.
    followed = nudge * (second - first) / _NUDGE - model.variance
    product, square = (own.values - model.image) * (first - model.image), (first - model.image) ** 2
    terms = (
        product - followed,
        square,
        noise * unit**2 * (square + ((second - first) / _NUDGE) ** 2),
        model.variance,
    )
    return Probe(*((unit**2 * own.known * each)[0] for each in terms))


def share_of_nearest(probes: Sequence[Probe]) -> Floats:
    """Return their share in the result at each (Z, Y, X) position."""
    product, square, spread, error = (blur(each, _WIDTH, 1.0) for each in np.sum(probes, axis=0))
    margin = np.sqrt(spread / (4 * np.pi * _WIDTH**2))
    square += 1e-6 * square.mean() + 1e-20
    shares = (product / square / _NEARLY_ALL).clip(0, 1) * ramp((product - margin) / square, _WORTH)
    gain = np.mean(shares * (2 * (product - margin) - shares * square))
    return np.asarray(shares.round(2) * (gain > _LEAST_GAIN * np.mean(error + square)), np.float32)
