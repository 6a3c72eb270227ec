"""The operator H of ``y = Hx + n``: the identity, a mask, a decimation or a blur.

A PSF is split into a sharp core, which is applied to the voxels, and a smooth haze, which is
applied to cells of several. So it can join any two voxels at little more than the core's cost.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy

from ..kernels.fourier import Convolver, in_slabs
from ..kernels.smoothing import blur
from ..support.arrays import Array, Flags, Floats, Region, Shape
from ..support.work import SERIAL, Work
from .optics.focus import SampledOptics, SampledPsf

# Given a reach and a cell, in voxels along Z, Y and X: the share of a point's light in each cell.
Sampler = Callable[[Shape, Shape], Floats]

_HAZE_CELL = (1, 4, 4)  # Choice: the haze is smooth over such cells.
# Choices: the core's possible reaches along Z and across it; a plane can afford longer ones.
_DEPTHS, _RADII = (8, 12, 16, 24, 32), (16, 24, 32, 48, 64, 96, 160, 256)
# Choices: in a volume, a core is no wider than the first unless its focus needs that. The second
# bounds the memory. Cores that held all the rings of an aberration were slower and no better.
_WIDE_ENOUGH, _WIDEST_IN_VOLUMES = 32, 96
# Choice: the detail that cells may lose, as a share of the PSF's norm. No real PSF is known as
# well.
_LOST_DETAIL = 0.02
# Choice: the fading begins half way out, and must spare the focus: a Gaussian has ended by then.
_LEAST_SIGMAS = 7
# Choices: shares of the light in the haze under which it is dropped, and over which it comes from
# afar.
_NEGLIGIBLE_LIGHT, _HAZY = 1e-3, 0.15


@dataclass(frozen=True)
class Identity:
    """Every value was measured as it is."""


@dataclass(frozen=True, eq=False)
class Mask:
    """Keeps the known values, and sets the others to zero."""

    known: Flags

    def forward(self, block: Floats) -> Floats:
        return block * self.known

    def adjoint(self, block: Floats) -> Floats:
        return self.forward(block)


@dataclass(frozen=True)
class Decimation:
    """Keeps every ``factor``-th row and column, starting at ``first``."""

    factor: int
    first: tuple[int, int] = (0, 0)
    reach = (0, 0, 0)

    def through(self, known: Flags) -> Decimation:
        """Return the decimation whose lattice holds the known values of a block."""
        row, column = np.unravel_index(np.argmax(known), known.shape)[-2:]
        return replace(self, first=(int(row) % self.factor, int(column) % self.factor))

    def forward(self, block: Array) -> Array:
        return block[..., self.first[0] :: self.factor, self.first[1] :: self.factor]

    def adjoint(self, samples: Array, shape: Shape) -> Array:
        fine = np.zeros(shape, samples.dtype)
        self.forward(fine)[...] = samples
        return fine


@dataclass(frozen=True, eq=False)
class Blur:
    """``core`` fades out along the axes that are ``tapered``, and the haze holds the rest.

    ``widths`` are the sigmas, along Z and across it, of a Gaussian with the same peak.
    """

    sampler: Sampler
    core: Floats
    tapered: tuple[bool, ...]
    haze_share: float
    widths: tuple[float, float]

    @classmethod
    def of(cls, sampler: Sampler) -> Blur:
        """Choose the smallest core that leaves a smooth haze."""
        is_volume = len(sampler((1, 0, 0), (1, 1, 1))) > 1
        widest = _WIDEST_IN_VOLUMES if is_volume else _RADII[-1]
        kernel = sampler((_DEPTHS[-1] + 1, widest + 1, widest + 1), (1, 1, 1))
        ends = [length // 2 for length in kernel.shape]
        detail = (kernel - blur(kernel[None], _HAZE_CELL[1] / 2)[0]) ** 2
        along, across = _widths(kernel)
        depths = [n for n in _DEPTHS if n >= min(_LEAST_SIGMAS * along, _DEPTHS[-1])]
        radii = [n for n in _RADII if min(_LEAST_SIGMAS * across, widest) <= n <= widest]
        if is_volume:
            radii = [n for n in radii if n <= max(radii[0], _WIDE_ENOUGH)]
        options = {tuple(map(min, (d, r, r), ends)) for d, r in itertools.product(depths, radii)}
        for reach in sorted(options, key=lambda each: (math.prod(np.add(each, 1)), each)):
            tapered = tuple(r < end for r, end in zip(reach, ends, strict=True))
            window = _window(kernel.shape, reach, tapered)
            if np.vdot(detail, (1 - window) ** 2) <= _LOST_DETAIL**2 * np.vdot(kernel, kernel):
                break
        box = tuple(slice(end - r, end + r + 1) for end, r in zip(ends, reach, strict=True))
        core = np.ascontiguousarray((kernel * window)[box])
        return cls(sampler, core, tapered, 1 - float(core.sum() / kernel.sum()), (along, across))

    @classmethod
    def within(cls, sampler: Sampler, cell: Shape, reach: Shape) -> Blur:
        """Return the blur between cells with a core of this reach, to compare several alike."""
        between = _between(sampler, cell)
        kernel = between(reach, (1, 1, 1))
        tapered = tuple(n // 2 == r for n, r in zip(kernel.shape, reach, strict=True))
        core = kernel * _window(kernel.shape, reach, tapered)
        return cls(between, core, tapered, 1 - float(core.sum()), _widths(kernel))

    @property
    def reach(self) -> Shape:
        """How far the core reaches along Z, Y and X."""
        return tuple(length // 2 for length in self.core.shape)

    @property
    def optics(self) -> SampledOptics | None:
        """The microscope, if the PSF is computed from one."""
        source = self.sampler.source if isinstance(self.sampler, SampledPsf) else None
        return source if isinstance(source, SampledOptics) else None

    @property
    def is_hazy(self) -> bool:
        """Whether so much light comes from afar that a block's margin cannot stand for it."""
        return self.reach[0] > 0 and self.haze_share > _HAZY

    def haze(self, reach: Shape) -> Floats:
        """Return what the core leaves out, on cells."""
        light = self.sampler(reach, _HAZE_CELL)
        return np.asarray(light * (1 - _window(light.shape, self.reach, self.tapered, _HAZE_CELL)))

    def binned(self, cell: Shape) -> Blur:
        """Return the blur between cells of the given extent."""
        return Blur.of(_between(self.sampler, cell))


class Convolution:
    """A blur from a world of ``shape`` to the block that lies at ``inside`` in it.

    The world reaches at least as far beyond the block as the core does. Nothing wraps around.
    """

    def __init__(self, psf: Blur, space: Shape, margins: Shape = (0, 0, 0)) -> None:
        margins = tuple(map(max, margins, psf.reach))
        # Even a margin that only rounds up a length holds light, unless the blur is blind to it.
        self.shape = tuple(
            scipy.fft.next_fast_len(n + 2 * margin, real=True) if margin else n
            for n, margin in zip(space, margins, strict=True)
        )
        self.inside: Region = tuple(
            slice((m - n) // 2, (m + n) // 2) for m, n in zip(self.shape, space, strict=True)
        )
        corner = tuple(span.start for span in self.inside)
        self._core = Convolver(psf.core, self.shape, space, corner)
        self._haze = None
        if psf.haze_share > _NEGLIGIBLE_LIGHT:
            self._tents = [
                _tents(n, c) for n, c in zip(self.shape[1:], _HAZE_CELL[1:], strict=True)
            ]
            self._cells = tuple(tents.shape[1] for tents in self._tents)
            apart = [
                (m + n) // 2 // c + 2 for m, n, c in zip(self.shape, space, _HAZE_CELL, strict=True)
            ]
            haze = psf.haze(tuple(apart)) / math.prod(_HAZE_CELL)
            cells = (self.shape[0], *self._cells), (space[0], *self._cells)
            self._haze = Convolver(haze, *cells, (corner[0], 0, 0))

    def forward(self, world: Floats, work: Work = SERIAL) -> Floats:
        """Return the light that the block records."""
        block = self._core(world, work)
        self._add_haze(world, block, work, back=False)
        return block

    def adjoint(self, block: Floats, work: Work = SERIAL) -> Floats:
        block = np.asarray(block, np.float32)
        world = self._core(block, work, back=True)
        self._add_haze(block, world, work, back=True)
        return world

    def _add_haze(self, source: Floats, target: Floats, work: Work, *, back: bool) -> None:
        if self._haze is None:
            return
        inner = [tents[span] for tents, span in zip(self._tents, self.inside[1:], strict=True)]
        (rows, columns), (down, across) = (inner, self._tents) if back else (self._tents, inner)
        cells, size = np.empty((len(source), *self._cells), np.float32), math.prod(self.shape[1:])
        in_slabs(
            work, lambda s: np.matmul(rows.T, source[s] @ columns, cells[s]), len(source), size
        )
        haze = self._haze(cells, work, back=back)

        def spread(slab: slice) -> None:
            target[slab] += down @ haze[slab] @ across.T

        in_slabs(work, spread, len(target), size)


def _between(sampler: Sampler, cell: Shape) -> Sampler:
    return lambda reach, own: sampler(reach, tuple(np.multiply(own, cell).tolist()))


def _widths(kernel: Floats) -> tuple[float, float]:
    z, y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    along = float(kernel[:, y, x].sum() / kernel.max()) / math.sqrt(2 * math.pi)
    return along, math.sqrt(kernel[z].sum() / kernel.max() / (2 * math.pi))


def _window(shape: Shape, reach: Shape, tapered: Sequence[bool], cell: Shape = (1, 1, 1)) -> Floats:
    """Return 1 up to half of ``reach``, falling smoothly to 0 just beyond it."""
    lines = []
    for length, most, fades, step in zip(shape, reach, tapered, cell, strict=True):
        apart = abs(np.arange(length, dtype=np.float32) - length // 2) * step * fades
        lines.append(np.sin(np.pi / 2 * np.clip(2 - 2 * apart / (most + 1), 0, 1)) ** 2)
    return np.asarray(reduce(np.multiply.outer, lines))


def _tents(length: int, cell: int) -> Floats:
    """Return the matrix that interpolates linearly from every ``cell``-th place to all."""
    knots = np.arange(-(-(length - 1) // cell) + 1)
    return np.maximum(1 - abs(np.arange(length)[:, None] / cell - knots), 0).astype(np.float32)
