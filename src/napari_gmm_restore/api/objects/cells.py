"""Bright cells or nuclei: a threshold over the background, and a watershed between them."""

import math

import numpy as np
import scipy
from skimage.filters import threshold_otsu
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import expand_labels, relabel_sequential, watershed

from ...support.arrays import Flags, Floats, Ints
from .pictures import Picture, smoothed

LEAST_DIAMETER = 4.0
# Choices, in diameters: the smoothing of outlines and of a cell's own level, and the width of the
# largest group that is not background.
_OUTLINE, _LEVEL, _WIDEST = 1 / 24, 1 / 8, 4
_HALF = 0.6  # Choice: of the mean near an edge, which lies under the height of its cell.
_NEAR = 0.1  # Choice: with a smaller share of its surroundings lit, a pixel is far from any cell.
# Choices, in diameters: by how much a neck must be narrower than the cells that it joins, and the
# smallest and the largest cell.
_NECK, _SMALLEST, _LARGEST = 0.036, 0.35, 2.5
_THINNEST = 0.3  # Choice, in diameters: the width of the narrowest cell.
_LOBE = 0.25  # Choice, in diameters: the smoothing that levels the lobes of a clump.
_FULL = 0.55  # Choice, in diameters: a piece that is this wide is a whole cell.
_LARGEST_HOLE, _RIM = 0.5, 2  # Choices: its width in diameters, and the pixels around it.
_LONGEST = 2.2  # Choice: the length of a lone cell over its width.
_DIMMEST = 0.3  # Choice: of the usual cell's height.
_CLUTTER, _MOST_CLUTTER = 3.5, 0.6  # Choices: deviations of the background, and a share as above.
_ROUNDS = 12  # Choice: enough for that height to settle.
# Choices: a cell stands out of its surroundings by so many errors of its mean, and by this share of
# the noise of a pixel, which uneven light does not.
_SIGNIFICANT, _FAINTEST = 6.0, 0.4
_DEGREES = (1, 2, 2, 2, 4, 4)  # Choices: the illumination is fitted ever more closely.
_UNFITTED = 0.04  # Choice: of its range, which that fit may leave.
_FITTED_SIDE = 64  # Choice: so many pixels a side are enough for that.


def typical_diameter(picture: Picture, threshold: float | None) -> float:
    """Read it from how deep the foreground is: on average r / 3 in a disc, and r / 4 in a ball."""
    values = smoothed(picture.restored, 1 / picture.steps)
    if threshold is None:
        values = values - _illumination(values)
        threshold = _half_height(values, picture)
    inside = _shallow_filled(values, threshold)
    if inside.all() or not inside.any():
        return LEAST_DIAMETER
    depth = _depth(inside, picture)[inside].mean() - 0.5
    return max(2 * (picture.ndim + 1) * float(depth), LEAST_DIAMETER)


def find_cells(picture: Picture, diameter: float, threshold: float | None) -> Ints:
    """Outline cells at half of their own height, or else where they exceed ``threshold``."""
    values = smoothed(picture.restored, _OUTLINE * diameter / picture.steps)
    values, outline, clutter = (
        _heights(values, picture, diameter) if threshold is None else (values, threshold, 0.0)
    )
    inside = _cells_filled(values > outline, diameter)
    if inside.all() or not inside.any():
        return inside.astype(np.int32)
    labels, depths = _parted(inside, picture, diameter)
    whole_cells = labels * (depths > _FULL * diameter / 2)[labels]
    if (holes := _holes_in_cells(inside, whole_cells, diameter)).any():
        labels = _parted(inside | holes, picture, diameter)[0]
    sizes = np.bincount(labels.ravel())
    radius, is_flat = _SMALLEST * diameter / 2, picture.ndim == 2
    least = math.pi * radius**2 * (1 if is_flat else max(4 / 3 * radius / picture.z_step, 1))
    kept = sizes >= least
    if threshold is None:
        kept &= _stand_out(labels, picture, diameter)
        kept &= np.bincount(labels.ravel(), values.ravel()) > clutter * sizes
    return np.asarray(relabel_sequential(labels * kept[labels])[0])


def _parted(inside: Flags, picture: Picture, diameter: float) -> tuple[Ints, Floats]:
    """Cut the foreground at its necks. Also return how deep each label is."""
    depth, thin = _depth(inside, picture), _THINNEST * diameter / 2
    # An opening, which cuts off fibres and processes.
    inside = inside & (_depth(depth <= thin, picture) <= thin + 0.5)
    depth = smoothed(depth, max(_OUTLINE * diameter, 1) / picture.steps)
    # A clump is deepest in its middle. Less its mean depth, each of its lobes has a summit.
    relief = depth - smoothed(depth, _LOBE * diameter / picture.steps)
    summits = _summits(relief, inside, _NECK * diameter)
    np.maximum.at(depths := np.zeros(summits.max() + 1), summits[summits > 0], depth[summits > 0])
    # A thin piece joins its neighbour.
    return watershed(-relief, summits * (depths > thin)[summits], mask=inside), depths


def _holes_in_cells(inside: Flags, cells: Ints, diameter: float) -> Flags:
    """Flag each slice's holes that are no gap: it takes three whole cells to enclose one."""
    found = np.zeros(inside.shape, bool)
    for own, plane, labels in zip(found, inside, cells, strict=True):
        holes = scipy.ndimage.label(scipy.ndimage.binary_fill_holes(plane) & ~plane)[0]
        if not holes.any():
            continue
        rims = expand_labels(holes, _RIM)
        is_touched = (rims > 0) & (labels > 0)
        touching = np.unique([rims[is_touched], labels[is_touched]], axis=1)[0]
        is_gap = np.bincount(touching, minlength=holes.max() + 1) >= 3
        is_small = np.bincount(holes.ravel()) < math.pi * (_LARGEST_HOLE * diameter / 2) ** 2
        own |= (holes > 0) & (is_small & ~is_gap)[holes]
    return found


def _heights(values: Floats, picture: Picture, diameter: float) -> tuple[Floats, Floats, float]:
    """Return the height over the background, that of outlines, and that of its own peaks."""
    heights = values - (illumination := _illumination(values))
    widths = _LEVEL * diameter / picture.steps
    side = 2 * round(_WIDEST * diameter / 2) + 1
    haze = scipy.ndimage.grey_opening(smoothed(heights, widths), (1, side, side))
    haze = scipy.ndimage.uniform_filter(haze, (1, side // 2, side // 2))
    heights -= haze
    # The opening follows the troughs of the background, and not its middle.
    dark = heights[heights <= threshold_otsu(heights.ravel())]
    lower, low, middle = np.quantile(dark, scipy.special.ndtr([-2, -1, 0]))
    heights -= middle
    usual, unfitted = _half_height(heights, picture), _UNFITTED * float(np.ptp(illumination))
    # Neuropil and the like have peaks of their own, about as high as their troughs are deep.
    clutter = min(_CLUTTER * (low - lower), _MOST_CLUTTER * 2 * usual)
    is_lit = heights > max(2 * _DIMMEST * usual, _faintest(picture), unfitted, clutter)
    light, lit = (smoothed(each * is_lit, widths) for each in (heights, 1.0))
    # Only a part of a dim cell may be lit. Its level reaches on over the rest.
    is_near = (smoothed(1.0 * (lit > _NEAR), widths) > _NEAR) & (lit > 0)
    own = np.divide(_HALF * light, lit, out=np.full(lit.shape, np.inf), where=is_near)
    # A bright inclusion must not lift the outline off the rest of its cell.
    return heights, np.where(np.isfinite(own), np.minimum(own, usual), np.inf), clutter


def _faintest(picture: Picture) -> float:
    return _FAINTEST * math.sqrt(picture.variance.mean())


def _half_height(heights: Floats, picture: Picture) -> float:
    """Return the level that is half of the median of all above it.

    It starts from Otsu's threshold of the roots, in which a few bright specks weigh little.
    """
    ranked, floor = np.sort(heights, axis=None), _faintest(picture)
    level = floor + float(threshold_otsu(np.sqrt((ranked - floor).clip(0)))) ** 2
    for _ in range(_ROUNDS):
        first = min(int(np.searchsorted(ranked, level)), len(ranked) - 1)
        level = float(ranked[(first + len(ranked)) // 2]) / 2
    return level


def _illumination(values: Floats) -> Floats:
    """Fit a polynomial in Y and X to the darker class of pixels."""
    plane = values.mean(axis=0)
    strides = tuple(slice(None, None, -(-n // _FITTED_SIDE)) for n in plane.shape)
    rows, columns = (np.linspace(-1, 1, n) for n in plane.shape)
    some = plane[strides].ravel() - plane.mean()
    is_dark = np.ones(some.shape, bool)
    for degree in _DEGREES:
        down, across = (np.polynomial.legendre.legvander(each, degree) for each in (rows, columns))
        is_low = np.add.outer(range(degree + 1), range(degree + 1)) <= degree
        terms = np.kron(down[strides[0]], across[strides[1]]) * is_low.ravel()
        weights = np.linalg.lstsq(terms[is_dark], some[is_dark])[0]
        rest = some - terms @ weights
        is_dark = rest <= threshold_otsu(rest)
    return np.asarray(plane.mean() + down @ weights.reshape(is_low.shape) @ across.T)


def _shallow_filled(values: Floats, threshold: float) -> Flags:
    """Flag the foreground, with those holes in each slice that reach less than half way down."""
    inside = values > threshold
    for plane, own in zip(inside, values, strict=True):
        holes = scipy.ndimage.label(scipy.ndimage.binary_fill_holes(plane) & ~plane)[0]
        plane |= (holes > 0) & (np.bincount(holes.ravel(), own.ravel() < threshold / 2) == 0)[holes]
    return inside


def _cells_filled(inside: Flags, diameter: float) -> Flags:
    """Close the holes of lone cells in each slice. In a group, a hole may be a gap."""
    filled = inside.copy()
    for plane in filled:
        areas = scipy.ndimage.label(scipy.ndimage.binary_fill_holes(plane))[0]
        boxes = scipy.ndimage.find_objects(areas)
        for number in np.unique(areas[~plane])[1:]:
            box = boxes[number - 1]
            area = areas[box] == number
            radius = scipy.ndimage.distance_transform_edt(np.pad(area, 1)).max()
            if area.sum() < math.pi * min(_LONGEST * radius**2, (_LARGEST * diameter / 2) ** 2):
                plane[box] |= area
    return filled


def _depth(inside: Flags, picture: Picture) -> Floats:
    return np.asarray(scipy.ndimage.distance_transform_edt(inside, picture.steps))


def _summits(relief: Floats, inside: Flags, neck: float) -> Ints:
    """Label the maxima that a dip of ``neck`` parts from all higher ones."""
    relief = relief - relief.min()
    is_summit = local_maxima(reconstruction(relief * inside, (relief + neck) * inside)) & inside
    return np.asarray(scipy.ndimage.label(is_summit, np.ones((3, 3, 3)))[0])


def _stand_out(labels: Ints, picture: Picture, diameter: float) -> Flags:
    """Compare each label, as it was recorded, with the background around it."""
    count, widths = labels.max() + 1, _LEVEL * diameter / picture.steps
    around = expand_labels(labels, max(diameter / 4, 2), picture.steps) * (labels == 0)

    def totals(regions: Ints) -> Floats:
        maps = np.ones(labels.shape), picture.recorded, picture.variance
        return np.array([np.bincount(regions.ravel(), each.ravel(), count) for each in maps])

    own, ground = totals(labels), totals(around)
    # A label that others enclose has the background of all.
    ground[:, ground[0] == 0] = ground[:, 1:].sum(axis=1, keepdims=True)
    pixels = [each[0].clip(1) for each in (own, ground)]
    contrast, variance = own[1] / pixels[0] - ground[1] / pixels[1], ground[2] / pixels[1]
    # Correlated noise averages out less than white noise does.
    white = np.random.default_rng(0).standard_normal(labels.shape) * np.sqrt(picture.variance)
    power = np.mean(smoothed(picture.noise, widths) ** 2) / (
        np.mean(smoothed(white, widths) ** 2) or 1
    )
    error = np.sqrt(power * variance * sum(1 / each for each in pixels))
    least = np.maximum(_SIGNIFICANT * error, _FAINTEST * np.sqrt(variance))
    return np.asarray(contrast > least)
