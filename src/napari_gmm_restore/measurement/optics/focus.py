"""The light around a focus, by Richards and Wolf's integrals, and on an image's voxels.

Lengths are in micrometres. A mounting medium enters as one flat interface, after Török, Varga,
Laczik and Booker.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ...support.arrays import Floats, Shape
from ...support.conventions import IN_CACHE

# Choice: of the intensity's finest period. Cubic splines then follow it to a ten-thousandth of its
# peak.
_SAMPLES_PER_PERIOD = 5
# Choices: a panel of 32 Gauss-Legendre nodes integrates a wave of 80 radians to eight digits.
_PANEL_NODES, _PANEL_PHASE = 32, 80.0
# Choice: bounds the tables of Bessel values, and lets the radii near the axis do with fewer angles.
_RADII_AT_ONCE = 256
# Choice: the box whose light is the unit, as (Z, lateral) half-lengths. A widefield PSF has no end,
# since every slice holds the same light, so its box is a convention: about a measured PSF's size.
_WIDEFIELD_WAVELENGTHS = (18, 15)
# Choices: in axial widths and Airy radii. A focal plane has 0.7 % of its light beyond 24 radii.
_WIDEFIELD_WIDTHS, _AIRY_RADII = 8, 24
# Choice: the slices of a scanned focus fade as the square of the defocus: this leaves out 1 to 3 %.
_SCANNED_WIDTHS = 16
# Choice: beyond the cone of rays by this many Airy radii lies under 0.2 % of a slice's light.
_RADII_PAST_CONE = 100
# Choice: pixels in an Airy radius. Outside this range, a length has been given in the wrong unit.
_PLAUSIBLE = (0.02, 40)
# Choice: the light of a slice changes smoothly, so that this many stand for a box of any length.
_MOST_SUMMED_SLICES = 513
# Choices: an aberration has the shape that a medium of this index gives it, with rays no steeper
# there than this sine. A wave of it moves the brightest plane by less than this many axial widths.
_USUAL_MEDIUM, _STEEPEST, _WIDTHS_PER_WAVE = 1.4, 0.92, 16


@dataclass(frozen=True)
class Optics:
    """A microscope: widefield without ``excitation``, two-photon without ``emission``.

    ``aberration`` is spherical, in waves RMS, or None if a stack is to tell it. The pupil passes
    ``rim_transmission`` of the light at its rim, falling with the fourth power of the radius.
    """

    na: float
    immersion_index: float
    sample_index: float
    depth: float = 0.0
    emission: float | None = None
    excitation: float | None = None
    pinhole: float = 0.0
    aberration: float | None = 0.0
    rim_transmission: float = 1.0

    @property
    def wavelength(self) -> float:
        return self.emission or self.excitation or math.nan

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.na

    @property
    def axial_width(self) -> float:
        """The full width at half maximum of a widefield focus without aberrations."""
        index = self.immersion_index
        return 0.88 * self.wavelength / (index - math.sqrt(index**2 - self.na**2))

    @property
    def aperture(self) -> float:
        """No ray crosses the interface beyond the critical angle."""
        return min(self.na, self.sample_index)

    @property
    def finest_period(self) -> float:
        """Of the intensity across the axis. A product of two foci holds the sum of their bands."""
        waves = (self.emission, self.excitation) if self.emission else (self.excitation,) * 2
        return 1 / sum(2 * self.na / wave for wave in waves if wave)

    def profiles(self, defocus: Floats, radius: float) -> Any:
        """Return a spline of the radius, with the intensity at each distance from the best focus.

        A positive ``defocus`` has the objective focused deeper into the sample.
        """
        if self.sample_index == self.immersion_index and not self.aberration:
            distances, order = np.unique(abs(defocus), return_inverse=True)
            radii, light = self._sampled(self.depth + distances, radius)
            return _radial_spline(radii, light[:, order])
        return _radial_spline(*self._sampled(self._brightest_focus + defocus, radius))

    @cached_property
    def _brightest_focus(self) -> float:
        """It lies between the foci of the central rays and of those near the pupil's rim."""
        sines = np.array([0, 0.9 * self.aperture])
        ends = self.depth * np.sqrt(
            (self.immersion_index**2 - sines**2) / (self.sample_index**2 - sines**2)
        )
        slack = self.axial_width * (1 + _WIDTHS_PER_WAVE * abs(self.aberration or 0))
        low, high = ends.min() - slack, ends.max() + slack
        for count in (513, 33):
            foci, step = np.linspace(low, high, count, retstep=True)
            best = foci[self._sampled(foci, 0)[1][0].argmax()]
            low, high = best - step, best + step
        return float(best)

    def _sampled(self, foci: Floats, radius: float) -> tuple[Floats, Floats]:
        """Return radii up to at least ``radius``, and the (radius, focus) intensity."""
        step = self.finest_period / _SAMPLES_PER_PERIOD
        radii = step * np.arange(radius // step + 5)
        if self.excitation is None:
            return radii, self._focused(self.wavelength, foci, radii)
        excited = self._focused(self.excitation, foci, radii)
        if self.emission is None:
            return radii, excited**2
        opening = self.pinhole * self.airy_radius
        wider = step * np.arange(len(radii) + opening // step + 5)
        emitted = _radial_spline(wider, self._focused(self.emission, foci, wider))
        # Rings of the pinhole, and directions over the half of it that mirrors the other.
        rings, weights = gauss_nodes(opening, self.finest_period / 2)
        turns = np.pi * (np.arange(2 * len(rings)) + 0.5) / (2 * len(rings))
        apart = abs(radii[:, None, None] + np.outer(rings, np.exp(1j * turns)))
        shares = np.repeat(weights * rings, len(turns))
        return radii, excited * weighted_sums(emitted, apart.reshape(len(radii), -1), shares)

    def _focused(self, wavelength: float, foci: Floats, radii: Floats) -> Floats:
        """Return the (radius, focus) intensity of unpolarised light that fills the pupil."""
        wavenumber = 2 * np.pi / wavelength
        light = np.zeros((len(radii), len(foci)))
        for start in range(0, len(radii), _RADII_AT_ONCE):
            part = slice(start, start + _RADII_AT_ONCE)
            angles, weights = self._angles(wavenumber, foci, radii[part][-1])
            sines, outer, inner = self._rays(angles)
            n1, n2 = self.immersion_index, self.sample_index
            across = 2 * n1 * outer / (n1 * outer + n2 * inner)  # Fresnel's s and p
            along = 2 * n1 * outer / (n2 * outer + n1 * inner)
            weights = weights * sines * np.cos(angles) / np.sqrt(outer)
            weights *= self.rim_transmission ** ((sines / self.na) ** 4 / 2)
            waves = np.exp(1j * wavenumber * self._paths(angles, foci)).view(float)
            arguments = wavenumber * np.outer(radii[part], sines)
            zeroth, first = scipy.special.j0(arguments), scipy.special.j1(arguments)
            ratio = np.divide(first, arguments, out=np.full_like(first, 0.5), where=arguments > 0)
            for bessel, amplitude in (
                (zeroth, across + along * inner),
                (first, math.sqrt(2) * along * sines / n2),
                (2 * ratio - zeroth, across - along * inner),
            ):
                squares = ((bessel * (weights * amplitude)) @ waves) ** 2
                light[part] += squares[:, ::2] + squares[:, 1::2]
        return light

    def _angles(self, wavenumber: float, foci: Floats, radius: float) -> tuple[Floats, Floats]:
        """Return nodes and weights, as many as the integrand's fastest wave asks for.

        Angles are those in the thinner medium, where the critical angle is no singularity.
        """
        widest = math.asin(self.aperture / min(self.immersion_index, self.sample_index))
        probes = np.linspace(0, widest, 33)
        paths = self._paths(probes, np.array([foci.min(), foci.max()]))
        changes = abs(np.diff(paths, axis=0)).max(axis=1) + radius * np.diff(self._rays(probes)[0])
        panels = 1 + int(wavenumber * changes.max() * len(changes) / _PANEL_PHASE)
        nodes, weights = scipy.special.roots_legendre(_PANEL_NODES)
        angles = np.add.outer(np.arange(panels), (nodes + 1) / 2).ravel() * widest / panels
        return angles, np.tile(weights, panels) / panels

    def _rays(self, angles: Floats) -> tuple[Floats, Floats, Floats]:
        """Return Snell's invariant, and the cosines in the immersion and in the sample."""
        indices = self.immersion_index, self.sample_index
        sines = min(indices) * np.sin(angles)
        outer, inner = (np.sqrt(1 - (sines / index) ** 2) for index in indices)
        return sines, outer, inner

    def _paths(self, angles: Floats, foci: Floats) -> Floats:
        """Return the (angle, focus) optical path; a focus is the stage's travel from the glass."""
        sines, outer, inner = self._rays(angles)
        in_sample = self.depth * self.sample_index * inner
        if self.aberration:
            in_sample += self.aberration * self.wavelength * self._spherical(sines)
        return np.asarray(in_sample[:, None] - self.immersion_index * np.outer(outer, foci))

    def _spherical(self, sines: Floats) -> Floats:
        """Return the path that a thinner medium adds, less its defocus, with an RMS of 1."""
        radii = np.linspace(0, 1, 129)
        both = np.concatenate([radii, sines / self.na])
        path = -1 / np.sqrt(1 - (both * min(self.na / _USUAL_MEDIUM, _STEEPEST)) ** 2)
        cosines, own = np.sqrt(1 - (both * self.na / self.immersion_index) ** 2), slice(len(radii))
        path -= np.polyval(np.polyfit(cosines[own], path[own], 1, w=np.sqrt(radii)), cosines)
        return np.asarray(path[len(radii) :] / np.sqrt(np.average(path[own] ** 2, weights=radii)))


def gauss_nodes(length: float, period: float) -> tuple[Floats, Floats]:
    """Return places from 0 to ``length``, and weights that integrate waves down to ``period``."""
    nodes, weights = scipy.special.roots_legendre(math.ceil(np.pi / 2 * length / period) + 1)
    return (nodes + 1) * length / 2, weights * length / 2


def weighted_sums(spline: Any, radii: Floats, weights: Floats) -> Floats:
    """Return ``weights @ spline(row)`` for each row of ``radii``, without holding those values."""
    from scipy.sparse import csr_array

    basis = spline.design_matrix(radii.ravel(), spline.t, spline.k)
    starts = np.arange(len(radii) + 1) * len(weights)
    rows = csr_array((np.tile(weights, len(radii)), np.arange(radii.size), starts))
    return np.asarray((rows @ basis) @ spline.c)


def _radial_spline(radii: Floats, light: Floats) -> Any:
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(radii, light, bc_type=("clamped", "natural"))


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
class SampledPsf:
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
    step = max(IN_CACHE // (len(columns) * len(weights)), 1)
    for part in (slice(start, start + step) for start in range(0, len(rows), step)):
        radii = np.sqrt(rows[part, None, :, None] ** 2 + columns[:, None] ** 2)
        sums = weighted_sums(spline, radii.reshape(-1, len(weights)), weights)
        light[:, part] = sums.T.reshape(-1, *areas[part].shape) * areas[part]
    return np.maximum(light, 0, out=light)
