"""Finding the spots of a (Z, Y, X) image of beads, and telling which of them are lone beads."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ...support.arrays import Flags, Floats, Shape
from ..noise.defects import saturated_pixels

SATURATED, AT_BORDER, CROWDED = "saturated", "cut by the border", "too close to another"
MISSHAPEN, FAINT = "a clump or not a bead", "too faint"

# Choice: pixels. The least smoothing after which a spot's moments do not depend on the pixel grid.
_SMOOTHING = 0.8
_CERTAIN = 6.0  # Choice: standard deviations that noise does not reach in millions of voxels.
# Choice: the sharpest focus that pixels still sample gives its neighbours an eighth of its peak.
_SHARPEST = 8
# Choice: a spike under this share of the brightest bead may be a photon, and does no harm.
_HARMLESS_SPIKE = 0.05
# Theory: a spot's body lies above a quarter of its peak, where a Gaussian has this share of its
# variance.
_BODY, _BODY_VARIANCE = 0.25, 0.405
_WIDTH_PER_SIGMA = 2.355  # Theory: of a Gaussian at half its height.
# Choices: in half-maximum widths: the first dark ring lies at 1.2, so these keep a bead's core
# whole.
_CLEAR_OF_BORDER, _CLEAR_OF_OTHERS = 1.25, 2.5
# Choices: rings and haze stay under this share of a peak, divided by the squared distance in
# widths.
_SIDE_LOBES, _HIGHEST_LOBE = 0.6, 0.3
# Choice: a focus with strong coma differs from its Gaussian by a tenth; a disc differs by 0.3.
_MOST_MISFIT = 0.17
# Choices: polarised light draws a focus out by up to this much. Beyond it, a flat top means two
# beads.
MOST_ELONGATION, _PAIR_MISFIT = 1.25, 0.05
# Choice: two beads half a width apart are 1.17 times as long as one. Specks are far narrower than
# beads.
_USUAL_WIDTHS = (0.7, 1.15)
# Choice: a bead of this share of the brightest would add 4 % as much to the average.
_FAINTEST = 0.2


class Bead(NamedTuple):
    """A spot's place in pixels, its half-maximum width, and why it was left out, if it was."""

    position: tuple[float, ...]
    width: float
    left_out: str | None


@dataclass
class Spot:
    """Lengths are half-maximum widths in pixels; ``widths`` are the least and greatest lateral."""

    centre: Floats
    height: float
    widths: Floats
    length: float
    left_out: str | None = None


def describe_beads(beads: tuple[Bead, ...]) -> str:
    """Return, for example, "7 of 9 beads used (left out: 2 saturated)"."""
    reasons = Counter(bead.left_out for bead in beads)
    words = f"{reasons.pop(None, 0)} of {len(beads)} bead{'s' * (len(beads) > 1)} used"
    counts = ", ".join(f"{count} {reason}" for reason, count in reasons.most_common())
    return f"{words} (left out: {counts})" if counts else words


def noise_level(volume: Floats) -> float:
    """Return the background's standard deviation, from the finest grain of its calmer half."""
    grain = np.diff(np.diff(volume, 2, axis=1), 2, axis=2).ravel() / 6
    # Runs of values, since most single ones are 0 where photons are few.
    runs = grain[: len(grain) // 16 * 16].reshape(-1, 16)
    return max(float(np.sqrt(np.median((runs**2).mean(axis=1)))), 1e-5 * float(np.ptp(volume)))


def without_hot_pixels(volume: Floats, noise: float) -> Floats:
    """Replace pixels that are sharper than any focus by the mean of their neighbours."""
    cross = np.array([[[0, 1, 0], [1, 0, 1], [0, 1, 0]]]) / 4
    near = scipy.ndimage.correlate(volume, cross, mode="mirror")
    # Far enough out to be off a sharp focus, and yet on the same background.
    apart = np.pad(np.zeros((1, 5, 5)), [(0, 0), (1, 1), (1, 1)], constant_values=1 / 24)
    rise = np.maximum(near - scipy.ndimage.correlate(volume, apart, mode="mirror"), 0)
    brightest = scipy.ndimage.minimum_filter(volume, (1, 2, 2)).max() - np.median(volume)
    least = max(_CERTAIN * noise, _HARMLESS_SPIKE * brightest)
    is_sharp = (volume - near > least + _SHARPEST * rise) & (volume - near > near - volume.min())
    return np.where(is_sharp, near, volume)


def find_spots(volume: Floats, noise: float) -> list[Spot]:
    """Return every spot, brightest first; those that are no lone beads say why."""
    smooth = scipy.ndimage.gaussian_filter(volume, _SMOOTHING, mode="nearest")
    top = smooth.max(axis=0)
    width = _blob_width(top)
    size = 2 * round(2.5 * width) + 1
    opened = scipy.ndimage.grey_opening(np.pad(top, size, "edge"), size)
    floor = scipy.ndimage.uniform_filter(opened, size // 4 * 2 + 1)[size:-size, size:-size]
    floor += np.median(top - floor)
    heights = top - floor
    # Smoothing a plane by 0.8 pixels leaves 0.35 of its noise, and a little more at its edges.
    is_peak = (heights > _CERTAIN * noise / 2) & (top == scipy.ndimage.maximum_filter(top, 3))
    places = np.argwhere(is_peak)[np.argsort(-heights[is_peak], kind="stable")]
    clipped, spots = np.asarray(saturated_pixels(volume).any(axis=0)), []
    while len(places):
        (y, x), places = places[0], places[1:]
        spot = _measured(smooth, floor, clipped, (y, x), width, noise)
        spots.append(spot)
        apart = np.hypot(*(places - (y, x)).T) / min(spot.widths[0], width)
        lobes = spot.height * np.minimum(_SIDE_LOBES / apart**2, _HIGHEST_LOBE)
        # Noise breaks a broad or flat top into several peaks.
        places = places[(heights[tuple(places.T)] > lobes) & (apart > 0.7)]
    _compare(spots, volume.shape)
    return spots


def _blob_width(plane: Floats) -> float:
    """Return roughly the half-maximum width of the most prominent spot."""
    sigmas = 2 ** np.arange(0, np.log2(min(max(min(plane.shape) / 6, 2), 16)) + 0.5, 0.5)
    blurred = np.array(
        [scipy.ndimage.gaussian_filter(plane, sigma, mode="nearest") for sigma in sigmas]
    )
    return float(_WIDTH_PER_SIGMA * sigmas[(blurred[:-1] - blurred[1:]).max(axis=(1, 2)).argmax()])


def _measured(
    smooth: Floats, floor: Floats, clipped: Flags, place: Shape, width: float, noise: float
) -> Spot:
    column = smooth[:, place[0], place[1]] - floor[place]
    z, height = int(column.argmax()), float(column.max())
    corner = np.maximum(np.subtract(place, round(3 * width)), 0)
    window = tuple(slice(c, p + round(3 * width) + 1) for c, p in zip(corner, place, strict=True))
    patch = (smooth[z][window] - floor[window]) / height
    body = _joined(patch > _BODY, tuple(place - corner))
    points, weights = np.argwhere(body), patch[body] - _BODY
    middle = np.average(points, axis=0, weights=weights)
    spread = np.cov(points.T, aweights=weights, ddof=0) / _BODY_VARIANCE + 1e-3 * np.eye(2)
    offsets = np.moveaxis(np.indices(patch.shape), 0, -1) - middle
    bell = np.exp(-0.5 * np.sum(offsets @ np.linalg.inv(spread) * offsets, axis=-1))
    core = body | (bell > _BODY / 4)
    bell, values = bell[core], patch[core]
    misfit = np.sqrt(max(1 - (bell @ values) ** 2 / (bell @ bell) / (values @ values), 0))
    widths = _WIDTH_PER_SIGMA * np.sqrt(np.linalg.eigvalsh(spread))

    along = column / height
    focus = _joined(along > 0.5, (z,))
    depth = np.average(np.flatnonzero(focus), weights=along[focus] - 0.5)
    spot = Spot(np.array([depth, *(corner + middle)]), height, widths, float(focus.sum()))
    is_stacked = (along[~_joined(along > _BODY / 2, (z,))] > _HIGHEST_LOBE).any()
    is_pair = widths[1] > MOST_ELONGATION * widths[0] and misfit > _PAIR_MISFIT + noise / height
    if clipped[window][body].any():
        spot.left_out = SATURATED
    elif len(column) > 1 and (focus[0] or focus[-1]):
        spot.left_out = AT_BORDER
    elif is_stacked or is_pair:
        spot.left_out = CROWDED
    elif misfit > _MOST_MISFIT or widths[0] < _WIDTH_PER_SIGMA * _SMOOTHING:
        spot.left_out = MISSHAPEN
    return spot


def _joined(flags: Flags, place: tuple[int, ...]) -> Flags:
    parts = scipy.ndimage.label(flags)[0]
    return np.asarray(parts == parts[place])


def _compare(spots: list[Spot], shape: tuple[int, ...]) -> None:
    """Leave out the spots that lie badly, or differ from the rest."""
    from scipy.spatial import KDTree

    if not spots:
        return
    centres = np.array([spot.centre[1:] for spot in spots])
    nearest = KDTree(centres).query(centres, 2)[0][:, 1]
    margins = np.minimum(centres + 0.5, np.subtract(shape[1:], 0.5) - centres).min(axis=1)
    for spot, gap, margin in zip(spots, nearest, margins, strict=True):
        if spot.left_out != SATURATED and margin < _CLEAR_OF_BORDER * spot.widths[1]:
            spot.left_out = AT_BORDER
        # Peaks that share one flat top have the same centre, and are not two beads.
        is_one = gap < 1 and spot.left_out is not None
        if spot.left_out != SATURATED and not is_one and gap < _CLEAR_OF_OTHERS * spot.widths[0]:
            spot.left_out = CROWDED
    # Beads are alike, and a clump is brighter: so the upper quartile sets the scale.
    heights = [spot.height for spot in spots if spot.left_out != SATURATED] or [0.0]
    for spot in spots:
        if spot.left_out is None and spot.height < _FAINTEST * heights[len(heights) // 4]:
            spot.left_out = FAINT
    lone = [spot for spot in spots if spot.left_out is None]
    if lone:
        # Clumps are only ever wider, so the usual width lies below the median.
        usual = np.quantile([spot.widths[1] for spot in lone], 1 / 3, method="lower")
        for spot in lone:
            if not _USUAL_WIDTHS[0] <= spot.widths[1] / usual <= _USUAL_WIDTHS[1]:
                spot.left_out = MISSHAPEN
