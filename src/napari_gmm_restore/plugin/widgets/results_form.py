"""What follows a run: comparing, reading values and legends, and saving."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from napari.layers import Image
from qtpy.QtWidgets import QApplication

from ...batch.methods import methods_paragraph
from ...formats.records import verdict_in
from ..behind import stored_record
from ..channels import channel_layers
from ..comparing import VIEWS, SideBySide, cluster_legend, current_view, show_view, value_at
from ..doubt import toggle_doubt, toggle_replaced
from ..files import suggested_path
from ..layer_saving import finished_run
from ..napari_versions import grid_of
from ..tags import DOUBT, REOPENED, REPLACED, maps_of, outputs_of, runs_of
from .choices import LayerChoice, chosen
from .controls import Form, Message, Subscription, ask_to_save, button, delayed
from .legends import ClusterKey, ColourBar
from .recipe_panel import RecipePanel

# Free in napari's default shortcuts, for every kind of layer.
FLIP_KEY = "W"
_TOOLTIPS = {
    "before": f"Show the image as it was recorded. The key {FLIP_KEY} flips before and after.",
    "after": f"Show the restored image. The key {FLIP_KEY} flips before and after.",
    "variance": "Show how uncertain each restored pixel is: its expected squared error.",
    "clusters": "Show regions of like texture (patch clusters), from flat to rich.",
}
_FLIPPING = f"{FLIP_KEY} flips before and after. "
_SETTLE_MILLISECONDS = 30


class ResultsForm(Form):
    """Follows the chosen image's result layers. Hidden while there are none."""

    def __init__(
        self, panel: RecipePanel, image: LayerChoice, channels: Callable[[], Sequence[Image]]
    ) -> None:
        super().__init__()
        self._panel, self._image, self._channels = panel, image, channels
        self._viewer = panel.viewer
        self._changes = Subscription(self.refresh)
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
        self.methods = button(
            "Copy methods",
            "Copy a paragraph for a paper: what was done, with which settings, and what to cite.",
            panel.guarded(self._copy_methods),
        )
        self.doubt = button(
            "Show what is in doubt",
            "Outline the regions that the cautions speak of, or hide the outlines.",
            panel.guarded(self._toggle_doubt),
        )
        self.replaced = button(
            "Show replaced pixels",
            "Draw a ring around each outlier that was replaced, or hide the rings.",
            panel.guarded(self._toggle_replaced),
        )
        self.add("", self.doubt)
        self.add("", self.replaced)
        before, after, *maps = self.views.values()
        self.add("", before, after, self.both)
        self.add("", *maps)
        for row in (self.reading, self.colour_bar, self.scope, self.cluster_key):
            self.add("", row)
        self.add("", self.save, self.methods)
        self._refreshing = delayed(self, _SETTLE_MILLISECONDS, panel.guarded(self._refresh))
        self._pointing = delayed(self, _SETTLE_MILLISECONDS, panel.guarded(self._read))
        image.changed.connect(self.refresh)
        self.hide()

    def listen(self, docked: bool) -> None:
        """Take the key and follow the cursor, or let go of both. A key in use is left alone."""
        viewer = self._viewer
        if docked:
            with suppress(ValueError):
                viewer.bind_key(FLIP_KEY, self._flip)
            viewer.cursor.events.position.connect(self._point)
            self.refresh()
            return
        self.end_side_by_side()
        for key in [key for key, action in viewer.keymap.items() if action == self._flip]:
            del viewer.keymap[key]
        viewer.cursor.events.position.disconnect(self._point)
        self._refreshing.stop()
        self._changes.move_to([])

    def refresh(self) -> None:
        """Catch up with the layers, once a burst of changes is over."""
        self._refreshing.start()

    def look_at(self, view: str) -> None:
        """Show "before", "after", "variance" or "clusters" on the canvas."""
        self.end_side_by_side()
        if (image := self._image.value) is not None:
            show_view(self._viewer, image, channel_layers(self._viewer, image), view)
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
            self._side_by_side = SideBySide(
                self._viewer, image, channel_layers(self._viewer, image)
            )
        self._refresh()

    def _flip(self, _: object) -> None:
        image = self._image.value
        if view := image is not None and current_view(self._viewer, image):
            self.look_at("before" if view == "after" else "after")

    def _refresh(self) -> None:
        viewer, image = self._viewer, self._image.value
        runs = [] if image is None else runs_of(viewer, image)
        both = self._side_by_side
        if both and not (both.is_intact and runs and both.image in channel_layers(viewer, image)):
            self.end_side_by_side()
        self.setVisible(bool(runs))
        if not runs:
            self._changes.move_to([])
            return
        names = ("visible", "data", "contrast_limits", "colormap", "gamma")
        groups = [one.events for one in maps_of(viewer, image, "restored", "preview", *VIEWS[2:])]
        looks = [getattr(group, name) for group in groups for name in names if name in group]
        looks += [viewer.dims.events.point, viewer.layers.selection.events.active]
        self._changes.move_to(
            [*looks, grid_of(viewer).events.enabled, viewer.layers.events.reordered]
        )
        view = "both" if self._side_by_side else current_view(viewer, image)
        self.both.native.setChecked(view == "both")
        self.both.enabled = self.views["before"].enabled = runs[0].restored is not image
        self.save.visible = not (runs[0].restored is image and REOPENED in image.metadata)
        for name, control in self.views.items():
            control.native.setChecked(name == view)
        shown = [run for run in runs if getattr(getattr(run, str(view), None), "visible", False)]
        run = (shown or runs)[0]
        self.doubt.visible = bool(doubted := self._in_doubt())
        verb = "Hide" if doubted and outputs_of(viewer, doubted[0], DOUBT) else "Show"
        self.doubt.text = f"{verb} what is in doubt"
        self.replaced.visible = bool(mended := self._with_replaced())
        verb = "Hide" if mended and outputs_of(viewer, mended[0][0], REPLACED) else "Show"
        self.replaced.text = f"{verb} replaced pixels"
        self.colour_bar.describe(run.variance if view == "variance" else None)
        scope, entries = cluster_legend(viewer, run) if view == "clusters" else ("", [])
        self.scope.say(scope and f"A typical patch of each, and its share of {scope}:")
        self.cluster_key.describe(entries, run.restored, run.clusters)
        self._read()

    def _in_doubt(self) -> tuple[Image, Image] | None:
        """Return the chosen image, or else a fellow channel, with its result that has cautions."""
        image = chosen(self._image)
        for source in (image, *channel_layers(self._viewer, image)):
            for run in runs_of(self._viewer, source)[:1]:
                if verdict_in(run.restored.metadata).boxes:
                    return source, run.restored
        return None

    def _toggle_doubt(self) -> None:
        if layers := self._in_doubt():
            toggle_doubt(self._viewer, *layers)
            if not (panel := self._panel).warning.text():  # it went when another image was chosen
                panel.report(panel.message.text(), verdict_in(layers[1].metadata).cautions)

    def _with_replaced(self) -> list[tuple[Image, Image]]:
        """List the channels whose result replaced outliers, each with that result."""
        return [
            (source, run.restored)
            for source in channel_layers(self._viewer, chosen(self._image))
            for run in runs_of(self._viewer, source)[:1]
            if verdict_in(run.restored.metadata).replaced_at
        ]

    def _toggle_replaced(self) -> None:
        for layers in self._with_replaced():
            toggle_replaced(self._viewer, *layers)

    def _point(self) -> None:
        if not self._pointing.isActive():
            self._pointing.start()

    def _read(self) -> None:
        viewer, image = self._viewer, self._image.value
        if image is None or self.isHidden():
            return
        channels = channel_layers(viewer, image)
        flat = viewer.dims.ndisplay == 2
        values = [(one, flat and value_at(viewer, one, viewer.cursor.position)) for one in channels]
        lines = [f"{one.name}: {text}" if len(values) > 1 else text for one, text in values if text]
        hint = "Before is on the left. " if self._side_by_side else _FLIPPING * self.both.enabled
        self.reading.say("\n".join(lines) or f"{hint}Point at a pixel for its error bar.")
        self.reading.setMinimumHeight(max(2, len(values)) * self.fontMetrics().lineSpacing())

    def _save(self) -> None:
        self._panel.check_idle()
        self._panel.axes_form.typed_voxel()
        image, channels = chosen(self._image), self._channels()
        finished = finished_run(self._viewer, channels)
        whole = len(channels) == len(channel_layers(self._viewer, image))
        suggestion = suggested_path(image, "_restored.ome.tif", whole=whole)
        formats = "OME-TIFF (*.ome.tif);;TIFF (*.tif);;OME-Zarr (*.ome.zarr)"
        if (path := ask_to_save(self, "Save the results", suggestion, formats)) is None:
            return
        # The dialog has asked about the name that it returned, and about no other.
        named = path.suffix.lower() in (".tif", ".tiff", ".zarr")
        target = path if named else path.with_name(f"{path.name.removesuffix('.ome')}.ome.tif")
        save = partial(finished.save, target, overwrite=named and path.exists())
        self._panel.start(
            "Saving...", lambda done: save(progress=done), self._saved, [], compiles=False
        )

    def _saved(self, paths: dict[str, Path]) -> None:
        names = ", ".join(sorted(path.name for path in paths.values()))
        lacking = " and ".join(part for part in VIEWS[2:] if part not in paths)
        notes = [f"The {lacking} had no layer any more, and so no file."] * bool(lacking)
        self._panel.report(f"Saved {names} in {paths['image'].parent}", notes)

    def _copy_methods(self) -> None:
        image = chosen(self._image)
        if REOPENED in image.metadata and runs_of(self._viewer, image)[0].restored is image:
            record = stored_record(image)
        else:
            record = finished_run(self._viewer, self._channels()).record()
        if clipboard := QApplication.clipboard():
            clipboard.setText(methods_paragraph(record))
            self._panel.report("Copied a paragraph for your methods, with its references.")
