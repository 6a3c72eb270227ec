"""The choice of noise model: estimated, typed, or handed over."""

from magicgui.widgets import ComboBox
from qtpy.QtCore import Signal  # type: ignore[attr-defined]

from ...measurement.noise.model import NoiseModel
from .controls import Form, Message
from .number_fields import NumberField

_SOURCES = [
    ("Estimate it", "estimate"),
    ("Type a sigma", "sigma"),
    ("Type camera values", "camera"),
]


class NoiseForm(Form):
    """A list of ways to know the noise, over the fields of the chosen one."""

    edited = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._model: NoiseModel | None = None
        self.source = ComboBox(
            choices=lambda _: _SOURCES + [("Measured model", "model")] * (self._model is not None),
            tooltip="Where the noise level comes from. Estimating suits most images.",
        )
        self.sigma = NumberField(
            "Sigma", "The noise's standard deviation, in the image's units. 0: no noise.", 10
        )
        self.gain = NumberField("Gain", "Image units per detected photon.", 1)
        self.offset = NumberField("Offset", "The value of a pixel in the dark.", 0)
        self.read_noise = NumberField(
            "Read noise", "The standard deviation in the dark, in the image's units.", 0
        )
        self.outliers = ComboBox(
            choices=[("Replace when denoising", None), ("Always replace", True), ("Keep", False)],
            tooltip="Hot and dead pixels, cosmic rays and broken lines are filled like paint.",
        )
        self.stripes = ComboBox(
            choices=[("Remove offsets", None), ("Remove ripple too", True), ("Keep", False)],
            tooltip="The offsets of rows and columns are never a specimen.\n"
            "Ripple and bands from electronics and lamps can look like a grating.",
        )
        for switch in (self.outliers, self.stripes):
            switch.changed.connect(lambda: self.edited.emit())
        self._words = Message()
        self._pages = {name: Form() for name in ("sigma", "camera", "model")}
        self._pages["model"].add("", self._words)
        self.add("Outliers", self.outliers)
        self.add("Stripes", self.stripes)
        self.add("Noise", self.source)
        for page, title, field in (
            ("sigma", "Sigma", self.sigma),
            ("camera", "Gain", self.gain),
            ("camera", "Offset", self.offset),
            ("camera", "Read noise", self.read_noise),
        ):
            self._pages[page].add(title, field)
            field.changed.connect(lambda: self.edited.emit())
        for form in self._pages.values():
            self.add("", form)
        self.source.changed.connect(self._turn_page)
        self._turn_page()

    def get(self) -> float | NoiseModel | None:
        """Return the ``noise`` argument that the form stands for."""
        if self.source.value == "sigma":
            return self.sigma.number()
        if self.source.value == "camera":
            read_noise, gain, offset = (
                field.number() or 0.0 for field in (self.read_noise, self.gain, self.offset)
            )
            return NoiseModel(read_noise, gain=gain, offset=offset)
        return self._model if self.source.value == "model" else None

    def set(self, noise: float | NoiseModel | None) -> None:
        """Show a ``noise`` argument."""
        if noise is None:
            self.source.value = "estimate"
        elif isinstance(noise, NoiseModel):
            self._model = noise
            self._words.say(str(noise))
            self.source.reset_choices()
            self.source.value = "model"
        else:
            self.sigma.show_number(noise)
            self.source.value = "sigma"
        self.edited.emit()

    def _turn_page(self) -> None:
        for name, page in self._pages.items():
            page.setVisible(name == self.source.value)
        self.edited.emit()
