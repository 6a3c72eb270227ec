"""The Zoom widget."""

from functools import partial

from magicgui.widgets import CheckBox, SpinBox

from ...support.parameters import MAX_ZOOM
from ..restoration import zoom_source
from ..source import LayerRegion
from .axes_form import AxesForm
from .choices import chosen
from .jobs import in_turn
from .panel import Panel


class ZoomWidget(Panel):
    """Enlarge an image layer by a whole factor."""

    run_tooltip = "Add an enlarged layer that lies over the image."

    def _build(self) -> None:
        self.image = self._image_choice("The image to enlarge.")
        self.factor = SpinBox(
            value=2, min=2, max=MAX_ZOOM, tooltip="How many pixels each becomes, along Y and X."
        )
        self.denoise = CheckBox(
            value=True,
            text="Remove noise too",
            tooltip="Estimate the noise and remove it.\n"
            "Off keeps the original pixels, which turns a noisy image into a grid of dots.",
        )
        self.axes_form = AxesForm(self.image)
        self._adopt("image", "factor", "denoise", "run", "cancel")
        self.form.add("Image", self.image)
        self.form.add("", self.axes_form)
        self.form.add("Factor", self.factor)
        self.form.add("", self.denoise)
        self._add_run_rows()
        self.axes_form.reread()

    def _run(self) -> None:
        image = chosen(self.image)
        noise = None if self.denoise.value else 0.0
        axes = self.axes_form.axes(image)
        job = partial(
            zoom_source,
            LayerRegion.of(image),
            self.factor.value,
            noise,
            axes,
            self.axes_form.judges_colours(),
        )
        show = partial(self._show, [image])
        self.start(f"Zooming '{image.name}'...", in_turn({image.name: job}), show, [image])
