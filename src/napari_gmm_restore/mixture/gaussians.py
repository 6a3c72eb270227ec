"""A Gaussian mixture of clean patches, and the same mixture seen through noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.quadratic import quadratic_forms
from ..support.arrays import Floats, Ints
from ..support.work import Work
from .subsets import in_lanes

_AT_A_TIME = 16  # Choice: components that repay the products of a patch's pairs.


@dataclass(frozen=True, eq=False)
class Mixture:
    """Weights (K,), means (K, d) and possibly singular covariances (K, d, d), in float64."""

    weights: Floats
    means: Floats
    covariances: Floats

    def select(self, components: Ints) -> Mixture:
        """Return the mixture of the given components, in that order."""
        weights = self.weights[components]
        return Mixture(
            weights / weights.sum(), self.means[components], self.covariances[components]
        )

    def by_contrast(self) -> Mixture:
        """Order the components from the flattest to the most textured."""
        energy = np.trace(self.covariances, axis1=1, axis2=2) + np.sum(self.means**2, axis=1)
        return self.select(np.argsort(energy, kind="stable"))


def component_batches(count: int, size: int) -> list[slice]:
    """Cut ``count`` components into runs whose factorisations take a few milliseconds."""
    step = 1 << max((2**21 // size**3).bit_length() - 1, 0)  # a power of 2 fills whole vectors
    return [slice(start, start + step) for start in range(0, count, step)]


class NoisyMixture:
    """The density of patches drawn from ``mixture`` plus Gaussian noise of covariance ``noise``.

    Attributes
    ----------
    covariances, precisions : (K, d, d)
        Of the noisy patches.
    log_peaks : (K,)
        The logarithm of each weighted component's density at its mean.
    """

    def __init__(self, mixture: Mixture, noise: Floats, work: Work) -> None:
        self.mixture, self.noise = mixture, noise
        self.count, self.size = mixture.means.shape
        self.covariances = mixture.covariances + noise

        def factor(batch: slice) -> tuple[Floats, Floats]:
            covariances = self.covariances[batch]
            return np.linalg.inv(covariances), np.linalg.slogdet(2 * np.pi * covariances)[1]

        factors = work.map(factor, component_batches(self.count, self.size))
        self.precisions, volumes = (np.concatenate(part) for part in zip(*factors, strict=True))
        self.log_peaks = np.log(mixture.weights) - volumes / 2

    @cached_property
    def gains(self) -> Floats:
        """The Wiener filters; ``(patch - mean) @ gain`` estimates the clean patch less the mean."""
        return np.asarray(np.eye(self.size) - self.precisions @ self.noise, np.float32)

    @cached_property
    def residual_variances(self) -> Floats:
        """Each component's posterior variances (K, d), given a complete patch."""
        return np.asarray(np.einsum("ij,kji->ki", self.noise, self.gains), np.float32)

    @cached_property
    def pulls(self) -> Floats:
        """Each precision times its mean, (K, d)."""
        return np.asarray(np.einsum("kij,kj->ki", self.precisions, self.mixture.means))

    @cached_property
    def covariance_lanes(self) -> Floats:
        return in_lanes(self.covariances)

    @cached_property
    def precision_lanes(self) -> Floats:
        return in_lanes(self.precisions)

    @cached_property
    def stacked_precisions(self) -> Floats:
        """The matrix that multiplies a patch by all precisions at once, giving (d, padded K)."""
        return self.precision_lanes.transpose(1, 2, 0, 3).reshape(self.size, -1)

    @cached_property
    def _coefficients(self) -> Floats:
        """The log densities as linear functions of the quadratic features of a patch."""
        rows, columns = np.triu_indices(self.size)
        quadratic = self.precisions[:, rows, columns] * np.where(rows == columns, -0.5, -1.0)
        constant = self.log_peaks - np.sum(self.pulls * self.mixture.means, axis=1) / 2
        return np.ascontiguousarray(np.column_stack([quadratic, self.pulls, constant]), np.float32)

    def log_joint(self, patches: Floats) -> Floats:
        """Return log(weight * density) of complete float32 patches under each component."""
        return quadratic_forms(patches, self._coefficients)

    def likeliest(self, patches: Floats) -> Ints:
        """Return the ``argmax`` of `log_joint`. No component can do better than its peak."""
        best, found = np.full(len(patches), -np.inf, np.float32), np.zeros(len(patches), int)
        for run in np.array_split(np.argsort(-self.log_peaks), -(-self.count // _AT_A_TIME)):
            if len(rows := np.flatnonzero(best < self.log_peaks[run[0]])):
                scores = quadratic_forms(patches[rows], self._coefficients[run])
                better = (top := scores.max(axis=1)) > best[rows]
                best[rows[better]], found[rows[better]] = top[better], run[scores[better].argmax(1)]
        return found
