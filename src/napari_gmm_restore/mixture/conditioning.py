"""What a noisy, possibly incomplete patch says about its clean original (eqs. 4 to 9).

An incomplete patch is conditioned through whichever is smaller: the covariance of its known
values, or the precision of its missing ones. Both give the same exact answer.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..kernels.compiled import kernel
from ..kernels.lanes import padded
from ..support.arrays import Flags, Floats, Ints
from .gaussians import NoisyMixture
from .subsets import sandwich_diagonals, solve_subsets, sum_inverses

# Choice: smaller responsibilities are dropped, which leaves a few components a patch.
NEGLIGIBLE = 1e-3
BATCH_PRODUCTS = 2**29  # Choice: a few hundredths of a second.


def batches(model: NoisyMixture, known: Flags) -> list[Ints]:
    """Cut patches into batches of like completeness, whatever the number of workers."""
    counts = np.count_nonzero(known, axis=1)
    order = np.argsort(counts, kind="stable")
    gapped, whole = np.split(order, [np.count_nonzero(counts < model.size)])
    step = int(np.clip(BATCH_PRODUCTS // (model.count * model.size**2), 64, 4096))
    gapped_step = int(
        np.clip(BATCH_PRODUCTS * 64 // (padded(model.count) * model.size**3), 8, 1024)
    )
    cuts = ((gapped, gapped_step), (whole, step))
    return [rows[i : i + size] for rows, size in cuts for i in range(0, len(rows), size)]


class Responsibilities(ABC):
    """A batch of float32 patches, weighed against each component.

    Missing entries may hold any finite guess; a close one keeps more precision.
    """

    def __init__(self, model: NoisyMixture, patches: Floats, known: Flags) -> None:
        self.model, self.patches, self.known = model, patches, known
        self.means = model.mixture.means.astype(np.float32)
        scores = self._log_joint()
        best = scores.max(axis=1, keepdims=True)
        odds = np.exp(np.maximum(scores - best, -30), dtype=np.float32)
        self.log_likelihoods = best[:, 0] + np.log(odds.sum(axis=1))
        odds *= odds > NEGLIGIBLE
        self.responsibilities = odds / odds.sum(axis=1, keepdims=True)

    def shares(self) -> Iterator[tuple[int, Ints, Floats]]:
        """Yield each component with the rows it is responsible for, and by how much."""
        for component, weights in enumerate(self.responsibilities.T.copy()):
            rows = np.flatnonzero(weights > 0)
            if len(rows):
                yield component, rows, weights[rows]

    @abstractmethod
    def _log_joint(self) -> Floats:
        """Return log(weight * density of the known values), as (patches, K)."""

    @abstractmethod
    def deviations(self, component: int, rows: Ints) -> Floats:
        """Return the noisy patches, completed by the component, less its mean."""

    @abstractmethod
    def hidden_scatter(self, component: int, rows: Ints, weights: Floats) -> Floats | float:
        """Return the weighted sum of the covariances of those completions."""

    @abstractmethod
    def variances(self, component: int, rows: Ints) -> Floats:
        """Return the component's posterior variances of the clean values."""


class _Complete(Responsibilities):
    def _log_joint(self) -> Floats:
        return self.model.log_joint(self.patches)

    def deviations(self, component: int, rows: Ints) -> Floats:
        deviations = self.patches.take(rows, axis=0)
        if self.means[component].any():
            deviations -= self.means[component]
        return deviations

    def hidden_scatter(self, component: int, rows: Ints, weights: Floats) -> float:
        return 0.0

    def variances(self, component: int, rows: Ints) -> Floats:
        return np.asarray(self.model.residual_variances[component])


class _MostlyKnown(Responsibilities):
    def _log_joint(self) -> Floats:
        model, (count, size) = self.model, self.patches.shape
        gradients = (self.patches @ model.stacked_precisions).reshape(count, size, -1)
        gradients[:, :, : model.count] -= model.pulls.T.astype(np.float32)
        distances = (self.patches[:, None, :] @ gradients)[:, 0, : model.count]
        distances -= self.patches @ model.pulls.T - np.sum(model.pulls * self.means, axis=1)
        terms = solve_subsets(model.precision_lanes, ~self.known, gradients)
        self._corrections = gradients
        explained, volumes = terms[:, :, : model.count]
        freed = np.count_nonzero(~self.known, axis=1)[:, None] * np.log(2 * np.pi)
        return np.asarray(model.log_peaks - (distances - explained + volumes - freed) / 2)

    def deviations(self, component: int, rows: Ints) -> Floats:
        completed = self.patches[rows] - self._corrections[rows, :, component]
        return np.asarray(completed - self.means[component])

    def hidden_scatter(self, component: int, rows: Ints, weights: Floats) -> Floats:
        return sum_inverses(self.model.precisions[component], ~self.known[rows], weights)

    def variances(self, component: int, rows: Ints) -> Floats:
        precision, gain = self.model.precisions[component], self.model.gains[component]
        hidden = sandwich_diagonals(precision, ~self.known[rows], gain)
        return np.asarray(self.model.residual_variances[component] + hidden)


class _MostlyMissing(Responsibilities):
    def _log_joint(self) -> Floats:
        model = self.model
        centres = np.zeros((model.size, padded(model.count)), np.float32)
        centres[:, : model.count] = self.means.T
        self._solutions = self.patches[:, :, None] - centres
        terms = solve_subsets(model.covariance_lanes, self.known, self._solutions)
        constant = np.count_nonzero(self.known, axis=1)[:, None] * np.log(2 * np.pi)
        surprise = terms.sum(axis=0)[:, : model.count] + constant
        return np.asarray(np.log(model.mixture.weights) - surprise / 2)

    def deviations(self, component: int, rows: Ints) -> Floats:
        covariance = self.model.covariances[component].astype(np.float32)
        return np.asarray(self._solutions[rows, :, component] @ covariance)

    def hidden_scatter(self, component: int, rows: Ints, weights: Floats) -> Floats:
        covariance = self.model.covariances[component]
        inverses = sum_inverses(covariance, self.known[rows], weights)
        return np.asarray(
            weights.sum(dtype=float) * covariance - covariance @ inverses @ covariance
        )

    def variances(self, component: int, rows: Ints) -> Floats:
        clean, noisy = self.model.mixture.covariances[component], self.model.covariances[component]
        explained = sandwich_diagonals(noisy, self.known[rows], clean)
        return np.asarray(np.diag(clean).astype(np.float32) - explained)


def weigh(model: NoisyMixture, patches: Floats, known: Flags) -> Responsibilities:
    """Condition each component on a batch of patches, in the cheapest way."""
    share = np.count_nonzero(known) / known.size
    kind = _Complete if share == 1 else _MostlyKnown if share > 0.55 else _MostlyMissing
    return kind(model, patches, known)


class Posterior(NamedTuple):
    """The mean and variance of each clean value, and each patch's likeliest component."""

    means: Floats
    variances: Floats
    components: Ints


def posterior(model: NoisyMixture, patches: Floats, known: Flags) -> Posterior:
    """Return the minimum mean squared error estimate of a batch, with its variance."""
    evidence = weigh(model, patches, known)
    moments, patches = np.zeros((2, *patches.shape), np.float32), np.ascontiguousarray(patches)
    for component, rows, weights in evidence.shares():
        estimates = evidence.deviations(component, rows) @ model.gains[component]
        own = np.atleast_2d(evidence.variances(component, rows)).astype(np.float32, copy=False)
        mean, weights = evidence.means[component], weights.astype(np.float32, copy=False)
        _add_moments(moments, patches, rows, weights, mean, estimates, own)
    first, second = moments
    variances = np.maximum(second - first**2, 0)
    return Posterior(patches + first, variances, evidence.responsibilities.argmax(axis=1))


@kernel
def _add_moments(
    moments: Floats,
    patches: Floats,
    rows: Ints,
    weights: Floats,
    mean: Floats,
    estimates: Floats,
    variances: Floats,
) -> None:
    """Moments are taken about the noisy patch, so that float32 resolves their difference."""
    for member in range(len(rows)):
        row, weight, own = rows[member], weights[member], variances[member % len(variances)]
        patch, estimate = patches[row], estimates[member]
        first, second = moments[0, row], moments[1, row]
        for at in range(len(mean)):
            change = estimate[at] + (mean[at] - patch[at])
            first[at] += weight * change
            second[at] += weight * (change * change + own[at])
