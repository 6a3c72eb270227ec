"""The Zoom widget."""

from dataclasses import replace

from magicgui.widgets import CheckBox, SpinBox

from ...support.parameters import MAX_ZOOM
from ..layers.source import plan_run
from .axes_form import AxesForm
from .panel import ImagePanel


class ZoomWidget(ImagePanel):
    """Enlarge an image layer by a whole factor."""

    run_tooltip = "Add an enlarged layer that lies over the image."
    image_tooltip = "The image to enlarge."

    def _build(self) -> None:
        self.factor = SpinBox(
            value=2, min=2, max=MAX_ZOOM, tooltip="How many pixels each becomes, along Y and X."
        )
        self.denoise = CheckBox(
            value=True,
            text="Remove noise too",
            tooltip="Estimate the noise and remove it.\n"
            "Off keeps the original pixels, which turns a noisy image into a grid of dots.",
        )
        self.axes_form = AxesForm(self)
        self._adopt("image", "factor", "denoise", "run", "cancel")
        self.form.add("Image", self.image)
        self.form.add("", self.axes_form)
        self.form.add("Factor", self.factor)
        self.form.add("", self.denoise)
        self._add_run_rows()

    def _run(self) -> None:
        source, request = self.source(), self.draft.request()
        recipe = replace(request.recipe, noise=None if self.denoise.value else 0.0)
        job = plan_run(
            source, source.layers, replace(request, recipe=recipe, zoom=self.factor.value)
        )
        self.start(f"Zooming '{self.image.value.name}'...", job, self.show_outcome, source.layers)
