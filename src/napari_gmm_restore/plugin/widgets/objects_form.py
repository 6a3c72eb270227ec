"""Mean intensities of objects with their standard errors, as a table."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Labels
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QTableView

from ...support.progress import Progress
from ...support.tables import Table
from ..comparing import plus_minus
from ..grids import blank_labels, grid_shape, placement
from .choices import LayerChoice, chosen
from .controls import COLOURS, Form, ask_to_save, button
from .panel import Panel

_HEIGHT = 170
_INDICES = {"image": "Image", "label": "Label", "name": "Name", "t": "t", "c": "c", "s": "Colour"}
_VALUES = ("pixels", "mean", "standard_error", "painted_share", "mostly_painted", "saturated_share")


class _Rows(QAbstractTableModel):
    """A table as the panel shows it. Cells are written on demand, as there may be millions."""

    def __init__(self, table: Table) -> None:
        super().__init__()
        self._table = table
        keys = [key for key in table if key not in _VALUES]
        self._keys = [key for key in keys if key != "image" or len(np.unique(table[key])) > 1]
        self._titles = [_INDICES.get(key, key) for key in self._keys]
        self._titles += ["Mean ± SE", "Painted", "Pixels", "Saturated"]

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
        painted = f"{share:.0%}{' !' * bool(row['mostly_painted'])}" if share else ""
        mean = plus_minus(float(row["mean"]), float(row["standard_error"]))
        saturated = f"{max(row['saturated_share'], 0.01):.0%}" if row["saturated_share"] else ""
        cells = [*(row[key] for key in self._keys), mean, painted, row["pixels"], saturated]
        return str(cells[index.column()])


class ObjectsForm(Form):
    """A choice of objects, a button, and the table that comes of it."""

    def __init__(
        self,
        panel: Panel,
        image: LayerChoice,
        objects: LayerChoice,
        plan: Callable[[Labels], Callable[[Progress], Table]],
    ) -> None:
        super().__init__()
        self._panel, self._image, self._plan, self.objects = panel, image, plan, objects
        self.table: Table | None = None
        self.new_objects = button(
            "New objects",
            "Add an empty Labels layer to paint objects on. The key M picks the next label.",
            panel.guarded(self._add),
        )
        self.measure = button(
            "Measure",
            "List the mean intensity of each object, with its standard error (SE).",
            panel.when_ready(self._measure),
        )
        self.save = button("Save CSV...", "Save the table.", panel.guarded(self._save))
        self.view = QTableView()
        self.view.setFixedHeight(_HEIGHT)
        self.view.setToolTip("95 % of true means lie within two standard errors (SE).")
        if header := self.view.verticalHeader():
            header.hide()
            header.setDefaultSectionSize(self.fontMetrics().height() + 6)
        self.add("Objects", objects, self.new_objects)
        self.add("", self.measure, self.save)
        self.add("", self.view)
        self._display(None)

    def _add(self) -> None:
        image = chosen(self._image)
        name = f"{image.name} objects"
        layer = Labels(blank_labels(grid_shape(image)), name=name, opacity=0.5, **placement(image))
        self._panel.viewer.layers.append(layer)
        layer.mode = "paint"
        self.objects.value = layer

    def _measure(self) -> None:
        self._panel.check_idle()
        if self.objects.value is None:
            raise ValueError("Choose a Labels layer under 'Objects', or press 'New objects'.")
        job = self._plan(self.objects.value)
        self._display(None)
        self._panel.start("Measuring...", job, self._done, [self._image.value])

    def _done(self, table: Table) -> None:
        self._display(table)
        count = len(np.unique(table["label"]))
        flagged = len(np.unique(table["label"][table["mostly_painted"]]))
        note = f"The {flagged} marked '!' lay mostly under paint: more guessed than measured."
        self._panel.report(f"Measured {count} object{'s' * (count > 1)}.", [note] * bool(flagged))
        self._panel.reveal(self.view)

    def _display(self, table: Table | None) -> None:
        self.table, self._rows = table, None if table is None else _Rows(table)
        self.view.setModel(self._rows)
        self.view.resizeColumnsToContents()
        self.view.setVisible(table is not None)
        self.save.enabled = table is not None

    def _save(self) -> None:
        path = ask_to_save(self, "Save the table", "objects.csv", "Tables (*.csv)")
        if path is not None and self.table is not None:
            self.table.save(path, overwrite=True)
            self._panel.report(f"Saved the table as {path}")
