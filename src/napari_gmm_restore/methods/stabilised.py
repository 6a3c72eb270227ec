"""Signal-dependent noise for the methods that need one noise covariance everywhere."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Floats, Shape
from ..noise.model import NoiseModel, is_noiseless
from ..noise.stabilise import inverse_slope, stabilise, unstabilise
from ..patches.geometry import PatchGrid
from ..work import Work
from .protocol import Estimate, Observation


def stabilised(observation: Observation) -> Observation:
    """Return the observation with noise of one variance in each sample, still about 255 wide."""
    if not any(model.gain for model in observation.noise):
        return observation
    pairs = zip(observation.values, observation.noise, strict=True)
    planes = [_forward(plane, model) for plane, model in pairs]
    noise = tuple(
        replace(model, read_noise=_deviation(model), gain=0.0) if model.gain else model
        for model in observation.noise
    )
    return replace(observation, values=np.array(planes, np.float32), noise=noise)


def common_patch(samples: Sequence[Observation], size: int) -> Shape:
    """Return the patch of about ``size`` x ``size`` values that fits all samples."""
    smallest = tuple(np.min([sample.values.shape for sample in samples], axis=0).tolist())
    return PatchGrid.fitting(smallest, size, samples[0].z_step).patch


def noise_covariance(observation: Observation, grid: PatchGrid) -> Floats:
    """Return the covariance of the noise within a patch of a stabilised observation."""
    sigmas = np.repeat([model.sigma for model in observation.noise], np.prod(grid.patch))
    correlation = observation.noise_correlation(grid)
    return np.asarray(
        np.outer(sigmas, sigmas) * (np.eye(grid.size) if correlation is None else correlation)
    )


@dataclass(frozen=True, eq=False)
class Stabilised:
    """Runs ``estimator`` on the stabilised observation, and maps its answer back without bias.

    A block smaller than ``patch`` is mirrored until the patch fits. Any ``guides`` are estimates
    of the clean block, which the estimator receives on its own scale.
    """

    estimator: Callable[..., Estimate]
    patch: Shape

    def __call__(self, observation: Observation, work: Work, *guides: Floats) -> Estimate:
        block = observation.values.shape
        margins = [(0, max(p - n, 0)) for p, n in zip((1, *self.patch), block, strict=True)]

        def grown(array: Array) -> Observation:
            values, known = (np.pad(a, margins, "symmetric") for a in (array, observation.known))
            return stabilised(replace(observation, values=values, known=known))

        inner = self.estimator(grown(observation.values), work, *(grown(g).values for g in guides))
        region = tuple(map(slice, block))
        image, posterior, spread = (a[region] for a in (inner.image, inner.posterior, inner.spread))
        for sample, model in enumerate(observation.noise):
            if model.gain:
                deviation = _deviation(model)
                stable = image[sample] / deviation + _origin(model)
                image[sample] = unstabilise(stable, model)
                stretch = (inverse_slope(stable, model) / deviation) ** 2
                posterior[sample] *= stretch
                spread[sample] *= stretch
            elif is_noiseless(model):
                exact = observation.known[sample]
                image[sample][exact] = observation.values[sample][exact]
                posterior[sample][exact] = spread[sample][exact] = 0
        labels = None if inner.labels is None else inner.labels[region[1:]]
        return Estimate(image, posterior, spread, labels)


def _forward(plane: Floats, model: NoiseModel) -> Floats:
    if not model.gain:
        return plane
    return (stabilise(plane.astype(float), model) - _origin(model)) * _deviation(model)


def _origin(model: NoiseModel) -> float:
    return float(stabilise(np.zeros(1), model)[0])


def _deviation(model: NoiseModel) -> float:
    """Return the noise deviation once the stabilised 0 to 255 again spans 255."""
    return 255 / (float(stabilise(np.full(1, 255.0), model)[0]) - _origin(model))
