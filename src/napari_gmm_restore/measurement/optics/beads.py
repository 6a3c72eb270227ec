"""From an image of beads to a kernel: lone beads, freed of all other light, and averaged."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from ...support.arrays import Flags, Floats, Shape
from ...support.conventions import SIGNIFICANT
from .haze import Cone, Haze, ring_of
from .spots import (
    MOST_ELONGATION,
    Bead,
    Spot,
    describe_beads,
    find_spots,
    noise_level,
    without_hot_pixels,
)

# Choices: in half-maximum widths. A core ends past the first dark ring, and a kernel where that of
# a computed widefield PSF does.
_CORE_RADIUS, _KERNEL_RADIUS = 1.5, 40
# Choice: structure between the beads, as a share of their height, that no haze or background
# explains.
_MOST_UNEXPLAINED = 0.01
# Choices: between a radius and its double, a focal plane has at most this share of its light, from
# two widths outwards; an aberrated one has more, but less in each such ring than in the one before.
_MOST_IN_RING, _LEAST_WAIST = 0.05, 2
# Choices: a pinhole or two photons leave less than half the light 1.5 axial widths from the focus,
# where it takes a radius of 6 lateral widths to see most of a widefield cone.
_SECTIONED, _DEFOCUS, _NEAR = 0.5, 1.5, 6
# Choice: no slice holds more light than the focal ones, but for this allowance for noise and
# bleaching.
_MOST_LIGHT = 1.05
_LANCZOS_LOBES = 4  # Choice: windowed sinc interpolation shifts a sharp focus without widening it.
_UNEVEN = (
    "psf looks like a specimen: there is structure between its spots. It must be a computed "
    "kernel, or an image of beads on a smooth background."
)


def averaged_beads(image: Floats) -> tuple[Floats, tuple[Bead, ...]]:
    """Return the centred mean of the lone beads in a YX or ZYX image, and every spot found."""
    volume = image.reshape(-1, *image.shape[-2:]).astype(np.float32)
    if min(volume.shape[1:]) < 7:
        raise ValueError(f"psf is too small to hold a bead and its background: {image.shape}.")
    noise = noise_level(volume)
    volume = without_hot_pixels(volume, noise)
    spots = find_spots(volume, noise)
    beads = tuple(
        Bead(tuple(s.centre[-image.ndim :].tolist()), float(s.widths[1]), s.left_out) for s in spots
    )
    if not spots:
        raise ValueError("psf is empty: no bead in it stands out from its background.")
    lone = [spot for spot in spots if spot.left_out is None]
    if not lone:
        raise ValueError(
            f"psf holds no lone bead: {describe_beads(beads)}. It must be a computed kernel, or "
            "an image of small, separate beads, not of a specimen."
        )
    kernel = _kernel_of(volume, spots, noise)
    if len(lone) == 1 and (ratio := lone[0].widths[1] / lone[0].widths[0]) > MOST_ELONGATION:
        warnings.warn(
            f"The PSF's only bead is {ratio:.1f} times as long as it is wide. If it is two beads "
            "that touch, choose another.",
            UserWarning,
            stacklevel=3,
        )
    return kernel if image.ndim == 3 else kernel[0], beads


def _kernel_of(volume: Floats, spots: list[Spot], noise: float) -> Floats:
    lone = [spot for spot in spots if spot.left_out is None]
    width, length = np.median([(spot.widths.mean(), spot.length) for spot in lone], axis=0)
    centres = np.array([spot.centre for spot in lone])
    room = np.stack([centres, np.subtract(volume.shape, 1) - centres], axis=-1)
    # A ring of which most lies outside the image is not known.
    slices, sideways = round(room[:, 0].max()), np.median(room[:, 1:], axis=(1, 2)).max()
    cone = Cone.around(width, length, sideways)

    def mean_within(cone: Cone) -> tuple[Floats, Floats]:
        radius = round(min(cone.radius(slices), _KERNEL_RADIUS * width, sideways))
        return _mean_of_lone(volume, spots, noise, cone, (slices, radius, radius))

    mean, precision = mean_within(cone)
    is_narrowed = False
    while _stands_on_mound(mean[slices], precision[slices], cone.waist, width):
        if cone.waist < 2 * _LEAST_WAIST * width:
            if is_narrowed:
                raise ValueError(_UNEVEN)
            break  # so close a crop shows rings, not a background
        cone, is_narrowed = cone.narrowed(), True
        mean, precision = mean_within(cone)
    # Without haze, the background can be taken from every slice, and far more precisely.
    if _is_sectioned(mean, cone.waist, width, length):
        cone = replace(cone, slope=0)
        mean, precision = mean_within(cone)
    return _denoised(mean, precision, cone, round(length))


def _radii(kernel: Floats) -> Floats:
    reach = kernel.shape[-1] // 2
    return np.asarray(np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]))


def _stands_on_mound(plane: Floats, precision: Floats, radius: float, width: float) -> bool:
    """Tell whether a focal plane's light grows outwards, as only a curved background's does."""
    radii = _radii(plane)
    outer = (radii > max(radius / 2, _LEAST_WAIST * width)) & (radii <= radius) & (precision > 0)
    inner = (radii > max(radius / 4, _CORE_RADIUS * width)) & (radii <= radius / 2)
    margin = SIGNIFICANT * np.sqrt(np.sum(1 / precision[outer]))
    most = max(_MOST_IN_RING * plane[radii <= radius / 2].sum(), plane[inner].sum(), margin)
    return bool(abs(plane[outer].sum()) > most)


def _is_sectioned(mean: Floats, radius: float, width: float, length: float) -> bool:
    focus, defocus = len(mean) // 2, round(_DEFOCUS * length)
    if defocus > focus:
        return False
    planes = mean[[focus - defocus, focus, focus + defocus]]
    before, at_focus, after = planes[:, _radii(mean) < radius].sum(axis=1)
    seen = min(radius / (_NEAR * width), 1) ** 2
    return bool(max(before, after) < _SECTIONED * seen * at_focus)


def _mean_of_lone(
    volume: Floats, spots: list[Spot], noise: float, cone: Cone, reach: Shape
) -> tuple[Floats, Floats]:
    """Return the aligned mean of the lone beads, and the inverse of its variance."""
    used = np.array([spot.left_out is None for spot in spots])
    centres = np.array([spot.centre for spot in spots])
    width, height = np.median(
        [(spot.widths.mean(), spot.height) for spot in spots if spot.left_out is None], axis=0
    )
    owners = _core_owners(volume.shape[1:], spots)
    brightness = np.array([spot.height for spot in spots]) / height
    haze, rest = _without_haze(volume, owners < 0, centres, brightness, used, cone)
    grain = scipy.ndimage.gaussian_filter(rest * (owners < 0), (0, width / 2, width / 2))
    if grain[round(np.median(centres[used, 0]))].std() > _MOST_UNEXPLAINED * height + noise / width:
        raise ValueError(_UNEVEN)

    total, weights = np.zeros((2, *(2 * r + 1 for r in reach)), np.float32)
    for number in np.flatnonzero(used).tolist():
        window, light = haze.of_spot(number)
        seen = np.isin(owners[window[1:]], (-1, number))
        light += rest[window] * seen
        centre = centres[number] - [part.start or 0 for part in window]
        moved, covered = _centred(light, seen, centre, reach)
        total += brightness[number] * moved * covered
        weights += brightness[number] ** 2 * covered
    return total / np.maximum(weights, 1e-9), weights / noise**2


def _core_owners(shape: Shape, spots: list[Spot]) -> Floats:
    """Return the number of the spot whose core holds each pixel, or -1."""
    from scipy.spatial import KDTree

    pixels = np.moveaxis(np.indices(shape), 0, -1)
    apart, nearest = KDTree([spot.centre[1:] for spot in spots]).query(pixels)
    radii = _CORE_RADIUS * np.array([spot.widths[1] for spot in spots])
    return np.where(apart <= radii[nearest], nearest, -1)


def _without_haze(
    volume: Floats, clear: Flags, centres: Floats, brightness: Floats, used: Flags, cone: Cone
) -> tuple[Haze, Floats]:
    """Return the fit, and what is left without the background and the haze of every spot."""
    # The height of a clump or a saturated bead belies its light, which only its haze can tell.
    for is_last in (False, False, True) if len(volume) > 1 and not used.all() else (True,):
        haze = Haze(volume, clear, centres, brightness.copy(), cone)
        rest = volume - haze.background.astype(np.float32)
        for number in range(len(centres)):
            window, light = haze.of_spot(number)
            rest[window] -= light
        for number in () if is_last else np.flatnonzero(~used).tolist():
            window, light = haze.of_spot(number)
            light *= clear[window[1:]]
            more = max(float(np.vdot(light, rest[window]) / (np.vdot(light, light) + 1e-30)), -1)
            rest[window] -= more * light
            brightness[number] *= 1 + more
    return haze, rest


def _centred(light: Floats, seen: Flags, centre: Floats, reach: Shape) -> tuple[Floats, Flags]:
    """Return the light within ``reach`` of ``centre``, and where it was seen."""
    nearest, inside = [], []
    for axis, length in enumerate(light.shape):
        places = centre[axis] + np.arange(-reach[axis], reach[axis] + 1)
        apart = places.clip(0, length - 1)[:, None] - np.arange(length)
        taps = np.sinc(apart) * np.sinc(apart / _LANCZOS_LOBES) * (abs(apart) < _LANCZOS_LOBES)
        taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
        light = np.moveaxis(np.tensordot(taps, light, (1, axis)), 0, axis)
        nearest.append(abs(apart).argmin(axis=1))
        inside.append(abs(places - nearest[-1]) <= 0.5)
    covered = seen[np.ix_(*nearest[1:])] & np.outer(*inside[1:])
    return light, inside[0][:, None, None] & covered


def _denoised(mean: Floats, precision: Floats, cone: Cone, length: int) -> Floats:
    """Keep what stands out from the noise: first around whole rings, then in patches.

    Haze far below the noise of a voxel holds most of a widefield PSF's light, and is round.
    """
    z, radii = np.arange(len(mean))[:, None, None] - len(mean) // 2, _radii(mean)
    rings = np.round(ring_of(radii)).astype(int)

    def by_ring(values: Floats) -> Floats:
        return np.array([np.bincount(rings.ravel(), plane.ravel()) for plane in values])

    weights = by_ring(precision)
    profile = by_ring(mean * precision) / np.maximum(weights, 1e-30)
    kernel = _significant(profile, weights, (1, 2, 4))[:, rings].astype(np.float32)
    kernel = np.where(kernel * np.sqrt(precision) > SIGNIFICANT / 2, mean, kernel)
    kernel += _significant(mean - kernel, precision, (1, 2))
    kernel = np.maximum(kernel, 0) * (radii <= cone.radius(z))
    parts = scipy.ndimage.label(kernel > 0, np.ones((3, 3, 3)))[0]
    kernel *= parts == parts.flat[parts.size // 2]
    # A trace of background, over a wide ring, would outweigh the bead.
    gathered = by_ring(kernel).cumsum(axis=1)
    most = _MOST_LIGHT * gathered[abs(z.ravel()) <= length / 2, -1].max()
    return np.asarray(kernel * (gathered <= most)[:, rings])


def _significant(values: Floats, precision: Floats, widths: tuple[int, ...]) -> Floats:
    """Gather what exceeds the noise after each smoothing in turn, as it was before that one."""
    kept, is_axis = np.zeros_like(values), np.array(values.shape) > 1
    finer = values
    for width in widths:
        blurred = partial(scipy.ndimage.gaussian_filter, sigma=width * is_axis, mode="constant")
        weight = np.maximum(blurred(precision), 1e-30)
        averaged = (2 * np.sqrt(np.pi) * width) ** is_axis.sum()
        stands_out = abs(blurred((values - kept) * precision)) > SIGNIFICANT * np.sqrt(
            weight / averaged
        )
        kept += finer * (scipy.ndimage.maximum_filter(stands_out, 3) & (precision > 0))
        finer = blurred((values - kept) * precision) / weight
    return kept
