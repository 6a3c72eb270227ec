"""Adding up the footprints of a movie's components in one frame."""

from ..support.arrays import Floats, Ints
from .compiled import kernel


@kernel
def add_footprints(
    footprints: Floats,
    footprint_errors: Floats,
    corners: Ints,
    taper: Floats,
    heights: Floats,
    height_errors: Floats,
    changes: Floats,
    maps: Floats,
) -> None:
    """Add to three ``maps`` each footprint times its height, that product's error, and its change.

    All are weighted by the ``taper`` of the footprint's window, which starts at its corner.
    """
    rows, columns = taper.shape
    for number in range(len(footprints)):
        top, left = corners[number, 0], corners[number, 1]
        height, error, change = heights[number], height_errors[number], changes[number]
        even = height * height * footprint_errors[number]
        for row in range(rows):
            footprint, weights, at = footprints[number, row], taper[row], top + row
            image, variance, changed = maps[0, at, left:], maps[1, at, left:], maps[2, at, left:]
            for column in range(columns):
                weighted = weights[column] * footprint[column]
                image[column] += height * weighted
                variance[column] += error * weighted * footprint[column] + even * weights[column]
                changed[column] += change * weighted
