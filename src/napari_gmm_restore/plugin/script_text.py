"""The panel's settings as a Python script."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes

from ..api.recipe import Recipe, python_arguments
from .grids import placement
from .reopening import pixel_statements

# A layer, its recipe, and further arguments of `restore_layer`.
Call = tuple[Image, Recipe, dict[str, Any]]
# Any session knows these; other colormaps may be this one's own.
_PLAIN_COLOURS = ("gray", "red", "green", "blue", "cyan", "magenta", "yellow")
_OPENING = """import napari
from napari.components import ViewerModel

import napari_gmm_restore as gr

viewer = napari.current_viewer() or napari.Viewer()"""


def as_python(calls: Sequence[Call], mask: Labels | Shapes | None) -> tuple[str, list[str]]:
    """Return a script that repeats a run, and a warning for each layer that it cannot reopen."""
    lines, notes = [_OPENING], []
    masks = [] if mask is None else [mask]
    for layer in [image for image, *_ in calls] + masks:
        if steps := _adding(layer):
            lines += [f"if {layer.name!r} not in viewer.layers:", *(f"    {s}" for s in steps)]
        else:
            lines += [f"# The layer {layer.name!r} has no file: it must be in the viewer already."]
            notes += [f"No file holds '{layer.name}' as it is, so the script needs it to be open."]
    for image, recipe, extras in calls:
        arguments = ["viewer", *(f"viewer.layers[{layer.name!r}]" for layer in [image, *masks])]
        arguments += [f"{name}={value!r}" for name, value in extras.items() if value]
        arguments += filter(None, [python_arguments(recipe)])
        lines += ["restored, variance, clusters = gr.restore_layer("]
        lines += [*(f"    {argument}," for argument in arguments), ")"]
    return "\n".join([*lines, ""]), notes


def _adding(layer: Layer) -> list[str]:
    """Return the statements that add a layer with the same pixels at the same place."""
    given: dict[str, Any] = {"name": layer.name}
    neutral = {"scale": 1, "translate": 0, "shear": 0, "rotate": np.eye(layer.ndim)}
    neutral["affine"] = np.eye(layer.ndim + 1)
    for name, value in placement(layer).items():
        if name not in neutral:
            given[name] = list(map(str, value))
        elif np.any(np.asarray(value) != neutral[name]):
            given[name] = np.asarray(value, float).tolist()
    if isinstance(layer, Shapes):
        given |= {"shape_type": layer.shape_type, "edge_width": list(map(float, layer.edge_width))}
        given |= {"ndim": layer.ndim}
        steps = ["import numpy", f"pixels = {[np.asarray(one).tolist() for one in layer.data]!r}"]
        steps += ["pixels = list(map(numpy.array, pixels))"]
    else:
        steps = pixel_statements(layer)
    if isinstance(layer, Image):
        given |= {"rgb": layer.rgb, "blending": str(layer.blending)}
        given |= {"contrast_limits": list(map(float, layer.contrast_limits))}
        if layer.colormap.name in _PLAIN_COLOURS:
            given |= {"colormap": layer.colormap.name}
    arguments = ", ".join(f"{name}={value!r}" for name, value in given.items())
    return steps and [*steps, f"viewer.add_{type(layer).__name__.lower()}(pixels, {arguments})"]
