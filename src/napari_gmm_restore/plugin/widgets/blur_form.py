"""The Deconvolve section: a PSF from the optics, from a width or from a layer of beads."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.components import ViewerModel
from qtpy.QtCore import Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QLabel

from ...api.channel_optics import (
    ChannelOptics,
    assumptions,
    completed,
    lacking,
    optics_of_kind,
    psf_from_optics,
    with_assumptions,
)
from ...api.psf import Psf
from ..layer_beads import LayerPsf
from ..layer_psfs import OPTICS, psf_sections, shared_values, stated_optics
from .axes_form import AxesForm
from .bead_finder import FINDING, BeadFinder
from .choices import ImageChoice, LayerChoice
from .controls import Form, Message, button, delayed
from .jobs import BackgroundTask, Runner, explain
from .legends import as_picture
from .number_fields import NumberList

_KINDS = [
    ("Off", "off"),
    ("Widefield", "widefield"),
    ("Confocal", "confocal"),
    ("Two-photon", "two_photon"),
    ("Image of a bead", "bead"),
    ("Field of beads", "beads"),
    ("Gaussian", "gaussian"),
]
_EACH = "\nOne value, or one for each channel."
_FIELDS = {
    "na": ("NA", "The numerical aperture, as written on the objective."),
    "emission": ("Light nm", f"The wavelength of the emitted light (emission).{_EACH}"),
    "refractive_index": ("Immersion", "Its refractive index: air 1, water 1.333, oil 1.515."),
    "excitation": ("Laser nm", f"The laser's wavelength. Confocal: may be left empty.{_EACH}"),
    "pinhole": ("Pinhole AU", f"The pinhole's diameter in Airy units.{_EACH}"),
    "sample_index": (
        "Medium",
        "The refractive index of the mounting medium. With no depth either, a fit stands in.",
    ),
    "depth": ("Depth µm", "How deep in that medium the specimen lies, from the coverslip."),
    "sigma": ("Sigma", "The blur's standard deviation in pixels: one value, or z, y, x."),
}
_WIDEFIELD = ("na", "emission", "refractive_index", "sample_index", "depth")
_OPTICS_FIELDS = {
    "widefield": _WIDEFIELD,
    "confocal": (*_WIDEFIELD, "excitation", "pinhole"),
    "two_photon": ("na", "excitation", "refractive_index"),
}
_OTHER_ROWS = {"gaussian": ["sigma"], "bead": ["bead"], "beads": ["bead"]}
_SETTLE_MILLISECONDS = 200
_PICTURE_SIZE = (280, 84)


def _by_channel(lists: dict[str, tuple[float, ...]]) -> list[dict[str, Any]]:
    count = max(map(len, lists.values()), default=1)
    if any(len(numbers) not in (1, count) for numbers in lists.values()):
        raise ValueError("Under 'Deconvolve', give one value, or one for each channel.")
    return [{name: v[i % len(v)] for name, v in lists.items()} for i in range(count)]


class BlurForm(Form):
    """A list of ways to know the PSF, over its fields and its picture.

    What the file states stands in each empty field, in grey, and is used unless typed over.
    """

    edited = Signal()

    def __init__(
        self,
        viewer: ViewerModel,
        image: ImageChoice,
        axes: AxesForm,
        bead: LayerChoice,
        open_bead: Callable[[], None],
    ) -> None:
        super().__init__()
        self._image, self._axes, self.bead = image, axes, bead
        self._held: Any = None
        self._assumed: list[str] = []
        self.finder = BeadFinder(viewer, self)
        self.kind = ComboBox(
            choices=lambda _: _KINDS + [("From the recipe", "held")] * (self._held is not None),
            tooltip="How the microscope blurs a point of light (its point spread function).",
        )
        self.fields = {name: NumberList(*words) for name, words in _FIELDS.items()}
        self.open_bead = button("Open...", "Open an image of beads, or a PSF.", open_bead)
        self.picture, self.caption = QLabel(), Message()
        self.picture.setToolTip("The PSF from above and, for a volume, from the side.")
        self._rows = {name: Form() for name in ("bead", *self.fields)}
        self._rows["bead"].add("Bead", bead, self.open_bead)
        for name, field in self.fields.items():
            self._rows[name].add(_FIELDS[name][0], field)
        self.add("PSF", self.kind)
        for row in (*self._rows.values(), self.picture, self.caption):
            self.add("", row)
        self._drawer, self._timer = Runner(self), delayed(self, _SETTLE_MILLISECONDS, self._draw)
        self.finder.finished.connect(self._changed)
        self._drawer.finished.connect(self._show_picture)
        for control in (self.kind, bead, *self.fields.values()):
            control.changed.connect(self._changed)
        axes.edited.connect(self._changed)
        self._changed()

    def get(self) -> Any:
        """Return the ``psf`` argument that the form stands for."""
        kind, fields = self.kind.value, self.fields
        if kind in ("off", "held"):
            return self._held if kind == "held" else None
        if kind == "gaussian":
            sigmas = fields["sigma"].numbers()
            return Psf.gaussian(sigmas if len(sigmas) > 1 else sigmas[0])
        if kind in ("bead", "beads"):
            psfs = self._bead_source().psfs()
            return psfs if len(psfs) > 1 else psfs[0]
        channels = self._optics()
        for name in (name for optics in channels for name in lacking(optics)):
            raise ValueError(f"{_FIELDS[name][0]} is not known from the file. Type it.")
        return psf_from_optics(channels)

    def _optics(self) -> list[ChannelOptics]:
        """Return each channel's optics: those of the file, amended by what was typed."""
        typed = self.typed_optics() or [ChannelOptics()]
        stored = [] if self._image.value is None else stated_optics(self._image.channels())
        return completed(typed, stored, len(stored) if len(stored) > 1 else len(typed))

    def typed_optics(self) -> list[ChannelOptics] | None:
        """Return what was typed of the optics, for files that state the rest themselves."""
        if self.kind.value not in _OPTICS_FIELDS:
            return None
        typed = {
            name: field.numbers()
            for name, field in self.fields.items()
            if name in OPTICS and field.value.strip() and not self._rows[name].isHidden()
        }
        return [optics_of_kind(self.kind.value, **values) for values in _by_channel(typed)]

    def set(self, psf: Any) -> None:
        """Hold a recipe's PSF."""
        self._held = psf
        self.kind.reset_choices()
        self.kind.value = "off" if psf is None else "held"
        self._changed()

    def stop(self) -> None:
        """Drop the picture under way, and the beads with their marks."""
        self._stop_drawing()
        self.finder.drop()

    def _stop_drawing(self) -> None:
        self._timer.stop()
        self._drawer.cancel()

    def _bead_source(self) -> LayerPsf:
        layer = self.bead.value
        if layer is None:
            raise ValueError("Choose the layer of a bead or PSF, under 'Deconvolve'.")
        if layer is self._image.value:
            raise ValueError(f"'{layer.name}' is the PSF. Choose the specimen under 'Image'.")
        return self.finder.follow(layer, self.kind.value == "beads")

    def pending_beads(self) -> LayerPsf | None:
        """Set the finder to the chosen layer, and return what `get` would have to wait for."""
        if self.kind.value in ("bead", "beads") and self.bead.value is not None:
            with suppress(ValueError):  # `get` says why
                source = self._bead_source()
                return None if source.is_known else source
        else:
            self.finder.drop()
        return None

    def _changed(self) -> None:
        kind = self.kind.value
        shown = _OPTICS_FIELDS.get(kind) or _OTHER_ROWS.get(kind, [])
        for name, row in self._rows.items():
            row.setVisible(name in shown)
        with suppress(ValueError):  # half typed
            known = [with_assumptions(optics)[0] for optics in self._optics()]
            for name in OPTICS:
                if not self.fields[name].value.strip():
                    self.fields[name].suggest(shared_values(known, name))
        self._stop_drawing()
        self.picture.hide()
        self.pending_beads()
        self.caption.say(FINDING if self.finder.is_busy else "")
        if kind != "off":
            self._timer.start()
        self.edited.emit()

    def _draw(self) -> None:
        if self.finder.is_busy:  # its end starts this again
            return
        image = self._image.value
        try:
            psf, axes = self.get(), "YX" if image is None else self._axes.axes(image)
            voxel = self._axes.known_micrometres()
        except (ValueError, TypeError, OSError, MemoryError) as error:
            self.caption.say(str(error), "warning")
            return
        self._assumed = list(assumptions(self._optics())) if self.typed_optics() else []
        if psf is None:
            self.caption.say("\n".join(self._assumed), "warning")
            return
        self._drawer.start(lambda _: psf_sections(psf, voxel, "Z" in axes))

    def _show_picture(self, task: BackgroundTask) -> None:
        if task.error is not None:
            self.caption.say(explain(task.error), "warning")
            return
        sections, words = task.value
        picture = as_picture(np.repeat(sections[..., None], 4, axis=-1))
        scale = min(np.divide(_PICTURE_SIZE, (picture.width(), picture.height())))
        width = max(math.floor(picture.width() * scale), 1)
        self.picture.setPixmap(
            QPixmap.fromImage(
                picture.scaledToWidth(width, Qt.TransformationMode.FastTransformation)
            )
        )
        self.picture.show()
        source, notes = self.finder.source, [*self.finder.warnings, *self._assumed]
        counts = source.summary() if source is not None and source.is_known else []
        self.caption.say("\n".join([*counts, words, *notes]), *["warning"] * bool(notes))
