"""Layers to files, with their axes, pixel size, record and display."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from ...formats.records import source_entry
from ...formats.writing import write_image
from ...runs.run import Run
from ...support.arrays import AnyArray
from ...support.axes import axis_names
from ...support.progress import Progress
from ...support.storage import NO_INPUTS, Inputs
from .describing import describe
from .grids import current_plane, grid_shape, visible_box
from .source import Source, colours_of
from .state import is_output, runs_of, state_of


def write_layer(path: str, data: AnyArray, attributes: dict[str, Any]) -> list[str]:
    """Save one image layer, for napari's File menu."""
    layer = Layer.create(data, {**attributes, "visible": False}, "image")
    file = describe(layer)
    if source := file.record.get("source"):
        file = replace(
            file, record={**file.record, "source": source_entry(Path(source), Path(path))}
        )
    try:
        # napari's dialog has asked before it names an existing file.
        inputs = Inputs(file.files) if is_output(layer) else NO_INPUTS
        write_image(Path(path), file, overwrite=True, inputs=inputs)
    except ValueError as error:  # napari would report that no plugin writes such files
        raise OSError(str(error)) from error
    return [path]


def plan_figure(
    viewer: ViewerModel,
    image: Image,
    source: Source,
    axes: str,
    path: Path,
    *,
    error_bar: bool,
    overwrite: bool,
) -> Callable[[Progress], None]:
    """Return the job that draws the plane on the sliders, and enlarges what is zoomed in on."""
    run = run_as_shown(viewer, image)
    if run.source is None and state_of(image).role != "restored" and not state_of(image).run:
        run = replace(run, source=source.image)
    names = list(zip(axis_names(run.image.axes), run.image.data.shape, strict=True))
    names = source.of_a_layer(names) if len(names) > len(axes) else names
    plane = current_plane(viewer, image, axes)
    at = {
        n: plane[a] for a, (n, length) in enumerate(names) if a in plane and length > 1 and n != "c"
    }
    flat, inset = [axes.index("Y"), axes.index("X")], None
    if viewer.dims.ndisplay == 2:
        starts, stops = (each[flat] for each in visible_box(viewer, image))
        if 0 < np.prod(stops - starts) < np.prod(np.take(grid_shape(image), flat)) / 2:
            inset = ((starts + stops) / 2).tolist()
    inputs = Inputs(file for each in (source.image, run.image) for file in each.files)

    def job(_: Progress) -> None:
        from ...runs.comparison import Comparison  # matplotlib is slow to import
        from ...runs.figure import save_figure

        shown = Comparison.of(run, at, error_bar=error_bar)
        save_figure(shown, path, inset, overwrite=overwrite, inputs=inputs)

    return job


def run_as_shown(viewer: ViewerModel, image: Image) -> Run:
    """Return the selected or latest run on an image, in the size and look that it has now."""
    shown = next(iter(runs_of(viewer, image)), None)
    if shown is None or (run := state_of(shown.restored).run) is None:
        raise ValueError(f"'{image.name}' has no restored layer. Press Run first.")
    parts, voxel = dict(run.parts), describe(shown.restored).voxel
    if voxel != run.image.voxel:
        parts = {name: part.with_voxel(voxel) for name, part in parts.items()}
    own = [(state_of(layer), layer) for layer in viewer.layers]
    pictures = {
        state.channel or 0: layer
        for state, layer in own
        if state.run is run and state.role in ("", "restored")
    }
    if len(pictures) == run.image.length("C") > 1:
        colours = colours_of([pictures[number] for number in sorted(pictures)])
        parts["image"] = replace(parts["image"], colours=colours)
    display = {
        str(number): {
            "contrast_limits": list(map(float, layer.contrast_limits)),
            "gamma": float(layer.gamma),
            "colormap": layer.colormap.name,
        }
        for number, layer in pictures.items()
    }
    return replace(run, parts=parts, facts={**run.facts, "display": display})
