"""Parting the haze of each bead from that of its neighbours, and from the background.

Outside the spots' cores, the image is fitted as a smooth background plus one round profile of
depth and radius, which every spot casts in proportion to its brightness.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.conjugate import conjugate_gradients
from ...support.arrays import Flags, Floats, Ints, Region

# Choice: rings are a pixel wide up to this radius, and then that share of their radius.
_FINE_RINGS = 10
# Choices: in lateral widths. The focal plane has under 2 % of its light beyond 12, and the cone of
# the highest apertures widens by 8 for each axial width.
_FOCAL_RADIUS, _CONE_SLOPE = 12, 8
# Choice: pairs of a pixel and a spot in the fit. Beyond that, pixels far from any spot are thinned
# out.
_MOST_PAIRS = 2e6
# Choice: beads a slice apart could trade any haze that alternates along Z. This weighs such a
# pattern about as much as the data do, and a smooth one hardly at all.
_STIFFNESS = 0.05
_BACKGROUND_STEP = 100  # Choice: pixels. Vignetting bends over no fewer.


def ring_of(radius: Any) -> Floats:
    """Return the ring at a radius in pixels, with its fraction."""
    outer = _FINE_RINGS * np.log(np.maximum(radius, _FINE_RINGS) / _FINE_RINGS)
    return np.asarray(np.minimum(radius, _FINE_RINGS) + outer)


@dataclass(frozen=True)
class Cone:
    """Where a bead can have light. Only the darkness outside it tells haze from background.

    The background is a spline with a term more for every ``background_step`` pixels.
    """

    waist: float
    slope: float
    background_step: float = _BACKGROUND_STEP

    @classmethod
    def around(cls, width: float, length: float, room: float) -> "Cone":
        """``room`` is the farthest that the image reaches from a bead, along Y or X."""
        return cls(min(_FOCAL_RADIUS * width, 0.9 * room), _CONE_SLOPE * width / length)

    def narrowed(self) -> "Cone":
        """Give up the outer rings, so that the background can be followed nearer to the bead."""
        return Cone(self.waist / 2, self.slope, min(self.waist, self.background_step))

    def radius(self, slices: Any) -> Any:
        return self.waist + self.slope * abs(slices)


class Haze:
    """The fit to a (Z, Y, X) ``volume`` at the ``clear`` pixels, those outside every core."""

    def __init__(
        self, volume: Floats, clear: Flags, centres: Floats, brightness: Floats, cone: Cone
    ) -> None:
        self._shape, self._centres, self._brightness = volume.shape, centres, brightness
        self._foci = np.round(centres[:, 0]).astype(int)
        offsets = np.arange(-self._foci.max(), len(volume) - self._foci.min())
        self._radius = min(cone.radius(offsets).max(), math.hypot(*clear.shape))
        rings = np.arange(int(ring_of(self._radius)) + 2)
        inside = rings < ring_of(cone.radius(offsets))[:, None]
        knots = [_spline_basis(length, cone.background_step) for length in clear.shape]
        pixels = self._pixels_to_fit(clear)
        design = self._design(pixels, len(rings), knots)
        values = volume[:, pixels[:, 0], pixels[:, 1]]
        level = np.median(values)
        self._profile, heights = self._solved(design, values - level, inside)
        self.background = level + knots[0] @ heights.reshape(knots[0].shape[1], -1) @ knots[1].T

    def of_spot(self, number: int) -> tuple[Region, Floats]:
        """Return the part of the volume that a spot's haze reaches, and that haze."""
        centre = self._centres[number, 1:]
        window = tuple(
            slice(max(int(c - self._radius), 0), min(int(c + self._radius) + 1, n))
            for c, n in zip(centre, self._shape[1:], strict=True)
        )
        rows, columns = np.ogrid[window]
        radii = np.hypot(rows - centre[0], columns - centre[1])
        rings = ring_of(np.minimum(radii, self._radius))
        profile = (self._brightness[number] * self._profile[self._slices(number)]).astype("f4")
        below = rings.astype(int)
        haze = np.diff(profile).take(below, axis=1)
        haze *= (rings - below).astype("f4")
        haze += profile.take(below, axis=1)
        return (slice(None), *window), haze

    def _slices(self, number: int) -> slice:
        start = self._foci.max() - self._foci[number]
        return slice(start, start + self._shape[0])

    def _pixels_to_fit(self, clear: Flags) -> Ints:
        from scipy.ndimage import distance_transform_edt

        pairs = len(self._centres) * min(clear.size, np.pi * self._radius**2)
        step = math.ceil(math.sqrt(pairs / _MOST_PAIRS))
        chosen = distance_transform_edt(clear) < step
        chosen[::step, ::step] = True
        return np.argwhere(chosen & clear)

    def _design(self, pixels: Ints, rings: int, knots: list[Floats]) -> Any:
        """Return each pixel's share of the rings of each focal slice, then of the background."""
        from scipy import sparse
        from scipy.spatial import KDTree

        pairs = KDTree(pixels).sparse_distance_matrix(
            KDTree(self._centres[:, 1:]), self._radius, output_type="ndarray"
        )
        foci, groups = np.unique(self._foci, return_inverse=True)
        shares, below = np.modf(ring_of(pairs["v"]))
        columns = groups[pairs["j"]] * rings + below.astype(int)
        inner, outer = (
            sparse.csr_array(
                (self._brightness[pairs["j"]] * share, (pairs["i"], columns + side)),
                (len(pixels), len(foci) * rings),
            )
            for side, share in enumerate((1 - shares, shares))
        )
        surface = sparse.kron(*map(sparse.csr_array, knots), "csr")
        flat = np.ravel_multi_index(tuple(pixels.T), self._shape[1:])
        return sparse.hstack([inner + outer, surface[flat]], "csr")

    def _solved(self, design: Any, values: Floats, inside: Flags) -> tuple[Floats, Floats]:
        """Return the least-squares (offset, ring) profile, and the background at its knots."""
        spans = [self._slices(n) for n in np.unique(self._foci, return_index=True)[1]]
        split, count = len(spans) * inside.shape[1], int(inside.sum())
        gram = (design.T @ design).toarray()

        def profile_of(unknown: Floats) -> Floats:
            profile = np.zeros(inside.shape)
            profile[inside] = unknown[:count]
            return profile

        def by_slice(unknown: Floats) -> Floats:
            profile, heights = profile_of(unknown), np.tile(unknown[count:], (len(values), 1))
            return np.hstack([*(profile[span] for span in spans), heights])

        def gathered(sums: Floats) -> Floats:
            profile = np.zeros(inside.shape)
            for span, part in zip(spans, np.hsplit(sums[:, :split], len(spans)), strict=True):
                profile[span] += part
            return np.concatenate([profile[inside], sums[:, split:].sum(axis=0)])

        # A hundredth of a pixel's weight keeps rings that no pixel sees at 0.
        ridge = 0.01
        diagonal = gathered(np.tile(gram.diagonal(), (len(values), 1))) + ridge
        bends = np.diff(np.eye(len(inside)), 2, axis=0)
        stiffness = _STIFFNESS * gram.diagonal()[:split].reshape(len(spans), -1).sum(axis=0)

        def product(unknown: Floats) -> Floats:
            sums = gathered(by_slice(unknown) @ gram) + ridge * unknown
            sums[:count] += (bends.T @ (bends @ profile_of(unknown)) * stiffness)[inside]
            return sums

        unknown = conjugate_gradients(product, gathered(values @ design), 300, 1 / diagonal)
        return profile_of(unknown), unknown[count:]


def _spline_basis(length: int, step: float) -> Floats:
    """Return the (pixel, knot) weights of a curve along an axis: a line if the axis is short."""
    from scipy.interpolate import BSpline

    terms = 2 + int(length / step)
    degree = min(terms - 1, 3)
    knots = np.pad(np.linspace(0, length, terms - degree + 1), degree, "edge")
    return np.asarray(BSpline.design_matrix(np.arange(length) + 0.5, knots, degree).toarray())
