"""The light around a focus, by Richards and Wolf's integrals. Lengths are in micrometres.

A mounting medium enters as one flat interface, after Török, Varga, Laczik and Booker.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import j0, j1, roots_legendre

from ...support.arrays import Floats

# Of the intensity's finest period. Cubic splines then follow it to a ten-thousandth of its peak.
_SAMPLES_PER_PERIOD = 5
# A panel of 32 Gauss-Legendre nodes integrates a wave of 80 radians to eight digits.
_PANEL_NODES, _PANEL_PHASE = 32, 80.0
# Bounds the tables of Bessel values, and lets the radii near the axis do with fewer angles.
_RADII_AT_ONCE = 256


@dataclass(frozen=True)
class Optics:
    """A microscope: widefield without ``excitation``, two-photon without ``emission``."""

    na: float
    immersion_index: float
    sample_index: float
    depth: float = 0.0
    emission: float | None = None
    excitation: float | None = None
    pinhole: float = 0.0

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
        if self.sample_index == self.immersion_index:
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
        low, high = ends.min() - self.axial_width, ends.max() + self.axial_width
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
            waves = np.exp(1j * wavenumber * self._paths(angles, foci)).view(float)
            arguments = wavenumber * np.outer(radii[part], sines)
            zeroth, first = j0(arguments), j1(arguments)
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
        nodes, weights = roots_legendre(_PANEL_NODES)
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
        _, outer, inner = self._rays(angles)
        in_sample = self.depth * self.sample_index * inner
        return np.asarray(in_sample[:, None] - self.immersion_index * np.outer(outer, foci))


def gauss_nodes(length: float, period: float) -> tuple[Floats, Floats]:
    """Return places from 0 to ``length``, and weights that integrate waves down to ``period``."""
    nodes, weights = roots_legendre(math.ceil(np.pi / 2 * length / period) + 1)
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
