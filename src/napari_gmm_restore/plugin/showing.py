"""Adding result layers to the viewer, and updating them in place."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from .channels import channel_layers
from .grids import full_resolution, placement
from .layer_axes import passed_on
from .napari_versions import show_colour_bar
from .outputs import Delivery, ResultLayer
from .tags import (
    DOUBT,
    FACTS,
    FULL_VALUES,
    ORIGIN,
    PICTURES,
    REOPENED,
    REPLACED,
    TAG,
    USED_MASK,
    is_ours,
    make_tag,
    outputs_of,
    tag_of,
)

_INHERITED = (
    "colormap",
    "contrast_limits",
    "gamma",
    "blending",
    "opacity",
    "interpolation2d",
    "interpolation3d",
    "rendering",
    "attenuation",
    "iso_threshold",
    "projection_mode",
)
_RUNS = itertools.count()
OWN_LIMITS = "gmm_restore_own_limits"
# What describes one layer, and is not true of its results.
_NOT_INHERITED = (ORIGIN, REOPENED, FULL_VALUES, USED_MASK, FACTS, OWN_LIMITS)


def new_run() -> str:
    """Return a name that sorts after those of all earlier runs."""
    return f"{next(_RUNS):09d}"


def show_delivery(viewer: ViewerModel, source: Image, delivery: Delivery) -> Iterator[Layer]:
    """Show the layers of a job one by one, marked as one run."""
    run = new_run()
    for outdated in outputs_of(viewer, source, DOUBT, REPLACED):
        viewer.layers.remove(outdated)
    for output in delivery.outputs:
        yield show_output(viewer, source, output, run)


def find_output(viewer: ViewerModel, source: Image, role: str, plane: str = "") -> Layer | None:
    """Return the layer that a run on this plane, or on the whole image, would update."""
    own = [layer for layer in outputs_of(viewer, source, role) if is_ours(layer)]
    same = [layer for layer in own if tag_of(layer).get("plane") == plane]
    # The whole image supersedes a plane that holds its name. A plane supersedes nothing else.
    named = [] if plane else [layer for layer in own if layer.name.endswith(f" {role}")]
    return next(iter(same + named), None)


def show_output(viewer: ViewerModel, source: Image, output: ResultLayer, run: str = "") -> Layer:
    """Update the source's layer of this role, or add one above the source."""
    where = placement(source, output.region)
    if output.shrink:
        where["scale"] = list(np.divide(where["scale"], output.shrink))
    layer = find_output(viewer, source, output.role, output.plane)
    name = f"{source.name} {output.role}"
    others = [one for one in outputs_of(viewer, source, output.role) if one is not layer]
    if output.plane and any(map(is_ours, others)):
        name += f" ({output.plane})"
    if layer is not None and _can_hold(layer, output):
        _update(layer, output, where)
    else:
        if layer is not None:
            viewer.layers.remove(layer)
        layer = _create(source, output, where, make_tag(source, output.role, name, "", run))
        insert_unselected(viewer, _place(viewer, source, output), layer)
    layer.name = name
    inherited = {key: value for key, value in source.metadata.items() if key not in _NOT_INHERITED}
    inherited |= passed_on(source, tuple(full_resolution(layer).shape), output.shrink)
    if output.limits or OWN_LIMITS in layer.metadata:
        low, high = output.limits or source.contrast_limits
        widest = (*source.contrast_limits_range, low, high)
        layer.contrast_limits_range, layer.contrast_limits = (min(widest), max(widest)), (low, high)
        inherited |= {OWN_LIMITS: True} if output.limits else {}
    tag = make_tag(source, output.role, layer.name, output.plane, run)
    layer.metadata = {**inherited, **output.metadata, TAG: tag}
    if output.role in ("restored", "zoomed"):
        bring_forward(viewer, source, layer)
    return layer


def bring_forward(viewer: ViewerModel, source: Image, picture: Layer) -> list[Layer]:
    """Show a picture of the source. Hide, and return, what would cover it or add to it."""
    family = [source, *outputs_of(viewer, source, *PICTURES)]
    shows_through = source.blending in ("additive", "minimum") or source.opacity < 1
    rivals = family if shows_through else family[family.index(picture) :]
    plane = tag_of(picture).get("plane")
    hidden = [
        layer
        for layer in rivals
        if layer is not picture and layer.visible
        if not plane or tag_of(layer).get("plane") in (None, "", plane)
    ]
    for layer in hidden:
        layer.visible = False
    if not picture.visible:
        picture.visible = True
    return hidden


def inherited_look(source: Image) -> dict[str, Any]:
    """Return the display settings that a restored layer takes from its source."""
    return {name: getattr(source, name) for name in _INHERITED}


def _can_hold(layer: Layer, output: ResultLayer) -> bool:
    pyramid = layer.multiscale or isinstance(output.data, list)
    return not pyramid and layer.data.ndim == output.data.ndim


def _update(layer: Layer, output: ResultLayer, where: dict[str, Any]) -> None:
    layer.data = output.data
    current = placement(layer)
    for name, value in where.items():
        if not np.array_equal(current[name], value):
            setattr(layer, name, value)
    if output.look is not None and "contrast_limits" in output.look:
        layer.contrast_limits = output.look["contrast_limits"]
        layer.contrast_limits_range = output.look["contrast_limits"]


def _create(
    source: Image, output: ResultLayer, where: dict[str, Any], tag: dict[str, Any]
) -> Layer:
    if output.look is None:
        look = {**inherited_look(source), "rgb": source.rgb}
    else:
        look = {**output.look, "visible": False}
    pyramid = isinstance(output.data, list)
    arguments = {"name": tag["name"], "multiscale": pyramid, "metadata": {TAG: tag}}
    layer = Layer.create(output.data, {**arguments, **look, **where}, output.kind)
    if output.look is None:
        layer.contrast_limits_range = source.contrast_limits_range
    elif output.role.endswith("variance"):
        show_colour_bar(layer)
    return layer


def _place(viewer: ViewerModel, source: Image, output: ResultLayer) -> int:
    """A picture lies just over its source, so that channels blend as before; maps lie over all."""
    if output.look is None:
        below = [source, *outputs_of(viewer, source, *PICTURES)]
    else:
        channels = channel_layers(viewer, source)
        below = channels + [layer for one in channels for layer in outputs_of(viewer, one)]
    places = [index for index, layer in enumerate(viewer.layers) if layer in below]
    return max(places, default=len(viewer.layers) - 1) + 1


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
