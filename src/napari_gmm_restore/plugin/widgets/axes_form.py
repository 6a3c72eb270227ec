"""The panel's reading of an image's axes, which the user can correct."""

from typing import Any

from magicgui.widgets import CheckBox, LineEdit
from napari.layers import Image
from qtpy.QtCore import Signal  # type: ignore[attr-defined]

from ...inference.frames.neighbours import time_axis
from ...support.axes import Layout
from ..grids import full_resolution
from ..layer_axes import checked_axes, describe_axes, read_axes, voxel_size
from .choices import ImageChoice
from .controls import Form, Message


class AxesForm(Form):
    """Axis letters, their meaning in words, and the voxel size. Hidden for a plain 2-D image."""

    edited = Signal()

    def __init__(self, image: ImageChoice, *, for_restoring: bool = False) -> None:
        super().__init__()
        self._image, self._for_restoring = image, for_restoring
        self._reading = ""
        # What was typed for each image, which clicking on another layer must not lose.
        self._typed: dict[Any, tuple[str, str, str]] = {}
        self._shown: Any = None
        self.letters = LineEdit(
            tooltip="A letter for each axis. Y, X: the plane. Z: depth, restored as a volume.\n"
            "T: independent frames. C: channels. S: the colours of an RGB image."
        )
        self.spacing = LineEdit(
            tooltip="The size of a voxel along z, y and x; only the ratios matter.\n"
            "Leave empty to use the layer's scale."
        )
        self.share_frames = CheckBox(
            text="Share frames",
            tooltip="Use the frames before and after each one, following movement.\n"
            "Removes more noise, but the errors of nearby frames are then not independent.",
        )
        self.meaning = Message()
        self._spacing_row = Form()
        self._spacing_row.add("Voxel size", self.spacing)
        self.add("Axes", self.letters)
        self.add("", self.meaning)
        self.add("", self._spacing_row)
        self.add("", self.share_frames)
        self.share_frames.changed.connect(self._explain)
        self.letters.changed.connect(self._explain)
        self.spacing.changed.connect(lambda: self.edited.emit())
        image.changed.connect(self._follow_image)

    def axes(self, layer: Image) -> str:
        """Return the user's letters, or else the layer's own reading as it is now."""
        return checked_axes(
            layer, self.letters.value.strip().upper() if self.is_corrected() else None
        )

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

    def is_corrected(self) -> bool:
        """Tell whether the user has typed other letters than the layer's own."""
        return self.letters.value.strip().upper() not in ("", self._reading)

    def shares_frames(self) -> bool:
        """Tell whether frames are to help one another; with no image, whether that is ticked."""
        layer = self._image.value
        return bool(self.share_frames.value) and (layer is None or self._has_time(layer))

    def _has_time(self, layer: Image) -> bool:
        return time_axis(Layout(tuple(full_resolution(layer).shape), self.axes(layer))) is not None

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
        self._shown = None if layer is None else self._image.channel_ids()[0]
        self.spacing.value = ""
        self._reading = "" if layer is None else read_axes(layer)
        self.letters.value = self._reading
        self.setVisible(len(self._reading) > 2)
        self._explain()

    def _follow_image(self) -> None:
        self._typed[self._shown] = (self._reading, self.letters.value, self.spacing.value)
        self.reread()
        reading, letters, spacing = self._typed.get(self._shown, ("", "", ""))
        if reading and reading == self._reading:
            self.letters.value, self.spacing.value = letters, spacing

    def _explain(self) -> None:
        layer, size, timed = self._image.value, None, False
        if layer is not None:
            try:
                axes = self.axes(layer)
                size = voxel_size(layer, axes)
                timed = self._for_restoring and self._has_time(layer)
                shape = full_resolution(layer).shape
                self.meaning.say(describe_axes(shape, axes, self.shares_frames()))
            except ValueError as error:
                self.meaning.say(str(error), "error")
        self.spacing.native.setPlaceholderText(", ".join(f"{step:.4g}" for step in size or ()))
        self.share_frames.visible = timed
        self._spacing_row.setVisible(self._for_restoring and size is not None)
        self.edited.emit()
