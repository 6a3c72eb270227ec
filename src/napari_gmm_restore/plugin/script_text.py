"""The panel's settings as a Python script."""

import base64
import zlib
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from ..recipe import Recipe, python_arguments
from .grids import world_matrix

_MAX_PAINT_BYTES = 2**26
_MAX_PAINT_TEXT = 100_000


def as_python(image: Image, mask: Labels | None, recipe: Recipe, **extras: Any) -> str:
    """Return a script that repeats a run; ``extras`` are further arguments of `restore_layer`."""
    lines = ["import napari", "import napari_gmm_restore as gr", ""]
    lines += ["viewer = napari.current_viewer() or napari.Viewer()"]
    if mask is not None:  # first, since opening the sample would add its own, unedited mask
        lines += _unless_present(mask, _painting(mask) or _opening(mask))
    lines += _unless_present(image, _opening(image))
    layers = [image] if mask is None else [image, mask]
    arguments = ["viewer", *(f"viewer.layers[{layer.name!r}]" for layer in layers)]
    arguments += filter(None, [python_arguments(recipe)])
    arguments += [f"{name}={value!r}" for name, value in extras.items() if value]
    lines += ["restored, variance, clusters = gr.restore_layer("]
    return "\n".join([*lines, *(f"    {argument}," for argument in arguments), ")", ""])


def _unless_present(layer: Layer, steps: list[str]) -> list[str]:
    if not steps:
        return [f"# The layer {layer.name!r} has no file: it must be in the viewer already."]
    return [f"if {layer.name!r} not in viewer.layers:", *(f"    {step}" for step in steps)]


def _opening(layer: Layer) -> list[str]:
    """Return the statements that open a layer from where it came, if that is known."""
    origin = layer.source
    if origin.sample:
        return [f"viewer.open_sample({origin.sample[0]!r}, {origin.sample[1]!r})"]
    if not origin.path:
        return []
    kind = "labels" if isinstance(layer, Labels) else "image"
    return [
        f"viewer.open({str(origin.path)!r}, plugin={origin.reader_plugin!r}, "
        f"layer_type={kind!r}, name={layer.name!r}, scale={layer.scale.tolist()})"
    ]


def _painting(mask: Labels) -> list[str]:
    """Return statements that hold the paint itself, which is in no file, if it is small enough."""
    data = mask.data
    if not isinstance(data, np.ndarray) or data.nbytes > _MAX_PAINT_BYTES:
        return []
    text = base64.b64encode(zlib.compress(data.tobytes())).decode()
    if len(text) > _MAX_PAINT_TEXT:
        return []
    return [
        "import base64, zlib, numpy",
        f"paint = zlib.decompress(base64.b64decode({text!r}))",
        f"paint = numpy.frombuffer(paint, {data.dtype.str!r}).reshape({data.shape}).copy()",
        f"viewer.add_labels(paint, name={mask.name!r}, affine={world_matrix(mask).tolist()}, "
        f"units={list(map(str, mask.units))})",
    ]
