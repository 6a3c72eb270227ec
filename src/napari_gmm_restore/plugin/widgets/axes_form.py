"""The panel's reading of an image's axes and voxel size, which the user can correct."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, LineEdit
from napari.layers import Image
from qtpy.QtCore import Signal  # type: ignore[attr-defined]

from ...api.checks import check_spacing
from ...inference.frames.neighbours import time_axis
from ...inference.movies.spans import sharing_hint
from ...support.axes import Layout
from ..grids import full_resolution
from ..layer_axes import (
    TYPED_VOXEL,
    checked_axes,
    describe_axes,
    guessed_axes,
    micrometres,
    read_axes,
)
from .choices import ImageChoice
from .controls import Form, Message
from .number_fields import NumberList

_GUESS = "That is a guess: the image does not name its axes. Type Z for depth, or C for channels."


class AxesForm(Form):
    """Axis letters and their meaning, which a plain 2-D image does without, and the voxel size.

    A typed size is kept in the layer, where runs, measurements and saving all find it.
    """

    edited = Signal()

    def __init__(self, image: ImageChoice, *, for_restoring: bool = False) -> None:
        super().__init__()
        self._image, self._for_restoring = image, for_restoring
        self._reading = ""
        # The letters typed for each image, which clicking on another layer must not lose.
        self._typed: dict[Any, tuple[str, str]] = {}
        self._shown: Any = None
        self._of_recipe: tuple[float, ...] | None = None
        self._is_of_optics = False
        self.letters = LineEdit(
            tooltip="A letter for each axis. Y, X: the plane. Z: depth, restored as a volume.\n"
            "T: independent frames. C: channels. S: the colours of an RGB image."
        )
        self.spacing = NumberList(
            "Pixel µm",
            "The size of a pixel in the specimen. For a volume: z, y, x.\n"
            "It is used to restore and to measure, and is saved. Grey values come from the file.",
        )
        self.share_frames = CheckBox(
            text="Share frames",
            tooltip="Let the other frames help each one, following movement.\n"
            "Removes more noise, but the errors of nearby frames are then not independent.",
        )
        self.one_picture = CheckBox(
            text="Always restore the colours together",
            tooltip="By default they are restored together only if they show the same detail.\n"
            "Separate stains would lend each other ghosts.",
        )
        self.meaning, self.guess, self.hint, self.remark = (Message() for _ in range(4))
        self.of_stacks = Form()
        self.of_stacks.add("Axes", self.letters)
        for row in (self.meaning, self.guess, self.share_frames, self.hint, self.one_picture):
            self.of_stacks.add("", row)
        self.add("", self.of_stacks)
        if for_restoring:
            self.add("Pixel µm", self.spacing)
            self.add("", self.remark)
        self.share_frames.changed.connect(self._explain)
        self.one_picture.changed.connect(self._explain)
        self.letters.changed.connect(self._explain)
        self.spacing.changed.connect(self._explain)
        image.changed.connect(self._follow_image)

    def axes(self, layer: Image) -> str:
        """Return the user's letters, or else the layer's own reading as it is now."""
        return checked_axes(
            layer, self.letters.value.strip().upper() if self.is_corrected() else None
        )

    def typed_voxel(self) -> tuple[float, ...] | None:
        """Return the (z, y, x) in micrometres that the user has typed."""
        if not self.spacing.value.strip():
            return None
        layer, sizes = self._image.value, self.spacing.numbers()
        volume = layer is not None and "Z" in self.axes(layer)
        if len(sizes) > 3 or (volume and len(sizes) < 3):
            raise ValueError("Pixel µm must be one size, or for a volume three: z, y, x.")
        if not all(0 < size < math.inf for size in sizes):
            raise ValueError(f"Pixel µm must be above 0, not {self.spacing.value!r}.")
        return (sizes[-1], *sizes[-1:] * (2 - len(sizes)), *sizes)[-3:]

    def given_voxel(self) -> tuple[float, ...] | None:
        """Return the typed size, or else a loaded recipe's, which may be mere ratios."""
        return self.typed_voxel() or self._recipes_voxel()

    def _recipes_voxel(self) -> tuple[float, ...] | None:
        """A recipe that gives only (y, x) says nothing of a volume."""
        layer = self._image.value
        volume = layer is not None and "Z" in self.axes(layer)
        return (
            None if volume and len(self._of_recipe or ()) == 2 else check_spacing(self._of_recipe)
        )

    def known_micrometres(self) -> tuple[float, ...] | None:
        """Return the (z, y, x) that optics are sampled at, if that is known."""
        layer = self._image.value
        given = self.typed_voxel() or (self._recipes_voxel() if self._is_of_optics else None)
        return given or (None if layer is None else micrometres(layer, self.axes(layer)))

    def is_corrected(self) -> bool:
        """Tell whether the user has typed other letters than the layer's own."""
        return self.letters.value.strip().upper() not in ("", self._reading)

    def judges_colours(self) -> bool:
        """Tell whether the image has colours, and its data is to decide if they go together."""
        layer = self._image.value
        is_stated = self.one_picture.value or self.is_corrected()
        return layer is not None and "S" in self.axes(layer) and not is_stated

    def shares_frames(self) -> bool:
        """Tell whether frames are to help one another; with no image, whether that is ticked."""
        layer = self._image.value
        return bool(self.share_frames.value) and (layer is None or self._has_time(layer))

    def _has_time(self, layer: Image) -> bool:
        return time_axis(Layout(tuple(full_resolution(layer).shape), self.axes(layer))) is not None

    def set(self, axes: str | None, spacing: tuple[float, ...] | None, of_optics: bool) -> None:
        """Show the axes and voxel size of a recipe; as in the command, unfit axes are left out."""
        self._of_recipe, self._is_of_optics = spacing, of_optics
        self.reread()
        if spacing:
            self.spacing.value = ""
        if axes is not None and len(self._reading) in (0, len(axes)):
            self.letters.value = axes
            self.of_stacks.setVisible(len(axes) > 2)

    def reread(self, letters: str = "") -> None:
        """Read the chosen layer, and forget corrections of its axes but for ``letters``."""
        layer = self._image.value
        self._shown = None if layer is None else self._image.channel_ids()[0]
        self._reading = "" if layer is None else read_axes(layer)
        sizes = {} if layer is None else layer.metadata.get(TYPED_VOXEL, {})
        with self.spacing.changed.blocked(), self.letters.changed.blocked():
            self.spacing.value = ", ".join(map(repr, sizes.values()))
            self.letters.value = letters or self._reading
        self.of_stacks.setVisible(len(self._reading) > 2)
        self._explain(keep=False)

    def _follow_image(self) -> None:
        self._typed[self._shown] = (self._reading, self.letters.value)
        layer = self._image.value
        same = None if layer is None else self._image.channel_ids()[0]
        if same != self._shown and not self._is_of_optics:
            self._of_recipe = None
        reading, letters = self._typed.get(same, ("", ""))
        self.reread(letters if layer is not None and reading == read_axes(layer) else "")

    def _explain(self, *_: object, keep: bool = True) -> None:
        layer, timed, hint = self._image.value, False, ""
        own: tuple[float, ...] = ()
        if layer is not None:
            try:
                axes = self.axes(layer)
                own = (micrometres(layer, axes, typed=False) or ())["Z" not in axes :]
                timed = self._for_restoring and self._has_time(layer)
                shape = full_resolution(layer).shape
                if timed and not self.share_frames.value:
                    hint = sharing_hint(Layout(tuple(shape), axes))
                self.meaning.say(
                    describe_axes(shape, axes, self.shares_frames(), self.judges_colours())
                )
                if keep and self._for_restoring:
                    self._keep_voxel(axes)
            except ValueError as error:
                self.meaning.say(str(error), "error")
        guessed = layer is not None and guessed_axes(layer) and not self.is_corrected()
        self.guess.say(_GUESS if guessed else "", "warning")
        self.spacing.suggest(own)
        held = () if self.spacing.value.strip() else self._of_recipe or ()
        differs = held and not (own and np.allclose(held[-len(own) :], own, rtol=0.01))
        sizes = " x ".join(f"{size:.4g}" for size in held)
        self.remark.say(f"The recipe's voxel size, {sizes}, is used." if differs else "", "warning")
        self.share_frames.visible = timed
        self.hint.say(hint)
        self.one_picture.visible = "S" in self._reading and not self.is_corrected()
        self.edited.emit()

    def _keep_voxel(self, axes: str) -> None:
        sizes: tuple[float, ...] = ()
        with suppress(ValueError):  # half typed; whatever needs the size says why it is none
            sizes = self.typed_voxel() or ()
        typed = {a: size for a, size in zip("ZYX", sizes, strict=False) if a in axes}
        for layer in self._image.channels():
            if typed != layer.metadata.get(TYPED_VOXEL, {}):
                layer.metadata[TYPED_VOXEL] = typed
