"""The Preview switch: keeps a layer in step with the view, the paint and the settings."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox
from napari.layers import Image, Layer
from qtpy.QtCore import Qt
from superqt.utils import qdebounced

from ...kernels.compiled import is_compiled
from ...runs.previewing import Preview, preview
from ..layers.grids import placement, view_region
from ..layers.showing import bring_forward, show_picture
from ..layers.source import Source
from ..napari_versions import view_events
from .choices import chosen
from .controls import Message
from .jobs import BackgroundTask, Runner, explain, once_compiled
from .panel import COMPILING

if TYPE_CHECKING:
    from .restore import RestoreWidget

_SETTLE_MILLISECONDS = 40  # long enough to gather the events of one gesture


class PreviewSwitch(CheckBox):
    """While on, any change drops the preview under way and starts another."""

    def __init__(self, panel: RestoreWidget) -> None:
        super().__init__(
            text="Preview",
            tooltip="Restore just the visible part of this plane,\n"
            "and follow the view, the paint and the settings.",
        )
        self.status, self.notes = Message(), Message()
        self.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self._panel, self._viewer = panel, panel.viewer
        self._image: Image | None = None
        self._layer: Layer | None = None
        self._shown: Preview | None = None
        self._covered: list[Layer] = []
        self._summary, self._showing = "", False
        self.is_busy = False  # whether a newer preview is on its way
        self._runner = Runner(panel.native)
        self._start_soon = qdebounced(self._start, _SETTLE_MILLISECONDS, parent=panel.native)
        self.changed.connect(self._switch)
        for source in (panel.draft, panel.image, panel.mask, panel.mask_form.labels):
            source.changed.connect(self.refresh)
        panel.subscriptions += [(each, self.refresh) for each in view_events(self._viewer)]
        panel.subscriptions += [(self._viewer.layers.events, self._on_layer_event)]
        panel.closed.connect(self._switch_off)

    def refresh(self) -> None:
        """Drop the preview under way, and start another once the changes pause."""
        if self.value and not self._showing:
            self._runner.cancel()
            self.is_busy = True
            self._start_soon()

    def _switch_off(self) -> None:
        self.value = False

    def _on_layer_event(self, event: Any) -> None:
        is_input = any(one in (self._image, self._panel.mask.value) for one in event.sources)
        if event.type == "removed" and event.value in (self._layer, self._image):
            self._switch_off()
        elif is_input and event.type in ("data", "paint", "set_data"):  # an undo is only the last
            self.refresh()

    def _switch(self, on: bool) -> None:
        if on:
            self.refresh()
            return
        self._start_soon.cancel()
        self._runner.cancel()
        self._remove_layer()
        self._image, self.is_busy = None, False
        self.status.say("")

    def _start(self) -> None:
        panel = self._panel
        try:
            if panel.draft.is_pending:
                raise ValueError("The preview starts once the beads are found.")
            image, mask, source = chosen(panel.image), panel.mask.value, panel.source()
            recipe = (request := panel.request()).recipe_for(source.image)
            spans, is_cut = view_region(self._viewer, image, panel.axes())
            missing = source.mask(mask, request, panel.mask_form.values())
        except (ValueError, TypeError) as error:
            self._fail(error)
            return
        if image is not self._image:
            self._remove_layer()
        self._image, region = image, source.region([image], spans)
        self.status.say("Previewing..." if is_compiled() else COMPILING)
        work = partial(preview, recipe, source.image, missing, region, self._shown)
        self._runner.start(once_compiled(work), partial(self._finish, source, is_cut))

    def _finish(self, source: Source, is_cut: bool, job: BackgroundTask) -> None:
        if error := job.outcome.exception():
            self._fail(error)
            return
        self._showing, image, shown = True, self._image, job.outcome.result()
        try:
            if shown is not None:
                where = placement(image, source.of_a_layer(shown.region))
                values = shown.values
                if source.channel_axis is not None:
                    values = values.squeeze(source.channel_axis)
                is_sharpened = shown.used.psf is not None
                self._layer = show_picture(
                    self._viewer, image, "preview", values, where, is_sharpened
                )
                self._shown, scope = shown, "the central part of the view" if is_cut else "the view"
                self._summary = f"Preview of {scope}, in {shown.seconds:.2f} s."
                self.notes.say("\n".join(job.warnings), "warning")
            if self._layer and self._layer.visible:  # else the user has flipped to "before"
                self._covered += bring_forward(self._viewer, image, self._layer)
        finally:
            self._showing = self.is_busy = False
        self.status.say(self._summary)

    def _fail(self, error: BaseException) -> None:
        self._remove_layer()
        self.is_busy = False
        self.status.say(explain(error), "error")

    def _remove_layer(self) -> None:
        layer, self._layer, self._shown = self._layer, None, None
        covered, self._covered = self._covered, []
        self.notes.say("")
        self._showing = True
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)
        if layer is not None and layer.visible:
            for other in covered:
                other.visible = True
        self._showing = False
