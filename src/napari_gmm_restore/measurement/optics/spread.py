"""A PSF on an image's voxels or on cells of several, as far out as it is asked for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...support.arrays import Floats, Shape
from .focus import Optics, gauss_nodes, weighted_sums

# The box whose light is the unit, as (Z, lateral) half-lengths. A widefield PSF has no end, since
# every slice holds the same light, so its box is a convention: about a measured PSF's size.
_WIDEFIELD_WAVELENGTHS = (18, 15)
# In axial widths and Airy radii. A focal plane has 0.7 % of its light beyond 24 radii.
_WIDEFIELD_WIDTHS, _AIRY_RADII = 8, 24
# The slices of a scanned focus fade as the square of the defocus: this leaves out 1 to 3 %.
_SCANNED_WIDTHS = 16
# Beyond the cone of rays by this many Airy radii lies under 0.2 % of a slice's light.
_RADII_PAST_CONE = 100
# Pixels in an Airy radius. Outside this range, a length has been given in the wrong unit.
_PLAUSIBLE = (0.02, 40)
# The light of a slice changes smoothly, so that this many stand for a box of any length.
_MOST_SUMMED_SLICES = 513
# Bounds the memory of the sparse products to some tens of megabytes.
_POINTS_AT_ONCE = 2**18


@dataclass(frozen=True)
class SampledOptics:
    """Optics seen through voxels of (y, x) or (z, y, x) micrometres."""

    optics: Optics
    voxel: tuple[float, ...]

    def __post_init__(self) -> None:
        pixels = self.optics.airy_radius / self.voxel[-1]
        if not _PLAUSIBLE[0] <= pixels <= _PLAUSIBLE[1]:
            raise ValueError(
                f"These optics give a PSF with a radius of {pixels:.3g} pixels. Give the "
                f"voxel size in micrometres: it is {self.voxel[-1]:g}."
            )

    @property
    def box(self) -> Shape:
        """The (Z, Y, X) reach, in voxels, within which the light sums to 1."""
        optics = self.optics
        length, radius = 0.0, _AIRY_RADII * optics.airy_radius
        if self._is_endless:
            along, across = (count * optics.wavelength for count in _WIDEFIELD_WAVELENGTHS)
            length, radius = max(along, _WIDEFIELD_WIDTHS * optics.axial_width), max(across, radius)
        elif len(self.voxel) == 3:
            drawn_out = optics.depth * abs(optics.immersion_index / optics.sample_index - 1)
            length = _SCANNED_WIDTHS * optics.axial_width + drawn_out
        return tuple(
            round(e / s) for e, s in zip((length, radius, radius), self._sizes, strict=True)
        )

    def in_cells(self, reach: Shape, cell: Shape) -> Floats:
        """Return the light in each cell, up to ``reach`` cells from the centre."""
        ends = self._ends(reach[0] * cell[0] + cell[0] // 2)
        slabs, *counts = map(_cells_within, ends, cell, reach)
        slices = min(slabs * cell[0] + cell[0] // 2, ends[0])
        sizes = np.multiply(cell[1:], self.voxel[-2:])
        # The outermost cell may stand over the PSF's end.
        edges = [
            np.minimum(np.arange(count + 2).clip(0.5) - 0.5, (end + 0.5) / each) * size
            for count, end, each, size in zip(counts, ends[1:], cell[1:], sizes, strict=True)
        ]
        spline = self._profiles(np.arange(-slices, slices + 1), edges)
        spline.c = spline.c @ _binning(slices, cell[0], slabs).T / self._unit
        quarter = _integrated(spline, edges, self.optics.finest_period)
        quarter[:, 0] *= 2
        quarter[:, :, 0] *= 2
        return np.pad(quarter, [(0, 0), (counts[0], 0), (counts[1], 0)], "reflect")

    @property
    def _is_endless(self) -> bool:
        return self.optics.excitation is None and len(self.voxel) == 3

    @property
    def _sizes(self) -> tuple[float, ...]:
        return (1.0, *self.voxel)[-3:]

    def _ends(self, slices: int) -> Shape:
        """Return the last voxel with light along each axis, among ``slices`` on either side."""
        if not self._is_endless:
            return self.box
        optics = self.optics
        slope = math.tan(math.asin(optics.aperture / optics.immersion_index))
        cone = (slices * self.voxel[0] + optics.depth) * slope
        radius = cone + _RADII_PAST_CONE * optics.airy_radius
        return (slices, *(math.ceil(radius / size) for size in self.voxel[1:]))

    def _profiles(self, slices: Any, edges: list[Floats]) -> Any:
        return self.optics.profiles(slices * self._sizes[0], math.hypot(edges[0][-1], edges[1][-1]))

    @cached_property
    def _unit(self) -> float:
        slices, *counts = self.box
        length = 2 * slices + 1
        summed = min(length, _MOST_SUMMED_SLICES)
        halves = (np.array(counts) + 0.5) * self.voxel[-2:]
        edges = [np.array([0, half]) for half in halves]
        spline = self._profiles((np.arange(summed) - summed // 2) * length / summed, edges)
        light = _integrated(spline, edges, self.optics.finest_period)
        return 4 * length * float(light.mean(dtype=float))


@dataclass(frozen=True, eq=False)
class Spread:
    """Where a point's light goes, from a centred (Z, Y, X) kernel or from optics."""

    source: Floats | SampledOptics

    def __call__(self, reach: Shape, cell: Shape = (1, 1, 1)) -> Floats:
        """Return the share of the light in each cell of ``cell`` voxels around a point.

        The array is float32, (Z, Y, X), of odd lengths, and ends ``reach`` cells from its centre,
        or where the PSF ends. What is cut off is not made up for: the scale is always that on
        which `Psf.kernel` sums to 1. A widefield PSF goes on beyond that kernel.
        """
        if isinstance(self.source, SampledOptics):
            return self.source.in_cells(reach, cell)
        light = self.source
        for axis, (length, size, most) in enumerate(zip(light.shape, cell, reach, strict=True)):
            bins = _binning(length // 2, size, _cells_within(length // 2, size, most))
            light = np.moveaxis(np.tensordot(bins, light, (1, axis)), 0, axis)
        return np.ascontiguousarray(light, np.float32)


def _cells_within(end: int, cell: int, most: int) -> int:
    """Count the cells on one side of the central one that it takes to hold voxel ``end``."""
    return min((end + cell // 2) // cell, most)


def _binning(voxels: int, cell: int, cells: int) -> Floats:
    """Return the share of each voxel in each cell. Both counts are to one side of the centre."""
    apart = np.subtract.outer(cell * np.arange(-cells, cells + 1), np.arange(-voxels, voxels + 1))
    return np.asarray(np.clip((cell + 1) / 2 - abs(apart), 0, 1), np.float32)


def _integrated(spline: Any, edges: list[Floats], period: float) -> Floats:
    """Turn radial profiles about the axis, and integrate them between the Y and the X edges."""
    places, shares = [], []
    for along in edges:
        sizes = np.diff(along)
        nodes, weights = gauss_nodes(1, period / sizes.max())
        places.append(along[:-1, None] + np.outer(sizes, nodes))
        shares.append(weights)
    rows, columns = places
    weights, areas = np.outer(*shares).ravel(), np.outer(*map(np.diff, edges))
    light = np.empty((spline.c.shape[1], *areas.shape), np.float32)
    step = max(_POINTS_AT_ONCE // (len(columns) * len(weights)), 1)
    for part in (slice(start, start + step) for start in range(0, len(rows), step)):
        radii = np.sqrt(rows[part, None, :, None] ** 2 + columns[:, None] ** 2)
        sums = weighted_sums(spline, radii.reshape(-1, len(weights)), weights)
        light[:, part] = sums.T.reshape(-1, *areas[part].shape) * areas[part]
    return np.maximum(light, 0, out=light)
