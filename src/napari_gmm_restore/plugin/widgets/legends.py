"""The keys to the variance and to the clusters."""

import math
from collections.abc import Sequence

import numpy as np
from napari.layers import Image, Labels
from qtpy.QtCore import QRect, Qt
from qtpy.QtGui import QColor, QImage, QPainter
from qtpy.QtWidgets import QWidget

from ...runs.clusters import ClusterEntry
from ...support.arrays import Floats

_BAR_HEIGHT = 12
_PER_ROW = 6
_PATCH, _SWATCH = 45, 6


def as_picture(colours: Floats) -> QImage:
    """Return rows of RGBA values from 0 to 1 as an image."""
    values = np.ascontiguousarray(np.rint(255 * colours), np.uint8)
    height, width = values.shape[:2]
    return QImage(values.tobytes(), width, height, QImage.Format.Format_RGBX8888).copy()


class _Drawing(QWidget):
    def _painter(self) -> QPainter:
        painter = QPainter(self)
        painter.setPen(self.palette().color(self.foregroundRole()))
        return painter


class ColourBar(_Drawing):
    """The colours of a variance layer, marked with the error bars that they stand for."""

    def __init__(self) -> None:
        super().__init__()
        self.marks: list[str] = []
        self._colours = QImage()
        self.setToolTip("The variance at each colour, and below it its root: the error bar.")
        self.hide()

    def describe(self, layer: Image | None) -> None:
        """Show a layer's colours and limits, or hide."""
        self.setVisible(layer is not None)
        if layer is not None:
            self._colours = as_picture(
                layer.colormap.map(np.linspace(0, 1, 256) ** layer.gamma)[None]
            )
            low, high = layer.contrast_limits
            levels = (low, (low + high) / 2, high)
            self.marks = [f"{level:.3g}\n± {math.sqrt(max(level, 0)):.2g}" for level in levels]
            self.setFixedHeight(_BAR_HEIGHT + 2 * self.fontMetrics().lineSpacing() + 4)
            self.update()

    def paintEvent(self, _: object) -> None:
        """Draw the bar over its marks."""
        painter, side = self._painter(), Qt.AlignmentFlag
        painter.drawImage(QRect(0, 0, self.width(), _BAR_HEIGHT), self._colours)
        below = self.rect().adjusted(0, _BAR_HEIGHT + 2, 0, 0)
        places = (side.AlignLeft, side.AlignHCenter, side.AlignRight)
        for mark, place in zip(self.marks, places, strict=False):
            painter.drawText(below, place, mark)
        painter.end()


class ClusterKey(_Drawing):
    """For each cluster, a typical patch over its colour and its share."""

    def __init__(self) -> None:
        super().__init__()
        self.cells: list[tuple[QImage, QColor, str]] = []
        self.setToolTip(
            "A typical patch of each cluster, its colour, its number and its share of the pixels."
        )
        self.hide()

    def describe(self, entries: Sequence[ClusterEntry], restored: Image, labels: Labels) -> None:
        """Show the entries in the contrast of ``restored``, or hide if there are none."""
        self.cells = []
        for entry in entries:
            low, high = restored.contrast_limits
            grey = np.clip((entry.patch - low) / (high - low), 0, 1) ** restored.gamma
            colour = labels.get_color(entry.label)
            self.cells.append(
                (
                    as_picture(np.repeat(grey[..., None], 4, axis=-1)),
                    QColor.fromRgbF(*map(float, (0, 0, 0, 0) if colour is None else colour)),
                    f"{entry.label}: {entry.share:.0%}",
                )
            )
        self.setFixedHeight(math.ceil(len(self.cells) / _PER_ROW) * self._row_height())
        self.setVisible(bool(self.cells))
        self.update()

    def _row_height(self) -> int:
        return _PATCH + _SWATCH + self.fontMetrics().height() + 4

    def paintEvent(self, _: object) -> None:
        """Draw the clusters in rows."""
        painter, width = self._painter(), self.width() // _PER_ROW
        for number, (patch, colour, share) in enumerate(self.cells):
            row, column = divmod(number, _PER_ROW)
            left, top = column * width + (width - _PATCH) // 2, row * self._row_height()
            painter.drawImage(QRect(left, top, _PATCH, _PATCH), patch)
            painter.fillRect(left, top + _PATCH, _PATCH, _SWATCH, colour)
            line = QRect(column * width, top + _PATCH + _SWATCH, width, self.fontMetrics().height())
            painter.drawText(line, Qt.AlignmentFlag.AlignCenter, share)
        painter.end()
