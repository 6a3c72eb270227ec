"""A figure of before and after, for a paper: PNG, PDF or SVG."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.image import AxesImage
from matplotlib.offsetbox import AnchoredOffsetbox, TextArea, VPacker
from matplotlib.patches import Rectangle
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..formats.mask_files import percent
from ..measurement.holes import painted_part
from ..support.arrays import Array, Flags, Region
from ..support.storage import NO_INPUTS, Inputs, claim
from ..support.tiles import whole
from .comparison import Comparison
from .rendering import composite, limits_of

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
# In inches: a panel's longer side, the room between panels, and that for a line of text.
_SIDE, _GAP, _LINE = 3.3, 0.06, 0.24
_LEAST_DOTS, _MOST_PIXELS = 960, 2048  # along a panel; larger planes are binned, but for the inset
_INSET_SHARE, _INSET_ZOOM = 0.36, 3  # of a panel's shorter side
_LEAST_INSET = 8  # pixels a side
_UNITS = (("mm", 1e3), ("µm", 1.0), ("nm", 1e-3), ("pm", 1e-6))
_MOST_OUTLINES = 300  # more would hide the image
_FILLED = "#ffd60a"
_BACKED = {"facecolor": "black", "edgecolor": "none", "alpha": 0.6}  # for text on any image
# Text stays text that can be edited, and a $ in a channel's name is no formula.
_STYLE: Any = {"svg.fonttype": "none", "pdf.fonttype": 42, "text.parse_math": False, "font.size": 9}


class _Pane(NamedTuple):
    """``picture`` turns (channels, Y, X) into colours, or into values for the ``style`` to map."""

    title: str
    planes: Array
    picture: Callable[[Array], Array]
    style: Mapping[str, Any] = {}


def check_figure_name(path: Path) -> None:
    if path.suffix.lower() not in FIGURE_SUFFIXES:
        raise ValueError(f"The figure {path} must end in .png, .pdf or .svg.")


def save_figure(
    shown: Comparison,
    path: Path,
    inset: Sequence[float] | None = None,
    *,
    overwrite: bool = False,
    inputs: Inputs = NO_INPUTS,
) -> None:
    """``inset`` is the row and column to enlarge; by default, the place with most detail."""
    check_figure_name(path)
    file = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]):
        figure = drawn(shown, inset)
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=figure.dpi)
    with claim([path], overwrite=overwrite, inputs=inputs) as held:
        held.write({path: file.getvalue()})


def drawn(shown: Comparison, inset: Sequence[float] | None = None) -> Figure:
    box, outlined = _inset_box(shown, inset), _outlined(shown.filled)
    colours = partial(composite, looks=shown.looks)
    panels = [_Pane("Recorded", shown.before, colours), _Pane(shown.title, shown.after, colours)]
    for name, error in zip(shown.names, () if shown.error is None else shown.error, strict=False):
        style = {
            "vmin": 0,
            "vmax": limits_of(error[~outlined])[1] or error.max() or 1,
            "cmap": "viridis",
        }
        panels.append(_Pane(f"Standard error{name and ', '}{name}", error[None], _first, style))
    figure, places = _laid_out(shown, len(panels))
    for panel, place in zip(panels, places, strict=True):
        axes = figure.add_axes(place)
        axes.set_title(panel.title, pad=4)
        picture = _show(axes, panel, whole(shown.filled.shape), outlined)
        _add_inset(axes, panel, box, outlined, shown)
        if panel.style:
            bar = axes.inset_axes((0.04, 0.06, 0.035, 0.34))
            figure.colorbar(picture, bar, extend="max").outline.set_edgecolor("white")
            bar.tick_params(colors="white", labelsize=7)
            for label in (*bar.get_yticklabels(), bar.yaxis.get_offset_text()):
                label.set(bbox={**_BACKED, "pad": 1})
        else:
            _add_scale_bar(axes, shown)
    _add_names(figure.axes[0], shown)
    corner = np.divide((_GAP, _GAP), figure.get_size_inches())
    figure.text(corner[0], corner[1], _caption(shown, outlined), size=7, va="bottom", wrap=True)
    return figure


def _first(planes: Array) -> Array:
    return np.asarray(planes[0])


def _extent(shown: Comparison) -> Array:
    """Return a panel's height and width in inches."""
    lengths = np.multiply(shown.filled.shape, shown.pixel or 1)
    return np.asarray(_SIDE * lengths / lengths.max())


def _laid_out(
    shown: Comparison, count: int
) -> tuple[Figure, list[tuple[float, float, float, float]]]:
    """Make the page so fine that each pixel takes a whole number of its dots."""
    height, width = _extent(shown)
    across = 1 if width > 2.5 * height else 2 if count in (2, 4) else 3
    down, step = math.ceil(count / across), np.array([max(width, _SIDE / 2) + _GAP, height + _LINE])
    size = step * (across, down) + (_GAP, 1.5 * _LINE)
    dots = shown.filled.shape[1] // _binning(shown.filled.shape) / width
    figure = Figure(
        tuple(size), dpi=dots * math.ceil(_LEAST_DOTS / _SIDE / dots), facecolor="white"
    )
    places = []
    for number in range(count):
        left, top = step * (number % across, number // across + 1)
        corner = np.rint(np.array([left + _GAP, size[1] - top]) * figure.dpi) / figure.dpi / size
        places.append((corner[0], corner[1], width / size[0], height / size[1]))
    return figure, places


def _binning(shape: Sequence[int]) -> int:
    return min(math.ceil(max(shape) / _MOST_PIXELS), min(shape))


def _show(axes: Axes, panel: _Pane, box: Region, outlined: Flags) -> AxesImage:
    """Draw a part of the plane in its own coordinates, with the outlines of what was filled."""
    planes, filled = panel.planes[:, *box], outlined[box]
    factor = _binning(filled.shape)
    rows, columns = np.array(filled.shape) // factor

    def binned(array: Array) -> Array:
        cut = array[..., : rows * factor, : columns * factor]
        return np.asarray(cut.reshape(-1, rows, factor, columns, factor).mean((2, 4), float))

    top, left = (span.start for span in box)
    extent = (left, left + columns * factor, top + rows * factor, top)
    how = {"extent": extent, "aspect": "auto", "interpolation": "none", **panel.style}
    picture = axes.imshow(panel.picture(binned(planes)), **how)
    if filled.any():
        x, y = (a + factor * (np.arange(n + 2) - 0.5) for a, n in ((left, columns), (top, rows)))
        inside = np.pad(binned(filled)[0] > 0, 1)
        axes.contour(x, y, inside, [0.5], colors=_FILLED, linewidths=0.5)
    axes.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    return picture


def _outlined(filled: Flags) -> Flags:
    """Leave out missing pixels that are scattered all over."""
    is_few = scipy.ndimage.label(filled, np.ones((3, 3)))[1] <= _MOST_OUTLINES
    return filled if is_few and filled.mean() < 0.3 else painted_part(filled[None])[0]


def _inset_box(shown: Comparison, centre: Sequence[float] | None) -> Region:
    shape, extent = np.array(shown.filled.shape), _extent(shown)
    sides = np.rint(shape * _INSET_SHARE / _INSET_ZOOM * extent.min() / extent).astype(int)
    sides = np.minimum(sides.clip(_LEAST_INSET), shape)
    if centre is None:
        step = _binning(shown.filled.shape)
        grey = composite(shown.after[:, ::step, ::step], shown.looks).sum(axis=2, dtype=float)
        detail = scipy.ndimage.gaussian_gradient_magnitude(grey, 1) * ~shown.filled[::step, ::step]
        detail = scipy.ndimage.gaussian_filter(detail, sides / step / 4, mode="constant")
        centre = np.multiply(np.unravel_index(detail.argmax(), detail.shape), step).tolist()
    elif not (np.greater_equal(centre, 0) & (centre < shape)).all():
        raise ValueError(
            f"The inset at {tuple(centre)} lies outside the plane, {shown.filled.shape}."
        )
    starts = np.clip(np.rint(centre - sides / 2), 0, shape - sides).astype(int)
    return tuple(map(slice, starts.tolist(), (starts + sides).tolist()))


def _add_inset(axes: Axes, panel: _Pane, box: Region, outlined: Flags, shown: Comparison) -> None:
    """Put it in a corner where it hides neither what it shows nor, if possible, any fill."""
    (rows, columns), extent = box, _extent(shown)
    sides, margin = _INSET_SHARE * extent.min() / extent, _GAP / extent * min(extent.min(), 1)
    far, marked = 1 - sides - margin, outlined.astype(np.float32)
    marked[box] = marked.size
    corners = [(margin[0], far[1]), far, *([] if any(shown.names) else [margin])]

    def hidden(corner: Array) -> float:
        starts, stops = (
            np.multiply(marked.shape, np.add(corner, a)).astype(int) for a in (0, sides)
        )
        return float(marked[*map(slice, starts, stops)].sum())

    top, left = min(map(np.array, corners), key=hidden)
    inset = axes.inset_axes((left, 1 - top - sides[0], sides[1], sides[0]))
    _show(inset, panel, box, outlined)
    inset.spines[:].set(visible=True, color="white", linewidth=0.8)
    size = (columns.stop - columns.start, rows.stop - rows.start)
    axes.add_patch(Rectangle((columns.start, rows.start), *size, fill=False, ec="white", lw=0.6))


def _add_scale_bar(axes: Axes, shown: Comparison) -> None:
    """Its length is 1, 2 or 5 times a power of ten, and up to a quarter of the width."""
    pixel, (rows, columns) = shown.pixel[1] if shown.pixel else 1.0, shown.filled.shape
    longest = pixel * columns / 4
    power = 10.0 ** math.floor(math.log10(longest))
    length = max(step * power for step in (1, 2, 5) if step == 1 or step * power <= longest)
    unit, size = next((each for each in _UNITS if length >= 0.999 * each[1]), _UNITS[-1])
    words = f"{length / size:g} {unit}" if shown.pixel else f"{length:g} pixels"
    thickness, font = rows * 0.035 / _extent(shown)[0], FontProperties(size=8)
    how = {"color": "white", "label_top": True, "fontproperties": font, "pad": 0.4}
    bar = AnchoredSizeBar(
        axes.transData, length / pixel, words, "lower left", size_vertical=thickness, **how
    )
    bar.patch.set(**_BACKED)
    axes.add_artist(bar)


def _add_names(axes: Axes, shown: Comparison) -> None:
    pairs = zip(shown.names, shown.looks, strict=True)
    # Pure blue is hard to read on black.
    inks = [(name, 0.25 + 0.75 * max(look.colours, key=sum)) for name, look in pairs if name]
    if lines := [TextArea(name, textprops={"color": ink, "size": 8}) for name, ink in inks]:
        box = AnchoredOffsetbox(
            "upper left", child=VPacker(children=[*lines], pad=0, sep=2), pad=0.25
        )
        box.patch.set(**_BACKED)
        axes.add_artist(box)


def _span(low: float, high: float) -> str:
    digits = 2 - math.floor(math.log10(abs(high - low) or 1))
    return " to ".join(f"{round(end, digits) + 0.0:g}" for end in (low, high))


def _caption(shown: Comparison, outlined: Flags) -> str:
    limits = dict.fromkeys(_span(*look.limits) for look in shown.looks)
    gammas = dict.fromkeys(f"{look.gamma:.2g}" for look in shown.looks)
    said = [f"Plane {shown.place}."] if shown.place else []
    said.append(f"Both are shown from {'; '.join(limits)}.")
    said += [f"Gamma {'; '.join(gammas)}."] if [*gammas] != ["1"] else []
    if shown.filled.any():
        marked = "all" if np.array_equal(outlined, shown.filled) else "painted regions"
        marks = f", {marked} outlined in yellow" if outlined.any() else ", scattered"
        said.append(f"Filled pixels: {percent(shown.filled.mean())}{marks}.")
    return " ".join(said)
