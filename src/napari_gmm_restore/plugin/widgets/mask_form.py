"""The Denoise panel's mask tools."""

from collections.abc import Sequence
from functools import partial

from magicgui.widgets import CheckBox, LineEdit, Widget
from napari.layers import Labels

from ...formats.mask_files import read_mask
from ...support.arrays import AnyArray, Ints
from ..files import as_image_file
from ..grids import full_resolution
from ..masks import DEFECTS, add_mask, as_paint, blank_paint, find_defects, parse_labels
from ..paint import shares_grid
from .axes_form import AxesForm
from .choices import LayerChoice, chosen
from .controls import Form, ask_to_open, button
from .panel import Panel

_DEFECT_TOOLTIPS = {
    "saturated": "Add pixels that are clipped at the detector's maximum to the mask.",
    "dead": "Add pixels that are far darker than their neighbours to the mask.",
    "hot": "Add single pixels that are far brighter than their neighbours to the mask.",
}


class MaskForm(Form):
    """Which labels to fill, and buttons that paint the detector's faults."""

    def __init__(
        self, panel: Panel, image: LayerChoice, mask: LayerChoice, axes: AxesForm, task: Widget
    ) -> None:
        super().__init__()
        self._panel, self._image, self._mask, self._axes = panel, image, mask, axes
        self.labels = LineEdit(tooltip="The label values to fill, such as 1, 3. Empty: all.")
        self.labels.native.setPlaceholderText("all")
        self.one_plane = CheckBox(
            text="New masks apply to every plane",
            tooltip="Make 2-D masks for stacks, as for dust on the sensor.",
        )
        self.one_channel = CheckBox(
            text="New paint applies to one channel",
            tooltip="For an image with a channel slider: paint masks and objects on each channel\n"
            "by itself. Otherwise a stroke applies to all.",
        )
        self.defects = {
            kind: button(
                kind.capitalize(), _DEFECT_TOOLTIPS[kind], panel.guarded(partial(self._find, kind))
            )
            for kind in DEFECTS
        }
        self.new = button(
            "New mask",
            "Add an empty mask on this image, with the brush ready.",
            panel.guarded(self.new_mask),
        )
        self.load = button(
            "Load a mask...",
            "Add a mask from an image, or from ImageJ selections (.roi, RoiSet.zip).",
            panel.guarded(self._load),
        )
        self.add("Task", task)
        self.add("Fill labels", self.labels)
        self.add("Add pixels", *self.defects.values())
        self.add("", self.one_plane)
        self.add("", self.one_channel)
        self.add("", self.load)

    def values(self) -> tuple[int, ...] | None:
        """Return the label values to fill, or None for all."""
        return parse_labels(self.labels.value)

    def blank(self, *, one_plane: bool | None = None, one_channel: bool = False) -> AnyArray:
        """Return the data of a new layer to paint on, as the two boxes ask for it."""
        image = chosen(self._image)
        return blank_paint(
            image,
            self._axes.axes(image),
            one_plane=self.one_plane.value if one_plane is None else one_plane,
            one_channel=one_channel or self.one_channel.value,
        )

    def new_mask(self, *, one_channel: bool = False) -> Labels:
        """Add a mask for the chosen image and choose it."""
        data = self.blank(one_channel=one_channel)
        mask = add_mask(self._panel.viewer, chosen(self._image), data)
        mask.selected_label = (self.values() or (1,))[0]
        self._mask.value = mask
        return mask

    def _load(self) -> None:
        image = chosen(self._image)
        self._panel.check_idle()
        patterns = "Masks (*.roi *.zip *.tif *.tiff *.png);;All files (*)"
        if (path := ask_to_open(self, "Load a mask", patterns)) is None:
            return
        axes = self._axes.axes(image)
        file = as_image_file(image, axes)

        def add(labels: AnyArray) -> None:
            self._mask.value = add_mask(self._panel.viewer, image, labels)
            self._panel.report(f"Loaded the mask {path}")

        def read(_: object) -> AnyArray:
            return as_paint(read_mask(path, file), file, image.ndim)

        self._panel.start("Reading the mask...", read, add, [image], compiles=False)

    def _find(self, kind: str) -> None:
        image = chosen(self._image)
        axes = self._axes.axes(image)[: image.ndim]
        self._panel.check_idle()
        mask = self._mask.value or self.new_mask(one_channel=True)  # each has faults of its own
        if not shares_grid(image, mask) or mask.multiscale:
            raise ValueError(
                f"'{mask.name}' is not on the pixel grid of '{image.name}', so single pixels "
                "cannot be added to it. Press 'New mask' first."
            )
        label = (self.values() or (mask.selected_label or 1,))[0]

        def paint(indices: Sequence[Ints]) -> None:
            count = len(indices[0])
            if count:
                mask.data_setitem(indices, label)
            added = f"Added {count:,} {kind} pixel{'s' * (count > 1)} to '{mask.name}'."
            self._panel.report(added if count else f"Found no {kind} pixels.")

        work = partial(find_defects, full_resolution(image), axes, kind, tuple(mask.data.shape))
        self._panel.start(
            f"Looking for {kind} pixels...", work, paint, [image, mask], compiles=False
        )
