"""The panel's settings as a Python script."""

import base64
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes

from ..api.recipe import Recipe, python_arguments
from ..support.arrays import AnyArray
from .layers.describing import stacked_files
from .layers.grids import full_resolution, placement
from .layers.opening import open_layers
from .layers.state import state_of

_MAX_EMBEDDED_BYTES = 2**26
_MAX_EMBEDDED_TEXT = 2_000_000
_MAX_COMPARED_VALUES = 2**24
# Any session knows these; other colormaps may be this one's own.
_PLAIN_COLOURS = ("gray", "red", "green", "blue", "cyan", "magenta", "yellow")
_OPENING = """import napari
from napari.components import ViewerModel

import napari_gmm_restore as gr

viewer = napari.current_viewer() or napari.Viewer()"""


def as_python(
    images: Sequence[Image], mask: Labels | Shapes | None, recipe: Recipe, extras: dict[str, Any]
) -> tuple[str, list[str]]:
    """Return a script that repeats a run, and a warning for each layer that it cannot reopen."""
    lines, notes = [_OPENING], []
    masks = [] if mask is None else [mask]
    for layer in [*images, *masks]:
        if steps := _adding(layer):
            lines += [f"if {layer.name!r} not in viewer.layers:", *(f"    {s}" for s in steps)]
        else:
            lines += [f"# The layer {layer.name!r} has no file: it must be in the viewer already."]
            notes += [f"No file holds '{layer.name}' as it is, so the script needs it to be open."]
    names = ", ".join(f"viewer.layers[{layer.name!r}]" for layer in images)
    arguments = ["viewer", f"[{names}]" if images[1:] else names]
    arguments += [f"viewer.layers[{layer.name!r}]" for layer in masks]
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
    elif isinstance(layer, Labels):  # paint is in no file, and small
        steps = _embedded(layer) or _from_file(layer)
    else:
        steps = _from_file(layer) or _embedded(layer)
    if isinstance(layer, Image):
        given |= {"rgb": layer.rgb, "blending": str(layer.blending)}
        given |= {"contrast_limits": list(map(float, layer.contrast_limits))}
        if layer.colormap.name in _PLAIN_COLOURS:
            given |= {"colormap": layer.colormap.name}
    arguments = ", ".join(f"{name}={value!r}" for name, value in given.items())
    return steps and [*steps, f"viewer.add_{type(layer).__name__.lower()}(pixels, {arguments})"]


def _from_file(layer: Layer) -> list[str]:
    """Read again, and look for the pixels: napari records neither stacking nor splitting."""
    wanted = full_resolution(layer)
    for text, read in _readings(layer):
        try:
            layers = read()
        except Exception:  # the file is gone, or another plugin's reader fails in its own way
            continue
        for number, other in enumerate(layers):
            found = full_resolution(other) if hasattr(other, "multiscale") else np.empty(0)
            level = "[0]" if getattr(other, "multiscale", False) else ""
            for index in _cuts(tuple(found.shape), tuple(wanted.shape)):
                if _equal(found, index, wanted):
                    cut = f"[{':, ' * (len(index) - 1)}{index[-1]}]" if index else ""
                    return [f"pixels = {text}[{number}].data{level}{cut}"]
    return []


def _readings(layer: Layer) -> Iterator[tuple[str, Callable[[], Any]]]:
    source, origin = layer.source, state_of(layer).origin
    if origin:
        paths, stack = list(origin.paths), origin.stack
        text = f"gr.open_layers(ViewerModel(), {paths!r}, stack={stack})"
        yield text, lambda: open_layers(ViewerModel(), paths, stack=stack, visible=False)
    if source.sample:
        text = f"ViewerModel().open_sample{tuple(source.sample)!r}"
        yield text, lambda: ViewerModel().open_sample(*source.sample)
    elif source.path:
        files = stacked_files(full_resolution(layer)) or [str(Path(source.path).absolute())]
        how = {"stack": len(files) > 1, "plugin": source.reader_plugin}
        text = f"ViewerModel().open({files!r}, stack={how['stack']}, plugin={how['plugin']!r})"
        yield text, lambda: ViewerModel().open(files, visible=False, **how)


def _cuts(found: tuple[int, ...], wanted: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """Yield each index that takes the wanted shape: all of the array, or one channel of it."""
    if found == wanted:
        yield ()
    for axis, length in enumerate(found):
        if found[:axis] + found[axis + 1 :] == wanted:
            yield from ((slice(None),) * axis + (channel,) for channel in range(length))


def _equal(found: AnyArray, index: tuple[Any, ...], wanted: AnyArray) -> bool:
    """Compare all values, or of a large array the start, the middle and the end."""
    found = found[index] if isinstance(found, np.ndarray) else da.asarray(found)[index]
    parts: list[Any] = [...]
    if math.prod(wanted.shape) > _MAX_COMPARED_VALUES and not isinstance(wanted, np.ndarray):
        sides = [1] * (wanted.ndim - 2) + [512, 512]
        starts = [
            [int(at * max(n - side, 0)) for n, side in zip(wanted.shape, sides, strict=True)]
            for at in (0, 0.5, 1)
        ]
        parts = [tuple(map(slice, start, np.add(start, sides).tolist())) for start in starts]
    return all(
        np.array_equal(np.asarray(found[part]), np.asarray(wanted[part]), equal_nan=True)
        for part in parts
    )


def _embedded(layer: Layer) -> list[str]:
    data = full_resolution(layer)
    if math.prod(data.shape) * np.dtype(data.dtype).itemsize > _MAX_EMBEDDED_BYTES:
        return []
    data = np.asarray(data)
    text = base64.b64encode(zlib.compress(data.tobytes())).decode()
    if len(text) > _MAX_EMBEDDED_TEXT:
        return []
    return [
        "import base64, zlib, numpy",
        f"pixels = zlib.decompress(base64.b64decode({text!r}))",
        f"pixels = numpy.frombuffer(pixels, {data.dtype.str!r}).reshape({data.shape}).copy()",
    ]
