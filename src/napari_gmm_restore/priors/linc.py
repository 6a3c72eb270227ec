"""LINC: one Gaussian for each exemplar's nearest patches.

Niknejad, Rabbani and Babaie-Zadeh (2015). Each round groups patches on the current estimate
(eq. 4), fits their Gaussian (eqs. 6-7), Wiener-filters the observed patches (eqs. 9, 13) and
averages them with Mahalanobis weights (eqs. 11-12).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from ..kernels.filtering import Filter
from ..kernels.grouping import Grouping
from ..kernels.smoothing import blur
from ..measurement.observed import Measurement
from ..mixture.pooled import Energies, HoleModel, Patches, of_nearest, own_energies
from ..support.arrays import Floats
from ..support.parameters import (
    MAX_GROUP_SIZE,
    MAX_ITERATIONS,
    MAX_PATCH_SIZE,
    MAX_WINDOW,
    check_fields,
    within,
)
from ..support.work import Work
from .annealing import GAMMA, RIDGE, Annealing, fill, started
from .protocol import Capabilities, Estimate, Estimator
from .rounds import filter_sweep, patch_noise

_STRONG_NOISE, _GAMMA = 40, 0.015  # Theory: the paper's gamma up to this sigma.


@dataclass(frozen=True)
class Linc:
    """One Gaussian for each group of similar, nearby patches [1]_.

    `paper` gives the published settings; the defaults are faster at denoising and better at
    filling. Variances are on a scale where the image spans 0 to 255.

    Parameters
    ----------
    patch_size : int
        Side of a patch, in pixels.
    group_size : int
        Patches that share a Gaussian.
    window : int
        Side of the area searched for them.
    step : int
        Pixels between groups. Smaller is slower.
    iterations : int
        Rounds of denoising. More rounds smooth more.
    pilot_blur : float
        Blur of the first estimate in pixels, at sigma 25; it follows the noise.
    fill_group_size : int
        The group size among scattered missing pixels. Painted holes take twice as many.
    fill_iterations : int
        Rounds of filling scattered pixels: alone without noise, and else before denoising.
    fill_start : {"kriging", "smooth", "deletion"}
        Their first fill: from local spectra, by a spline, or by list-wise deletion.
    anneal_start, anneal_rate : float
        The extra noise variance that filling assumes, and the share by which it falls each round.
    momentum : float
        How far a round of noiseless filling extrapolates the last one.

    References
    ----------
    .. [1] M. Niknejad, H. Rabbani and M. Babaie-Zadeh, "Image Restoration Using Gaussian Mixture
           Models With Spatially Constrained Patch Clustering", IEEE Transactions on Image
           Processing 24(11), pp. 3624-3636, 2015.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_gmm_restore as gr
    >>> clean = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    >>> result = gr.restore(noisy, method=gr.Linc(patch_size=6), noise=10)
    >>> bool(np.std(result.image - clean) < 5)
    True
    """

    patch_size: Annotated[int, within(2, MAX_PATCH_SIZE)] = 8
    group_size: Annotated[int, within(2, MAX_GROUP_SIZE)] = 37
    window: Annotated[int, within(2, MAX_WINDOW)] = 32
    step: Annotated[int, within(1, MAX_PATCH_SIZE)] = 5
    iterations: Annotated[int, within(1, MAX_ITERATIONS)] = 6
    pilot_blur: Annotated[float, within(0, 10)] = 0.6
    fill_group_size: Annotated[int, within(2, MAX_GROUP_SIZE)] = 64
    fill_iterations: Annotated[int, within(1, MAX_ITERATIONS)] = 8
    fill_start: Literal["kriging", "smooth", "deletion"] = "kriging"
    anneal_start: Annotated[float, within(0, 1e5)] = 15.0
    anneal_rate: Annotated[float, within(0, 1)] = 0.25
    momentum: Annotated[float, within(0, 0.9)] = 0.6

    def __post_init__(self) -> None:
        check_fields(self)

    @classmethod
    def paper(cls) -> Linc:
        """Return the published settings.

        Denoising divides the covariance of eq. 7 by ``k - 1``, not ``k``: that comes closer to
        the paper's Table III in strong noise. Filling follows eq. 7.
        """
        return cls(
            iterations=12,
            pilot_blur=0.0,
            fill_group_size=37,
            fill_iterations=36,
            fill_start="deletion",
            anneal_start=120.0,
            anneal_rate=0.1,
            momentum=0.0,
        )

    @property
    def _capabilities(self) -> Capabilities:
        return Capabilities(self._hole_model)

    def _prepare(self, samples: Sequence[Measurement], work: Work) -> Estimator:
        return self._estimate

    def _hole_model(self, image: Floats, work: Work) -> HoleModel:
        def fit(pool: Patches, targets: Patches) -> Energies:
            groups = of_nearest(2 * self.fill_group_size, pool, targets)
            energies, distances = own_energies(groups, targets)
            kept = np.exp(-np.minimum(GAMMA / 2 * distances, 10))  # eq. 11
            return energies._replace(weights=energies.weights * kept)

        return HoleModel(fit, self.patch_size, self.window // 2)

    def _estimate(self, measurement: Measurement, work: Work) -> Estimate:
        plan = Annealing(
            self.patch_size,
            self.fill_group_size,
            self.window,
            self.step,
            self.fill_iterations,
            self.fill_start,
            self.anneal_start,
            self.anneal_rate,
            self.momentum,
        )
        if measurement.noiseless:
            return fill(plan, measurement, work)
        measurement = started(plan, measurement, work)
        grid = measurement.grid(self.patch_size)
        grouping = Grouping(grid, self.step, self.window, self.group_size)
        gamma = _GAMMA if measurement.sigma <= _STRONG_NOISE else GAMMA
        # The paper's floor would swallow noise that is faint beside the image's range.
        ridge = min(RIDGE, measurement.sigma**2 / 100)
        # Scaling all else by eq. 7's bias gives the filter of the unbiased sample covariance.
        bias = 1 - 1 / self.group_size
        settings = Filter(noise_factor=bias, ridge=bias * ridge, outlier_decay=bias * gamma)
        image = blur(measurement.values, self.pilot_blur * min(measurement.sigma / 25, 1.5))
        for remaining in reversed(range(self.iterations)):
            sums = filter_sweep(
                grouping,
                measurement.values,
                patch_noise(measurement, grid),
                settings,
                work,
                guide=image,
                pilot=image,
                missing=measurement.missing,
                field=measurement.noise_field,
                moments=not remaining,
            )
            image = sums.image()
        return Estimate(*sums.moments())
