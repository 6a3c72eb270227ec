"""Sizes and intensities of objects with their standard errors, as a table."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, SpinBox
from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QTableView

from ...formats.mask_files import read_objects
from ...formats.records import content_of, refusal_to_measure
from ...support.arrays import AnyArray
from ...support.tables import Table, plus_minus
from ..layers.describing import is_input, stored_file, suggested_path
from ..layers.masks import add_paint, as_paint, background_of, blank_paint
from ..layers.objects import lay_over, lies_elsewhere, plan_measuring, show_object
from ..layers.state import state_of
from .choices import chosen
from .controls import COLOURS, Form, ask_to_open, ask_to_save, button

if TYPE_CHECKING:
    from .restore import RestoreWidget

_DOCK_HEIGHT = 190
_INDICES = {"image": "Image", "label": "Label", "name": "Name", "t": "Frame", "s": "Colour"}
_ESTIMATES = {
    "Mean ± SE": ("mean", "standard_error"),
    "Net ± SE": ("net_mean", "net_error"),
    "Total ± SE": ("total", "total_error"),
}


class _TableModel(QAbstractTableModel):
    """A table as the panel shows it. Cells are written on demand, as there may be millions."""

    def __init__(self, table: Table) -> None:
        super().__init__()
        self._table = table
        keys = list(table)[: list(table).index("pixels")]
        # Where channels are layers, the name of the layer tells them apart.
        hidden = ("c", "channel") if len(np.unique(table["image"])) > 1 else ("image",)
        self._keys = [key for key in keys if key not in hidden]
        self._estimates = {title: pair for title, pair in _ESTIMATES.items() if pair[0] in table}
        self._titles = [*(_INDICES.get(key, key) for key in self._keys), *self._estimates]
        self._titles += [f"Size, {table['size_unit'][0]}", "Painted", "Saturated"]

    def rowCount(self, parent: Any = None) -> int:
        return len(self._table["label"])

    def columnCount(self, parent: Any = None) -> int:
        return len(self._titles)

    def headerData(self, section: int, orientation: Any, role: int = 0) -> Any:
        across = orientation == Qt.Orientation.Horizontal
        return self._titles[section] if across and role == Qt.ItemDataRole.DisplayRole else None

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        row = {key: column[index.row()] for key, column in self._table.items()}
        if role == Qt.ItemDataRole.ForegroundRole and (
            row["mostly_painted"] or row["saturated_share"]
        ):
            return QColor(COLOURS["warning"])
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        share = row["painted_share"]
        painted = f"{share:.0%}{' !' if row['mostly_painted'] else ''}" if share else ""
        pairs = [
            (float(row[value]), float(row[error])) for value, error in self._estimates.values()
        ]
        estimates = ["" if math.isnan(pair[0]) else plus_minus(*pair) for pair in pairs]
        size = format(row["size"], ".0f" if row["size"] >= 1000 else ".4g")
        saturated = f"{max(row['saturated_share'], 0.01):.0%}" if row["saturated_share"] else ""
        cells = [*(row[key] for key in self._keys), *estimates, size, painted, saturated]
        return str(cells[index.column()])


def _holds_objects(layer: Layer) -> bool:
    is_clusters = state_of(layer).role == "clusters"
    return isinstance(layer, Labels | Shapes) and (is_clusters or is_input(layer))


class ObjectsForm(Form):
    """A choice of objects and a button. The table that comes of it has a dock of its own."""

    def __init__(self, panel: RestoreWidget) -> None:
        super().__init__()
        self._panel, self._image = panel, panel.image
        self.objects = panel.layer_choice(
            _holds_objects, "Labels with a number for each object, shapes, or the clusters."
        )
        self.table: Table | None = None
        self._suggestion = ""
        self._show_row: Callable[[dict[str, Any]], None] = lambda _: None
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
        self.view = QTableView()
        self.view.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.view.setToolTip(
            "Choose a row to see its object. 95 % of true means lie within two SE."
        )
        if header := self.view.verticalHeader():
            header.hide()
            header.setMinimumSectionSize(1)
            header.setDefaultSectionSize(self.fontMetrics().height() + 6)
        self.add("Objects", self.objects)
        self.add("", self.new_objects, self.load)
        self.add("", self.one_frame)
        self.add("Background", self.background, self.region)
        self.add("", self.measure, self.save)
        panel.closed.connect(self._undock)
        self._display(None)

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

    def _measure(self) -> None:
        panel, image, objects = self._panel, chosen(self._image), self.objects.value
        panel.check_idle()
        self._display(None)
        if content_of(record := stored_file(image).record):
            raise ValueError(refusal_to_measure(f"'{image.name}'", record))
        if objects is None:
            raise ValueError("Choose a Labels layer under 'Objects', or press 'New objects'.")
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
        source, request = panel.source(), panel.request()
        job = plan_measuring(
            source,
            panel.chosen_channels(),
            request,
            objects,
            panel.mask.value and source.paint(panel.mask.value, panel.mask_form.values()),
            kinds.get(self.background.value),
            all_channels=not panel.mask_form.one_channel.value,
        )
        self._suggestion = suggested_path(image, "_objects.csv", whole=True)
        self._show_row = partial(show_object, panel.viewer, image, objects, panel.axes())
        panel.start("Measuring...", job, partial(self._done, image.name), [image])

    def _lay_over_and_measure(self, image: Image, objects: Labels) -> None:
        lay_over(image, objects)
        self.measure.native.click()

    def _done(self, name: str, table: Table) -> None:
        self._display(table)
        count = len(np.unique(table["label"]))
        flagged = len(np.unique(table["label"][table["mostly_painted"]]))
        note = f"The {flagged} marked '!' lay mostly under paint: more guessed than measured."
        said = f"Measured {count} object{'s' if count > 1 else ''}."
        self._panel.report(said, [note] if flagged else [])
        if window := getattr(self._panel.viewer, "window", None):
            dock: Any = self.view.parent()
            if dock is None:
                dock = window.add_dock_widget(self.view, name="Measurements", area="bottom")
                dock.parent().resizeDocks([dock], [_DOCK_HEIGHT], Qt.Orientation.Vertical)
            dock.setWindowTitle(f"Measurements of {name}")
            dock.show()
        self._panel.reveal(self.save.native)

    def _undock(self) -> None:
        if self.view.parent() is not None:
            self._panel.viewer.window.remove_dock_widget(self.view)

    def _display(self, table: Table | None) -> None:
        self.table, self._model = table, None if table is None else _TableModel(table)
        self.view.setModel(self._model)
        self.view.resizeColumnsToContents()
        self.save.enabled = table is not None
        if table is not None and (selection := self.view.selectionModel()):
            selection.currentRowChanged.connect(self._follow_row)

    def _follow_row(self, index: QModelIndex) -> None:
        if self.table is not None and index.isValid():
            row = {name: column[index.row()] for name, column in self.table.items()}
            self._panel.guarded(partial(self._show_row, row))()

    def _save(self) -> None:
        path = ask_to_save(self, "Save the table", self._suggestion, "Tables (*.csv)")
        if path is not None and self.table is not None:
            self.table.save(path, overwrite=True)
            self._panel.report(f"Saved the table as {path}")
