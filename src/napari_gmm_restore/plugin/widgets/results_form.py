"""What follows a run: comparing, reading values and legends, and saving."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox
from napari.layers import Image
from qtpy.QtWidgets import QApplication
from superqt.utils import qdebounced, qthrottled

from ...runs.clusters import separate_parts
from ...runs.methods import methods_paragraph
from ...runs.store import save
from ..layers.comparing import VIEWS, SideBySide, cluster_legend, current_view, show_view, value_at
from ..layers.describing import suggested_path
from ..layers.grids import full_resolution
from ..layers.marks import mark_doubt, mark_replaced
from ..layers.masks import add_paint
from ..layers.saving import plan_figure, run_as_shown
from ..layers.state import RunLayers, layers_for, runs_of
from ..napari_versions import grid_of
from .choices import chosen
from .controls import Form, Message, ask_to_save, button
from .legends import ClusterKey, ColourBar

if TYPE_CHECKING:
    from .restore import RestoreWidget

# Free in napari's default shortcuts, for every kind of layer.
FLIP_KEY = "W"
_TOOLTIPS = {
    "before": f"Show the image as it was recorded. The key {FLIP_KEY} flips before and after.",
    "after": f"Show the restored image. The key {FLIP_KEY} flips before and after.",
    "variance": "Show how uncertain each restored pixel is: its expected squared error.",
    "clusters": "Show regions of like texture (patch clusters), from flat to rich.",
}
_FOLLOWED = {"inserted", "removed", "reordered", "visible", "data"}
_FOLLOWED |= {"contrast_limits", "colormap", "gamma"}
_USES = {
    "mask": "Make a mask of this cluster, to fill it.",
    "background": "Take this cluster as free of specimen, to measure the noise or net intensities.",
    "objects": "Take each separate part of this cluster as an object to measure.",
}
_SETTLE_MILLISECONDS = 30


class ResultsForm(Form):
    """Follows the chosen image's result layers. Hidden while there are none."""

    def __init__(self, panel: RestoreWidget) -> None:
        super().__init__()
        self._panel, self._image, self._viewer = panel, panel.image, panel.viewer
        self.views = {
            view: button(view.capitalize(), _TOOLTIPS[view], partial(self.look_at, view))
            for view in VIEWS
        }
        self.both = button(
            "Side by side", "Show before and after in two linked views.", self._toggle_both
        )
        self._side_by_side: SideBySide | None = None
        for control in (*self.views.values(), self.both):
            control.native.setCheckable(True)
        self.reading, self.scope = Message(), Message()
        self.colour_bar, self.cluster_key = ColourBar(), ClusterKey()
        self.save = button(
            "Save results...",
            "Write the restored image, its variance, its clusters and the mask,\n"
            "with their axes, pixel size and settings.",
            panel.guarded(self._save),
        )
        self.figure = button(
            "Save figure...",
            "Draw this plane before and after, as shown, with a scale bar and an inset.\n"
            "Zoom in on what the inset is to enlarge.",
            panel.guarded(self._save_figure),
        )
        self.error_bar = CheckBox(
            text="With error bar", tooltip="Add each pixel's standard error to the figure."
        )
        self.methods = button(
            "Copy methods",
            "Copy a paragraph for a paper: what was done, with which settings, and what to cite.",
            panel.guarded(self._copy_methods),
        )
        self.doubt = button(
            "Show what is in doubt",
            "Outline the regions that the cautions speak of, or hide the outlines.",
            panel.guarded(partial(self._toggle_marks, "in doubt")),
        )
        self.replaced = button(
            "Show replaced pixels",
            "Draw a ring around each outlier that was replaced, or hide the rings.",
            panel.guarded(partial(self._toggle_marks, "replaced")),
        )
        self.cluster = ComboBox(tooltip="The number of a cluster, as under its patch.")
        self.uses = {
            role: button(
                role.capitalize(), tooltip, panel.guarded(partial(self._use_cluster, role))
            )
            for role, tooltip in _USES.items()
        }
        self._of_clusters = Form()
        self._of_clusters.add("Use cluster", self.cluster)
        self._of_clusters.add("", *self.uses.values())
        before, after, *maps = self.views.values()
        self.add("", before, after, self.both)
        self.add("", *maps)
        self.add("", self.save, self.methods)
        self.add("", self.figure, self.error_bar)
        keys = (self.colour_bar, self.scope, self.cluster_key, self._of_clusters)
        for row in (self.reading, *keys, self.doubt, self.replaced):
            self.add("", row)
        self._refresh_soon = qdebounced(self._refresh, _SETTLE_MILLISECONDS, parent=self)
        self._read_soon = qthrottled(self._read, _SETTLE_MILLISECONDS, leading=False, parent=self)
        panel.image.changed.connect(self.refresh)
        viewer = self._viewer
        looks = (viewer.dims.events.point, viewer.layers.selection.events.active)
        panel.subscriptions += [
            (each, self.refresh) for each in (*looks, grid_of(viewer).events.enabled)
        ]
        panel.subscriptions += [(viewer.layers.events, self._on_layer_event)]
        panel.subscriptions += [(viewer.cursor.events.position, self._point)]
        panel.docked.connect(self._take_key)
        panel.closed.connect(self._let_go)
        self.hide()

    def _take_key(self) -> None:
        with suppress(ValueError):  # one that is in use is left alone
            self._viewer.bind_key(FLIP_KEY, self._flip)
        self.refresh()

    def _let_go(self) -> None:
        self.end_side_by_side()
        for key in [key for key, action in self._viewer.keymap.items() if action == self._flip]:
            del self._viewer.keymap[key]
        self._refresh_soon.cancel()

    def _on_layer_event(self, event: Any) -> None:
        if event.type in _FOLLOWED:
            self.refresh()

    def refresh(self) -> None:
        """Catch up with the layers, once a burst of changes is over."""
        self._refresh_soon()

    def look_at(self, view: str) -> None:
        """Show "before", "after", "variance" or "clusters" on the canvas."""
        self.end_side_by_side()
        if (image := self._image.value) is not None:
            show_view(self._viewer, image, self._image.channels(), view)
        self._refresh()

    def end_side_by_side(self) -> None:
        """Go back to one view, if there are two."""
        both, self._side_by_side = self._side_by_side, None
        if both is not None:
            both.end()

    def _toggle_both(self) -> None:
        if self._side_by_side is not None:
            self.end_side_by_side()
        elif (image := self._image.value) is not None:
            self._side_by_side = SideBySide(self._viewer, image, self._image.channels())
        self._refresh()

    def _flip(self, _: object) -> None:
        image = self._image.value
        if view := image is not None and current_view(self._viewer, image, self._image.channels()):
            self.look_at("before" if view == "after" else "after")

    def _refresh(self) -> None:
        viewer, image = self._viewer, self._image.value
        runs = [] if image is None else runs_of(viewer, image)
        both, channels = self._side_by_side, self._image.channels()
        if both and not (both.is_intact and runs and both.image in channels):
            self.end_side_by_side()
        self.setVisible(bool(runs))
        if not runs:
            return
        view = "both" if self._side_by_side else current_view(viewer, image, channels)
        self.both.native.setChecked(view == "both")
        self.both.enabled = self.views["before"].enabled = runs[0].restored is not image
        for name, control in self.views.items():
            control.native.setChecked(name == view)
        shown = [run for run in runs if getattr(getattr(run, str(view), None), "visible", False)]
        run = (shown or runs)[0]
        marks = {"in doubt": (self.doubt, "what is in doubt")}
        marks["replaced"] = (self.replaced, "replaced pixels")
        for role, (control, words) in marks.items():
            marked = [source for source, _ in self._to_mark(role)]
            is_shown = any(layers_for(viewer, source, role) for source in marked)
            control.visible, control.text = (
                bool(marked),
                f"{'Hide' if is_shown else 'Show'} {words}",
            )
        self.colour_bar.describe(run.variance if view == "variance" else None)
        scope, entries = cluster_legend(viewer, run) if view == "clusters" else ("", [])
        self.scope.say(scope and f"A typical patch of each, and its share of {scope}:")
        self.cluster_key.describe(entries, run.restored, run.clusters)
        self.cluster.choices = [entry.label for entry in entries]
        self._of_clusters.setVisible(bool(entries))
        self._read()

    def _to_mark(self, role: str) -> list[tuple[Image, RunLayers]]:
        """List the channels whose result has regions "in doubt", or "replaced" pixels."""
        return [
            (source, run)
            for source in self._image.channels()
            for run in runs_of(self._viewer, source)[:1]
            if (run.own.summary.boxes if role == "in doubt" else run.own.summary.replaced_at)
        ]

    def _toggle_marks(self, role: str) -> None:
        panel, marked = self._panel, self._to_mark(role)
        shown = [layer for source, _ in marked for layer in layers_for(self._viewer, source, role)]
        for layer in shown:
            self._viewer.layers.remove(layer)
        for source, run in [] if shown else marked:
            (mark_doubt if role == "in doubt" else mark_replaced)(self._viewer, source, run)
            if role == "in doubt" and not panel.warning.text():  # it went with another image
                panel.warning.say("\n".join(run.own.summary.cautions), "warning")

    def _use_cluster(self, role: str) -> None:
        panel, image = self._panel, chosen(self._image)
        run = next(run for run in runs_of(self._viewer, image) if run.clusters is not None)
        inside = np.asarray(full_resolution(run.clusters)) == self.cluster.value
        data = separate_parts(inside, run.own.axes) if role == "objects" else inside.view(np.uint8)
        layer = add_paint(self._viewer, image, data, role, like=run.clusters)
        if role == "objects":
            panel.objects_form.objects.value = layer
            panel.sections["Measure objects"].expand()
        elif role == "background":
            panel.objects_form.background.value = "layer"
        self.look_at("after")

    def _point(self) -> None:
        self._read_soon()

    def _read(self) -> None:
        viewer, channels = self._viewer, self._image.channels()
        if self.isHidden():
            return
        flat = viewer.dims.ndisplay == 2
        values = [(one, flat and value_at(viewer, one, viewer.cursor.position)) for one in channels]
        lines = [f"{one.name}: {text}" if values[1:] else text for one, text in values if text]
        hint = "Before is on the left. " if self._side_by_side else ""
        heading = "Restored value ± standard error:"
        self.reading.say(
            "\n".join([heading, *lines]) if lines else f"{hint}Point at a pixel for its error bar."
        )
        self.reading.setMinimumHeight((1 + len(values)) * self.fontMetrics().lineSpacing())

    def _save(self) -> None:
        self._panel.check_idle()
        image = chosen(self._image)
        self._panel.show_in_typed_size(self._panel.mask.value)
        run = run_as_shown(self._viewer, image)
        whole = run.image.length("C") >= len(self._image.channels())
        suggestion = suggested_path(image, "_restored.ome.tif", whole=whole)
        formats = "OME-TIFF (*.ome.tif);;TIFF (*.tif);;OME-Zarr (*.ome.zarr)"
        if (path := ask_to_save(self, "Save the results", suggestion, formats)) is None:
            return
        # The dialog has asked about the name that it returned, and about no other.
        named = path.suffix.lower() in (".tif", ".tiff", ".zarr")
        target = path if named else path.with_name(f"{path.name.removesuffix('.ome')}.ome.tif")
        work = partial(save, run, target, overwrite=named and path.exists())
        self._panel.start(
            "Saving...", lambda done: work(progress=done), self._saved, [], compiles=False
        )

    def _save_figure(self) -> None:
        panel, image = self._panel, chosen(self._image)
        panel.check_idle()
        panel.show_in_typed_size(panel.mask.value)
        suggestion = suggested_path(image, "_figure.png", whole=True)
        formats = "Figures (*.png *.pdf *.svg)"
        if (path := ask_to_save(self, "Save the figure", suggestion, formats)) is None:
            return
        target = path if path.suffix else path.with_suffix(".png")
        how = {"error_bar": self.error_bar.value, "overwrite": target == path}
        job = plan_figure(self._viewer, image, panel.source(), panel.axes(), target, **how)
        said = f"Saved the figure as {target}"
        panel.start("Drawing...", job, lambda _: panel.report(said), [], compiles=False)

    def _saved(self, paths: dict[str, Path]) -> None:
        names = ", ".join(sorted(path.name for path in paths.values()))
        self._panel.report(f"Saved {names} in {paths['image'].parent}")

    def _copy_methods(self) -> None:
        record = run_as_shown(self._viewer, chosen(self._image)).record
        if clipboard := QApplication.clipboard():
            clipboard.setText(methods_paragraph(record))
            self._panel.report("Copied a paragraph for your methods, with its references.")
