"""The Denoise panel's tools for painting: a mask, and a background without specimen."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from magicgui.widgets import CheckBox, LineEdit
from napari.layers import Labels

from ...api.restoring import estimate_noise
from ...formats.mask_files import read_mask
from ...inference.report import MARK_A_BACKGROUND
from ...measurement.noise.defects import DEFECTS, find_defects
from ...measurement.noise.model import NoiseModel
from ...support.arrays import AnyArray, Ints
from ...support.progress import Progress
from ..layers.grids import full_resolution
from ..layers.masks import (
    add_paint,
    as_paint,
    background_of,
    blank_paint,
    parse_labels,
)
from ..layers.paint import shares_grid
from .choices import chosen
from .controls import Form, ask_to_open, button

if TYPE_CHECKING:
    from .restore import RestoreWidget

_PAINT, _MEASURE = "Paint a background", "Measure the noise there"
_DEFECT_TOOLTIPS = {
    "saturated": "Add pixels that are clipped at the detector's maximum to the mask.",
    "dead": "Add pixels that are far darker than their neighbours to the mask.",
    "hot": "Add single pixels that are far brighter than their neighbours to the mask.",
}


class MaskForm(Form):
    """Which labels to fill, and buttons that paint the detector's faults."""

    def __init__(self, panel: RestoreWidget) -> None:
        super().__init__()
        self._panel, self._image, self._mask = panel, panel.image, panel.mask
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
        self.add("Fill labels", self.labels)
        self.add("Add pixels", *self.defects.values())
        self.add("", self.one_plane)
        self.add("", self.one_channel)
        self.add("", self.load)

    def values(self) -> tuple[int, ...] | None:
        """Return the label values to fill, or None for all."""
        return parse_labels(self.labels.value)

    def blank(self, *, one_channel: bool = False) -> AnyArray:
        """Return the data of a new layer to paint on, as the two boxes ask for it."""
        repeated = "" if one_channel or self.one_channel.value else "C"
        image, axes = chosen(self._image), self._panel.axes()
        return blank_paint(image, axes, repeated, one_plane=self.one_plane.value)

    def new_mask(self, *, one_channel: bool = False) -> Labels:
        """Add a mask for the chosen image and choose it."""
        data = self.blank(one_channel=one_channel)
        mask = add_paint(self._panel.viewer, chosen(self._image), data, "mask")
        mask.selected_label = (self.values() or (1,))[0]
        self._mask.value = mask
        return mask

    def _load(self) -> None:
        image = chosen(self._image)
        self._panel.check_idle()
        patterns = "Masks (*.roi *.zip *.tif *.tiff *.png);;All files (*)"
        if (path := ask_to_open(self, "Load a mask", patterns)) is None:
            return
        file = self._panel.layer_file()

        def add(labels: AnyArray) -> None:
            self._mask.value = add_paint(self._panel.viewer, image, labels, "mask")
            self._panel.report(f"Loaded the mask {path}")

        def read(_: object) -> AnyArray:
            return as_paint(read_mask(path, file), file, image.ndim)

        self._panel.start("Reading the mask...", read, add, [image], compiles=False)

    def _find(self, kind: str) -> None:
        image = chosen(self._image)
        axes = self._panel.axes()[: image.ndim]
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
            added = f"Added {count:,} {kind} pixel{'s' if count > 1 else ''} to '{mask.name}'."
            self._panel.report(added if count else f"Found no {kind} pixels.")

        work = partial(find_defects, full_resolution(image), axes, kind, tuple(mask.data.shape))
        self._panel.start(
            f"Looking for {kind} pixels...", work, paint, [image, mask], compiles=False
        )


class BackgroundTool:
    """One action in two steps, on a button in the noise controls and on one by the caution."""

    def __init__(self, panel: RestoreWidget) -> None:
        self._panel = panel
        tooltip = (
            "Fine texture can hide the noise. Paint an area without specimen,\n"
            "then press again to measure the noise in it."
        )
        self.in_form, self.by_caution = (
            button(_PAINT, tooltip, panel.guarded(self._next_step)) for _ in range(2)
        )
        panel.image.changed.connect(self.refresh)
        panel.layers_changed.connect(self.refresh)
        self.by_caution.visible = False

    def refresh(self) -> None:
        """Name the next step. Offer it after a caution, and until the paint has been measured."""
        image = self._panel.image.value
        layer = None if image is None else background_of(self._panel.viewer, image)
        self.in_form.text = self.by_caution.text = _PAINT if layer is None else _MEASURE
        waiting = layer is not None and layer.visible
        self.by_caution.visible = waiting or MARK_A_BACKGROUND in self._panel.warning.text()

    def _next_step(self) -> None:
        panel, image = self._panel, chosen(self._panel.image)
        panel.check_idle()
        if (layer := background_of(panel.viewer, image)) is None:
            add_paint(panel.viewer, image, panel.mask_form.blank(), "background")
            panel.report(
                "Paint an area that holds no specimen, of 32 x 32 pixels or more, "
                f"and press '{_MEASURE}'."
            )
            return
        layer.visible, source = True, panel.source()
        request, read = source.request(panel.draft.about_the_image()), source.reader()
        mask = source.mask(panel.mask.value, request, panel.mask_form.values())
        empty, axes = source.mask(layer, request), request.axes_for(source.image)

        def measure(progress: Progress) -> NoiseModel:
            return estimate_noise(read(progress).recorded, mask, axes, background=empty)

        def done(model: NoiseModel) -> None:
            layer.visible = False
            panel.use_noise(model)
            panel.report("Measured the noise on the background. Press Run to use it.")

        panel.start("Measuring...", measure, done, [*source.layers, layer], compiles=False)
