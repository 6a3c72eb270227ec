"""Small controls, and the form that lays them out for a narrow dock."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, LineEdit, PushButton, Widget
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QSizePolicy,
    QWidget,
)
from superqt import QCollapsible

_LABEL_WIDTH = 84
_HEADING = (
    "background: transparent; border: none; font-weight: bold; text-align: left; padding: 2px"
)
# Legible on both of napari's themes.
COLOURS = {"warning": "#c96f00", "error": "#f0564a"}
PLOT_COLOURS = ("#3d9be9", "#e9863d", "#3dbb77", "#d05fc0", "#b5a82e", "#e0525a")
LINK_COLOUR = "#3d8fd9"


class Message(QLabel):
    """Wrapped plain text, so that names and paths appear as typed. Hidden while empty."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)
        self.hide()

    def say(self, text: str, tone: str | None = None) -> None:
        """Show ``text``, as a "warning" or an "error" if a tone is given."""
        self.setStyleSheet(f"color: {COLOURS[tone]}" if tone else "")
        self.setText(text)
        self.setVisible(bool(text))


class NumberList(LineEdit):
    """Typed numbers, over suggested ones that stand in grey while nothing is typed."""

    def __init__(self, title: str, tooltip: str) -> None:
        super().__init__(tooltip=tooltip)
        self._title = title

    def suggest(self, values: Sequence[float]) -> None:
        self.native.setPlaceholderText(", ".join(f"{value:.5g}" for value in values))

    def number(self) -> float | None:
        """Return the one number, or None if nothing is typed."""
        if len(numbers := self.numbers()) > 1:
            raise ValueError(f"{self._title} must be one number, not {self.value!r}.")
        return numbers[0] if numbers else None

    def numbers(self) -> tuple[float, ...]:
        try:
            # A comma separates only before a space, so that "1,4" is refused rather than misread.
            return tuple(map(float, self.value.replace(", ", " ").split()))
        except ValueError:
            message = f"{self._title} must be numbers such as '1.4' or '520, 610', not "
            raise ValueError(f"{message}{self.value!r}.") from None


def text_field(placeholder: str, tooltip: str) -> LineEdit:
    field = LineEdit(tooltip=tooltip)
    field.native.setPlaceholderText(placeholder)
    return field


def button(text: str, tooltip: str, action: Callable[[], object]) -> PushButton:
    """Return a button that calls ``action``."""
    control = PushButton(text=text, tooltip=tooltip)
    control.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    control.changed.connect(lambda: action())
    return control


class Form(QWidget):
    """Rows of controls, with titles in a column."""

    def __init__(self) -> None:
        super().__init__()
        # QFormLayout squeezes its rows when one of them holds wrapped text.
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(4)
        self._grid.setColumnMinimumWidth(0, _LABEL_WIDTH)
        self._grid.setColumnStretch(1, 1)

    def add(self, title: str, *controls: Widget | QWidget) -> None:
        """Add controls side by side. Without a title they take the full width."""
        natives: list[Any] = [getattr(control, "native", control) for control in controls]
        alike = len(set(map(type, natives))) == 1
        row = QHBoxLayout()
        for native in natives:
            row.addWidget(native, stretch=int(native is natives[0] or alike))
            if isinstance(native, QComboBox):  # a long layer name must not widen the dock
                native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
                # With the focus, a list would take napari's keys as a choice of its entries.
                native.activated.connect(lambda _: self.setFocus())
        line = self._grid.rowCount()
        if title and not isinstance(controls[0], CheckBox):  # which has its own
            label = QLabel(title)
            label.setToolTip(natives[0].toolTip())
            self._grid.addWidget(label, line, 0)
            self._grid.addLayout(row, line, 1)
        else:
            self._grid.addLayout(row, line, 0, 1, 2)


class Section(QCollapsible):
    """A ``form`` under a heading that opens and closes it; closed at first."""

    def __init__(self, title: str, tooltip: str) -> None:
        # The arrows are text, since icons would not follow napari's theme.
        super().__init__(expandedIcon=" ", collapsedIcon=" ")
        self.toggleButton().setIconSize(QSize(0, 0))
        self._title, self._mark, self.form = title, "", Form()
        self.content().hide()
        self.setContent(self.form)
        self.setDuration(0)
        if layout := self.layout():
            layout.setContentsMargins(0, 0, 0, 0)
        self.toggleButton().setToolTip(tooltip)
        self.toggleButton().setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.toggleButton().setStyleSheet(_HEADING)
        self.toggled.connect(self._follow)
        self._follow()

    def mark(self, words: str) -> None:
        """Add a few words to the heading, or none."""
        self._mark = words and f": {words}"
        self._follow()

    def _follow(self) -> None:
        self.setText(f"{'▾' if self.isExpanded() else '▸'} {self._title}{self._mark}")
        self.form.setMaximumHeight(self.maximumHeight())  # no limit: it grows with what is chosen
        self.form.setVisible(self.isExpanded())


def ask_to_open(parent: QWidget, title: str, pattern: str) -> Path | None:
    """Ask for an existing file."""
    name, _ = QFileDialog.getOpenFileName(parent, title, "", pattern)
    return Path(name) if name else None


def ask_to_save(parent: QWidget, title: str, suggestion: str, pattern: str) -> Path | None:
    """Ask for a file to write. The dialog confirms before it returns an existing one."""
    name, _ = QFileDialog.getSaveFileName(parent, title, suggestion, pattern)
    return Path(name) if name else None
