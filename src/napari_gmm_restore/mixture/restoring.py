"""From the posterior of every patch to an image (sections 3, 4.1 and 4.2)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ..kernels.aggregation import Aggregator
from ..kernels.geometry import PatchGrid
from ..support.arrays import Flags, Floats, Ints, Shape
from ..support.conventions import ENOUGH
from ..support.work import Work
from .conditioning import Posterior, batches, posterior
from .em import Constraints, fit_mixture
from .gaussians import NoisyMixture
from .sampling import PatchSupply, mean_projector, remove_means

_PATCHES_AT_ONCE = 2**15  # Choice: it bounds the memory.
_TINY_VARIANCE = 1e-3  # Choice: keeps the weight of an exactly known value finite.
# Choices: means are smooth, so a small mixture of the smallest patches does.
_SIDE, _COMPONENTS, _STEPS = 3, 6, 8
_FREE_MEAN = 1e3  # Choice: a prior variance, in units of the noise's, that leaves the mean free.
_FAINTEST = 0.1  # Choice: noise on the means below this, on the scale of 0 to 255, is left.


@dataclass(frozen=True, eq=False)
class PatchRestorer:
    """Restores blocks under ``model``, which describes patches less their means if ``centred``.

    A patch with less than ``flat_threshold`` times the energy of pure noise becomes flat.
    """

    model: NoisyMixture
    centred: bool
    flat_threshold: float

    def restore(self, source: PatchSupply, shifts: Floats, work: Work) -> tuple[Aggregator, Ints]:
        """Weigh all estimates by their inverse variances; also return each patch's component.

        ``shifts`` (*positions, samples) are added to the patches' means.
        """
        aggregator, corners = Aggregator(source.grid, source.values), source.grid.corners()
        shifts, components = shifts.reshape(len(corners), -1), np.empty(len(corners), int)

        def estimate(rows: Ints) -> Posterior:
            return self._estimate(*source.take(corners[rows]), shifts[rows])

        runs = np.array_split(np.arange(len(corners)), -(-len(corners) // _PATCHES_AT_ONCE))
        for run in runs:
            pieces = [run[rows] for rows in batches(self.model, source.take(corners[run])[1])]
            outcomes = work.stream(estimate, pieces)
            for rows, (means, variances, likeliest) in zip(pieces, outcomes, strict=True):
                aggregator.add(corners[rows], means, 1 / (variances + _TINY_VARIANCE), variances)
                components[rows] = likeliest
        return aggregator, components

    def _estimate(self, patches: Floats, known: Flags, shifts: Floats) -> Posterior:
        model, samples = self.model, shifts.shape[1]
        patterns = patches.copy()
        levels = np.repeat(remove_means(patterns, samples), model.size // samples, axis=1)
        means, variances, likeliest = posterior(model, patterns if self.centred else patches, known)
        if self.centred:
            means += levels

        projector = mean_projector(model.size, samples)
        level_variances = np.diag(projector @ model.noise @ projector)
        noise_energy = np.trace(model.noise) - level_variances.sum()
        energies = np.einsum("ij,ij->i", patterns, patterns)
        flat = (energies < self.flat_threshold * noise_energy) & known.all(axis=1)
        means[flat], variances[flat] = levels[flat], level_variances

        means += np.repeat(shifts, model.size // samples, axis=1)
        unseen = ~known.any(axis=1)
        means[unseen] = patches[unseen]
        return Posterior(means, variances, likeliest)


def mean_shifts(grid: PatchGrid, values: Floats, noise: Floats, seed: int, work: Work) -> Floats:
    """Return what denoising adds to the mean of each patch, as (*positions, samples)."""
    samples, rng = len(values), np.random.default_rng(seed)
    shifts = np.zeros((*grid.positions, samples), np.float32)
    each = grid.size // samples
    deviations = np.sqrt(np.einsum("sisj->s", noise.reshape(samples, each, samples, each))) / each
    inside = tuple(
        slice(p // 2, p // 2 + n) for p, n in zip(grid.patch, grid.positions, strict=True)
    )
    # The neighbours of a mean must fit beside it.
    roomy = all(n >= _SIDE * p for n, p in zip(grid.positions[1:], grid.patch[1:], strict=True))
    for sample, deviation in enumerate(deviations):
        if roomy and deviation > _FAINTEST:
            means = scipy.ndimage.uniform_filter(values[sample], grid.patch)[inside]
            means = means / np.float32(deviation)
            shifts[..., sample] = (_denoise(means, grid.patch[1:], rng, work) - means) * deviation
    return shifts


def _denoise(means: Floats, spacing: Shape, rng: np.random.Generator, work: Work) -> Floats:
    """Denoise (Z, Y, X) patch means, whose noise has variance 1, plane by plane.

    Means ``spacing`` apart come from disjoint patches, so their noise is independent. Patches of
    3 x 3 such means get a small mixture of their own.
    """
    sizes = means.shape[1:]
    rows, columns = (_neighbours(n, step) for n, step in zip(sizes, spacing, strict=True))
    patches = means[:, rows[:, None, :, None], columns[None, :, None, :]].reshape(-1, _SIDE**2)
    patches = np.ascontiguousarray(patches, np.float32)
    levels = remove_means(patches, 1)[:, 0]
    known = np.ones(patches.shape, bool)
    family = Constraints(np.eye(_SIDE**2), _FREE_MEAN * mean_projector(_SIDE**2, 1), centred=True)
    drawn = rng.permutation(len(patches))[:ENOUGH]
    mixture = fit_mixture(patches[drawn], known[drawn], family, _COMPONENTS, _STEPS, work)
    model = NoisyMixture(mixture, family.noise, work)
    centres = work.map(
        lambda batch: posterior(model, patches[batch], known[batch]).means[:, _SIDE**2 // 2],
        batches(model, known),
    )
    return np.asarray(np.concatenate(centres) + levels).reshape(means.shape)


def _neighbours(size: int, step: int) -> Ints:
    """Step to either side, or inward twice at a border: a mirror would repeat the same noise."""
    here = np.arange(size)
    before = np.where(here < step, here + 2 * step, here - step)
    after = np.where(here + step >= size, here - 2 * step, here + step)
    return np.stack([before, here, after], axis=1)
