"""The most probable values of a hole under the Gaussians of all its patches at once.

The hole is solved cell by cell, so that time follows the painted area and memory is bounded.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ....kernels.conjugate import conjugate_gradients
from ....kernels.geometry import PatchGrid
from ....measurement.holes import cell_boxes
from ....measurement.operators import Mask
from ....mixture.pooled import Energies, HoleModel, Patches
from ....mixture.sampling import take
from ....support.arrays import Array, Flags, Floats, Ints, Region, Shape
from ....support.tiles import grown, relative
from ....support.work import Work

# Choices that bound the time and the memory of one solve.
_PLANE_CELL, _VOLUME_CELL = (1, 40, 40), (4, 24, 24)
_LARGEST_POOL, _SMALLEST_POOL = 6000, 300
_STEPS, _SAMPLING_STEPS, _SAMPLES = 15, 40, 16
_DAMPING = 1e-4  # Choice: a float32 inverse can lose its definiteness by this share.
# Theory: by the mean of an inverse Wishart, a Gaussian of d values that was fitted to n patches
# predicts a new one with about n / (n - d) times its own variance. All models take about n = 2 d.
_PREDICTIVE = 2.0
# Choices: values beyond a cell are held still, which matters little to the mean and much to the
# variance.
_MEAN_MARGIN, _VARIANCE_MARGIN = 3, 10


@dataclass(frozen=True, eq=False)
class JointFill:
    """Solves for the ``free`` values of a block, which are among the ``filled`` ones."""

    model: HoleModel
    grid: PatchGrid
    filled: Flags
    free: Flags

    def improve(self, image: Floats, work: Work) -> Floats:
        """Fit the Gaussians to ``image``, and return it with their most probable free values."""
        return image + self._by_cell(image, work, variance=False)

    def squared_error(self, image: Floats, work: Work) -> Floats:
        """Return the posterior mean of ``(x - image)**2``.

        Here the Gaussians are fitted to measured patches alone: a fill is smoother than the truth.
        """
        return self._by_cell(image, work, variance=True)

    def _by_cell(self, image: Floats, work: Work, *, variance: bool) -> Floats:
        space = image.shape[1:]
        margins = self._reach(_VARIANCE_MARGIN if variance else _MEAN_MARGIN)
        cores = cell_boxes(self.free.max(axis=0), _VOLUME_CELL if space[0] > 1 else _PLANE_CELL)

        def solve(core: Region) -> Floats:
            inner = grown(core, margins, space)
            system, outer = self._system(image, inner, measured_only=variance)
            work.check()
            change = system.squared_error() if variance else system.change()
            return change[(slice(None), *relative(core, outer))]

        whole = np.zeros_like(image)
        for core, part in zip(cores, work.stream(solve, cores), strict=True):
            whole[(slice(None), *core)] = part
        return whole

    def _reach(self, pixels: int) -> Shape:
        """Return margins that take in about as much of a volume as ``pixels`` do of a plane."""
        return (
            (pixels // 8, pixels // 3, pixels // 3)
            if self.grid.block[1] > 1
            else (0, *[pixels] * 2)
        )

    def _system(self, image: Floats, inner: Region, measured_only: bool) -> tuple[System, Region]:
        space, patch = image.shape[1:], self.grid.patch
        context = np.add(self._reach(self.model.window), patch) - 1
        outer = grown(inner, tuple(context), space)
        at, within = (slice(None), *outer), (slice(None), *relative(inner, outer))
        values, filled = (np.array(a[at], np.float32, order="C") for a in (image, self.filled))
        free = np.zeros(values.shape, bool)
        free[within] = self.free[at][within]
        grid = PatchGrid(values.shape, patch)

        def patches(corners: Ints) -> Patches:
            local = np.unravel_index(corners, values.shape[1:])
            places = tuple(axis + span.start for axis, span in zip(local, outer, strict=True))
            rows = take(grid, values, corners), take(grid, filled, corners)
            return Patches(*rows, np.ravel_multi_index(places, space), (len(values), *patch))

        corners = grid.corners(max(round(patch[2] / 3), 2))
        corners = corners[take(grid, free, corners).any(axis=1)]
        targets = patches(corners)
        energies = self.model.fit(patches(_pool(grid, filled, measured_only)), targets)
        places = corners[:, None] + grid.offsets
        return System(Mask(~free), places, 1 - targets.filled.mean(axis=1), energies), outer


def _pool(grid: PatchGrid, filled: Floats, measured_only: bool) -> Ints:
    corners = grid.corners()
    if measured_only:
        counts = take(grid, filled, corners).sum(axis=1)
        corners = corners[counts <= np.sort(counts)[:_SMALLEST_POOL][-1]]
    if len(corners) > _LARGEST_POOL:
        corners = np.sort(np.random.default_rng(0).permutation(corners)[:_LARGEST_POOL])
    return corners


@dataclass(frozen=True, eq=False)
class System:
    """The sum of the patches' Gaussian energies, over the changes that ``held`` does not see.

    ``places`` holds the flat indices of each patch's values.
    """

    held: Mask
    places: Ints
    known_shares: Floats
    energies: Energies

    def change(self, steps: int = _STEPS) -> Floats:
        """Return the step to the least weighted energy."""
        pulls, precisions, weights = self.energies
        # Mostly filled patches count less, so that the fill does not confirm itself.
        weights = weights * (self.known_shares + 0.1)
        return np.asarray(self._solve(precisions, pulls[..., None], weights, steps)[0])

    def squared_error(self, samples: int = _SAMPLES) -> Floats:
        """Return the variance plus the squared step, where each value's patches count as one.

        Pulls drawn from each patch's precision give exact samples of the joint Gaussian. A patch's
        brightness is left free, since the fill itself chose the Gaussians that would vouch for it.
        """
        pulls, precisions, _ = self.energies
        counts = np.bincount(self.places.ravel(), minlength=self.held.known.size)
        overlap = float(counts[~self.held.known.ravel()].mean())
        white = np.random.default_rng(0).standard_normal((*pulls.shape, samples))
        even = (precisions + precisions.transpose(0, 2, 1)).astype(float) / 2
        even *= 1 + _DAMPING * np.eye(pulls.shape[1])
        draws = np.linalg.cholesky(even) @ white * overlap**0.5
        columns = np.concatenate([pulls[..., None], draws], axis=2)
        brighter = even.sum(axis=2, keepdims=True)
        freed = brighter / brighter.sum(axis=1, keepdims=True)
        columns -= freed * columns.sum(axis=1, keepdims=True)
        even -= freed * brighter.transpose(0, 2, 1)
        system = even.astype(np.float32), columns.astype(np.float32)
        steps = self._solve(*system, np.ones(len(pulls), np.float32), _SAMPLING_STEPS)
        return np.asarray(steps[0] ** 2 + _PREDICTIVE * np.mean(steps[1:] ** 2, axis=0))

    def _solve(self, precisions: Floats, pulls: Floats, weights: Floats, steps: int) -> Floats:
        """Return a block of changes for each column of ``pulls`` (patches, values, columns)."""
        free = np.flatnonzero(~self.held.known)
        numbers = np.full(self.held.known.size, len(free))  # all held values share one more
        numbers[free] = np.arange(len(free))
        places, starts = numbers[self.places], np.arange(self.places.size + 1)
        entries = (weights[:, None] * (places < len(free))).astype(np.float32).ravel()
        deposit = scipy.sparse.csc_array(
            (entries, places.ravel(), starts), (len(free) + 1, places.size)
        )

        def spread(rows: Floats) -> Floats:
            return np.asarray(deposit @ rows.reshape(places.size, -1))

        def force(changes: Floats) -> Floats:
            return spread(precisions @ changes.take(places, axis=0))

        diagonal = spread(np.einsum("nii->ni", precisions))
        scaling: Array = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        blocks = np.zeros((pulls.shape[2], *self.held.known.shape), np.float32)
        solved = conjugate_gradients(force, spread(pulls), steps, scaling)
        blocks[:, ~self.held.known] = solved[:-1].T
        return blocks
