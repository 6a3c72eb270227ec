"""ImageJ selections as masks, through roifile.

ImageJ draws areas along the edges of pixels, but lines and points through their centres.
"""

import itertools
import math
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import roifile
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi
from scipy.interpolate import BPoly, CubicSpline
from skimage import draw

from ..support.arrays import AnyArray, Flags, Floats, Shape
from .image import ImageFile
from .on_disk import BLOCK_SIDE, as_dask, naming_damage
from .reading import LAZY_BYTES

_LINES = (ROI_TYPE.LINE, ROI_TYPE.POLYLINE, ROI_TYPE.FREELINE, ROI_TYPE.ANGLE)
_POINTS_OF_SEGMENT = {0: 1, 1: 1, 2: 2, 3: 3, 4: 0}  # move, line, two curves, close
# Moves edges off the pixels' centres, to the side that ImageJ counts as inside.
_NUDGE = (1e-4, 1e-7)


def read_selections(path: Path) -> list[ImagejRoi]:
    path.stat()
    with naming_damage(path):
        try:
            found = roifile.roiread(path) if path.suffix.lower() == ".roi" else _unzipped(path)
        except ValueError as error:
            raise ValueError(f"it is damaged, or is no ImageJ selection ({error})") from error
        if not found:
            raise ValueError("it holds no ImageJ selection")
        selections = found if isinstance(found, list) else [found]
        if any(each.roitype.name == "UNKNOWN" for each in selections):
            raise ValueError("it is damaged, or holds a selection of an unknown kind")
    return selections


def _unzipped(path: Path) -> list[ImagejRoi]:
    """Pass over the folders and hidden files that archives gather."""
    with zipfile.ZipFile(path) as archive:
        names = [
            n for n in archive.namelist() if n.lower().endswith(".roi") and "/._" not in f"/{n}"
        ]
        return [ImagejRoi.frombytes(archive.open(name).read(LAZY_BYTES)) for name in names]


def selected_pixels(
    selections: Sequence[ImagejRoi], image: ImageFile, *, numbered: bool = False
) -> AnyArray:
    """Return the union of the selections, with the image's axes, of length 1 where it repeats.

    If ``numbered``, each has its place in the list, from 1, and later ones lie on top.
    """
    dtype = np.min_scalar_type(len(selections)) if numbered else bool
    parts = [(n, part) for n, whole in enumerate(selections, 1) for part in _by_slice(whole)]
    places = [_place(selection, image) for _, selection in parts]
    stack = sorted({axis for place in places for axis in place})
    plane = (image.length("Y"), image.length("X"))
    shape = (*(image.data.shape[axis] for axis in stack), *plane)
    marked: AnyArray
    if stack and math.prod(shape) > LAZY_BYTES:
        import zarr  # stores only the chunks that are marked

        marked = zarr.zeros(shape, chunks=(*[1] * len(stack), BLOCK_SIDE, BLOCK_SIDE), dtype=dtype)
    else:
        marked = np.zeros(shape, dtype)
    outside = covered = 0
    for (number, selection), place in zip(parts, places, strict=True):
        pixels = _pixels(selection, plane)[:: -1 if image.upside_down_in_fiji else 1]
        outside += not pixels.any()
        for index in itertools.product(
            *([place[a]] if a in place else range(image.data.shape[a]) for a in stack)
        ):
            sheet = marked[(*index, ...)]
            covered += numbered and bool(sheet[pixels].any())
            sheet[pixels] = number
            marked[(*index, ...)] = sheet
    if covered:
        warnings.warn("Some selections overlap. The later one gets the pixels.", stacklevel=2)
    if outside:
        warnings.warn(
            f"{outside} of the {len(places)} selections lie outside the image.", stacklevel=2
        )
    if tied := sum(map(bool, places)):
        warnings.warn(
            f"{tied} of the {len(places)} selections are tied to a slice, frame or channel, and "
            "mark only that. To mark all, remove their positions in ImageJ's ROI Manager.",
            stacklevel=2,
        )
    marked = marked if isinstance(marked, np.ndarray) else as_dask(marked)
    axes = [*stack, image.letters.index("Y"), image.letters.index("X")]
    spread = tuple(slice(None) if axis in axes else None for axis in range(image.data.ndim))
    return marked.transpose(np.argsort(axes).tolist())[spread]


def _by_slice(selection: ImagejRoi) -> list[ImagejRoi]:
    """Part the points of a selection that each lie on a slice of their own."""
    slices = selection.counter_positions
    if selection.roitype != ROI_TYPE.POINT or slices is None or not slices.any():
        return [selection]
    points = _points(selection)
    untied = replace(selection, c_position=0, z_position=0, t_position=0)
    each = np.unique(slices).tolist()
    return [replace(untied, subpixel_coordinates=points[slices == n], position=n) for n in each]


def _place(selection: ImagejRoi, image: ImageFile) -> dict[int, int]:
    """Return the index along each axis to which a selection is tied."""
    shape, letters = image.data.shape, image.letters
    stack = [axis for axis, a in enumerate(letters) if a not in "YXS" and shape[axis] > 1]
    stated = {"C": selection.c_position, "Z": selection.z_position, "T": selection.t_position}
    place = {a: stated[letters[a]] - 1 for a in stack if stated.get(letters[a], 0) > 0}
    number = selection.position
    if not place and [letters[axis] for axis in stack] == ["Q"]:  # ImageJ has its own name for it
        number = max(number, *stated.values())
    if not place and stack and number > 0:
        stack.sort(key=lambda axis: "QTZC".index(letters[axis]))
        lengths = [shape[axis] for axis in stack]
        indices = np.unravel_index(number - 1, (max(lengths[0], number), *lengths[1:]))
        place = dict(zip(stack, map(int, indices), strict=True))
    if any(index >= shape[axis] for axis, index in place.items()):
        raise ValueError(
            f"The selection {selection.name!r} is tied to a plane that the image lacks."
        )
    return place


def _pixels(selection: ImagejRoi, shape: Shape) -> Flags:
    marked = np.zeros(shape, bool)
    if selection.roitype == ROI_TYPE.POINT:
        _mark(marked, *np.floor(_points(selection) + 0.5).astype(int).T[::-1])
    elif selection.roitype in _LINES and not selection.composite:
        width = selection.float_stroke_width or selection.stroke_width
        _stroke(marked, _points(selection), width)
    else:
        for outline in _outlines(selection):  # an outline within another is a hole
            marked[_inside(outline - 0.5, shape)] ^= True
    return marked


def _inside(outline: Floats, shape: Shape) -> tuple[AnyArray, ...]:
    columns, rows = (outline + _NUDGE).T
    return tuple(draw.polygon(rows, columns, shape))


def _mark(marked: Flags, rows: AnyArray, columns: AnyArray) -> None:
    inside = (rows >= 0) & (rows < marked.shape[0]) & (columns >= 0) & (columns < marked.shape[1])
    marked[rows[inside], columns[inside]] = True


def _stroke(marked: Flags, points: Floats, width: float) -> None:
    """Draw a line with square ends and round joints."""
    for start, end in itertools.pairwise(points):
        _mark(marked, *draw.line(*np.floor(np.r_[start[::-1], end[::-1]] + 0.5).astype(int)))
        if width > 1 and (length := math.dist(start, end)):
            along = (end - start) / length
            side, start, end = (
                along[::-1] * (-width / 2, width / 2),
                start - along / 2,
                end + along / 2,
            )
            corners = np.array([start + side, end + side, end - side, start - side])
            marked[_inside(corners, marked.shape)] = True
    for joint in points[1:-1] if width > 1 else ():
        marked[draw.disk(tuple((joint + _NUDGE)[::-1]), width / 2, shape=marked.shape)] = True


def _points(selection: ImagejRoi) -> Floats:
    """Return the (x, y) vertices. Of a spline, the file holds only the knots."""
    points = np.array(selection.coordinates(), float).reshape(-1, 2)
    if not selection.options & ROI_OPTIONS.SPLINE_FIT or len(points) < 3:
        return points
    closed = selection.roitype not in _LINES
    points = np.vstack([points, points[:1]]) if closed else points
    knots = np.r_[0, np.cumsum(np.hypot(*np.diff(points, axis=0).T) ** 0.5 + 1e-3)]
    spline = CubicSpline(knots, points, bc_type="periodic" if closed else "natural")
    return np.asarray(spline(np.linspace(0, knots[-1], 16 * len(points))))


def _outlines(roi: ImagejRoi) -> Iterator[Floats]:
    if roi.multi_coordinates is not None:
        yield from _path_outlines(roi.multi_coordinates.tolist())
    elif roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        corner = np.array([roi.left, roi.top])
        size = (roi.right, roi.bottom) - corner
        # An oval is a rectangle whose corners are as round as they can be.
        radii = (
            size if roi.roitype == ROI_TYPE.OVAL else np.minimum(size, roi.rounded_rect_arc_size)
        ) / 2
        angles = (np.arange(count := 1024 if radii.any() else 4) + 0.5) * 2 * np.pi / count
        circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        yield corner + size / 2 + np.sign(circle) * (size / 2 - radii) + circle * radii
    elif len(points := _points(roi)) > 2:
        yield points


def _path_outlines(path: list[float]) -> Iterator[Floats]:
    """Follow a composite's Java path. roifile cannot follow its curves."""
    outline, values = list[Floats](), iter(path)
    for code in values:
        points = np.reshape(
            list(itertools.islice(values, 2 * _POINTS_OF_SEGMENT[int(code)])), (-1, 2)
        )
        if code == 0 and outline:
            yield np.array(outline)
            outline = []
        if len(points) > 1:
            points = BPoly(np.vstack([outline[-1], points])[:, None], [0, 1])(np.linspace(0, 1, 32))
        outline += list(points)
    if outline:
        yield np.array(outline)
