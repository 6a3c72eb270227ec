"""Expectation-maximisation on noisy patches with missing entries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Flags, Floats, Ints
from ..support.work import Work
from .conditioning import batches, weigh
from .gaussians import Mixture, NoisyMixture, component_batches

_WIDEST_RANGE = 1e5  # Choice: of one covariance's eigenvalues; float32 solves fail beyond it.
# Choice: patches that each component keeps from the last step, so that none empties.
_INERTIA = 2.0
_STARVED = 0.05  # Choice: with this share of an even weight, a component fits only chance.
_FEWEST = 2000  # Choice: a step on fewer patches follows chance.


@dataclass(frozen=True, eq=False)
class Constraints:
    """The mixtures to choose from.

    Attributes
    ----------
    noise : (d, d)
        The covariance of the noise on the patches.
    least : (d, d)
        No clean covariance is smaller. ``noise + least`` must be positive definite.
    centred
        Whether all means are zero.
    """

    noise: Floats
    least: Floats
    centred: bool


@dataclass(frozen=True, eq=False)
class Moments:
    """Each component's expected count, sum and scatter of noisy patches about a centre."""

    counts: Floats
    sums: Floats
    scatters: Floats
    log_likelihood: float = 0.0

    @classmethod
    def zeros(cls, count: int, size: int) -> Moments:
        return cls(np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size)))

    def __add__(self, other: Moments) -> Moments:
        return Moments(
            self.counts + other.counts,
            self.sums + other.sums,
            self.scatters + other.scatters,
            self.log_likelihood + other.log_likelihood,
        )


def expect(model: NoisyMixture, patches: Floats, known: Flags, work: Work) -> Moments:
    """The E-step (eq. 11), with the conditional moments of the missing entries."""

    def measure(batch: Ints) -> Moments:
        evidence = weigh(model, patches[batch], known[batch])
        part = Moments.zeros(model.count, model.size)
        for component, rows, weights in evidence.shares():
            deviations = evidence.deviations(component, rows)
            part.counts[component] = weights.sum(dtype=float)
            part.sums[component] = weights @ deviations
            deviations *= np.sqrt(weights)[:, None]
            hidden = evidence.hidden_scatter(component, rows, weights)
            part.scatters[component] = deviations.T @ deviations + hidden
        likelihood = float(evidence.log_likelihoods.sum(dtype=float))
        return Moments(part.counts, part.sums, part.scatters, likelihood)

    parts = work.stream(measure, batches(model, known))
    return sum(parts, Moments.zeros(model.count, model.size))


def imagined(mixture: Mixture, counts: Floats, centres: Floats, noise: Floats) -> Moments:
    """Return the moments about ``centres`` of ``counts`` ideal patches from each component."""
    shift = mixture.means - centres
    scatters = mixture.covariances + noise + shift[:, :, None] * shift[:, None, :]
    return Moments(counts, counts[:, None] * shift, counts[:, None, None] * scatters)


def maximise(
    moments: Moments,
    centres: Floats,
    family: Constraints,
    work: Work,
    scarcity: Floats | float = 0.0,
) -> Mixture:
    """The M-step (eqs. 12 and 13); eigenvalues are clipped where ``noise + least`` is white.

    With a ``scarcity`` for each component, `signal_variances` replaces the clipping.
    """
    colour = np.linalg.cholesky(family.noise + family.least)
    whiten = np.linalg.inv(colour)
    shift = moments.sums / moments.counts[:, None] * (not family.centred)
    ratios = np.broadcast_to(scarcity, moments.counts.shape)

    def clip(batch: slice) -> Floats:
        scatters = moments.scatters[batch] / moments.counts[batch, None, None]
        scatters -= shift[batch, :, None] * shift[batch, None, :]
        values, vectors = np.linalg.eigh(whiten @ scatters @ whiten.T)
        values = np.maximum(values, values[:, -1:] / _WIDEST_RANGE)
        deviations = np.sqrt(signal_variances(values, ratios[batch, None]))
        factors = colour @ (vectors * deviations[:, None, :])
        return np.asarray(factors @ factors.transpose(0, 2, 1) + family.least)

    covariances = np.concatenate(work.map(clip, component_batches(*centres.shape)))
    return Mixture(moments.counts / moments.counts.sum(), centres + shift, covariances)


def signal_variances(values: Floats, scarcity: Floats | float) -> Floats:
    """Return the clean variance along sample eigenvectors, where the noise has variance 1.

    ``scarcity`` is dimensions over samples. At 0 this is ``max(values - 1, 0)``. Above, noise
    alone reaches ``(1 + sqrt(scarcity))**2`` and tilts the eigenvectors; both are discounted.
    """
    excess = np.maximum(values - 1 - scarcity, 0)
    root = np.sqrt(np.maximum(excess**2 - 4 * scarcity, 0))
    spike = (excess + root) / 2
    return np.asarray(root * spike / np.maximum(spike + scarcity, 1e-30))


def initial_mixture(
    patches: Floats, groups: Sequence[Ints], family: Constraints, work: Work
) -> Mixture:
    """Return a component for each group of rows, taking the patches as complete."""
    parts = [patches[rows].astype(float) for rows in groups]
    moments = Moments(
        np.array([len(part) for part in parts], float),
        np.array([part.sum(axis=0) for part in parts]),
        np.array([part.T @ part for part in parts]),
    )
    return maximise(moments, np.zeros_like(moments.sums), family, work)


def improve(
    mixture: Mixture,
    patches: Floats,
    known: Flags,
    family: Constraints,
    sizes: Sequence[int],
    work: Work,
    *,
    anchor: tuple[Mixture, float] | None = None,
    debias: float = 0.0,
) -> Mixture:
    """Take one EM step on each of ``sizes`` successive runs of shuffled patches.

    An ``anchor`` is a mixture, and how many patches each of its components counts for. With
    ``debias``, the last step allows for the noise that a finite sample mistakes for signal,
    counting that many overlapping patches as one independent sample.
    """
    start = 0
    for step, size in enumerate(sizes, 1):
        rows = np.arange(start, start + size) % len(patches)
        start += size
        model = NoisyMixture(mixture, family.noise, work)
        seen = expect(model, patches[rows], known[rows], work)
        held, strength = anchor or (mixture, _INERTIA)
        moments = seen + imagined(held, np.full(model.count, strength), mixture.means, family.noise)
        scarcity = debias * (step == len(sizes)) * model.size * seen.counts / moments.counts**2
        mixture = maximise(moments, mixture.means, family, work, scarcity)
    return mixture


def fit_mixture(
    patches: Floats,
    known: Flags,
    family: Constraints,
    count: int,
    steps: int,
    work: Work,
    *,
    first_sample: int = 4,
    good_guesses: bool = False,
    debias: float = 0.0,
) -> Mixture:
    """Fit up to ``count`` components to shuffled patches, flattest first.

    Early steps need little precision, so the sample grows from
    ``first_sample`` patches for each component and dimension to all of them. With
    ``good_guesses`` in the missing entries, two thirds of the steps take them as known.
    """
    count = min(count, len(patches))
    first = min(max(first_sample * count * patches.shape[1], _FEWEST), len(patches))
    groups = _first_groups(patches[:first], count)
    mixture = initial_mixture(patches, groups, family, work)
    sizes = [round(size) for size in np.geomspace(len(patches), first, steps)[::-1]]
    early, late = sizes[: 2 * steps // 3], sizes[2 * steps // 3 :]
    trusted = known | good_guesses
    mixture = _revive(improve(mixture, patches, trusted, family, early, work), family)
    return improve(mixture, patches, known, family, late, work, debias=debias).by_contrast()


def _first_groups(patches: Floats, count: int) -> list[Ints]:
    """Group shuffled patches at random, but keep the flattest and any outliers to themselves."""
    order = np.argsort(np.einsum("ij,ij->i", patches, patches), kind="stable")
    each = len(order) // count
    order[each:-each].sort()
    return np.array_split(order, count)


def _revive(mixture: Mixture, family: Constraints) -> Mixture:
    """Give each starved component the livelier half of a large and textured one."""
    weights, means = mixture.weights.copy(), mixture.means.copy()
    signals = mixture.covariances - family.least
    for starved in np.flatnonzero(weights < _STARVED / len(weights)):
        donor = np.argmax(weights**2 * np.trace(signals, axis1=1, axis2=2))
        weights[[starved, donor]] = (weights[starved] + weights[donor]) / 2
        means[starved] = means[donor]
        signals[starved], signals[donor] = 1.3 * signals[donor], signals[donor] / 1.3
    return Mixture(weights, means, signals + family.least)
