"""The Estimate noise panel, with a plot of the measured variance beside the fitted law."""

from functools import partial

import numpy as np
import pyqtgraph

from ...measurement.noise.model import NoiseModel
from ...runs.noise_curves import NoiseCurve, noise_curves
from ...support.progress import Progress
from .. import PLUGIN_NAME
from .axes_form import AxesForm
from .controls import PLOT_COLOURS, Message, button
from .panel import ImagePanel
from .restore import RestoreWidget

_PLOT_HEIGHT = 200


class EstimateNoiseWidget(ImagePanel):
    """Measure an image's noise, show it, and hand the model to Denoise."""

    run_tooltip = "Measure the noise of the image."
    image_tooltip = "The image to measure."

    def _build(self) -> None:
        self.mask = self._mask_choice("A Labels or Shapes layer. Painted pixels are left out.")
        self.axes_form, self.correlation = AxesForm(self), Message()
        labels = {"bottom": "Intensity", "left": "Noise variance"}
        self.plot = pyqtgraph.PlotWidget(background=None, labels=labels, enableMenu=False)
        self.plot.setFixedHeight(_PLOT_HEIGHT)
        self.plot.setStyleSheet("background: transparent")
        self.plot.plotItem.layout.setContentsMargins(1, 1, 1, 5)  # or the label loses its tails
        self.plot.setMouseEnabled(False, False)
        self.plot.setToolTip(
            "Dots: the noise variance measured at each intensity. Line: the fitted law.\n"
            "A slope means photon noise; a level line means constant noise."
        )
        self.plot.addLegend(offset=(5, 0))
        self.use = button(
            "Use in Denoise",
            "Have Denoise use this model instead of estimating one, for any image.",
            self._hand_over,
        )
        self._adopt("image", "mask", "run", "cancel")
        self.form.add("Image", self.image)
        self.form.add("", self.axes_form)
        self.form.add("Mask", self.mask)
        self._add_run_rows(self.plot, self.correlation, self.use)
        self._display(None, [])

    def _run(self) -> None:
        source, request = self.source(), self.request()
        read, mask = source.reader(), source.mask(self.mask.value, request)

        def measure(progress: Progress) -> tuple[NoiseModel, list[NoiseCurve]]:
            image = read(progress)
            model = request.measured_noise(image, mask)
            return model, list(noise_curves(image, mask, request.axes_for(image), model))

        self._display(None, [])
        done = partial(self._done, self.image.value.name)
        self.start("Measuring...", measure, done, source.layers, compiles=False)

    def _done(self, name: str, measured: tuple[NoiseModel, list[NoiseCurve]]) -> None:
        self._display(*measured)
        lines = [f"Channel {n}: {model}" for n, model in enumerate(measured[0].channels)]
        self.report("\n".join([f"Noise in '{name}':", *(lines or [str(self.model)])]))

    def _display(self, model: NoiseModel | None, curves: list[NoiseCurve]) -> None:
        self.model, self.use.enabled = model, model is not None
        self.correlation.say("" if model is None else _describe_correlation(model))
        self.plot.clear()
        for number, (own, levels, variances) in enumerate(curves):
            if len(levels):
                colour, name = (
                    PLOT_COLOURS[number % len(PLOT_COLOURS)],
                    str(number) if curves[1:] else None,
                )
                span, dots = np.linspace(levels.min(), levels.max(), 60), {"symbolBrush": colour}
                self.plot.plot(levels, variances, pen=None, symbolSize=5, symbolPen=None, **dots)
                self.plot.plot(span, own.variance(span), pen=colour, name=name, antialias=True)
        peaks = [variance for curve in curves for variance in curve.variances]
        self.plot.setYRange(0, 1.1 * max(peaks, default=0) or 1)
        self.plot.setVisible(bool(peaks))

    def _hand_over(self) -> None:
        open_ones = RestoreWidget.panels_in(self.viewer)
        add = self.viewer.window.add_plugin_dock_widget
        panel = open_ones[0] if open_ones else add(PLUGIN_NAME, "Denoise")[1]
        if self.model is not None:
            panel.use_noise(self.model)
        panel.native.parent().show()
        panel.native.parent().raise_()


def _describe_correlation(noise: NoiseModel) -> str:
    lines = ["Correlation of pixels 1, 2, ... apart:"]
    for channel, model in enumerate(noise.channels or (noise,)):
        lags = (model.correlation_x, model.correlation_y)
        x, y = (", ".join(f"{value:.2f}" for value in each) or "none" for each in lags)
        which = f"Channel {channel}: " if noise.channels else ""
        lines.append(f"{which}along X {x}; along Y {y}")
    return "\n".join(lines)
