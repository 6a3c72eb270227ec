"""The controls that find objects, and measure them with standard errors."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, SpinBox
from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtCore import Qt

from ...api.objects.finding import KINDS, FoundObjects
from ...formats.mask_files import read_objects
from ...formats.records import content_of, refusal_to_measure
from ...runs.measuring import (
    OUTLINES_LEFT_OUT,
    describe_count,
    describe_motion,
    frames_in,
)
from ...runs.object_tables import counts_path, counts_table, saving_tables
from ...runs.traces import has_traces
from ...support.arrays import AnyArray
from ...support.tables import Table
from ..layers.describing import is_input, stored_file, suggested_path
from ..layers.grids import current_plane
from ..layers.masks import add_paint, as_paint, background_of, blank_paint
from ..layers.objects import lay_over, lies_elsewhere, plan_finding, plan_measuring, show_object
from ..layers.state import state_of
from .choices import chosen
from .controls import Form, NumberList, ask_to_open, ask_to_save, button, text_field
from .measurements import Measurements

if TYPE_CHECKING:
    from .restore import RestoreWidget

_DOCK_HEIGHT, _WITH_TRACES = 190, 240


def _holds_objects(layer: Layer) -> bool:
    is_clusters = state_of(layer).role == "clusters"
    return isinstance(layer, Labels | Shapes) and (is_clusters or is_input(layer))


class ObjectsForm(Form):
    """Objects are found or chosen. The table that comes of them has a dock of its own."""

    def __init__(self, panel: RestoreWidget) -> None:
        super().__init__()
        self._panel, self._image = panel, panel.image
        self.objects = panel.layer_choice(
            _holds_objects, "Labels with a number for each object, shapes, or the clusters."
        )
        self._counts: Table | None = None
        self._suggestion = ""
        self._show_row: Callable[[dict[str, Any]], None] = lambda _: None
        self.kind = ComboBox(
            choices=[(kind.capitalize(), kind) for kind in KINDS],
            tooltip="Cells are bright areas such as nuclei. Spots are round peaks.",
        )
        self.search = button(
            "Find",
            "Outline, count and measure them in the chosen channel, with errors that include\n"
            "the outlines'. That takes ten runs or more.",
            panel.when_ready(self._find),
        )
        self.diameter = NumberList("Diameter", "That of a typical object, in pixels.")
        self.threshold = NumberList(
            "Threshold", "The intensity at a cell's outline, or the least height of a spot."
        )
        self.combine_frames = CheckBox(
            text="Find in the mean of the frames",
            tooltip="Give each object a trace. A baseline implies it.\n"
            "Otherwise each frame is counted by itself.",
        )
        self.baseline = text_field("none, or 0-9", "The frames that give F0, for (F - F0) / F0.")
        self.interval = NumberList("Interval", "The seconds between frames, if not the file's.")
        self.follow_motion = CheckBox(
            value=True,
            text="Outlines follow the motion",
            tooltip="Move outlines that serve all frames with the specimen as a whole.",
        )
        self.ratio = text_field("none, or 0 / 1", "Two channels to divide, by number or name.")
        for field in (self.diameter, self.threshold, self.interval):
            field.native.setPlaceholderText("automatic")
        self.one_frame = CheckBox(
            text="New objects apply to one frame",
            tooltip="For objects that move: outline them in each frame by itself.\n"
            "Otherwise a stroke applies to every frame.",
        )
        self.new_objects = button(
            "New objects",
            "Add an empty Labels layer to paint objects on. The key M picks the next label.",
            panel.guarded(self._add),
        )
        self.load = button(
            "Load objects...",
            "Add objects from an image of labels, or from ImageJ selections (.roi, RoiSet.zip).",
            panel.guarded(self._load),
        )
        self.background = ComboBox(
            choices=[
                ("None", "none"),
                ("A ring around each", "ring"),
                ("The label", "label"),
                ("The background layer", "layer"),
            ],
            tooltip="Also give each mean less a background (Net): that of a ring around it,\n"
            "of a region with a label of its own, or of the image's background layer.",
        )
        self.region = SpinBox(value=1, min=1, max=2**31 - 1, tooltip="The background's label.")
        self.region.native.setFixedWidth(90)
        self.region.visible = False
        self.background.changed.connect(
            lambda kind: setattr(self.region, "visible", kind == "label")
        )
        self.measure = button(
            "Measure",
            "List the size and intensity of each object, with standard errors (SE).",
            panel.when_ready(self._measure),
        )
        self.save = button("Save CSV...", "Save the table.", panel.guarded(self._save))
        self.measurements = Measurements(lambda row: panel.guarded(partial(self._show_row, row))())
        self._lay_out()
        panel.closed.connect(self._undock)
        for signal in (panel.image.changed, panel.draft.changed, panel.layers_changed):
            signal.connect(self._offer_what_applies)
        self._offer_what_applies()
        self._display(None)

    @property
    def table(self) -> Table | None:
        return self.measurements.table

    def _lay_out(self) -> None:
        self._of_movies, self._of_channels = Form(), Form()
        self._of_movies.add("Baseline", self.baseline)
        self._of_movies.add("Interval s", self.interval)
        for box in (self.follow_motion, self.combine_frames, self.one_frame):
            self._of_movies.add("", box)
        self._of_channels.add("Ratio", self.ratio)
        self.add("Look for", self.kind, self.search)
        self.add("Diameter", self.diameter)
        self.add("Threshold", self.threshold)
        self.add("Objects", self.objects)
        self.add("", self.new_objects, self.load)
        self.add("Background", self.background, self.region)
        self.add("", self._of_channels)
        self.add("", self._of_movies)
        self.add("", self.measure, self.save)

    def _offer_what_applies(self) -> None:
        axes = ""
        with suppress(ValueError):  # there is no image, or its axes are still being typed
            axes = self._panel.axes()
        self._of_movies.setVisible("T" in axes)
        self._of_channels.setVisible(bool({*"CS"} & {*axes} or self._image.channels()[1:]))

    def _add(self) -> None:
        panel, image = self._panel, chosen(self._image)
        narrowed = {"T": self.one_frame.value, "C": panel.mask_form.one_channel.value}
        data = blank_paint(image, panel.axes(), "".join(a for a in narrowed if not narrowed[a]))
        self.objects.value = add_paint(panel.viewer, image, data, "objects")

    def _load(self) -> None:
        panel, image = self._panel, chosen(self._image)
        panel.check_idle()
        patterns = "Objects (*.roi *.zip *.tif *.tiff *.png);;All files (*)"
        if (path := ask_to_open(self, "Load objects", patterns)) is None:
            return
        file = panel.layer_file()

        def read(_: object) -> tuple[AnyArray, dict[int, str] | None]:
            labels, names = read_objects(path, file)
            return as_paint(labels, file, image.ndim), names

        def add(outcome: tuple[AnyArray, dict[int, str] | None]) -> None:
            layer = self.objects.value = add_paint(panel.viewer, image, outcome[0], "objects")
            if names := outcome[1]:
                layer.features = {"index": list(names), "name": list(names.values())}
            panel.report(f"Loaded the objects {path}")

        panel.start("Reading the objects...", read, add, [image], compiles=False)

    def _begin(self) -> Image:
        """Refuse a restored image, and clear the last table."""
        image = chosen(self._image)
        self._panel.check_idle()
        self._display(None)
        if content_of(record := stored_file(image).record):
            raise ValueError(refusal_to_measure(f"'{image.name}'", record))
        self._suggestion = suggested_path(image, "_objects.csv", whole=True)
        return image

    def _planned(self, plan: Callable[..., Any], **options: Any) -> Any:
        """Give a plan the image, its settings and its paint, and what the shown controls ask."""
        panel, source = self._panel, self._panel.source()
        paint = panel.mask.value and source.paint(panel.mask.value, panel.mask_form.values())
        ratio = "" if self._of_channels.isHidden() else self.ratio.value.strip()
        options["ratio"] = [part.strip() for part in ratio.split("/")] if ratio else None
        if ratio and len(options["ratio"]) != 2:
            raise ValueError(f"Ratio must be two channels, as in 0 / 1, not {ratio!r}.")
        if not self._of_movies.isHidden():
            frames = self.baseline.value.strip()
            options["baseline"] = frames_in(frames) if frames else None
            options |= {
                "interval": self.interval.number(),
                "follow_motion": self.follow_motion.value,
            }
        return plan(source, panel.chosen_channels(), panel.request(), paint, **options)

    def _find(self) -> None:
        panel, image, kind = self._panel, self._begin(), self.kind.value
        if self.background.value not in ("none", "ring"):
            raise ValueError("Find takes a ring as the Background, or none.")
        panel.show_in_typed_size(panel.mask.value)
        layers, axes = panel.chosen_channels(), panel.axes()
        channel = layers.index(image) if layers[1:] else None
        if "C" in axes[: image.ndim]:
            channel = current_plane(panel.viewer, image, axes)[axes.index("C")]
        job = self._planned(
            plan_finding,
            kind=kind,
            channel=channel,
            diameter=self.diameter.number(),
            threshold=self.threshold.number(),
            combine_frames=self.combine_frames.value,
            background="ring" if self.background.value == "ring" else None,
        )

        def done(found: FoundObjects) -> None:
            self.diameter.native.setPlaceholderText(f"automatic: {found.diameter:.3g}")
            said = f"Found {describe_count(found, kind)}."
            if not found.table.rows:
                self.diameter.native.setPlaceholderText("automatic")
                return panel.report(said)
            layer = self.objects.value = add_paint(panel.viewer, image, found.labels, "objects")
            layer.mode, layer.contour, layer.opacity = "pan_zoom", 1, 1.0
            self._show_row = partial(show_object, panel.viewer, image, layer, axes)
            return self._done(image.name, said, found.table, counts_table(found))

        panel.start(f"Looking for {kind}...", job, done, [image])

    def _measure(self) -> None:
        panel, image, objects = self._panel, self._begin(), self.objects.value
        if objects is None:
            raise ValueError(
                "Choose a Labels layer under 'Objects', or press 'Find' or 'New objects'."
            )
        if lies_elsewhere(image, objects):
            shown = (
                f"'{objects.name}' has the shape of '{image.name}', but is not on its pixel grid."
            )
            panel.report("", [shown])
            action = partial(self._lay_over_and_measure, image, objects)
            panel.offer("Take the image's scale and position", action)
            return
        if objects is panel.mask.value and panel.mask_form.values() is None:
            raise ValueError(f"'{objects.name}' is the mask. Choose a layer of objects.")
        kinds = {"ring": "ring", "label": self.region.value}
        kinds["layer"] = background_of(panel.viewer, image)
        if self.background.value == "layer" and kinds["layer"] is None:
            raise ValueError(
                "There is no background layer. Paint one under 'Noise', or use a cluster."
            )
        panel.show_in_typed_size(panel.mask.value, objects)
        job = self._planned(
            plan_measuring,
            objects=objects,
            background=kinds.get(self.background.value),
            all_channels=not panel.mask_form.one_channel.value,
        )
        self._show_row = partial(show_object, panel.viewer, image, objects, panel.axes())

        def done(table: Table) -> None:
            count = len(np.unique(table["label"]))
            said = f"Measured {count} object{'s' if count > 1 else ''}. {OUTLINES_LEFT_OUT}"
            self._done(image.name, said, table)

        panel.start("Measuring...", job, done, [image])

    def _lay_over_and_measure(self, image: Image, objects: Labels) -> None:
        lay_over(image, objects)
        self.measure.native.click()

    def _done(self, name: str, said: str, table: Table, counts: Table | None = None) -> None:
        self._display(table, counts)
        flagged = len(np.unique(table["label"][table["mostly_painted"]]))
        note = f"The {flagged} marked '!' lay mostly under paint: more guessed than measured."
        self._panel.report(f"{said} {describe_motion(table)}".strip(), [note] if flagged else [])
        if window := getattr(self._panel.viewer, "window", None):
            dock: Any = self.measurements.parent()
            if dock is None:
                dock = window.add_dock_widget(self.measurements, name="Measurements", area="bottom")
                height = _WITH_TRACES if has_traces(table) else _DOCK_HEIGHT
                dock.parent().resizeDocks([dock], [height], Qt.Orientation.Vertical)
            dock.setWindowTitle(f"Measurements of {name}")
            dock.show()
        self._panel.reveal(self.save.native if counts is None else self._panel.message)

    def _undock(self) -> None:
        if self.measurements.parent() is not None:
            self._panel.viewer.window.remove_dock_widget(self.measurements)

    def _display(self, table: Table | None, counts: Table | None = None) -> None:
        self._counts, self.save.enabled = counts, table is not None
        self.measurements.display(table)

    def _save(self) -> None:
        path = ask_to_save(self, "Save the table", self._suggestion, "Tables (*.csv)")
        if path is None or self.table is None:
            return
        tables = [self.table] if self._counts is None else [self.table, self._counts]
        # The dialog has asked about replacing the table.
        with saving_tables(path, len(tables) > 1, overwrite=True) as save:
            save(tables)
        more = f", and the counts as {counts_path(path).name}" if tables[1:] else ""
        self._panel.report(f"Saved the table as {path}{more}")
