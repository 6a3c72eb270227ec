"""The controls for the plain options, the method and the noise. Each shows an entry of a draft."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from magicgui.widgets import CheckBox, ComboBox, FloatSlider, LineEdit, PushButton, SpinBox
from psygnal import Signal
from qtpy.QtWidgets import QDoubleSpinBox

from ...api.registry import METHOD_NAMES, METHODS
from ...measurement.noise.model import NoiseModel
from ...mixture.prior import Prior
from ...runs.draft import Draft
from ...support.parameters import MAX_STRENGTH, Parameter, parameters
from .controls import Form, Message, ask_to_open, button

Guard = Callable[[Callable[[], object]], Callable[[], None]]
# The words for an option's values, where "yes" and "no" would say too little.
_WORDS: dict[str, dict[Any, str]] = {
    "keep_known": {False: "Denoise and fill", True: "Fill only"},
    "hot_pixels": {None: "Replace if denoising", True: "Always replace", False: "Keep"},
    "stripes": {None: "Remove offsets", True: "Remove ripple too", False: "Keep"},
}


class Editor(NamedTuple):
    """A control with a ``changed`` signal, and the ways to read its value and to show one."""

    control: Any
    read: Callable[[], Any]
    show: Callable[[Any], object]

    @classmethod
    def of(cls, control: Any) -> "Editor":
        return cls(control, lambda: control.value, partial(setattr, control, "value"))

    def bind(self, draft: Draft, name: str) -> Any:
        """Keep the control in step with an entry, and return it."""
        self.show(draft[name])
        self.control.changed.connect(lambda: draft.enter(name, self.read))
        draft.replaced.connect(lambda names: name in names and self.show(draft[name]))
        return self.control


def title_of(parameter: Parameter) -> str:
    return parameter.name.replace("_", " ").capitalize()


def editor_for(parameter: Parameter) -> Editor:
    """Return the control that suits a parameter's type."""
    tooltip, automatic = textwrap.fill(parameter.help, 70), parameter.default is None
    low, high = parameter.limits or (None, None)
    if parameter.kind is int and low is not None and high and not automatic:
        return Editor.of(SpinBox(min=int(low), max=int(high), tooltip=tooltip))
    if parameter.kind in (int, float):
        field = LineEdit(tooltip=tooltip)  # a spin box would round
        field.native.setPlaceholderText("automatic" if automatic else "")
        return Editor(
            field,
            lambda: None if automatic and not field.value.strip() else parameter.parse(field.value),
            lambda value: setattr(
                field, "value", "" if value is None else f"{value}".removesuffix(".0")
            ),
        )
    words: dict[Any, str] = {choice: choice.capitalize() for choice in parameter.choices}
    if automatic:
        words = {None: "Automatic", True: "Yes", False: "No"}
    if words := _WORDS.get(parameter.name, words):
        return Editor.of(ComboBox(choices=[(words[key], key) for key in words], tooltip=tooltip))
    return Editor.of(CheckBox(text=title_of(parameter), tooltip=tooltip))


class Dial(FloatSlider):
    """A slider from 0 to 2 beside its number. It grows when a greater number is entered."""

    def __init__(self, tooltip: str) -> None:
        super().__init__(value=1, min=0, max=2, step=0.05, tooltip=textwrap.fill(tooltip, 70))
        self.number.setToolTip(self.tooltip)
        self.number.setKeyboardTracking(False)
        self.number.valueChanged.connect(self._make_room)

    @property
    def number(self) -> Any:
        return self.native.findChild(QDoubleSpinBox)

    def set_value(self, value: float) -> None:
        self._make_room(value)
        super().set_value(value)

    def _make_room(self, value: float) -> None:
        if value > self.max:
            self.max = value
        self.number.setMaximum(MAX_STRENGTH)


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

    changed = Signal()

    def __init__(self, guard: Guard) -> None:
        super().__init__()
        self.method = ComboBox(
            choices=METHOD_NAMES,
            tooltip="auto chooses its own strength and suits most images.\n"
            "The others are published methods, with their parameters.",
        )
        self.defaults = button("Defaults", "Go back to the tuned parameters.", self._reset)
        self.paper = button("As published", "Use the parameters of the paper.", self._publish)
        self.parameters: dict[str, dict[str, Editor]] = {}
        self._guard, self._pages = guard, dict[str, Form]()
        self.add("Method", self.method)
        self.add("", self.defaults, self.paper)
        self.method.changed.connect(self._turn_page)
        self._turn_page()

    @property
    def value(self) -> Any:
        """The method: its name while the parameters are its defaults, or an instance."""
        if (name := self.method.value) not in METHODS:
            return name
        method = METHODS[name](**{key: one.read() for key, one in self.parameters[name].items()})
        return name if method == METHODS[name]() else method

    @value.setter
    def value(self, method: Any) -> None:
        name = method if isinstance(method, str) else type(method).__name__.lower()
        self.method.value = name
        for key, editor in self.parameters.get(name, {}).items():
            editor.show(getattr(METHODS[name] if method == name else method, key))

    def _reset(self) -> None:
        self.value = self.method.value

    def _publish(self) -> None:
        self.value = METHODS[self.method.value].paper()

    def _turn_page(self) -> None:
        name = self.method.value
        if name in METHODS and name not in self._pages:
            self._add_page(name)
        for key, page in self._pages.items():
            page.setVisible(key == name)
        self.defaults.visible = self.paper.visible = name in METHODS
        self.changed.emit()

    def _add_page(self, name: str) -> None:
        page = self._pages[name] = Form()
        self.parameters[name] = {}
        for parameter in parameters(METHODS[name]):
            if parameter.kind is Prior:
                holder = PriorButton(textwrap.fill(parameter.help, 70), self._guard)
                editor = Editor(holder, partial(getattr, holder, "prior"), holder.hold)
            else:
                editor = editor_for(parameter)
            editor.show(parameter.default)
            editor.control.changed.connect(lambda: self.changed.emit())
            self.parameters[name][parameter.name] = editor
            page.add(title_of(parameter), editor.control)
        self.add("", page)


class NoiseForm(Form):
    """A list of ways to know the noise, over the fields of the chosen one."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._model: NoiseModel | None = None
        sources = [
            ("Estimate it", "estimate"),
            ("Type a sigma", "sigma"),
            ("Type camera values", "camera"),
        ]
        self.source = ComboBox(
            choices=lambda _: [*sources, ("Measured model", "model")] if self._model else sources,
            tooltip="Where the noise level comes from. Estimating suits most images.",
        )
        self._words, self.fields = Message(), dict[str, Editor]()
        self._pages = {name: Form() for name in ("sigma", "camera", "model")}
        self._pages["model"].add("", self._words)
        laws = {parameter.name: parameter for parameter in parameters(NoiseModel)}
        laws["sigma"] = laws["read_noise"]._replace(name="sigma")
        for name, start, tooltip in (
            ("sigma", 10, "The noise's standard deviation, in the image's units. 0: no noise."),
            ("gain", 1, "Image units per detected photon."),
            ("offset", 0, "The value of a pixel in the dark."),
            ("read_noise", 0, "The standard deviation in the dark, in the image's units."),
        ):
            editor = self.fields[name] = editor_for(laws[name]._replace(help=tooltip))
            editor.show(start)
            editor.control.changed.connect(lambda: self.changed.emit())
            self._pages.get(name, self._pages["camera"]).add(title_of(laws[name]), editor.control)
        self.add("Noise", self.source)
        for form in self._pages.values():
            self.add("", form)
        self.source.changed.connect(self._turn_page)
        self._turn_page()

    @property
    def value(self) -> float | NoiseModel | None:
        """The ``noise`` argument that the form stands for."""
        if self.source.value == "sigma":
            return float(self.fields["sigma"].read())
        if self.source.value == "camera":
            return NoiseModel(
                **{n: field.read() for n, field in self.fields.items() if n != "sigma"}
            )
        return self._model if self.source.value == "model" else None

    @value.setter
    def value(self, noise: float | NoiseModel | None) -> None:
        if isinstance(noise, NoiseModel):
            self._model = noise
            self._words.say(str(noise))
            self.source.reset_choices()
            self.source.value = "model"
        elif noise is not None:
            self.fields["sigma"].show(noise)
            self.source.value = "sigma"
        else:
            self.source.value = "estimate"

    def _turn_page(self) -> None:
        for name, page in self._pages.items():
            page.setVisible(name == self.source.value)
        self.changed.emit()
