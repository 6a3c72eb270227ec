"""The choice of method, with controls derived from each method's dataclass."""

import dataclasses
import textwrap
from collections.abc import Callable
from typing import Any

from magicgui.widgets import ComboBox, PushButton, SpinBox
from qtpy.QtCore import Signal  # type: ignore[attr-defined]

from ...api.registry import METHOD_NAMES, METHODS
from ...mixture.prior import Prior
from ...support.parameters import description
from .controls import Form, ask_to_open, button
from .number_fields import NumberField

Guard = Callable[[Callable[[], object]], Callable[[], None]]


class _Parameter:
    """The control for one declared field."""

    def __init__(self, method: type, field: dataclasses.Field[Any], guard: Guard) -> None:
        self.title = field.name.replace("_", " ").capitalize()
        kind, limits = field.metadata["kind"], field.metadata["limits"]
        tooltip = textwrap.fill(description(method, field.name), 60)
        automatic = field.default is None
        self._whole = kind is int
        self.control: Any
        if kind is int and not automatic:
            self.control = SpinBox(min=int(limits[0]), max=int(limits[1]), tooltip=tooltip)
        elif kind in (int, float):
            self.control = NumberField(self.title, tooltip, None, "automatic" if automatic else "")
        elif kind is Prior:
            self.control = PriorButton(tooltip, guard)
        else:
            names = [(name, name) for name in field.metadata["choices"]]
            choices = [("automatic", None)] * automatic + (names or [("yes", True), ("no", False)])
            self.control = ComboBox(choices=choices, tooltip=tooltip)

    def get(self) -> Any:
        if isinstance(self.control, NumberField):
            number = self.control.number()
            return int(number) if self._whole and number and number.is_integer() else number
        if isinstance(self.control, PriorButton):
            return self.control.prior
        return self.control.value

    def set(self, value: Any) -> None:
        if isinstance(self.control, NumberField):
            self.control.show_number(value)
        elif isinstance(self.control, PriorButton):
            self.control.hold(value)
        else:
            self.control.value = value


class PriorButton(PushButton):
    """Holds a prior, and loads another from a file when pressed."""

    def __init__(self, tooltip: str, guard: Guard) -> None:
        super().__init__(tooltip=f"{tooltip}\nPress to load one made with 'Learn prior'.")
        self.prior: Prior | None = None
        self.native.clicked.connect(guard(self._load))

    def hold(self, prior: Prior | None) -> None:
        """Hold a prior, or None for the built-in one."""
        self.prior = prior
        self.text = "Built in..." if prior is None else "Your own..."
        self.changed.emit(False)

    def _load(self) -> None:
        if path := ask_to_open(self.native, "Load a prior", "Priors (*.npz);;All files (*)"):
            self.hold(Prior.load(path))


class MethodForm(Form):
    """A list of methods, over the parameters of the chosen one."""

    edited = Signal()

    def __init__(self, guard: Guard) -> None:
        super().__init__()
        self.method = ComboBox(
            choices=METHOD_NAMES,
            value="auto",
            tooltip="auto chooses its own strength and suits most images.\n"
            "The others are published methods, with their parameters.",
        )
        self.defaults = button("Defaults", "Go back to the tuned parameters.", self._reset)
        self.paper = button("As published", "Use the parameters of the paper.", self._publish)
        self.parameters: dict[str, dict[str, _Parameter]] = {}
        self._guard = guard
        self._pages: dict[str, Form] = {}
        self.add("Method", self.method)
        self.add("", self.defaults, self.paper)
        self.method.changed.connect(self._turn_page)
        self._turn_page()

    def get(self) -> Any:
        """Return the method: its name while the parameters are its defaults, or an instance."""
        name = self.method.value
        if name not in METHODS:
            return name
        method = METHODS[name](**{key: one.get() for key, one in self.parameters[name].items()})
        return name if method == METHODS[name]() else method

    def set(self, method: Any) -> None:
        """Show a method, given by name or as an instance."""
        if method in METHOD_NAMES:
            self.method.value = method
            if method not in METHODS:
                return
            method = METHODS[method]()
        self.method.value = next(name for name, kind in METHODS.items() if type(method) is kind)
        for key, parameter in self.parameters[self.method.value].items():
            parameter.set(getattr(method, key))

    def _reset(self) -> None:
        self.set(self.method.value)

    def _publish(self) -> None:
        kind: Any = METHODS[self.method.value]
        self.set(kind.paper())

    def _turn_page(self) -> None:
        name = self.method.value
        if name in METHODS and name not in self._pages:
            self._add_page(name)
        for key, page in self._pages.items():
            page.setVisible(key == name)
        self.defaults.visible = self.paper.visible = name in METHODS
        self.edited.emit()

    def _add_page(self, name: str) -> None:
        page = self._pages[name] = Form()
        self.parameters[name] = {}
        for field in dataclasses.fields(METHODS[name]):
            parameter = self.parameters[name][field.name] = _Parameter(
                METHODS[name], field, self._guard
            )
            parameter.set(field.default)
            parameter.control.changed.connect(lambda: self.edited.emit())
            page.add(parameter.title, parameter.control)
        self.add("", page)
