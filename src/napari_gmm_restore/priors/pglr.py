"""PG-LR: classes from an external mixture, each shrunk to a low rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np

from ..kernels.aggregation import Aggregator
from ..kernels.geometry import PatchGrid
from ..measurement.noise.model import is_noiseless
from ..measurement.observed import Measurement
from ..mixture.classes import (
    Classifier,
    members,
    merge_small,
    noise_weights,
    rank_weights,
    shrink,
    split_class,
)
from ..mixture.gaussians import component_batches
from ..mixture.pooled import (
    CLASS_PATCH,
    Energies,
    HoleModel,
    Patches,
    mixed_energies,
    of_classes,
    patterns,
)
from ..mixture.prior import Prior, default_prior
from ..mixture.sampling import take
from ..support.arrays import Array, Floats, Ints, Shape
from ..support.conventions import AT_ONCE
from ..support.parameters import MAX_ITERATIONS, MAX_PATCH_SIZE, check_fields, within
from ..support.work import Work
from .pipeline import BALANCED, pilot, with_coarse_scales
from .protocol import Capabilities, Estimate, Estimator
from .stabilised import Stabilised, common_patch, noise_covariance, stabilised

_PILOT_ERROR = 0.45  # Fitted: the pilot's deviation over the noise's.
# Choices: the deviations of a pilot and of its fill, where there is no noise to go by.
_LEAST_PILOT_ERROR, _FILL_SIGMA = 2.0, 6.0
_HOLE_CLASS = 3  # Choice: times the class size, for a covariance of full rank.


@dataclass(frozen=True)
class PgLr:
    """Patches classified under a mixture of clean ones, and shrunk to a low rank by class [1]_.

    Parameters
    ----------
    prior : Prior, optional
        The mixture, from `learn_prior`; by default the built-in one.
    patch_size : int, optional
        By default 6, rising to 7 and 8 above sigma 17 and 40 on a scale of 0 to 255. It need not
        be the prior's.
    class_size : int
        Larger classes are split, and those under a quarter of it are merged.
    iterations : int
        Rounds of shrinkage.
    feedback : float
        The paper's alpha: the share of the removed noise that each round puts back.
    strength : float
        The paper's beta: scales the noise assumed after the first round.
    reclassify : bool
        Classify under the prior in every round; slower.
    debias : bool
        Shrink harder in the first round, since noise alone lifts singular values.
    weighting : {"effective rank", "rank"}
        A class weighs ``1 / (1 + sum of squared shrink factors)``, or the paper's ``1 - rank / m``.
    coarse_scales : bool
        Take smooth regions from binned copies of the image.

    References
    ----------
    .. [1] "Image Denoising by Gaussian Patch Mixture Model and Low Rank Patches", 2020.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_gmm_restore as gr
    >>> clean = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    >>> result = gr.restore(noisy, method=gr.PgLr(iterations=2), noise=10)
    >>> bool(np.std(result.image - clean) < 5)
    True
    """

    prior: Prior | None = None
    patch_size: Annotated[int | None, within(2, MAX_PATCH_SIZE)] = None
    class_size: Annotated[int, within(8, 2000)] = 80
    iterations: Annotated[int, within(1, MAX_ITERATIONS)] = 4
    feedback: Annotated[float, within(0, 1)] = 0.12
    strength: Annotated[float, within(0, 2)] = 0.75
    reclassify: bool = False
    debias: bool = True
    weighting: Literal["effective rank", "rank"] = "effective rank"
    coarse_scales: bool = True

    def __post_init__(self) -> None:
        check_fields(self)

    @classmethod
    def paper(cls) -> PgLr:
        """Return the published algorithm, with the built-in prior and pilot.

        It has 5 rounds, ``reclassify``, ``weighting="rank"``, and neither ``debias`` nor
        ``coarse_scales``. Its class size of 150, alpha of 0.12 and beta of 0.67 are our choice.
        """
        return cls(
            class_size=150,
            iterations=5,
            strength=0.67,
            reclassify=True,
            debias=False,
            weighting="rank",
            coarse_scales=False,
        )

    @property
    def _capabilities(self) -> Capabilities:
        return Capabilities(self._hole_model)

    def _prepare(self, samples: Sequence[Measurement], work: Work) -> Estimator:
        sigma = stabilised(samples[0]).sigma
        patch = common_patch(samples, self.patch_size or _choose_patch_size(sigma))
        return _Refiner(self, patch)

    def _hole_model(self, image: Floats, work: Work) -> HoleModel:
        classifier = Classifier(
            self.prior or default_prior(), image.shape, _LEAST_PILOT_ERROR, work
        )
        labels, size = classifier.label(image, work), _HOLE_CLASS * self.class_size

        def fit(pool: Patches, targets: Patches) -> Energies:
            components = _components(labels, pool.corners, pool.shape[1:])
            points = patterns(pool.values)
            classes = [
                rows[part]
                for rows in members(merge_small(classifier.model, components, size))
                for part in split_class(points[rows], size)
            ]
            return mixed_energies(of_classes(pool, classes), targets)

        return HoleModel(fit, self.patch_size or CLASS_PATCH)


def _components(labels: Array, corners: Ints, patch: Shape) -> Ints:
    """Return the prior's component, from 0, at the centre of each patch."""
    centre = np.ravel_multi_index([(extent - 1) // 2 for extent in patch], labels.shape)
    return np.asarray(labels.ravel()[corners + centre].astype(int) - 1)


def _choose_patch_size(sigma: float) -> int:
    return 6 + int(np.searchsorted([17, 40], sigma))


@dataclass(frozen=True, eq=False)
class _Refiner:
    """The estimator. Its patch is the same in all blocks of an image."""

    method: PgLr
    patch: Shape

    def __call__(self, measurement: Measurement, work: Work) -> Estimate:
        first = pilot(measurement, work)
        estimate = Stabilised(self._iterate, self.patch)(measurement, work, first)
        exact = any(map(is_noiseless, measurement.noise))
        if exact or not self.method.coarse_scales:
            return estimate
        merged = with_coarse_scales(BALANCED, measurement, estimate, work)
        return replace(merged, labels=estimate.labels)

    def _iterate(self, measurement: Measurement, work: Work, image: Floats) -> Estimate:
        method, known = self.method, measurement.known
        grid = PatchGrid(known.shape, self.patch)
        deviation = max(_PILOT_ERROR * measurement.sigma, _LEAST_PILOT_ERROR)
        classifier = Classifier(method.prior or default_prior(), grid.block, deviation, work)
        rounds = 1 if measurement.noiseless else method.iterations
        for index in range(rounds):
            if index == 0 or method.reclassify:
                labels = classifier.label(image, work)
                classes = self._classes(classifier, grid, labels)
            feedback = method.feedback if index else 1
            target = image + feedback * (measurement.values - image) * known
            sweep = _Sweep(method, measurement, grid, image, target, index, work)
            sums = Aggregator(grid, target, moments=index == rounds - 1)
            for parts in work.stream(sweep.restore_class, classes):
                for part in parts:
                    sums.add(*part)
            image = sums.image()
        _, variance, spread = sums.moments()
        # With no noise to remove, shrinking would only blur the pilot's fill.
        return Estimate(target if measurement.noiseless else image, variance, spread, labels)

    def _classes(self, classifier: Classifier, grid: PatchGrid, labels: Array) -> list[Ints]:
        """Return the corners of each class's patches; a huge class comes in bands."""
        corners = grid.corners()
        components = _components(labels, corners, grid.patch)
        merged = merge_small(classifier.model, components, self.method.class_size // 4)
        return [
            band
            for rows in members(merged)
            for band in np.array_split(corners[rows], 1 + len(rows) * grid.size // (AT_ONCE // 4))
        ]


class _Sweep:
    """One round: split classes by ``guide``, and shrink their patches of ``target``."""

    def __init__(
        self,
        method: PgLr,
        measurement: Measurement,
        grid: PatchGrid,
        guide: Floats,
        target: Floats,
        index: int,
        work: Work,
    ) -> None:
        self.method, self.grid, self.index, self.work = method, grid, index, work
        self.guide, self.target, self.noiseless = guide, target, measurement.noiseless
        floor = _FILL_SIGMA**2 if self.noiseless else 1e-4
        noise = noise_covariance(measurement, grid) + floor * np.eye(grid.size)
        colour = np.linalg.cholesky(noise)
        self.colour, self.whiten = (m.astype(np.float32) for m in (colour, np.linalg.inv(colour)))
        sigmas = np.sqrt(np.diag(noise)).reshape(len(target), -1, 1, 1)[:, :1]
        # The noise that is not yet removed, as a share of the variance at each pixel.
        removed = ((measurement.values - target) / sigmas) ** 2
        left = measurement.known * (1 - removed)
        self.left = np.ascontiguousarray(left, np.float32)

    def restore_class(self, corners: Ints) -> list[tuple[Ints, Floats, Floats, Floats]]:
        """Return corners, estimates, weights and variances, in a few batches."""
        points = patterns(take(self.grid, self.guide, corners))
        parts = sorted(split_class(points, self.method.class_size), key=len)
        return [
            self._restore([corners[rows] for rows in parts[batch]])
            for batch in component_batches(len(parts), self.grid.size)
        ]

    def _restore(self, classes: list[Ints]) -> tuple[Ints, Floats, Floats, Floats]:
        self.work.check()
        corners, counts = np.concatenate(classes), np.array([len(part) for part in classes])
        used = np.arange(counts.max()) < counts[:, None]
        stacks = np.zeros((*used.shape, self.grid.size), np.float32)
        stacks[used] = take(self.grid, self.target, corners) @ self.whiten.T
        low = shrink(stacks, counts, self._thresholds(corners, counts))
        if self.method.weighting == "rank":
            weights = rank_weights(low.factors, counts)
        else:
            weights = noise_weights(low.factors)
        # The posterior of the class's Gaussian, with the error of its mean.
        along = low.signal / (low.signal + 1) + 1 / counts[:, None]
        variances = np.einsum("cij,cj->ci", (self.colour @ low.directions) ** 2, along)
        estimates = low.patches[used] @ self.colour.T
        return corners, estimates, weights.repeat(counts)[:, None], variances.repeat(counts, axis=0)

    def _thresholds(self, corners: Ints, counts: Ints) -> Floats:
        """Return the variance to remove from each class, over that of the original noise."""
        if self.noiseless:
            return np.ones(len(counts))
        each = take(self.grid, self.left, corners).mean(axis=1)
        left = np.abs(np.add.reduceat(each, np.cumsum(counts) - counts) / counts)
        if self.index:
            return np.asarray(self.method.strength**2 * left)
        # Pure noise reaches this edge. The more rounds follow, the more is left to them.
        edge = (1 + np.sqrt(self.grid.size / counts)) ** 2
        return np.asarray(left * (1 + self.method.debias * (edge - 1) / self.method.iterations))
