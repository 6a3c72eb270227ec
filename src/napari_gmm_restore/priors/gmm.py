"""A Gaussian mixture fitted to the image's own patches (Teodoro, Almeida and Figueiredo 2015)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..kernels.aggregation import Aggregator
from ..kernels.geometry import PatchGrid
from ..measurement.observed import Measurement
from ..mixture.classes import split_class
from ..mixture.em import Constraints, fit_mixture, improve
from ..mixture.gaussians import Mixture, NoisyMixture
from ..mixture.pooled import (
    CLASS_PATCH,
    Energies,
    HoleModel,
    Patches,
    mixed_energies,
    of_classes,
    patterns,
)
from ..mixture.restoring import PatchRestorer, mean_shifts
from ..mixture.sampling import (
    PatchSupply,
    commonest_nearby,
    draw,
    label_pixels,
    mean_projector,
    remove_means,
    sub_images,
)
from ..support.arrays import Flags, Floats, Ints, Region, Shape
from ..support.parameters import MAX_ITERATIONS, MAX_PATCH_SIZE, check_fields, within
from ..support.work import Work
from .kriging import fill_scattered
from .protocol import Capabilities, Estimate, Estimator
from .stabilised import Stabilised, common_patch, noise_covariance, stabilised

# Choices that bound the time.
_MOST_COMPONENTS, _SHARED_SAMPLE, _LOCAL_SAMPLE = 100, 50_000, 30_000
_LOCAL_STEPS = (0.25, 1.0)  # Choice: the share of the patches that each of them takes.
# Choice: noise and model together vary at least as much as rounding does.
_LEAST_VARIANCE = 0.5
_FREE_MEAN = 1e4  # Choice: a prior variance wide enough to leave a patch's mean to the data.
# Choice: overlapping patches that count as one sample. More loses on held-out images.
_DEBIAS = 1.5
_HOLE_COMPONENT = 200  # Choice: four patches for each value of one.


@dataclass(frozen=True)
class Gmm:
    """One Gaussian mixture, learned from the noisy or incomplete image itself [1]_.

    Each patch gets its exact posterior mean and variance under the mixture. Noise levels are on a
    scale where the image spans 0 to 255.

    Parameters
    ----------
    patch_size : int, optional
        By default 7, rising to 8, 9 and 10 above sigma 12, 35 and 60; at least 8 with over 35 % of
        the pixels missing, and 9 with over 85 %.
    components : int, optional
        By default one for every ``8 d`` known pixels, for patches of ``d`` values, up to 32.
    iterations : int
        Steps of EM for the mixture that the whole image shares.
    separate_means : bool
        Denoise the patches' means on their own. False fits a mean for each component.
    flat_threshold : float
        Share of the noise variance under which a complete patch becomes flat; 0 for never.
    sub_image : int
        Side of the regions that each refine the mixture, at least 32; 0 for none.
    debias : bool
        Discount the noise that a component with few patches mistakes for signal.

    References
    ----------
    .. [1] A. M. Teodoro, M. S. C. Almeida and M. A. T. Figueiredo, "Single-frame Image Denoising
           and Inpainting Using Gaussian Mixtures", Proc. ICPRAM, pp. 283-288, 2015.
           :DOI:`10.5220/0005256502830288`

    Examples
    --------
    >>> import numpy as np
    >>> import napari_gmm_restore as gr
    >>> clean = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    >>> result = gr.restore(noisy, method=gr.Gmm(patch_size=5, components=2), noise=10)
    >>> bool(np.std(result.image - clean) < 5)
    True
    """

    patch_size: Annotated[int | None, within(2, MAX_PATCH_SIZE)] = None
    components: Annotated[int | None, within(1, _MOST_COMPONENTS)] = None
    iterations: Annotated[int, within(1, MAX_ITERATIONS)] = 15
    separate_means: bool = True
    flat_threshold: Annotated[float, within(0, 2)] = 0.8
    sub_image: Annotated[int, within(0, 1024)] = 128
    debias: bool = True

    def __post_init__(self) -> None:
        check_fields(self)
        if 0 < self.sub_image < 2 * MAX_PATCH_SIZE:
            least = 2 * MAX_PATCH_SIZE
            raise ValueError(f"sub_image must be 0 or at least {least}, not {self.sub_image}.")

    @classmethod
    def paper(cls) -> Gmm:
        """The published inpainting settings, with all three published improvements.

        They are 10 x 10 patches, 25 components, ``flat_threshold=1`` and no ``debias``.
        """
        return cls(patch_size=10, components=25, flat_threshold=1.0, debias=False)

    @property
    def _capabilities(self) -> Capabilities:
        return Capabilities(self._hole_model, uneven_noise=False)

    def _prepare(self, samples: Sequence[Measurement], work: Work) -> Estimator:
        stable = [stabilised(sample) for sample in samples]
        patch = common_patch(stable, self.patch_size or _choose_patch_size(stable))

        def start(sample: Measurement, part: Work) -> PatchSupply:
            # From a smooth fill, EM takes very long to find fine texture among few known pixels.
            filled = fill_scattered(sample.values, sample.known, sample.z_step, part)
            return PatchSupply(PatchGrid(filled.shape, patch), filled, sample.known)

        sources = work.split(start, stable)
        share = float(np.mean([sample.known.mean() for sample in stable]))  # gaps tell less
        drawn = round(_SHARED_SAMPLE / max(share, 0.6))
        patches, known = draw(sources, drawn, np.random.default_rng(stable[0].seed))
        if self.separate_means:
            remove_means(patches, len(stable[0].values))
        count = self.components or _choose_components(known)
        family = self._family(stable[0], sources[0].grid)
        debias = _DEBIAS * self.debias
        mixture = fit_mixture(
            patches,
            known,
            family,
            count,
            self.iterations,
            work,
            good_guesses=True,
            debias=debias,
        )
        return Stabilised(_Fitted(self, mixture, patch), patch)

    def _hole_model(self, image: Floats, work: Work) -> HoleModel:
        def fit(pool: Patches, targets: Patches) -> Energies:
            """Fit a mixture to the small sub-image around the hole."""
            largest = max(_HOLE_COMPONENT, 2 * len(pool.values) // (self.components or 10**6))
            components = of_classes(pool, split_class(patterns(pool.values), largest))
            return mixed_energies(components, targets)

        return HoleModel(fit, self.patch_size or CLASS_PATCH)

    def _family(self, measurement: Measurement, grid: PatchGrid) -> Constraints:
        noise = noise_covariance(measurement, grid)
        least = np.diag(np.maximum(_LEAST_VARIANCE - np.diag(noise), 0))
        if self.separate_means:
            free = _FREE_MEAN + 100 * measurement.sigma**2
            least = least + free * mean_projector(grid.size, grid.block[0])
        return Constraints(noise, least, centred=self.separate_means)


def _choose_patch_size(samples: Sequence[Measurement]) -> int:
    """Take a larger patch where each value tells less: in strong noise, or among missing ones."""
    known = np.mean([sample.known.mean() for sample in samples])
    for_noise = np.searchsorted([12, 35, 60], samples[0].sigma)
    for_gaps = np.searchsorted([0.35, 0.85], 1 - known)
    return 7 + int(max(for_noise, for_gaps))


def _choose_components(known: Flags) -> int:
    """Leave each covariance entry several known values; more than 32 components gain little."""
    return int(np.clip(np.count_nonzero(known) // (8 * known.shape[1] ** 2), 1, 32))


@dataclass(frozen=True, eq=False)
class _Fitted:
    """Restores blocks with the mixture that they all share."""

    method: Gmm
    mixture: Mixture
    patch: Shape

    def __call__(self, measurement: Measurement, work: Work) -> Estimate:
        values, grid = measurement.values, PatchGrid(measurement.values.shape, self.patch)
        family = self.method._family(measurement, grid)
        noise = family.noise * self.method.separate_means
        shifts = mean_shifts(grid, values, noise, measurement.seed, work)
        places = sub_images(grid, self.method.sub_image)

        def restore(place: Region, part: Work) -> tuple[Region, Aggregator, Ints]:
            ends = zip(place, self.patch, strict=True)
            region = (slice(None), *(slice(s.start, s.stop + extent - 1) for s, extent in ends))
            block = np.ascontiguousarray(values[region])
            known = np.ascontiguousarray(measurement.known[region])
            source = PatchSupply(PatchGrid(block.shape, self.patch), block, known)
            mixture = self._refine(source, family, measurement.seed, part)
            model = NoisyMixture(mixture, family.noise, part)
            restorer = PatchRestorer(model, family.centred, self.method.flat_threshold)
            return region, *restorer.restore(source, shifts[place], part)

        whole, components = Aggregator(grid, values), np.empty(grid.positions, int)
        outcomes = work.split(restore, places)
        for place, (region, part, likeliest) in zip(places, outcomes, strict=True):
            whole.merge(part, region)
            components[place] = likeliest.reshape(part.grid.positions)
        # A single noisy patch picks among similar components almost at random.
        return Estimate(*whole.moments(), commonest_nearby(label_pixels(grid, components)))

    def _refine(self, source: PatchSupply, family: Constraints, seed: int, work: Work) -> Mixture:
        """Adapt the shared mixture to a sub-image (section 4.3); components keep their meaning."""
        if not self.method.sub_image:
            return self.mixture
        patches, known = draw([source], _LOCAL_SAMPLE, np.random.default_rng(seed))
        if self.method.separate_means:
            remove_means(patches, len(source.values))
        # As many patches as a patch has values tie each component to the shared one.
        anchor = self.mixture, source.grid.size
        sizes = [math.ceil(share * len(patches)) for share in _LOCAL_STEPS]
        debias = _DEBIAS * self.method.debias
        return improve(
            self.mixture, patches, known, family, sizes, work, anchor=anchor, debias=debias
        )
