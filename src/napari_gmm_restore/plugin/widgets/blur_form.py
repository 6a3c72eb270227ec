"""The Deconvolve section: a PSF from the optics, from a width or from a layer of beads."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Image, Points
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QLabel
from superqt.utils import qdebounced

from ...api.channel_optics import ChannelOptics, assumptions, optics_of_kind, with_assumptions
from ...api.psf import Psf
from ...api.psf_option import Psfs, each_psf
from ...formats.image import ImageFile
from ...measurement.optics.spots import describe_beads
from ...runs.deconvolving import psf_picture, psfs_in
from ...support.progress import Progress
from ..layers.describing import describe, is_input
from ..layers.marks import mark_beads
from .controls import Form, Message, NumberList, button
from .jobs import BackgroundTask, Runner, explain
from .legends import as_picture
from .panel import FINDING

if TYPE_CHECKING:
    from .restore import RestoreWidget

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


class BlurForm(Form):
    """A list of ways to know the PSF, over its fields and its picture.

    What the file states stands in each empty field, in grey, and is used unless typed over.
    """

    def __init__(self, panel: RestoreWidget) -> None:
        super().__init__()
        self._panel, self._draft = panel, panel.draft
        self._held: Psfs = None
        self.kind = ComboBox(
            choices=lambda _: [*_KINDS, ("From the recipe", "held")] if self._held else _KINDS,
            tooltip="How the microscope blurs a point of light (its point spread function).",
        )
        self.bead = panel.layer_choice(
            lambda layer: isinstance(layer, Image) and is_input(layer),
            "An image of beads, or a computed PSF.",
        )
        self.fields = {name: NumberList(*words) for name, words in _FIELDS.items()}
        opening = panel.guarded(lambda: panel.opener.open(self._choose_bead, whole=True))
        self.open_bead = button("Open...", "Open an image of beads, or a PSF.", opening)
        self.picture, self.caption = QLabel(), Message()
        self.picture.setToolTip("The PSF from above and, for a volume, from the side.")
        self._rows = {name: Form() for name in ("bead", *self.fields)}
        self._rows["bead"].add("Bead", self.bead, self.open_bead)
        for name, field in self.fields.items():
            self._rows[name].add(_FIELDS[name][0], field)
        self.add("PSF", self.kind)
        for row in (*self._rows.values(), self.picture, self.caption):
            self.add("", row)
        self._finder, self._drawer = BeadFinder(panel), Runner(self)
        self._draw_soon = qdebounced(self._draw, _SETTLE_MILLISECONDS, parent=self)
        panel.image.passed_over = lambda: self.bead.value
        self.bead.changed.connect(self._step_off_bead)
        for control in (self.kind, self.bead, panel.image, *self.fields.values()):
            control.changed.connect(self._take_controls)
        self._draft.replaced.connect(self._show_entries)
        self._draft.changed.connect(self._follow_draft)
        panel.closed.connect(self._stop)
        self._take_controls()

    def _choose_bead(self, layers: list[Image]) -> None:
        layers[0].visible = self.kind.value == "beads"  # to show which are used
        self.bead.value = layers[0]

    def _step_off_bead(self, bead: Image | None) -> None:
        """Opening a bead selects it, and so made it the image too."""
        if bead is not None and bead is self._panel.image.value:
            self._panel.image.go_back()

    def _show_entries(self, names: set[str]) -> None:
        if "psf" in names:
            self._held = self._draft["psf"]
            self.kind.reset_choices()
            self.kind.value = "held" if self._held else "off"

    def _take_controls(self) -> None:
        kind = self.kind.value
        for name, row in self._rows.items():
            row.setVisible(name in (_OPTICS_FIELDS.get(kind) or _OTHER_ROWS.get(kind, [])))
        if kind not in ("bead", "beads") or self.bead.value is None:
            self._finder.drop()
        self._draft.enter("psf", self._psf)
        self._draft.enter("optics", self._optics)

    def _psf(self) -> Psfs | Future[Psfs]:
        kind, layer = self.kind.value, self.bead.value
        if kind == "gaussian":
            if not (sigmas := self.fields["sigma"].numbers()):
                raise ValueError("Type the Gaussian's Sigma, under 'Deconvolve'.")
            return Psf.gaussian(sigmas if sigmas[1:] else sigmas[0])
        if kind not in ("bead", "beads"):
            return None if kind == "off" else self._held
        if layer is None:
            raise ValueError("Choose the layer of a bead or PSF, under 'Deconvolve'.")
        if layer is self._panel.image.value:
            raise ValueError(f"'{layer.name}' is the PSF. Choose the specimen under 'Image'.")
        return self._finder.follow(layer, kind == "beads")

    def _optics(self) -> tuple[ChannelOptics, ...] | None:
        """Return what was typed of the optics, for all channels or for each."""
        if (names := _OPTICS_FIELDS.get(self.kind.value)) is None:
            return None
        typed = {name: numbers for name in names if (numbers := self.fields[name].numbers())}
        count = max(map(len, typed.values()), default=1)
        if any(len(numbers) not in (1, count) for numbers in typed.values()):
            raise ValueError("Under 'Deconvolve', give one value, or one for each channel.")
        each = ({name: v[at % len(v)] for name, v in typed.items()} for at in range(count))
        return tuple(optics_of_kind(self.kind.value, **values) for values in each)

    def _follow_draft(self) -> None:
        self._drawer.cancel()
        if self.kind.value == "off" or self._draft.is_pending:
            self.picture.hide()
            self.caption.say(FINDING if self._draft.is_pending else "")
        else:
            self._draw_soon()

    def _stop(self) -> None:
        """Drop the picture under way, and the beads with their marks."""
        self._draw_soon.cancel()
        self._drawer.cancel()
        self._finder.drop()

    def _draw(self) -> None:
        """Show what the file states of the optics, and start on a picture of the PSF."""
        if self._panel.image.value is None or self._draft.is_pending:
            return
        notes = list(self._finder.warnings)
        try:
            source = self._panel.source()
            request = source.request(self._draft.about_the_image())
            if request.optics is not None:
                self._suggest(optics := request.optics_of(source.image))
                notes += assumptions(optics)
            self._draft.check("psf", "optics")
            recipe = request.recipe_for(source.image)
        except (ValueError, TypeError, OSError, MemoryError) as error:
            self._show_picture([explain(error)])
            return
        if recipe.psf is None:
            self._show_picture(notes)
        else:
            self._drawer.start(lambda _: psf_picture(recipe), lambda job: self._drawn(job, notes))

    def _suggest(self, channels: Sequence[ChannelOptics]) -> None:
        known = [with_assumptions(one)[0] for one in channels if not one.transmitted]
        for name in _OPTICS_FIELDS["confocal"]:
            values = [getattr(one, name) for one in known]
            values = values if len(set(values)) > 1 else values[:1]
            self.fields[name].suggest([] if None in values else values)

    def _drawn(self, job: BackgroundTask, notes: list[str]) -> None:
        if error := job.outcome.exception():
            self._show_picture([explain(error)])
            return
        sections, words = job.outcome.result()
        picture = as_picture(np.repeat(sections[..., None], 4, axis=-1))
        scale = min(np.divide(_PICTURE_SIZE, (picture.width(), picture.height())))
        picture = picture.scaledToWidth(max(int(picture.width() * scale), 1))
        self._show_picture(notes, QPixmap.fromImage(picture), [*self._finder.counts(), words])

    def _show_picture(
        self, notes: list[str], picture: QPixmap | None = None, words: Sequence[str] = ()
    ) -> None:
        self.picture.setPixmap(picture or QPixmap())
        self.picture.setVisible(picture is not None)
        self.caption.say("\n".join([*words, *notes]), "warning" if notes else None)


class BeadFinder:
    """Finds the PSF of one layer at a time in the background, and marks its beads."""

    def __init__(self, panel: RestoreWidget) -> None:
        self._panel, self._runner = panel, Runner(panel.native)
        self._key: Any = None
        self._marks: list[Points] = []
        self._psfs: list[Psf] = []
        self.warnings: list[str] = []
        # The list of layers must not change while it is telling of a change.
        self._unmark_soon = qdebounced(self._unmark, 0, parent=panel.native)

    def follow(self, layer: Image, is_field: bool) -> Future[Psfs]:
        """Start on a layer, unless it is the one followed already and has not changed."""
        key = (layer.unique_id, id(layer.data), layer.scale.tolist(), layer.units, is_field)
        if key != self._key:
            self.drop()
            work = partial(_find, describe(layer), f"'{layer.name}'", is_field)
            self._key, self._found = key, self._runner.start(work, partial(self._finish, layer))
        return self._found

    def drop(self) -> None:
        self._runner.cancel()
        self._key, self._psfs, self.warnings = None, [], []
        self._unmark_soon()

    def counts(self) -> list[str]:
        """Return a line for each channel that held beads."""
        return [
            f"{f'Channel {number}: ' if self._psfs[1:] else ''}{describe_beads(psf.beads)}."
            for number, psf in enumerate(self._psfs)
            if psf.beads
        ]

    def _finish(self, layer: Image, job: BackgroundTask) -> None:
        self._unmark_soon.cancel()
        self._unmark()
        if job.outcome.exception() is None and layer in self._panel.viewer.layers:
            self._psfs, self.warnings = each_psf(job.outcome.result()), job.warnings
            # A lone bead needs no mark, unless it was looked for in a field.
            if sum(len(psf.beads) for psf in self._psfs) > (0 if self._key[-1] else 1):
                self._marks = [mark_beads(self._panel.viewer, layer, self._psfs)]
        self._panel.draft.changed.emit()

    def _unmark(self) -> None:
        marks, self._marks = self._marks, []
        for layer in filter(self._panel.viewer.layers.__contains__, marks):
            self._panel.viewer.layers.remove(layer)


def _find(image: ImageFile, name: str, is_field: bool, _: Progress) -> Psfs:
    psfs = psfs_in(image, name, beads=is_field)
    if any(psf.beads for psf in psfs):
        import_module("pandas")  # else napari's first Points layer holds the window for a second
    return tuple(psfs) if psfs[1:] else psfs[0]
