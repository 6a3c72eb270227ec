"""What the plugin knows of a layer, under one key of its metadata, and finding layers by it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from napari.components import ViewerModel
from napari.layers import Image, Layer

from ...formats.image import ImageFile
from ...runs.run import Run

KEY = "gmm_restore"
# Roles that stand in for their source on the canvas, and roles of layers that the user paints.
PICTURES = ("restored", "zoomed", "preview")
PAINT = ("mask", "background", "objects")


class Origin(NamedTuple):
    """The arguments of `open_layers` that made a layer, and its ``number`` among their images."""

    paths: tuple[str, ...]
    stack: bool
    number: int


@dataclass(frozen=True, eq=False)
class LayerState:
    """napari hands metadata on to copies, stacks and splits, so this never changes in place.

    Attributes
    ----------
    file, scale
        The description of its pixels, without them, and the layer's scale under which that holds.
    origin, channel
        Where the plugin has opened it from, and as which channel.
    role, source
        What it is to the image that has this ``unique_id``.
    name, plane
        The name that it was given, and the indices that it is confined to, such as "t=3".
    run, own, serial
        The run that it shows, its own channel of that, and a number that grows with each run.
    """

    file: ImageFile | None = None
    scale: tuple[float, ...] = ()
    origin: Origin | None = None
    channel: int | None = None
    role: str = ""
    source: str = ""
    name: str = ""
    plane: str = ""
    run: Run | None = None
    own: Run | None = None
    serial: int = 0

    def __deepcopy__(self, _: object) -> LayerState:
        return self


def state_of(layer: Layer) -> LayerState:
    state = layer.metadata.get(KEY)
    return state if isinstance(state, LayerState) else LayerState()


def amend(layer: Layer, **changes: Any) -> None:
    layer.metadata[KEY] = replace(state_of(layer), **changes)


def made_for(source: Layer, role: str, **more: Any) -> dict[str, Any]:
    """Return the metadata of a layer that has a role for an image."""
    return {KEY: LayerState(role=role, source=str(source.unique_id), **more)}


def is_output(layer: Layer) -> bool:
    """Tell whether a layer shows a result, or marks something in one."""
    return state_of(layer).role not in ("", *PAINT)


def is_ours(layer: Layer) -> bool:
    """Tell whether a later run may update a result. One renamed or copied is the user's."""
    return bool(state_of(layer).name == layer.name)


def layers_for(viewer: ViewerModel, source: Layer, *roles: str) -> list[Layer]:
    """Return the layers that were made for an image, or those in some roles, from the bottom."""
    own = [layer for layer in viewer.layers if state_of(layer).source == str(source.unique_id)]
    return [layer for layer in own if not roles or state_of(layer).role in roles]


def source_of(viewer: ViewerModel, layer: Layer) -> Image | None:
    """Return the image that a layer was made for, if it is still open."""
    return next(
        (one for one in viewer.layers if str(one.unique_id) == state_of(layer).source), None
    )


class RunLayers(NamedTuple):
    """One channel of a run, and its layers. The user may have deleted some."""

    own: Run
    restored: Image
    variance: Image | None
    clusters: Layer | None


def runs_of(viewer: ViewerModel, source: Image) -> list[RunLayers]:
    """Return the runs on an image: the selected one first, then the latest.

    A result with none, such as one whose input is gone, stands for the run that made it.
    """
    active = viewer.layers.selection.active
    selected = None if active is None else state_of(active).run

    def beside(own: Run, role: str) -> Layer | None:
        same = [one for one in viewer.layers if state_of(one).own is own]
        return max((one for one in same if state_of(one).role == role), key=is_ours, default=None)

    def rank(layer: Layer) -> tuple[bool, int, bool]:
        return state_of(layer).run is selected, state_of(layer).serial, is_ours(layer)

    pictures = sorted(layers_for(viewer, source, "restored"), key=rank, reverse=True)
    if not pictures and state_of(source).role in ("", "restored"):
        pictures = [source]
    return [
        RunLayers(own, picture, beside(own, "variance"), beside(own, "clusters"))
        for picture in pictures
        if (own := state_of(picture).own)
    ]


def maps_of(viewer: ViewerModel, source: Image, *roles: str) -> list[Layer]:
    """Like `layers_for`, but with the layers of a result that stands alone."""
    own = [getattr(run, role, None) for run in runs_of(viewer, source) for role in roles]
    return list(dict.fromkeys([*layers_for(viewer, source, *roles), *filter(None, own)]))
