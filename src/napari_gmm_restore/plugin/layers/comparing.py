"""Looking at a result: before and after, the value under the cursor, and the clusters."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from ...runs.clusters import ClusterEntry, legend_entries
from ...support.tables import plus_minus
from ..napari_versions import grid_of, has_linked_views
from .grids import full_resolution, grid_shape, move_view_to, pixel_at, visible_box
from .showing import bring_forward
from .state import PICTURES, RunLayers, layers_for, maps_of, runs_of

VIEWS = ("before", "after", "variance", "clusters")
_LEGEND_SIDE = 1024


def current_view(viewer: ViewerModel, image: Image, channels: Sequence[Image]) -> str | None:
    """Return which of `VIEWS` the canvas shows of an image; None if it has no result."""
    pictures = [one for each in channels for one in maps_of(viewer, each, "restored", "preview")]
    if not pictures:
        return None
    for role in ("clusters", "variance"):
        if any(layer.visible for layer in maps_of(viewer, image, role)):
            return role
    return "after" if any(layer.visible for layer in pictures) else "before"


def show_view(viewer: ViewerModel, image: Image, channels: Sequence[Image], view: str) -> None:
    """Show one of `VIEWS`. Channels that the user has hidden stay so."""
    families = {one: [one, *layers_for(viewer, one, *PICTURES)] for one in channels}
    shown = [one for one in channels if any(layer.visible for layer in families[one])]
    for channel, (_, *pictures) in families.items():
        runs = runs_of(viewer, channel)
        wanted = getattr(runs[0], view, None) if runs and channel is image else None
        for layer in maps_of(viewer, channel, "variance", "clusters", "residual"):
            _set_visible(layer, layer is wanted)
        if channel not in (shown or [image]):
            continue
        latest = layers_for(viewer, channel, "preview") + [run.restored for run in runs]
        if view != "before" and latest:
            bring_forward(viewer, channel, latest[0])
        else:
            _set_visible(channel, True)
            for layer in pictures:
                _set_visible(layer, False)


class SideBySide:
    """Before and after in two linked views of napari's grid, which deals layers out in order."""

    def __init__(self, viewer: ViewerModel, image: Image, channels: Sequence[Image]) -> None:
        self._viewer, self.image, self._grid = viewer, image, grid_of(viewer)
        show_view(viewer, image, channels, "after")
        after = {one: layers_for(viewer, one, *PICTURES) for one in channels}
        after = {one: [p for p in pictures if p.visible] for one, pictures in after.items()}
        pictures = [one for one in viewer.layers if any(one in each for each in after.values())]
        self._order, self._hidden = list(viewer.layers), [c for c in channels if not c.visible]
        for channel in channels:
            _set_visible(channel, bool(after[channel]))
        self._sort([one for one in viewer.layers if one not in pictures] + pictures)
        stride = (len(viewer.layers) - len(pictures)) * (1 if has_linked_views(viewer) else -1)
        wanted = {"shape": (1, 2), "stride": stride, "spacing": 0.01}
        self._settings = {name: getattr(self._grid, name) for name in ("enabled", *wanted)}
        self._set_grid(wanted | {"enabled": True})
        self._arranged = list(viewer.layers)

    @property
    def is_intact(self) -> bool:
        """Whether the grid and the list of layers are still as they were arranged."""
        return bool(self._grid.enabled) and list(self._viewer.layers) == self._arranged

    def end(self) -> None:
        """Go back to the one view of "after", and to the earlier order of the layers."""
        self._settings["enabled"] &= self._grid.enabled
        self._set_grid(self._settings)
        layers = self._viewer.layers
        self._sort([one for one in dict.fromkeys([*self._order, *layers]) if one in layers])
        for channel in self._hidden:
            _set_visible(channel, False)

    def _set_grid(self, settings: dict[str, Any]) -> None:
        """A view of the whole image stays whole, and a closer one keeps its zoom."""
        viewer, image = self._viewer, self.image
        is_whole = False
        if image in viewer.layers and viewer.dims.ndisplay == 2:
            start, stop = (corner[-2:] for corner in visible_box(viewer, image))
            is_whole = tuple(stop - start) == grid_shape(image)[-2:]
        for name, value in settings.items():
            setattr(self._grid, name, value)
        if not has_linked_views(viewer):
            viewer.reset_view()
        elif is_whole:
            move_view_to(viewer, image)

    def _sort(self, order: Sequence[Layer]) -> None:
        layers, active = self._viewer.layers, self._viewer.layers.selection.active
        with layers.selection.events.blocker_all():
            for place, layer in enumerate(order):
                if layers[place] is not layer:
                    layers.move(layers.index(layer), place)
            if active is not None:
                layers.selection.active = active


def _set_visible(layer: Layer, visible: bool) -> None:
    if layer.visible != visible:  # each assignment reads the layer again
        layer.visible = visible


def value_at(viewer: ViewerModel, image: Image, point: Sequence[float]) -> str:
    """Return the restored value at a point of the viewer with its error, or "" off the result."""
    for run in runs_of(viewer, image):
        if "variance" not in run.own.parts or len(point) < run.restored.ndim:
            continue
        index, arrays = pixel_at(viewer, run.restored, point), run.own.parts
        if ((index >= 0) & (index < arrays["image"].data.shape[: len(index)])).all():
            values, variances = (
                np.ravel(np.asarray(arrays[part].data[tuple(index.tolist())]))[:3].tolist()
                for part in ("image", "variance")
            )
            text = ", ".join(map(plus_minus, values, map(math.sqrt, variances)))
            is_calibrated = run.own.recipe.variance == "calibrated"
            return text if is_calibrated else f"{text} (posterior: too small for an error bar)"
    return ""


def cluster_legend(viewer: ViewerModel, run: RunLayers) -> tuple[str, list[ClusterEntry]]:
    """Describe the clusters of the plane in view, and say which pixels were counted."""
    layer = run.clusters
    if layer is None or grid_shape(layer) != grid_shape(run.restored):
        return "", []
    shape = grid_shape(layer)
    shown = [axis - viewer.dims.ndim + layer.ndim for axis in viewer.dims.displayed[-2:]]
    shown = shown if min(shown) >= 0 else [layer.ndim - 2, layer.ndim - 1]
    at = np.clip(pixel_at(viewer, layer, viewer.dims.point), 0, np.array(shape) - 1)
    index = tuple(
        slice(max((n - _LEGEND_SIDE) // 2, 0), (n + _LEGEND_SIDE) // 2) if a in shown else int(i)
        for a, (n, i) in enumerate(zip(shape, at, strict=True))
    )
    labels = np.asarray(full_resolution(layer)[index])
    pixels = np.asarray(full_resolution(run.restored)[index], float)
    scope = "the image" if labels.size == math.prod(shape) else "this plane"
    if any(shape[axis] > _LEGEND_SIDE for axis in shown):
        scope = f"the middle of {scope}"
    grey = pixels[..., :3].mean(axis=-1) if run.restored.rgb else pixels
    return scope, legend_entries(np.nan_to_num(grey), labels)
