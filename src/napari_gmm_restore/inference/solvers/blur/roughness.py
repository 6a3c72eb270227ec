"""How rough the light may be at each place. The data sets that, so the steps need not be stopped.

The root of the light, whose shot noise is even, is a Gaussian field with a penalty on its first
and third differences. The first keep edges, and the third keep a spot from breaking up. Each weight
is the share of frequencies that the data determines, over the mean square of that difference
nearby (MacKay 1992). So it is light where there is detail, and grows where there is only noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from ....kernels.fourier import in_slabs
from ....kernels.lucy import roughness_gradient
from ....kernels.smoothing import blur
from ....measurement.operators import Blur
from ....support.arrays import Flags, Floats, Region, Shape
from ....support.tiles import grown, relative
from ....support.work import Work
from .data import BlurData

# Choice: with the diagonals, edges in a plane are kept whichever way they run.
_IN_PLANE = ((0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 1, -1))
# Choices, from trials on simulated stacks: for each order of difference,
# the factor on its weights, and its window in roots of the PSF's sigma. Then the factor along Z,
# and the power by which strong detail is trusted less than its noise allows: no PSF is exact.
FACTORS, WINDOWS, ALONG_Z, DISTRUST = {1: 0.06, 3: 0.08}, {1: 0.7, 3: 2.0}, 0.6, 0.1
_STRONG = 30.0  # Choice: the ratio of detail to noise at which that power changes nothing.
_STIFFEST = 15.0  # Choice: a difference's curvature over the core's. More only slows the steps.
_MARGINS = (3, 8, 8)  # Choice: this far beyond the block, rough light would show in it.
_FREQUENCIES = (24, 48, 48)  # Choice: enough to average over.
_LOG_WEIGHTS = np.arange(-26.0, 8.0)  # Choice: from all being determined to nothing.


class Penalty(NamedTuple):
    """Weights for each direction and order in a ``box`` of the world, flattened and padded."""

    box: Region
    weights: Floats
    offsets: Shape
    curvature: Floats
    noise: Floats  # the variance that the data's noise leaves in the block, under these weights
    roots: Floats  # room to work in

    def pull(self, light: Floats, pulls: Floats, work: Work) -> None:
        """Add the penalty to a step's ``pulls`` in the box. It may not empty a voxel at once."""
        margin, offsets = (len(self.roots) - light.size) // 2, np.array(self.offsets)
        roots = self.roots[margin:-margin].reshape(light.shape)
        # The rows of a single plane take the place of slices, so that threads can share them.
        light, pulls, roots, curvature = (
            each[0] if len(light) == 1 else each for each in (light, pulls, roots, self.curvature)
        )
        each = light[0].size

        def add(run: slice) -> None:
            gradient = np.zeros_like(roots[run])
            start = margin + run.start * each
            roughness_gradient(self.roots, self.weights, offsets, start, gradient.ravel())
            pulled = pulls[run] + curvature[run] - gradient / (2 * roots[run])
            np.maximum(pulled, 0.1 * curvature[run], out=pulls[run])

        in_slabs(work, lambda run: np.sqrt(light[run], out=roots[run]), len(light), each)
        in_slabs(work, add, len(light), each)


class Roughness:
    """Reads the penalty from the light of one block, as the steps sharpen it."""

    def __init__(self, psf: Blur, evidence: BlurData, seen: Floats, inside: Region) -> None:
        """``seen`` is the weight of the data that each voxel of the world shines on."""
        self._psf, self._box = psf, grown(inside, _MARGINS, seen.shape)
        self._inner, self._shape = relative(inside, self._box), seen[self._box].shape
        self._directions = _IN_PLANE + ((1, 0, 0),) * (psf.reach[0] > 0)
        # The precision of the data at low frequencies. Near a border, less of a voxel is seen.
        per_weight = blur(evidence.trust / evidence.noise, 1.0) / (
            blur(evidence.weights, 1.0) + 1e-20
        )
        margins = [(s.start, n - s.stop) for s, n in zip(self._inner, self._shape, strict=True)]
        self._precision = seen[self._box] * np.pad(per_weight, margins, "edge")
        self._softest = 1 / (_STIFFEST * (1 - psf.haze_share) * seen[self._box])
        self._shares, self._errors = _posterior_tables(psf.core, self._directions)

    def penalty(self, world: Floats, work: Work) -> Penalty:
        light = world[self._box]
        _, rows, columns = self._shape
        offsets = tuple(abs((z * rows + y) * columns + x) for z, y, x in self._directions)
        margin = 3 * max(offsets) + 1
        weights = np.zeros((len(offsets), len(FACTORS), light.size + 2 * margin), np.float32)
        inner = weights[..., margin:-margin].reshape(*weights.shape[:2], *self._shape)
        self._measure(np.sqrt(light), inner, work)
        precision = 4 * self._nearby(light, 3) * self._precision + 1e-12
        detail = np.log(precision * inner[:, 1].mean(axis=0) + 1e-12)  # over the noise
        share = self._looked_up(self._shares, detail)
        share *= np.exp(DISTRUST * (detail - math.log(_STRONG)))

        def weigh(number: int) -> Floats:
            direction = self._directions[number]
            for own, (order, factor) in zip(inner[number], FACTORS.items(), strict=True):
                own /= share * (factor * (ALONG_Z if direction[0] else 1))
                own += 4**order * self._softest
                own[:] = 1 / (own * _length(direction) ** order)
                own[~_within(direction, order, self._shape)] = 0
            # A bound on the curvature: each weight bears on all the voxels of its difference.
            first, third = (
                [row[margin + k * offsets[number] :][: light.size] for k in (1, 0, -1, -2)]
                for row in weights[number]
            )
            middle = (first[1] + first[2]) / 2 + 6 * (third[1] + third[2])
            return np.asarray(middle + 2 * (third[0] + third[3]))

        curvature = np.sum(work.map(weigh, range(len(offsets))), axis=0)
        curvature = curvature.reshape(self._shape)
        noise = 4 * self._nearby(light, 1) * self._looked_up(self._errors, detail) / precision
        room = np.zeros(weights.shape[2], np.float32)
        return Penalty(self._box, weights, offsets, curvature, noise[self._inner], room)

    def _looked_up(self, table: Floats, detail: Floats) -> Floats:
        """Read a table at the weight that equals its own determined share over the detail."""
        return np.exp(np.interp(-detail, _LOG_WEIGHTS - self._shares, table), dtype=np.float32)

    def _measure(self, roots: Floats, squares: Floats, work: Work) -> None:
        """Fill in the local mean ``squares`` of each difference."""

        def measure(number: int) -> None:
            direction = self._directions[number]
            for own, order in zip(squares[number], FACTORS, strict=True):
                within, differences = _within(direction, order, self._shape), roots
                for step in range(order):
                    differences = differences - np.roll(
                        differences, np.multiply(direction, (-1) ** (step + 1)), (0, 1, 2)
                    )
                own[:] = self._nearby(differences**2 * within, order) / _length(direction) ** order

        work.map(measure, range(len(self._directions)))

    def _nearby(self, block: Floats, order: int) -> Floats:
        depth, width = WINDOWS[order] * np.sqrt(self._psf.widths)
        return blur(block, width, depth * (self._psf.reach[0] > 0))


def _length(direction: Shape) -> int:
    """Return the square of its length."""
    return sum(step**2 for step in direction)


def _within(direction: Shape, order: int, shape: Shape) -> Flags:
    """Flag the voxels whose difference, from ``order // 2`` steps back, stays in the block."""
    flags = np.zeros(shape, bool)
    ends = [(order // 2, order // 2 + 1)[:: step or 1] if step else (0, 0) for step in direction]
    flags[tuple(slice(a, max(n - b, 0)) for (a, b), n in zip(ends, shape, strict=True))] = True
    return flags


def _posterior_tables(core: Floats, directions: tuple[Shape, ...]) -> tuple[Floats, Floats]:
    """For each weight over the data's precision: the logs of the determined share and the error.

    The error is that of the determined frequencies, for a precision of 1.
    """
    shape = tuple(n if k > 1 else 1 for n, k in zip(_FREQUENCIES, core.shape, strict=True))
    wrapped = np.zeros(shape)
    np.add.at(
        wrapped, np.ix_(*(np.arange(k) % n for k, n in zip(core.shape, shape, strict=True))), core
    )
    passed = abs(scipy.fft.fftn(wrapped)) ** 2
    grid = np.stack(np.meshgrid(*map(scipy.fft.fftfreq, shape), indexing="ij"), axis=-1)
    costs = [(2 * np.sin(np.pi * grid @ each)) ** 6 / _length(each) ** 3 for each in directions]
    totals = passed.ravel() + np.outer(np.exp(_LOG_WEIGHTS), np.mean(costs, axis=0))
    shares = passed.ravel() / totals
    return np.log(shares.mean(axis=1)), np.log((shares / totals).mean(axis=1))
