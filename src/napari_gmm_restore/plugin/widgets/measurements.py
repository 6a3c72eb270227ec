"""The dock that shows a table of objects, and the traces of those that are chosen in it."""

from __future__ import annotations

import html
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph
import scipy
from magicgui.widgets import ComboBox
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHBoxLayout, QSplitter, QTableView, QWidget

from ...runs.traces import ESTIMATES, Trace, has_traces, time_title, traces_of
from ...support.tables import Table, plus_minus
from .controls import COLOURS, PLOT_COLOURS

_INDICES = {"image": "Image", "label": "Label", "name": "Name", "t": "Frame", "s": "Colour"}
_FIRST_PLOTTED = 2
_BAND = 1.96  # standard errors


class _TableModel(QAbstractTableModel):
    """A table as the panel shows it. Cells are written on demand, as there may be millions."""

    def __init__(self, table: Table) -> None:
        super().__init__()
        self._table = table
        keys = list(table)[: list(table).index("pixels")]
        # Where channels are layers, the name of the layer tells them apart.
        hidden = ("c", "channel") if len(np.unique(table["image"])) > 1 else ("image",)
        self._keys = [key for key in keys if key not in hidden]
        self._estimates = {title: pair for title, pair in ESTIMATES.items() if pair[0] in table}
        self._titles = [_INDICES.get(key, key) for key in self._keys]
        self._titles += [f"{title} ± SE" for title in self._estimates]
        self._titles += [f"Size, {table['size_unit'][0]}", "Painted", "Saturated"]
        self._titles += ["Found again"] if "found_share" in table else []

    def rowCount(self, parent: Any = None) -> int:
        return self._table.rows

    def columnCount(self, parent: Any = None) -> int:
        return len(self._titles)

    def headerData(self, section: int, orientation: Any, role: int = 0) -> Any:
        across = orientation == Qt.Orientation.Horizontal
        return self._titles[section] if across and role == Qt.ItemDataRole.DisplayRole else None

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        row = {key: column[index.row()] for key, column in self._table.items()}
        found = row.get("found_share", 1)
        is_doubtful = row["mostly_painted"] or row["saturated_share"] or found < 0.5
        if role == Qt.ItemDataRole.ForegroundRole and is_doubtful:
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
        size = plus_minus(row["size"], row["size_error"]) if "size_error" in row else size
        saturated = f"{max(row['saturated_share'], 0.01):.0%}" if row["saturated_share"] else ""
        cells = [*(row[key] for key in self._keys), *estimates, size, painted, saturated]
        return str([*cells, f"{found:.0%}"][index.column()])


class Measurements(QSplitter):
    """``follow`` is told of the row that the user turns to."""

    def __init__(self, follow: Callable[[dict[str, Any]], None]) -> None:
        super().__init__()
        self._follow = follow
        self.table: Table | None = None
        self.view = QTableView()
        self.view.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.view.setToolTip(
            "Choose rows to see their objects and traces. 95 % of true values lie within two SE."
        )
        if header := self.view.verticalHeader():
            header.hide()
            header.setMinimumSectionSize(1)
            header.setDefaultSectionSize(self.fontMetrics().height() + 6)
        self.quantity = ComboBox(choices=lambda _: self._quantities(), tooltip="What is plotted.")
        self.quantity.changed.connect(self._draw)
        self.plot = pyqtgraph.PlotWidget(background=None, enableMenu=False)
        self.plot.setStyleSheet("background: transparent")
        self.plot.plotItem.layout.setContentsMargins(1, 1, 1, 5)  # or the label loses its tails
        self.plot.setToolTip("The objects that are chosen in the table, with their 95 % bands.")
        self.plot.addLegend(offset=(-5, 1), verSpacing=-6)
        self._traces = QWidget()
        line = QHBoxLayout(self._traces)
        line.setContentsMargins(0, 0, 0, 0)
        line.addWidget(self.quantity.native, alignment=Qt.AlignmentFlag.AlignTop)
        line.addWidget(self.plot, stretch=1)
        self.addWidget(self.view)
        self.addWidget(self._traces)

    def display(self, table: Table | None) -> None:
        self.table, self._model = table, None if table is None else _TableModel(table)
        self.view.setModel(self._model)
        self.view.resizeColumnsToContents()
        if table is not None and (selection := self.view.selectionModel()):
            selection.currentRowChanged.connect(self._turn_to)
            selection.selectionChanged.connect(self._draw)
        with self.quantity.changed.blocked():
            self.quantity.reset_choices()
            for title in self._quantities()[:1]:
                self.quantity.value = title
        self._traces.setVisible(bool(self._quantities()))
        self.setSizes([self.width()] * 2)
        self._draw()

    def _quantities(self) -> list[str]:
        """List what can be plotted, the most derived first."""
        if self.table is None or not has_traces(self.table):
            return []
        titles = [title for title, (column, _) in ESTIMATES.items() if column in self.table]
        return sorted(titles, key=["Change", "Ratio", "Net", "Mean", "Total"].index)

    def _turn_to(self, index: QModelIndex) -> None:
        if self.table is not None and index.isValid():
            self._follow({name: column[index.row()] for name, column in self.table.items()})

    def _draw(self, *_: object) -> None:
        self.plot.clear()
        if self.table is None or self.quantity.value is None:
            return
        # Ranges, since a list of all chosen cells could take minutes.
        selection: Any = self.view.selectionModel()
        rows = [
            row for part in selection.selection() for row in range(part.top(), part.bottom() + 1)
        ]
        rows = rows or np.argsort(self.table["at_border"], kind="stable")[:_FIRST_PLOTTED].tolist()
        traces = traces_of(self.table, rows, self.quantity.value, most=len(PLOT_COLOURS))
        for trace, colour in zip(traces, PLOT_COLOURS, strict=False):
            self._add(trace, colour)
        self.plot.setLabels(bottom=time_title(self.table))
        for side in ("bottom", "left"):
            self.plot.getAxis(side).enableAutoSIPrefix(False)
        self.plot.enableAutoRange()

    def _add(self, trace: Trace, colour: str) -> None:
        # An endless error leaves a gap, as its value says nothing.
        values = np.where(np.isfinite(trace.errors), trace.values, np.nan)
        for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(np.isfinite(values))[0]):
            edges = (values[run] + sign * _BAND * trace.errors[run] for sign in (-1, 1))
            curves = [pyqtgraph.PlotCurveItem(trace.times[run], edge) for edge in edges]
            self.plot.addItem(pyqtgraph.FillBetweenItem(*curves, brush=f"{colour}50"))
        name = html.escape(trace.name)  # a legend reads rich text
        self.plot.plot(trace.times, values, pen=colour, name=name, connect="finite")
