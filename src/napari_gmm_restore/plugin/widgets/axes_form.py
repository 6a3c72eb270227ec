"""The panel's reading of an image's axes, which the user can correct."""

from magicgui.widgets import LineEdit
from napari.layers import Image
from qtpy.QtCore import Signal  # type: ignore[attr-defined]

from ..grids import full_resolution
from ..layer_axes import checked_axes, describe_axes, read_axes, voxel_size
from .choices import LayerChoice
from .controls import Form, Message


class AxesForm(Form):
    """Axis letters, their meaning in words, and the voxel size. Hidden for a plain 2-D image."""

    edited = Signal()

    def __init__(self, image: LayerChoice, *, with_spacing: bool = False) -> None:
        super().__init__()
        self._image, self._with_spacing = image, with_spacing
        self._reading = ""
        self.letters = LineEdit(
            tooltip="A letter for each axis. Y, X: the plane. Z: depth, restored as a volume.\n"
            "T: independent frames. C: channels. S: the colours of an RGB image."
        )
        self.spacing = LineEdit(
            tooltip="The size of a voxel along z, y and x; only the ratios matter.\n"
            "Leave empty to use the layer's scale."
        )
        self.meaning = Message()
        self._spacing_row = Form()
        self._spacing_row.add("Voxel size", self.spacing)
        self.add("Axes", self.letters)
        self.add("", self.meaning)
        self.add("", self._spacing_row)
        self.letters.changed.connect(self._explain)
        self.spacing.changed.connect(lambda: self.edited.emit())
        image.changed.connect(self.reread)

    def axes(self, layer: Image) -> str:
        """Return the user's letters, or else the layer's own reading as it is now."""
        typed = self.letters.value.strip().upper()
        return checked_axes(layer, None if typed in ("", self._reading) else typed)

    def voxel(self, layer: Image) -> tuple[float, float, float] | None:
        """Return the typed voxel size or the layer's, if there is a Z axis."""
        axes, text = self.axes(layer), self.spacing.value
        if "Z" not in axes or not text.strip():
            return voxel_size(layer, axes)
        try:
            z, y, x = map(float, text.replace(",", " ").split())
        except ValueError:
            raise ValueError(
                f"Voxel size must be three numbers (z, y, x) such as '2, 0.5, 0.5', not {text!r}."
            ) from None
        return z, y, x

    def set(self, axes: str | None, spacing: tuple[float, ...] | None) -> None:
        """Show the axes and voxel size of a recipe; as in the command, unfit axes are left out."""
        self.reread()
        if axes is not None and len(self._reading) in (0, len(axes)):
            self.letters.value = axes
            self.show()
        self.spacing.value = ", ".join(map(repr, spacing or ()))

    def reread(self) -> None:
        """Forget corrections, and read the chosen layer."""
        layer = self._image.value
        self.spacing.value = ""
        self._reading = "" if layer is None else read_axes(layer)
        self.letters.value = self._reading
        self.setVisible(len(self._reading) > 2)
        self._explain()

    def _explain(self) -> None:
        layer, size = self._image.value, None
        if layer is not None:
            try:
                axes = self.axes(layer)
                size = voxel_size(layer, axes)
                self.meaning.say(describe_axes(full_resolution(layer).shape, axes))
            except ValueError as error:
                self.meaning.say(str(error), "error")
        self.spacing.native.setPlaceholderText(", ".join(f"{step:.4g}" for step in size or ()))
        self._spacing_row.setVisible(self._with_spacing and size is not None)
        self.edited.emit()
