"""The PSF in a layer, worked out once on any thread, and marks on the beads it was made of."""

import math
import threading

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Points

from ..api.psf import Psf
from ..measurement.optics.spots import describe_beads
from .grids import full_resolution, placement
from .layer_axes import micrometres, named_axes

# Finding beads holds about ten copies of the image.
_MOST_BEAD_VALUES = 2**26
# Blue and orange stay apart for the colour-blind, as do the two symbols.
_USED, _LEFT_OUT = ("#56b4e9", "disc"), ("#e69f00", "square")
# In half-maximum widths, so that a mark stands clear of its bead.
_MARK_SIZE = 4


class LayerPsf:
    """A layer as it is now, taken as a field of beads or else as `Psf` takes any array."""

    def __init__(self, layer: Image, is_field: bool) -> None:
        self._data, self._axes = full_resolution(layer), named_axes(layer)
        if layer.rgb:
            raise ValueError(
                f"The PSF '{layer.name}' is a colour image. Use the bead's own values."
            )
        if math.prod(self._data.shape) > _MOST_BEAD_VALUES:
            raise ValueError(f"The PSF '{layer.name}' is too large. Crop it around a few beads.")
        self.layer, self.is_field = layer, is_field
        self._sizes = micrometres(layer, self._axes)
        self._lock = threading.Lock()
        self._outcome: tuple[Psf, ...] | Exception | None = None

    @property
    def is_known(self) -> bool:
        """Whether `psfs` returns at once."""
        return self._outcome is not None

    def psfs(self) -> tuple[Psf, ...]:
        """Return the PSF of each channel. A second caller waits for the first."""
        with self._lock:
            if self._outcome is None:
                try:
                    self._outcome = self._measured()
                except Exception as error:  # kept, so that no caller works it out again
                    self._outcome = error
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome

    def _measured(self) -> tuple[Psf, ...]:
        values, axes, sizes = np.asarray(self._data), self._axes, self._sizes
        channels = np.moveaxis(values, axes.index("C"), 0) if "C" in axes else values[None]
        if "Z" not in axes and np.squeeze(channels[0]).ndim > 2:
            sizes = None  # the layer gives no distance between its slices
        return tuple((Psf.from_beads if self.is_field else Psf)(each, sizes) for each in channels)

    def summary(self) -> list[str]:
        """Return a line for each channel that held beads."""
        psfs = self.psfs()
        return [
            f"Channel {number}: " * (len(psfs) > 1) + f"{describe_beads(psf.beads)}."
            for number, psf in enumerate(psfs)
            if psf.beads
        ]

    def marks(self) -> Points | None:
        """Return a layer that rings the beads used, and boxes those left out."""
        found = [(number, bead) for number, psf in enumerate(self.psfs()) for bead in psf.beads]
        if len(found) < (1 if self.is_field else 2):
            return None
        # A mark stands on every slice, so that it is seen wherever the slider is.
        *stacked, y, x = (axis for axis, letter in enumerate(self._axes) if letter != "C")
        slices = np.array(list(np.ndindex(*(self._data.shape[axis] for axis in stacked))))
        places = np.zeros((len(found), len(slices), len(self._axes)))
        places[..., stacked] = slices
        for place, (channel, bead) in zip(places, found, strict=True):
            place[:, [letter == "C" for letter in self._axes]] = channel
            place[:, [y, x]] = bead.position[-2:]
        found = [each for each in found for _ in slices]
        colours, symbols = zip(*(_LEFT_OUT if b.left_out else _USED for _, b in found), strict=True)
        marks = Points(
            places.reshape(len(found), -1),
            name=f"{self.layer.name} beads",
            features={"bead": [bead.left_out or "used" for _, bead in found]},
            size=_MARK_SIZE * float(np.median([bead.width for _, bead in found])),
            symbol=list(symbols),
            border_color=list(colours),
            border_width=0.1,
            face_color="transparent",
            **placement(self.layer),
        )
        marks.editable = False
        return marks


class BeadMarks:
    """Keeps at most one layer of marks in the viewer, as visible as the image of the beads."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._shown: tuple[Image, Points] | None = None

    def show(self, source: LayerPsf) -> None:
        self.remove()
        layers, marks = self._viewer.layers, source.marks()
        if marks is None or source.layer not in layers:
            return
        self._shown, selected = (source.layer, marks), set(layers.selection)
        self._follow()
        source.layer.events.visible.connect(self._follow)
        layers.insert(layers.index(source.layer) + 1, marks)
        layers.selection = selected

    def remove(self) -> None:
        shown, self._shown = self._shown, None
        if shown is not None:
            shown[0].events.visible.disconnect(self._follow)
            if shown[1] in self._viewer.layers:
                self._viewer.layers.remove(shown[1])

    def _follow(self) -> None:
        if self._shown is not None:
            self._shown[1].visible = self._shown[0].visible
