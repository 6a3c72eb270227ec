"""A run as layers: how each looks and where it lies, added or updated in place."""

import itertools
import math
import weakref
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.experimental import link_layers, unlink_layers
from napari.layers import Image, Layer
from napari.utils.colormaps import AVAILABLE_COLORMAPS, CyclicLabelColormap

from ...formats.image import ImageFile
from ...formats.records import summary_entries
from ...runs.run import Run
from ...support.arrays import AnyArray, Array, computable, placeholder
from ..napari_versions import show_colour_bar
from .channels import channel_layers
from .grids import grid_shape, placement
from .masks import FADED_OPACITY, add_paint, as_paint
from .state import PAINT, PICTURES, amend, is_ours, layers_for, made_for, state_of

# Five of Okabe and Ito's colours, and white. The first of napari's own are too alike.
CLUSTER_COLOURS = ("#0072b2", "#009e73", "#f0e442", "#d55e00", "#cc79a7", "#ffffff")
# What a picture shares with its source, and what it merely starts from.
_SHARED = ("contrast_limits", "gamma", "colormap")
_INHERITED = ["blending", "opacity", "interpolation2d", "interpolation3d", "rendering", "rgb"]
_INHERITED += ["attenuation", "iso_threshold", "projection_mode"]
_SAMPLE_SIZE = 2**18
_SERIALS = itertools.count(1)


def show_run(
    viewer: ViewerModel, sources: Sequence[Image], run: Run, channel_axis: int | None
) -> Iterator[Layer]:
    """Show the layers of a run one by one: for each source its picture, variance and clusters."""
    role = "zoomed" if run.facts["zoom"] else "restored"
    for source, own, state in _channels(sources, run, channel_axis):
        for outdated in layers_for(viewer, source, "in doubt", "replaced"):
            viewer.layers.remove(outdated)
        where = placement(source, own.region)
        spans = zip(own.region, grid_shape(source), strict=False)
        if zoom := run.facts["zoom"]:
            factors = [zoom if letter in "YX" else 1 for letter in own.axes[: source.ndim]]
            where["scale"] = list(np.divide(where["scale"], factors))
        state["plane"] = ", ".join(
            f"{letter.lower()}={span.start}"
            for letter, (span, length) in zip(own.axes, spans, strict=False)
            if span.stop - span.start < length
        )
        is_sharpened = own.recipe.psf is not None
        picture = show_picture(
            viewer, source, role, data_of(own.image), where, is_sharpened, **state
        )
        _attach(picture, own, "image")
        yield picture
        yield from _show_maps(viewer, source, picture, own, state)


def show_saved(
    viewer: ViewerModel,
    pictures: Sequence[Image],
    run: Run,
    channel_axis: int | None,
    before: Sequence[Image],
    keep: Container[str] = (),
) -> None:
    """Join a saved image's layers with their input and maps, and give them their saved look."""
    masks: list[tuple[Image, AnyArray]] = []
    for number, (picture, own, state) in enumerate(_channels(pictures, run, channel_axis)):
        source = before[number] if before else picture
        picture.metadata.update(_entries(own))
        amend(picture, **state)
        with suppress(AttributeError, TypeError, ValueError):  # a damaged entry costs only the look
            for name, value in run.facts.get("display", {}).get(str(number), {}).items():
                is_known = name != "colormap" or value in AVAILABLE_COLORMAPS
                if name in _SHARED and name not in keep and is_known:
                    setattr(picture, name, value)
        if before:
            amend(picture, role="restored", source=str(source.unique_id))
            _share_look(picture, source, own.recipe.psf is None)
            bring_forward(viewer, source, picture)
        # Without their names, a later run does not take these for layers to update.
        for layer in _show_maps(viewer, source, picture, own, state):
            amend(layer, name="")
        if "mask" in own.parts:
            paint = as_paint(own.parts["mask"].data, own.image, picture.ndim)
            if not masks or not np.array_equal(paint, masks[0][1]):
                masks.append((source, paint))
    for source, paint in masks:
        mask = add_paint(viewer, source, paint, "mask")
        mask.opacity, mask.mode = FADED_OPACITY, "pan_zoom"
    viewer.layers.selection.active = (before or pictures)[0]  # what a run or a measurement takes


def has_residual(viewer: ViewerModel, sources: Sequence[Image]) -> bool:
    """Tell whether a run must renew a residual, which would else not belong to its neighbours."""
    return any(map(is_ours, layers_for(viewer, sources[0], "residual")))


def _channels(
    layers: Sequence[Image], run: Run, axis: int | None
) -> Iterator[tuple[Image, Run, dict[str, Any]]]:
    """Yield each layer with its own channel of a run, and the entries of its results' state."""
    serial = next(_SERIALS)
    for number, layer in enumerate(layers):
        own = run if axis is None else run.channel(axis, number)
        channel = None if axis is None else number
        yield layer, own, {"run": run, "own": own, "serial": serial, "channel": channel}


def _entries(own: Run) -> dict[str, Any]:
    """Return what scripts find in a result's metadata."""
    recipe = own.facts["recipe"]
    recipe = {**recipe, "noise": own.facts.get("noise") or recipe.get("noise")}
    return {"recipe": recipe, **summary_entries(own.summary)}


def _attach(layer: Layer, own: Run, part: str) -> None:
    file, record = own.parts[part], {**own.record, "content": part}
    file = replace(file, data=placeholder(file.data), levels=(), record=record)
    amend(layer, file=file, scale=tuple(abs(layer.scale)))
    layer.metadata.update(_entries(own))


def data_of(file: ImageFile) -> AnyArray:
    """Return an image's pixels as a layer takes them. A list is a pyramid."""
    levels = list(map(computable, (file.data, *file.levels)))
    return levels if file.levels else levels[0]


def show_picture(
    viewer: ViewerModel,
    source: Image,
    role: str,
    data: AnyArray,
    where: dict[str, Any],
    is_sharpened: bool,
    **state: Any,
) -> Image:
    """Show data in the place and look of its source."""
    look = {name: getattr(source, name) for name in (*_SHARED, *_INHERITED)}
    layer = _put(viewer, source, role, data, where, look, state)
    if is_sharpened:  # which gathers the light of a blur into peaks far above those of the source
        unlink_layers([layer])
        sample = _sample(data)
        low, high = np.quantile(sample, (1e-4, 1 - 1e-4)).tolist() if sample.size else (0, 0)
        layer.contrast_limits = (low, high) if low < high else source.contrast_limits
    _share_look(source, layer, not is_sharpened)
    widest = (*source.contrast_limits_range, *layer.contrast_limits)
    layer.contrast_limits_range = min(widest), max(widest)
    if role != "preview":
        bring_forward(viewer, source, layer)
    return layer


def _share_look(leader: Image, follower: Image, with_contrast: bool) -> None:
    names = _SHARED if with_contrast else _SHARED[1:]
    for name in names:
        if getattr(follower, name) != getattr(leader, name):
            setattr(follower, name, getattr(leader, name))
    link_layers([leader, follower], names)


def _show_maps(
    viewer: ViewerModel, source: Image, picture: Image, own: Run, state: dict[str, Any]
) -> Iterator[Layer]:
    """Show the other parts of a run on the grid of its picture, hidden at first."""
    prefix = "zoomed " if state_of(picture).role == "zoomed" else ""
    for part in filter(own.parts.__contains__, ("variance", "clusters", "residual")):
        levels = list(map(computable, (own.parts[part].data, *own.parts[part].levels)))
        levels = [_on_grid(part, level, picture, own.axes) for level in levels]
        data, look = levels if levels[1:] else levels[0], _look(part, levels[-1], picture.rgb)
        layer = _put(viewer, source, prefix + part, data, placement(picture), look, state)
        _attach(layer, own, part)
        if "contrast_limits" in look:
            layer.contrast_limits = layer.contrast_limits_range = look["contrast_limits"]
        if part == "variance":
            show_colour_bar(layer)
        yield layer


def _on_grid(part: str, values: AnyArray, picture: Image, axes: str) -> AnyArray:
    """Give a part the axes of its picture's layer, whose RGB flag may disagree with the letters."""
    if part == "clusters" and "S" in axes[: picture.ndim]:
        axis = axes.index("S")
        return np.repeat(np.expand_dims(values, axis), grid_shape(picture)[axis], axis)
    if not picture.rgb or (part == "clusters" and axes[-1] == "S"):
        return values
    if part == "variance":
        return values[..., :3].mean(axis=-1)
    return values[..., 0] if part == "clusters" else values[..., :3]


def _look(part: str, values: AnyArray, rgb: bool) -> dict[str, Any]:
    if part == "clusters":
        colours = CyclicLabelColormap(colors=["transparent", *CLUSTER_COLOURS])
        return {"visible": False, "opacity": 0.3, "colormap": colours}
    sizes = abs(_sample(values))
    peak = float(np.quantile(sizes[sizes > 0], 0.995)) if sizes.any() else 1.0
    if part == "variance":
        return {"visible": False, "colormap": "viridis", "contrast_limits": (0, peak), "rgb": False}
    return {"visible": False, "colormap": "gray", "contrast_limits": (-peak, peak), "rgb": rgb}


def _sample(data: AnyArray) -> Array:
    """Return finite values from all over an array, or from the middle of a lazy one."""
    data = data[-1] if isinstance(data, list) else data
    if isinstance(data, np.ndarray):
        sample: Array = data.flat[:: data.size // _SAMPLE_SIZE | 1]
    else:
        reach = math.isqrt(_SAMPLE_SIZE) // 2
        widest = np.argsort(data.shape)[-2:]
        centre = [
            slice(max(0, n // 2 - reach), n // 2 + reach) if axis in widest else n // 2
            for axis, n in enumerate(data.shape)
        ]
        sample = np.asarray(data[tuple(centre)])
    return np.asarray(sample[np.isfinite(sample)])


def _put(
    viewer: ViewerModel,
    source: Image,
    role: str,
    data: AnyArray,
    where: dict[str, Any],
    look: dict[str, Any],
    state: dict[str, Any],
) -> Layer:
    """Update the source's layer of this role and plane, or add one with the given look."""
    name, plane = f"{source.name} {role}", state.get("plane", "")
    ours = list(filter(is_ours, layers_for(viewer, source, role)))
    # The whole image supersedes a plane that holds its name. A plane supersedes nothing else.
    named = [] if plane else [one for one in ours if one.name.endswith(f" {role}")]
    layer = next(iter([one for one in ours if state_of(one).plane == plane] + named), None)
    if plane and any(one is not layer for one in ours):
        name += f" ({plane})"
    # The user's own entries pass on, but not those of an earlier run.
    earlier = _entries(run) if (run := state_of(source).own) else {}
    inherited = {key: value for key, value in source.metadata.items() if key not in earlier}
    metadata = inherited | made_for(source, role, **state)
    if layer and not (layer.multiscale or isinstance(data, list)) and layer.data.ndim == data.ndim:
        layer.data, current = data, placement(layer)
        for key, value in where.items():
            if not np.array_equal(current[key], value):
                setattr(layer, key, value)
        layer.name, layer.metadata = name, metadata
    else:
        if layer is not None:
            viewer.layers.remove(layer)
        arguments = {"name": name, "multiscale": isinstance(data, list), "metadata": metadata}
        kind = "labels" if role.endswith("clusters") else "image"
        layer = Layer.create(data, arguments | look | where, kind)
        insert_unselected(viewer, _place(viewer, source, layer), layer)
        if role not in PICTURES:
            layer.events.visible.connect(partial(_uncover, weakref.ref(viewer)))
    amend(layer, name=layer.name)
    return layer


def _place(viewer: ViewerModel, source: Image, layer: Layer) -> int:
    """Return the index of a new layer.

    The pictures of several channels lie together on top, in their order, and their maps below.
    Any other picture lies just over its source, so that it blends as that does.
    """
    is_picture, is_joint = state_of(layer).role in PICTURES, state_of(layer).channel is not None
    sources = channel_layers(viewer, source) if is_joint or not is_picture else [source]
    made = [one for each in sources for one in layers_for(viewer, each)]
    if is_joint and not is_picture:
        made = [one for one in made if state_of(one).role not in PICTURES]
    elif not is_joint and is_picture:
        made = [one for one in made if state_of(one).role in PICTURES]
    below = sources + [one for one in made if state_of(one).role not in PAINT]
    places = [index for index, one in enumerate(viewer.layers) if one in below]
    return max(places, default=len(viewer.layers) - 1) + 1


def _uncover(viewer: "weakref.ref[ViewerModel]", event: Any) -> None:
    """Lift a map that the user shows above the pictures of its run."""
    layer, layers = event.source, getattr(viewer(), "layers", None)
    if layer.visible and layers and layer in layers:
        same = [one for one in layers if state_of(one).run is state_of(layer).run]
        pictures = [layers.index(one) for one in same if state_of(one).role in ("", *PICTURES)]
        if max(pictures, default=0) > layers.index(layer):
            layers.move(layers.index(layer), max(pictures) + 1)


def bring_forward(viewer: ViewerModel, source: Image, picture: Layer) -> list[Layer]:
    """Show a picture of the source. Hide, and return, what would cover it or add to it.

    Among several channels the source is hidden too, so that hiding a picture hides its channel.
    """
    family = [source, *layers_for(viewer, source, *PICTURES)]
    shows_through = source.blending in ("additive", "minimum") or source.opacity < 1
    is_channel = state_of(picture).channel is not None
    rivals = family if shows_through or is_channel else family[family.index(picture) :]
    plane = state_of(picture).plane
    hidden = [
        layer
        for layer in rivals
        if layer is not picture and layer.visible
        if not plane or state_of(layer).plane in ("", plane)
    ]
    for layer in hidden:
        layer.visible = False
    if not picture.visible:
        picture.visible = True
    return hidden


def insert_unselected(viewer: ViewerModel, index: int, layer: Layer) -> None:
    """Insert a layer, but leave the brush in the user's hand."""
    selection = viewer.layers.selection
    active = selection.active
    if active is None:
        viewer.layers.insert(index, layer)
        return
    # Unheard, the change and its undoing also spare napari a slow rebuild of its overlays.
    with selection.events.blocker_all():
        viewer.layers.insert(index, layer)
        selection.active = active
