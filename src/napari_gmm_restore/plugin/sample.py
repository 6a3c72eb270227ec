"""Generated fluorescence images: with photon noise and a scratch, dim, blurred, moving, firing."""

from typing import Any

import numpy as np
import scipy
from scipy.ndimage import binary_dilation, gaussian_filter, shift

from ..api.channel_optics import ChannelOptics
from ..api.psf import Psf
from ..formats.image import ImageFile
from ..support.arrays import Flags, Floats
from .layers.state import KEY, LayerState

_SIZE = 384
_PIXEL_MICRONS = 0.2
_WHERE = {"scale": (_PIXEL_MICRONS,) * 2, "units": ("um", "um"), "axis_labels": ("y", "x")}
_NUCLEI = 60
_NA, _EMISSION = 0.3, 610.0
# Row, column, radius and orientation.
_CELLS = (
    (96, 92, 80, 0.5),
    (84, 280, 76, 2.4),
    (226, 196, 84, 1.2),
    (306, 62, 66, 2.0),
    (300, 330, 68, 0.2),
)


def scratched_cells() -> list[tuple[Any, dict[str, Any], str]]:
    """Return the layers of the sample: the image and the mask of its scratch."""
    rng = np.random.default_rng(1)
    counts = 100 + 10 * rng.poisson(0.4 * _photons()) + rng.normal(0, 6, (_SIZE, _SIZE))
    scratch = _scratch()
    counts[scratch] = rng.normal(420, 25, np.count_nonzero(scratch))
    image = {"name": "cells", "contrast_limits": (95, 400), **_WHERE}
    mask = {"name": "cells mask", "opacity": 0.5, **_WHERE}
    return [
        (np.rint(counts).astype(np.uint16), image, "image"),
        (binary_dilation(scratch, iterations=2).astype(np.uint8), mask, "labels"),
    ]


def dim_nuclei() -> list[tuple[Any, dict[str, Any], str]]:
    """Return 60 nuclei of a few photons a pixel, some of which touch."""
    rng, centres = np.random.default_rng(5), list[complex]()
    place, stain = np.add.outer(np.arange(_SIZE), 1j * np.arange(_SIZE)), np.zeros((_SIZE, _SIZE))
    while len(centres) < _NUCLEI:
        centre = complex(*rng.uniform(12, _SIZE - 12, 2))
        if all(abs(centre - other) > 24 for other in centres):
            centres.append(centre)
            offset = (place - centre) * np.exp(1j * rng.uniform(0, np.pi))
            stain[np.hypot(offset.real / 1.25, offset.imag) < rng.uniform(9, 13)] = rng.uniform(
                1, 4
            )
    stain *= 1 + 1.2 * gaussian_filter(rng.standard_normal(stain.shape), 2)
    counts = 100 + 10 * rng.poisson(1.5 + gaussian_filter(stain, 1)) + rng.normal(0, 6, stain.shape)
    image = {"name": "dim nuclei", "contrast_limits": (95, 190), **_WHERE}
    return [(np.rint(counts).astype(np.uint16), image, "image")]


def blurred_cells() -> list[tuple[Any, dict[str, Any], str]]:
    """Return the same cells through a widefield objective, whose optics the layer states."""
    rng, optics = np.random.default_rng(2), ChannelOptics(_NA, _EMISSION, refractive_index=1.0)
    kernel = Psf.widefield(_NA, _EMISSION, 1.0).kernel((_PIXEL_MICRONS,) * 2)
    scene = np.pad(_photons(softness=0.6), len(kernel) // 2, "symmetric")
    photons = scipy.signal.fftconvolve(scene, kernel, "valid")
    counts = 100 + 2 * rng.poisson(5 * photons) + rng.normal(0, 3, photons.shape)
    image: dict[str, Any] = {"name": "blurred cells", "contrast_limits": (95, 850), **_WHERE}
    data = np.rint(counts).astype(np.uint16)
    image["metadata"] = {KEY: LayerState(ImageFile(data, "YX", optics=(optics,)))}
    return [(data, image, "image")]


def moving_cells() -> list[tuple[Any, dict[str, Any], str]]:
    """Return a dim time-lapse of a part of the same cells, which drift."""
    rng, scene = np.random.default_rng(3), _photons()
    frames = np.array(
        [shift(scene, (0.7 * t, -0.4 * t), order=1)[130:322, 100:292] for t in range(12)]
    )
    counts = 100 + 10 * rng.poisson(0.12 * frames) + rng.normal(0, 6, frames.shape)
    image = {"name": "moving cells", "contrast_limits": (95, 190), **_over_time(2)}
    return [(np.rint(counts).astype(np.uint16), image, "image")]


def firing_cells() -> list[tuple[Any, dict[str, Any], str]]:
    """Return ten seconds of calcium imaging at two photons a pixel, in tissue that trembles."""
    rng, frames, side = np.random.default_rng(4), 300, 128
    place = np.add.outer(np.arange(side), 1j * np.arange(side))
    neuropil = 0.9 + 1.6 * gaussian_filter(rng.standard_normal(place.shape), 2)
    shapes = []
    for row, column in np.mgrid[12:side:21, 12:side:21].reshape(2, -1).T:
        offset = place - complex(row, column) - complex(*rng.uniform(-5, 5, 2))
        offset *= np.exp(1j * rng.uniform(0, 2 * np.pi))
        distance = np.hypot(offset.real / 1.15, offset.imag) / rng.uniform(4, 6)
        soma = (distance < 1) * (1 - 0.6 * (distance < 0.5))  # the nucleus holds little indicator
        dendrite = (abs(offset.imag - 0.01 * offset.real**2) < 0.7) * (abs(offset.real - 18) < 14)
        shapes.append(gaussian_filter(np.maximum(soma, 0.7 * dendrite), 0.7))
    spikes = rng.poisson(0.02, (frames, len(shapes)))
    calcium = 1.2 + 3 * scipy.signal.lfilter([1], [1, -0.88], spikes, axis=0)
    moves = 2 * gaussian_filter(rng.standard_normal((frames, 2)), (2, 0))
    scenes = zip(neuropil + np.tensordot(calcium, shapes, 1), moves, strict=True)
    photons = np.array([shift(scene, move, mode="mirror") for scene, move in scenes]).clip(0)
    counts = 100 + 10 * rng.poisson(photons) + rng.normal(0, 3, photons.shape)
    image = {"name": "firing cells", "contrast_limits": (95, 175), **_over_time(1 / 30)}
    return [(np.rint(counts).astype(np.uint16), image, "image")]


def _over_time(seconds: float) -> dict[str, Any]:
    firsts = zip(_WHERE, (seconds, "s", "t"), strict=True)
    return {key: (first, *_WHERE[key]) for key, first in firsts}


def _photons(softness: float = 1.1) -> Floats:
    rng = np.random.default_rng(0)
    stain = sum(_cell(rng, *cell) for cell in _CELLS)
    return np.asarray(1.5 + gaussian_filter(stain, softness))


def _cell(rng: np.random.Generator, row: int, column: int, radius: int, tilt: float) -> Floats:
    """Draw a lobed body with fibres and vesicles around a textured nucleus."""
    centre = complex(row, column)
    rows, columns = np.indices((_SIZE, _SIZE))
    position = (rows + 1j * columns - centre) * np.exp(-1j * tilt)
    phases = rng.uniform(0, 2 * np.pi, 4)

    def outline(angle: Any) -> Any:
        lobes = sum(np.cos(k * angle + phase) / k for k, phase in enumerate(phases, 2))
        return radius * (1 + 0.2 * lobes)

    depth = outline(np.angle(position)) - abs(position)
    body = 7 * (depth > 0) + 14 * np.exp(-((depth / 1.2) ** 2))

    steps = np.linspace(0.25, 1, 4 * radius)
    for start in np.linspace(0, 2 * np.pi, 26, endpoint=False) + rng.normal(0, 0.08, 26):
        angle = start + rng.normal(0, 0.35) * steps**2 + 0.04 * np.sin(9 * steps + 5 * start)
        fibre = centre + 0.97 * steps * outline(angle) * np.exp(1j * (angle + tilt))
        body += _trace(fibre) * rng.uniform(4, 11)

    angle = rng.uniform(0, 2 * np.pi, 14)
    spots = centre + rng.uniform(0.45, 0.9, 14) * outline(angle) * np.exp(1j * (angle + tilt))
    body += 750 * gaussian_filter(_trace(spots), 1.1)

    nucleus = np.hypot(position.real / 0.38, position.imag / 0.28) < radius
    chromatin = 1 + 1.5 * gaussian_filter(rng.standard_normal(nucleus.shape), 2.2)
    return np.asarray(np.where(nucleus, 44 * np.maximum(chromatin, 0.2), body))


def _trace(points: Any) -> Floats:
    """Count the points, given as row + 1j * column, that fall on each pixel."""
    edges = np.arange(_SIZE + 1)
    return np.asarray(np.histogram2d(points.real, points.imag, (edges, edges))[0])


def _scratch() -> Flags:
    steps = np.linspace(0, 1, 1500)
    path = 40 + 290 * steps + 22 * np.sin(5 * steps) + 1j * (48 + 250 * steps + 40 * steps**2)
    return np.asarray(binary_dilation(_trace(path) > 0))
