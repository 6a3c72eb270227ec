"""Lists of the viewer's layers."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import ComboBox
from napari.components import ViewerModel
from napari.layers import Image, Layer

from ..layers.channels import channel_layers
from ..layers.masks import belongs_to, is_mask_of
from ..layers.state import is_output, source_of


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


class ImageChoice(LayerChoice):
    """A list of images that follows the layer selected in the viewer."""

    def __init__(
        self, viewer: ViewerModel, images: Callable[[], Sequence[Image]], tooltip: str
    ) -> None:
        self._viewer = viewer
        self.is_following = False
        self.passed_over: Callable[[], Image | None] = lambda: None
        super().__init__(images, tooltip)
        self._chosen: list[Any] = []  # by their ids, the latest last
        self.changed.connect(lambda: self._chosen.append(getattr(self.value, "unique_id", None)))
        self.follow_selection()

    def follow_selection(self) -> None:
        """Choose the selected image, or the one that a selected result or mask belongs to."""
        active, current = self._viewer.layers.selection.active, self.value
        if active is None or active is current or active is self.passed_over():
            return
        self.reset_choices()
        if is_output(active):
            active = source_of(self._viewer, active)
        elif not isinstance(active, Image):
            if current is not None and belongs_to(self._viewer, active, current):
                return
            active = next((one for one in self.choices if is_mask_of(active, one)), None)
        if active in self.choices:
            self.is_following = True
            try:
                self.value = active
            finally:
                self.is_following = False

    def channels(self) -> list[Image]:
        """Return the chosen image and its fellow channels."""
        return [] if self.value is None else channel_layers(self._viewer, self.value)

    def channel_ids(self) -> list[Any]:
        return [one.unique_id for one in self.channels()]

    def go_back(self) -> None:
        """Choose the image that was chosen before this one, or any other."""
        rank = {unique_id: count for count, unique_id in enumerate(self._chosen)}
        others: list[Image] = [one for one in self.choices if one is not self.value]
        if others:
            self.value = max(others, key=lambda one: rank.get(one.unique_id, -1))


class MaskChoice(LayerChoice):
    """A list of masks. By itself it picks only the image's own, or that of a fellow channel."""

    def __init__(
        self,
        viewer: ViewerModel,
        masks: Callable[[], Sequence[Layer]],
        image: ImageChoice,
        tooltip: str,
    ) -> None:
        self._viewer, self._image = viewer, image
        self._offered: Layer | None = None
        self._channels: list[Any] = []
        # What was chosen for each image, by their ids.
        self._chosen: dict[Any, Any] = {}
        super().__init__(lambda: [None, *masks()], tooltip)
        self._follow_image()
        image.changed.connect(self._follow_image)

    def reset_choices(self, *_: Any) -> None:
        """List the masks afresh, and choose the image's own when it first appears."""
        super().reset_choices()
        image = self._image.value
        masks = [] if image is None else self.choices[1:]
        own = next((one for one in reversed(masks) if belongs_to(self._viewer, one, image)), None)
        if own is not None and own is not self._offered:
            self.value = own
        self._offered = own

    def _follow_image(self) -> None:
        """Keep paint from passing, unasked, to an image that was only clicked on."""
        image, mask = self._image.value, self.value
        if mask is not None or self._offered is not None:
            self._chosen |= dict.fromkeys(self._channels, None if mask is None else mask.unique_id)
        self._channels = self._image.channel_ids()
        if mask is self._offered or self._image.is_following:
            self.value = None
        self._offered = None
        self.reset_choices()
        if image is not None and image.unique_id in self._chosen:
            wanted = self._chosen[image.unique_id]
            self.value = next(
                (one for one in filter(None, self.choices) if one.unique_id == wanted), None
            )


def chosen(image: LayerChoice) -> Image:
    """Return the chosen image, or say how to get one."""
    if image.value is None:
        raise ValueError("There is no image. Press Open, or try File > Open Sample > GMM Restore.")
    return image.value
