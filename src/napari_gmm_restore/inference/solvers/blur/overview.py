"""A whole volume, deconvolved on cells of many voxels, with a deep world around it.

It tells each block how much haze falls on it from afar, and where to start.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ....kernels.binning import cell_sums, interpolated
from ....kernels.smoothing import blur
from ....measurement.noise.model import NoiseModel
from ....measurement.observed import Measurement
from ....measurement.operators import Blur, Convolution
from ....priors.pipeline import FAST, run_preset
from ....support.arrays import Floats, Region, Shape
from ....support.work import Work
from .data import LEAST_LIGHT, BlurData
from .lucy import RichardsonLucy

# Choices: the haze is smooth over such cells, and this many take a few seconds.
_FINEST_CELL, _MOST_CELLS = (1, 4, 4), 2**20
# Choice: how far the world reaches beyond the volume, in reaches of the PSF's core. More changes
# little.
_WORLD = (2, 3, 3)
# Choices: the haze has settled by then, and further steps would flatten a specimen to hide the
# PSF's error. Fewer slices than this show less of each cone, and take more steps in proportion.
_STEPS, _DEEP, _MOST_STEPS = 110, 16, 300
# Choice: in cells. A start that is blurred by this keeps no trace of where the cells lay.
_SOFTENING = 1.0
_NO_DATA = 1e-9  # Choice: a weight that only keeps a division finite.


def overview_cell(space: Shape, z_step: float) -> Shape:
    """Return cells of which a volume has few enough, as nearly cubes as they can be."""
    depth, side, _ = _FINEST_CELL
    while math.prod(-(-np.array(space) // (depth, side, side))) > _MOST_CELLS:
        deepen = (2 * depth * z_step <= side and depth < space[0]) or side >= max(space[1:])
        depth, side = (2 * depth, side) if deepen else (depth, 2 * side)
    return depth, side, side


@dataclass(frozen=True, eq=False)
class Overview:
    """The light in each ``cell`` of a world, of which ``blur`` shows the volume."""

    world: Floats
    blur: Convolution
    cell: Shape

    @classmethod
    def of(cls, cells: BlurData, convolution: Convolution, cell: Shape, work: Work) -> Overview:
        """Deconvolve one sample, given `averaged`."""
        mean = float(cells.noise.mean(dtype=float)) + 1e-20
        values, field = cells.recorded[None], cells.noise[None] / mean + 1e-6
        known, noise = np.ones(values.shape, bool), (NoiseModel(math.sqrt(mean)),)
        measurement = Measurement(values, known, noise, cells.z_step, noise_field=field)
        light = run_preset(FAST, measurement, work).image[0]
        cells = replace(cells, denoised=np.maximum(light, LEAST_LIGHT))
        lucy = RichardsonLucy(convolution, cells.denoised, cells.weights, cells.typical)
        steps = np.clip(_STEPS * _DEEP // (len(light) * cell[0]), _STEPS, _MOST_STEPS)
        lucy.run(int(steps), work)
        return cls(lucy.world, convolution, cell)

    @staticmethod
    def convolution(psf: Blur, space: Shape, cell: Shape) -> Convolution:
        """Return the blur from the deep world to the cells of a volume."""
        cells = tuple((-(-np.array(space) // cell)).tolist())
        margins = np.ceil(np.multiply(_WORLD, psf.reach) / cell).astype(int)
        return Convolution(psf.binned(cell), cells, tuple(margins.tolist()))

    def around(self, box: Region, own: Convolution) -> tuple[Floats, Floats]:
        """Return a start for a block's own world, and the haze from beyond that on the block."""
        world = tuple(
            slice(span.start - inside.start, span.start - inside.start + length)
            for span, inside, length in zip(box, own.inside, own.shape, strict=True)
        )
        corner = [inside.start for inside in self.blur.inside]
        start = blur(self.world, _SOFTENING, _SOFTENING * (self.cell[0] > 1))
        return interpolated(start, self.cell, world, corner), self.haze(box, world)

    def haze(self, box: Region, beyond: Region | None = None) -> Floats:
        """Return the light that falls on a box from ``beyond`` another, or else the volume."""
        covered = np.ones((), np.float32)
        for axis, (size, inside) in enumerate(zip(self.cell, self.blur.inside, strict=True)):
            cells = np.arange(self.blur.shape[axis]) - inside.start
            span = beyond[axis] if beyond else slice(0, size * (inside.stop - inside.start))
            overlap = np.minimum(cells + 1, span.stop / size) - np.maximum(cells, span.start / size)
            covered = np.multiply.outer(covered, overlap.clip(0).astype(np.float32))
        return interpolated(self.blur.forward(self.world * (1 - covered)).clip(0), self.cell, box)


def averaged(
    parts: Iterable[tuple[Region, BlurData]],
    space: Shape,
    cell: Shape,
    typical: float,
    z_step: float,
) -> BlurData:
    """Average a volume, given as boxes that start at the corners of cells. Nothing is denoised."""
    # A cell without data has the typical light, and no weight.
    sums = np.ones((3, *-(-np.array(space) // cell)), np.float32)
    sums *= _NO_DATA * np.reshape((1, typical, typical**2), (3, 1, 1, 1))
    for box, part in parts:
        at = tuple(slice(s.start // c, -(-s.stop // c)) for s, c in zip(box, cell, strict=True))
        weighted = part.trust, part.trust * part.recorded, part.trust * part.noise
        for total, values in zip(sums, weighted, strict=True):
            total[at] += cell_sums(values, cell)
    counts, light, noise = sums[0], sums[1] / sums[0], sums[2] / sums[0]
    maps = light, np.maximum(light, LEAST_LIGHT), noise / np.maximum(counts, 1)
    return BlurData(*maps, counts / math.prod(cell), typical, z_step * cell[0] / cell[1])
