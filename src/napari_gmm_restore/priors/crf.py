"""A conditional random field over all patches (Niknejad, Bioucas-Dias and Figueiredo 2018).

Half-quadratic splitting alternates between the patches, each under its group's prior and tied to
the image by a growing penalty, and the image, which is their plain average.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from ..kernels.aggregation import Aggregator
from ..kernels.grouping import Grouping, Piece
from ..kernels.scaled import RIDGE, Penalties, best_root, filter_owned
from ..measurement.observed import Measurement
from ..mixture.pooled import Energies, HoleModel, Patches, of_nearest, own_energies
from ..support.arrays import Flags, Floats, Ints
from ..support.parameters import (
    MAX_GROUP_SIZE,
    MAX_ITERATIONS,
    MAX_PATCH_SIZE,
    MAX_WINDOW,
    check_fields,
    within,
)
from ..support.work import Work
from .annealing import unchanged
from .kriging import fill_scattered
from .pipeline import pilot
from .protocol import Capabilities, Estimate, Estimator
from .rounds import patch_noise

# Theory: the paper's first value and growth of lambda, for noisy and for noiseless data.
_NOISY_PENALTY, _NOISELESS_PENALTY = (1e-4, 1.2), (1e-6, 1.35)
# Fitted, but for the first. A pilot stands for the early rounds, so
# lambda starts at PILOT_TIE over the noise variance; the paper's weak tie would smooth it again.
# What it leaves is fine detail, which smaller patches find.
_REPLACED_BY_PILOT, PILOT_TIE, PILOT_PATCH = 0.9, 3.0, 0.75
# Choice: of the scale in a hole, where a smooth fill would pass for a faint patch.
_LEAST_ROOT = 0.7
_LARGEST_PENALTY = 1e3  # Choice: nothing moves any more, and float32 would soon overflow.


@dataclass(frozen=True)
class Crf:
    """A whole-image posterior in which each patch takes its prior from one group [1]_.

    Penalties are inverse variances, for intensities that span 0 to 255.

    Parameters
    ----------
    prior : {"gaussian", "scale-mixture"}
        A group's Gaussian, or the same with a scale for each patch: slower, and scores the same.
    start : {"pilot", "data"}
        For noisy data, a quick restoration replaces the first 90 % of the rounds, or all run.
    patch_size : int
        Side of a patch; a quarter less after a pilot. 3-D and RGB patches hold as many values.
    group_size : int
        Patches that fit one prior. Painted holes take three times as many.
    window : int
        Side of the area searched for them.
    step : int
        Pixels between reference patches.
    iterations : int
        Rounds of the solver.
    image_penalty, image_growth : float, optional
        The paper's lambda and its factor per round: 1e-4 and 1.2 with noise, 1e-6 and 1.35
        without. After a pilot, lambda starts at 3 over the noise variance.
    data_penalty, data_growth : float
        The paper's rho and its factor per round.

    References
    ----------
    .. [1] M. Niknejad, J. Bioucas-Dias and M. A. T. Figueiredo, "Image Restoration Using
           Conditional Random Fields and Scale Mixtures of Gaussians", 2018. :arXiv:`1807.03027`

    Examples
    --------
    >>> import numpy as np
    >>> import napari_gmm_restore as gr
    >>> clean = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    >>> result = gr.restore(noisy, method=gr.Crf("scale-mixture"), noise=10)
    >>> bool(np.std(result.image - clean) < 5)
    True
    """

    prior: Literal["gaussian", "scale-mixture"] = "gaussian"
    start: Literal["pilot", "data"] = "pilot"
    patch_size: Annotated[int, within(2, MAX_PATCH_SIZE)] = 8
    group_size: Annotated[int, within(2, MAX_GROUP_SIZE)] = 39
    window: Annotated[int, within(2, MAX_WINDOW)] = 40
    step: Annotated[int, within(1, MAX_PATCH_SIZE)] = 5
    iterations: Annotated[int, within(1, MAX_ITERATIONS)] = 10
    image_penalty: Annotated[float | None, within(0, 1)] = None
    image_growth: Annotated[float | None, within(1, 10)] = None
    data_penalty: Annotated[float, within(1e-4, 10)] = 0.02
    data_growth: Annotated[float, within(1, 10)] = 1.5

    def __post_init__(self) -> None:
        check_fields(self)

    @classmethod
    def paper(cls, prior: Literal["gaussian", "scale-mixture"] = "scale-mixture") -> Crf:
        """Return the published settings, which start from the data.

        Parameters
        ----------
        prior : {"scale-mixture", "gaussian"}
            By default the paper's better one.

        Returns
        -------
        Crf
            The method with those settings.
        """
        return cls(prior, start="data")

    @property
    def _capabilities(self) -> Capabilities:
        return Capabilities(self._hole_model)

    def _prepare(self, samples: Sequence[Measurement], work: Work) -> Estimator:
        return self._estimate

    def _hole_model(self, image: Floats, work: Work) -> HoleModel:
        def fit(pool: Patches, targets: Patches) -> Energies:
            energies, distances = own_energies(
                of_nearest(3 * self.group_size, pool, targets), targets
            )
            if self.prior == "gaussian":
                return energies
            size = targets.values.shape[1]
            roots = np.array([best_root(0.0, float(each), size) for each in distances], np.float32)
            scales = np.maximum(roots, _LEAST_ROOT)[:, None] ** 2
            pulls, precisions, weights = energies
            return Energies(pulls / scales, precisions / scales[..., None], weights)

        return HoleModel(fit, self.patch_size, self.window // 2)

    def _estimate(self, measurement: Measurement, work: Work) -> Estimate:
        values, known = measurement.values, measurement.known
        if measurement.noiseless and not measurement.scattered_share:
            return unchanged(measurement)
        if self._follows_pilot(measurement):
            first = int(_REPLACED_BY_PILOT * self.iterations)
            image = pilot(measurement, work)
        else:
            first = 0
            image = fill_scattered(values, known, measurement.z_step, work)
        scale = PILOT_PATCH if self._follows_pilot(measurement) else 1
        grid = measurement.grid(max(round(scale * self.patch_size), 2))
        grouping = Grouping(grid, self.step, self.window, self.group_size)
        for index in range(first, self.iterations):
            sums = self._round(measurement, grouping, image, index, work)
            image = sums.image()
        return Estimate(*sums.moments())

    def _round(
        self, measurement: Measurement, grouping: Grouping, image: Floats, index: int, work: Work
    ) -> Aggregator:
        """Regroup; update the priors (eq. 20), the patches (12, 18, 19, 22) and the image (13)."""
        owned = assign_patches(grouping, image, [measurement.seed, index], work)
        # The data and the image, as two Gaussian measurements of a patch, merge into one.
        tie = self._image_penalty(measurement, index)
        pull = tie * measurement.sigma**2
        target = image + measurement.known * (measurement.values - image) / np.float32(1 + pull)
        slack = 1 / (self.data_penalty * self.data_growth**index)
        # A fixed ridge would pass noise that is faint beside the image's range.
        ridge = RIDGE if measurement.noiseless else min(RIDGE, measurement.sigma**2 / 100)
        penalties = Penalties(1 / (1 + pull), slack, tie, ridge)
        noise = patch_noise(measurement, grouping.grid)
        missing = (~measurement.known).astype(np.float32)
        scaled, field = self.prior == "scale-mixture", measurement.noise_field

        def update(piece: Piece, groups: Ints, sums: Aggregator) -> None:
            current, gaps = piece.crop(image), piece.crop(missing)
            if gaps.any() or not measurement.noiseless:
                own = None if field is None else piece.crop(field)
                data = owned[piece], current, gaps, noise
                filter_owned(sums, groups, *data, penalties, scaled=scaled, field=own)

        last = index == self.iterations - 1
        return grouping.sweep(update, target, None, work, moments=last)

    def _follows_pilot(self, measurement: Measurement) -> bool:
        return self.start == "pilot" and not measurement.noiseless

    def _image_penalty(self, measurement: Measurement, index: int) -> float:
        first, growth = _NOISELESS_PENALTY if measurement.noiseless else _NOISY_PENALTY
        if self._follows_pilot(measurement) and self.image_penalty is None:
            first = PILOT_TIE / measurement.sigma**2
            index -= int(_REPLACED_BY_PILOT * self.iterations)
        first = first if self.image_penalty is None else self.image_penalty
        return min(first * (self.image_growth or growth) ** index, _LARGEST_PENALTY)


def assign_patches(
    grouping: Grouping, image: Floats, seed: Sequence[int], work: Work
) -> dict[Piece, Flags]:
    """Group the image's patches, and give each to just one of its groups, at random.

    Each pair of patch and group has a fixed lot, so a change in one group leaves the others alone.
    """
    space = image.shape[1:]
    numbers = np.arange(image[0].size).reshape(1, *space)
    keys = np.random.default_rng(seed).integers(2**64, size=(2, numbers.size), dtype=np.uint64) | 1
    members: dict[Piece, Ints] = {}

    def record(piece: Piece, groups: Ints, _: Aggregator) -> None:
        members[piece] = piece.crop(numbers).ravel()[groups]

    grouping.sweep(record, image, image, work, moments=False)
    lots = {piece: keys[0, group[:, :1]] * keys[1, group] for piece, group in members.items()}
    best = np.zeros(numbers.size, np.uint64)
    for piece, group in members.items():
        np.maximum.at(best, group.ravel(), lots[piece].ravel())
    return {piece: lots[piece] == best[group] for piece, group in members.items()}
