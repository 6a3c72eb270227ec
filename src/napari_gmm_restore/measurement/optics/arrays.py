"""From an array as it comes, a computed kernel or an image of beads, to a centred kernel."""

import warnings

import numpy as np
import scipy

from ...support.arrays import Floats
from .beads import averaged_beads
from .spots import Bead

_HARMLESS_FLOOR = 0.01  # Choice: a floor under this share of the light does no harm.
# Choices: shares of the peak: a pixel holds light, is bright, or is as good as the peak.
_LIT, _BRIGHT, _AT_PEAK = 0.03, 0.2, 0.95
_SMALL = 16 * 16  # Choice: pixels. A plane as small as this may be a kernel of any shape.
_BROAD = 0.2  # Theory: the share of its array that a Gaussian fills, if that ends at four sigmas.
# Theory: light wound on a circle has a resultant of 1 if it is a point, and of 0.3 if it is a ring.
_COMPACT = 0.5
# Choice: the correlation of a kernel with its own half turn, allowing for interpolation.
_SYMMETRIC = 0.99
_LEAST_SHIFT = 0.1  # Choice: pixels. A smaller shift is not worth the interpolation.
_LIGHT_DROPPED = 1e-4  # Choice: margins with less of the light than this only cost time.


def centred_kernel(array: Floats) -> tuple[Floats, tuple[Bead, ...]]:
    """Return a kernel with its origin at the centre of odd axes, and any beads it was made of."""
    array = _unwrapped(array)
    if not _is_computed(array):
        kernel, beads = averaged_beads(array)
        return trimmed(kernel), beads
    kernel = array.clip(0)
    stated, origin = np.array(kernel.shape) // 2, _origin(kernel)
    if (origin != stated).any():
        warnings.warn(
            f"The PSF lies {np.linalg.norm(origin - stated):.1f} pixels from the centre of its "
            "array, and was moved there so that the image does not shift.",
            UserWarning,
            stacklevel=3,
        )
    nearest = np.round(origin).astype(int)
    before, after = nearest, np.array(kernel.shape) - 1 - nearest
    kernel = np.pad(kernel, np.maximum([after - before, before - after], 0).T)
    rest = np.where(abs(nearest - origin) > _LEAST_SHIFT, nearest - origin, 0)
    return trimmed(
        scipy.ndimage.shift(kernel, rest, mode="nearest").clip(0) if rest.any() else kernel
    ), ()


def trimmed(kernel: Floats) -> Floats:
    """Cut away dark margins, alike on both sides, and scale the sum to 1."""
    for axis, length in enumerate(kernel.shape):
        profile = np.moveaxis(kernel, axis, 0).reshape(length, -1).sum(axis=1)
        outside = np.cumsum(profile + profile[::-1])[: length // 2]
        cut = int(np.sum(outside <= _LIGHT_DROPPED * profile.sum()))
        kernel = kernel.take(range(cut, length - cut), axis)
    return np.asarray(kernel / kernel.sum(), np.float32)


def resampled(kernel: Floats, steps: Floats) -> Floats:
    """Return the kernel on voxels ``steps`` times as large, by their share of its summed light."""
    from scipy.interpolate import PchipInterpolator

    for axis, (length, step) in enumerate(zip(kernel.shape, steps, strict=True)):
        count = int(np.ceil(length / 2 / step - 0.5))
        edges = np.clip((np.arange(-count, count + 2) - 0.5) * step, -length / 2, length / 2)
        summed = np.insert(np.cumsum(kernel, axis, dtype=float), 0, 0, axis)
        curve = PchipInterpolator(np.arange(length + 1) - length / 2, summed, axis)
        kernel = np.diff(curve(edges), axis=axis).clip(0)
    return trimmed(kernel)


def _unwrapped(array: Floats) -> Floats:
    """Join a spot that runs off one edge and on at the other, as FFT code leaves it."""
    if np.median(array) - array.min() > _BRIGHT * np.ptp(array):
        return array
    smooth = scipy.ndimage.uniform_filter(array - np.median(array), 3, mode="wrap")
    peak = np.unravel_index(smooth.argmax(), smooth.shape)
    body = np.maximum(smooth - smooth.max() / 2, 0)
    shifts = np.zeros(array.ndim, int)
    for axis, length in enumerate(array.shape):
        line, inward = array[(*peak[:axis], slice(None), *peak[axis + 1 :])], length // 3
        rises = min(line[0] - line[inward], line[-1] - line[-1 - inward])
        profile = np.moveaxis(body, axis, 0).reshape(length, -1).sum(axis=1)
        resultant = profile @ np.exp(2j * np.pi * np.arange(length) / length)
        if rises > _LIT * np.ptp(line) and abs(resultant) > _COMPACT * profile.sum():
            place = np.angle(resultant) * length / (2 * np.pi)
            # Within a pixel of the corner, that is the origin that the array states.
            shifts[axis] = length // 2 - (round(place) if abs(place) > 1 else 0)
    return np.roll(array, tuple(shifts), tuple(range(array.ndim)))


def _is_computed(array: Floats) -> bool:
    """Tell a kernel, which has no floor, and is regular or else one spot, from an image."""
    planes = array.reshape(-1, *array.shape[-2:])
    plane = planes[scipy.ndimage.uniform_filter(planes, (1, 3, 3)).max(axis=(1, 2)).argmax()]
    corners = plane[:: max(len(plane) - 1, 1), :: max(plane.shape[1] - 1, 1)]
    has_spot = np.ptp(plane) > 10 * np.median(abs(plane - np.median(plane)))
    if has_spot and _floor(plane) * array.size > _HARMLESS_FLOOR * array.sum():
        return False
    odd = array[tuple(slice(1 - n % 2, None) for n in array.shape)]
    if any(np.allclose(each, np.flip(each), rtol=1e-3, atol=1e-6) for each in (array, odd)):
        return True
    if plane.size <= _SMALL:
        # A bead that was cropped closely shows its background in the corners alone.
        is_level = _LIT * plane.max() < plane.min() > 2 * np.ptp(corners)
        return not (min(plane.shape) >= 5 and is_level and 2 * corners.max() < plane.max())
    is_broad = plane.sum() ** 2 / (plane**2).sum() > max(_SMALL, _BROAD * plane.size)
    top = planes.max(axis=0) / array.max()
    bright = top > _BRIGHT
    is_cut = bright.sum() > bright[1:-1, 1:-1].sum() and top[tuple(np.array(top.shape) // 2)] < _LIT
    if is_broad or is_cut or corners.min() > _LIT * plane.max():
        return False
    # Lobes that lie close together, or evenly about the centre, belong to one kernel.
    lobe = scipy.ndimage.distance_transform_edt(np.pad(bright, 1)).max()
    spots = scipy.ndimage.label(scipy.ndimage.distance_transform_edt(~bright) <= lobe)[1]
    return spots == 1 or _is_balanced(array.clip(0))


def _floor(plane: Floats) -> float:
    """Return the level, of light or of noise, that a plane ends on; 0 if it keeps fading."""
    if min(plane.shape) < 9:
        return 0.0
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in plane.shape)
    half, width = min(plane.shape) / 2, max(min(plane.shape) // 10, 1)
    frames = np.minimum.outer(rows, columns) // width
    # Neighbours and hot pixels must not count, and a median is 0 for clipped noise or few photons.
    outer, inner = (
        np.minimum(values, np.quantile(values, 0.9)).mean()
        for values in (abs(plane[frames == frame]) for frame in (0, 1))
    )
    # A focus fades as the cube of the distance. This asks for no more than the first power.
    return float(outer) if inner * (half - 1.5 * width) < outer * (half - 0.5 * width) else 0.0


def _is_balanced(kernel: Floats) -> bool:
    return bool(
        np.abs(scipy.ndimage.center_of_mass(kernel) - np.array(kernel.shape) // 2).max() < 0.5
    )


def _origin(kernel: Floats) -> Floats:
    """Keep the array's centre, unless the light is plainly about another point."""
    stated = np.array(kernel.shape) // 2
    at_centre = kernel[tuple(stated)] / kernel.max()
    if at_centre > _AT_PEAK or _is_balanced(kernel):
        return np.array(stated, float)
    middle = np.array(scipy.ndimage.center_of_mass(np.maximum(kernel - _BRIGHT * kernel.max(), 0)))
    turned = scipy.ndimage.affine_transform(kernel, -np.ones(kernel.ndim), 2 * middle, order=1)
    if np.vdot(kernel, turned) > _SYMMETRIC * np.linalg.norm(kernel) * np.linalg.norm(turned):
        return middle
    if at_centre > _LIT:
        return np.array(stated, float)
    return np.array(np.unravel_index(kernel.argmax(), kernel.shape), float)
