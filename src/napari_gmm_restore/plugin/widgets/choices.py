"""Lists of the viewer's layers."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import ComboBox
from napari.layers import Image, Labels, Layer

from ..masks import mask_name


class LayerChoice(ComboBox):
    """A list of layers that keeps its selection when that layer is renamed."""

    def __init__(self, layers: Callable[[], Sequence[Layer | None]], tooltip: str) -> None:
        self._layers = layers
        super().__init__(choices=self._entries, tooltip=tooltip)

    def _entries(self, _: object) -> list[tuple[str, Layer | None]]:
        return [("(none)" if layer is None else layer.name, layer) for layer in self._layers()]

    def reset_choices(self, *_: Any) -> None:
        """List the layers afresh, and signal only a change of layer."""
        before = self.value
        with self.changed.blocked():
            self.native.clear()
            super().reset_choices()
            if before in self.choices:
                self.value = before
        if self.value is not before:
            self.changed.emit(self.value)


class MaskChoice(LayerChoice):
    """A list of masks. By itself it picks only a layer that is named as the image's mask."""

    def __init__(
        self, masks: Callable[[], Sequence[Labels]], image: LayerChoice, tooltip: str
    ) -> None:
        self._image = image
        self._offered: Labels | None = None
        super().__init__(lambda: [None, *masks()], tooltip)
        image.changed.connect(self._follow_image)

    def reset_choices(self, *_: Any) -> None:
        """List the masks afresh, and choose the image's own when it first appears."""
        super().reset_choices()
        name = None if self._image.value is None else mask_name(self._image.value)
        own = next((one for one in self.choices if one is not None and one.name == name), None)
        if own is not None and own is not self._offered:
            self.value = own
        self._offered = own

    def _follow_image(self) -> None:
        if self.value is self._offered:
            self.value = None
        self.reset_choices()


def chosen(image: LayerChoice) -> Image:
    """Return the chosen image, or say how to get one."""
    if image.value is None:
        raise ValueError("There is no image. Open one, or try File > Open Sample > GMM Restore.")
    return image.value
