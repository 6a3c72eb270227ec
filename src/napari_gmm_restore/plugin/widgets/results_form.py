"""What follows a run: comparing, reading values and legends, and saving."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from napari.layers import Image

from ...formats.records import verdict_in
from ..channels import channel_layers
from ..comparing import VIEWS, cluster_legend, current_view, show_view, value_at
from ..doubt import toggle_doubt
from ..files import files_behind
from ..layer_saving import plan_saving
from ..tags import DOUBT, outputs_of, runs_of
from .choices import LayerChoice, chosen
from .controls import Form, Message, Subscription, ask_to_save, button, delayed
from .legends import ClusterKey, ColourBar
from .panel import Panel

# Free in napari's default shortcuts, for every kind of layer.
FLIP_KEY = "W"
_TOOLTIPS = {
    "before": f"Show the image as it was recorded. The key {FLIP_KEY} flips before and after.",
    "after": f"Show the restored image. The key {FLIP_KEY} flips before and after.",
    "variance": "Show how uncertain each restored pixel is: its expected squared error.",
    "clusters": "Show regions of like brightness and texture (patch clusters).",
}
_HINT = f"{FLIP_KEY} flips before and after. Point at a pixel for its error bar."
_SETTLE_MILLISECONDS = 30


class ResultsForm(Form):
    """Follows the chosen image's result layers. Hidden while there are none."""

    def __init__(
        self, panel: Panel, image: LayerChoice, channels: Callable[[], Sequence[Image]]
    ) -> None:
        super().__init__()
        self._panel, self._image, self._channels = panel, image, channels
        self._viewer = panel.viewer
        self._changes = Subscription(self.refresh)
        self.views = {
            view: button(view.capitalize(), _TOOLTIPS[view], partial(self.look_at, view))
            for view in VIEWS
        }
        for control in self.views.values():
            control.native.setCheckable(True)
        self.reading, self.scope = Message(), Message()
        self.colour_bar, self.cluster_key = ColourBar(), ClusterKey()
        self.save = button(
            "Save results...",
            "Write the restored image, its variance and its clusters,\n"
            "with their axes, pixel size and settings.",
            panel.guarded(self._save),
        )
        self.doubt = button(
            "Show what is in doubt",
            "Outline the regions that the cautions speak of, or hide the outlines.",
            panel.guarded(self._toggle_doubt),
        )
        self.add("", self.doubt)
        self.add("", *self.views.values())
        for row in (self.reading, self.colour_bar, self.scope, self.cluster_key, self.save):
            self.add("", row)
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
        if (image := self._image.value) is not None:
            show_view(self._viewer, image, channel_layers(self._viewer, image), view)
        self._refresh()

    def _flip(self, _: object) -> None:
        image = self._image.value
        if view := image is not None and current_view(self._viewer, image):
            self.look_at("before" if view == "after" else "after")

    def _refresh(self) -> None:
        viewer, image = self._viewer, self._image.value
        runs = [] if image is None else runs_of(viewer, image)
        self.setVisible(bool(runs))
        if not runs:
            self._changes.move_to([])
            return
        names = ("visible", "data", "contrast_limits", "colormap", "gamma")
        groups = [layer.events for layer in outputs_of(viewer, image)]
        looks = [getattr(group, name) for group in groups for name in names if name in group]
        self._changes.move_to(
            [*looks, viewer.dims.events.point, viewer.layers.selection.events.active]
        )
        view = current_view(viewer, image)
        for name, control in self.views.items():
            control.native.setChecked(name == view)
        shown = [run for run in runs if getattr(getattr(run, str(view), None), "visible", False)]
        run = (shown or runs)[0]
        self.doubt.visible = bool(doubted := self._in_doubt())
        verb = "Hide" if doubted and outputs_of(viewer, doubted[0], DOUBT) else "Show"
        self.doubt.text = f"{verb} what is in doubt"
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
        self.reading.say("\n".join(lines) or _HINT)
        self.reading.setMinimumHeight(max(2, len(values)) * self.fontMetrics().lineSpacing())

    def _save(self) -> None:
        self._panel.check_idle()
        image = chosen(self._image)
        folder = next((path.parent for path in files_behind(image)), Path())
        name = re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", image.name)
        suggestion = str(folder / f"{name}_restored.ome.tif")
        formats = "OME-TIFF (*.ome.tif);;TIFF (*.tif);;OME-Zarr (*.ome.zarr)"
        if (path := ask_to_save(self, "Save the results", suggestion, formats)) is None:
            return
        # The dialog has asked about the name that it returned, and about no other.
        named = path.suffix.lower() in (".tif", ".tiff", ".zarr")
        target = path if named else path.with_name(f"{path.name.removesuffix('.ome')}.ome.tif")
        job = plan_saving(self._viewer, self._channels(), target, overwrite=named and path.exists())
        self._panel.start("Saving...", job, self._saved, [], compiles=False)

    def _saved(self, paths: dict[str, Path]) -> None:
        names = ", ".join(paths[part].name for part in ("image", "variance", "clusters"))
        self._panel.report(f"Saved {names} in {paths['image'].parent}")
