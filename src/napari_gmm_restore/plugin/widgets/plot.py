"""A small plot of measured noise variance beside the fitted law."""

import math

import numpy as np
from qtpy.QtCore import QPointF, QRectF, QSize, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QSizePolicy, QWidget

from ...support.arrays import Floats
from ..measuring import NoiseCurve

_HEIGHT = 190
_COLOURS = ("#3d9be9", "#e9863d", "#3dbb77", "#d05fc0", "#b5a82e", "#e0525a")


def ticks(low: float, high: float) -> Floats:
    """Return a few round values between two different limits."""
    rough = (high - low) / 4.5
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * size for size in (1, 2, 5, 10) if power * size >= rough)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step


class VariancePlot(QWidget):
    """Dots for the measurements and a line for the law, in a colour for each channel."""

    def __init__(self) -> None:
        super().__init__()
        self.curves: list[NoiseCurve] = []
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.setToolTip(
            "Dots: the noise variance measured at each intensity. Line: the fitted law.\n"
            "A slope means photon noise; a level line means constant noise."
        )
        self.hide()

    def show_curves(self, curves: list[NoiseCurve]) -> None:
        """Replace the plot's content; it is hidden while it has none."""
        self.curves = [curve for curve in curves if curve.intensities.size]
        self.setVisible(bool(self.curves))
        self.update()

    def sizeHint(self) -> QSize:
        """Ask for enough height to read the slope."""
        return QSize(_HEIGHT, _HEIGHT)

    def paintEvent(self, _: object) -> None:
        """Draw the axes, then each channel."""
        if not self.curves:
            return
        levels = np.concatenate([curve.intensities for curve in self.curves])
        margin = 0.05 * (np.ptp(levels) or abs(levels[0]) or 1.0)
        low, high = levels.min() - margin, levels.max() + margin
        top = 1.1 * max(
            max(curve.variances.max(), curve.model.variance(curve.intensities).max())
            for curve in self.curves
        )
        top = top or 1.0
        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        line = self.fontMetrics().height()
        left = 8 + max(self.fontMetrics().horizontalAdvance(f"{y:g}") for y in ticks(0, top))
        frame = QRectF(left, line + 6, self.width() - left - 8, self.height() - 3 * line - 10)

        def at(x: float, y: float) -> QPointF:
            across = frame.left() + (x - low) / (high - low) * frame.width()
            return QPointF(across, frame.bottom() - y / top * frame.height())

        def write(text: str, x: float, y: float, width: float, align: Qt.AlignmentFlag) -> None:
            painter.drawText(QRectF(x, y, width, line), align, text)

        align = Qt.AlignmentFlag
        painter.setPen(self.palette().color(self.foregroundRole()))
        painter.drawPolyline(QPolygonF([at(low, top), at(low, 0), at(high, 0)]))
        write("Noise variance", 0, 0, self.width(), align.AlignLeft)
        write("Intensity", frame.left(), self.height() - line, frame.width(), align.AlignHCenter)
        for x in ticks(low, high):
            painter.drawLine(at(x, 0), at(x, 0) + QPointF(0, 3))
            write(f"{x:g}", at(x, 0).x() - 40, frame.bottom() + 3, 80, align.AlignHCenter)
        for y in ticks(0, top):
            painter.drawLine(at(low, y), at(low, y) - QPointF(3, 0))
            write(f"{y:g}", 0, at(low, y).y() - line / 2, left - 5, align.AlignRight)
        for channel, curve in enumerate(self.curves):
            colour = QColor(_COLOURS[channel % len(_COLOURS)])
            painter.setPen(QPen(colour, 1.5))
            painter.setBrush(colour)
            span = np.linspace(curve.intensities.min(), curve.intensities.max(), 60)
            painter.drawPolyline(QPolygonF(list(map(at, span, curve.model.variance(span)))))
            for point in map(at, curve.intensities, curve.variances):
                painter.drawEllipse(point, 2.0, 2.0)
            if len(self.curves) > 1:
                place = self.width() - 22 * (len(self.curves) - channel)
                write(str(curve.channel), place, 0, 20, align.AlignHCenter)
        painter.end()
