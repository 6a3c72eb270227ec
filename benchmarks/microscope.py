"""A simulated microscope that shares no code with the product, and Richardson-Lucy as its peer.

Its PSF comes from Fourier transforms of the pupil, and its camera sees part of a larger world.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft
from scipy.signal import fftconvolve

_PUPIL_SAMPLES = 768


@dataclass(frozen=True)
class Lens:
    """Lengths are in micrometres. With a ``pinhole``, in Airy units, it is confocal.

    It is focused ``depth`` into a ``medium`` of another index. A negative depth turns Z round.
    """

    na: float
    index: float
    wavelength: float
    voxel: tuple[float, float, float]
    pinhole: float | None = None
    excitation: float | None = None
    medium: float = 1.4
    depth: float = 0.0

    def focus(self, wavelength: float, reach: tuple[int, ...]) -> np.ndarray:
        """Return the intensity around the focus of unpolarised light, on half pixels."""
        step = self.voxel[1] / 2
        sines = fft.fftfreq(2 * _PUPIL_SAMPLES, step).astype("f4") * wavelength / self.index
        sine, turn = np.hypot(sines[:, None], sines), np.arctan2(sines[:, None], sines)
        cosine = np.sqrt(1 - np.minimum(sine, self.na / self.index) ** 2)
        pupil = np.clip((self.na / self.index - sine) / sines[1] + 0.5, 0, 1) / np.sqrt(cosine)
        # Each pixel is two samples wide, so the focus is put between them.
        shift = (sines[:, None] + sines) * step / 2
        along, across = np.cos(turn), np.sin(turn)
        parts = (cosine * along**2 + across**2, (cosine - 1) * along * across, sine * along)
        rows, columns = (np.arange(-2 * n - 1, 2 * n + 1) for n in reach[1:])
        planes = []
        # Less the defocus that fits it best, so that the focus stays where it was.
        path = np.sqrt((self.medium**2 - np.minimum(sine * self.index, self.na) ** 2).clip(0))
        path -= np.polyfit(cosine[pupil > 0], path[pupil > 0], 1)[0] * cosine
        for z in np.arange(-reach[0] * bool(self.depth), reach[0] + 1) * self.voxel[0]:
            waves = (self.index * (z * cosine + shift) + self.depth * path) / wavelength
            phase = (2 * np.pi * waves).astype("f4")
            wave = (pupil * (np.cos(phase) + 1j * np.sin(phase))).astype("c8")
            light = sum(abs(fft.ifft2(wave * part)) ** 2 for part in parts)
            planes.append((light + light.T)[np.ix_(rows, columns)])
        return np.array(planes if self.depth else planes[:0:-1] + planes)


@cache
def kernel_of(lens: Lens, reach: tuple[int, ...]) -> np.ndarray:
    """Return the PSF as far as ``reach``, averaged over each pixel, with a sum of 1."""
    kernel = lens.focus(lens.wavelength, reach)
    if lens.pinhole is not None:
        radius = lens.pinhole * 0.61 * lens.wavelength / lens.na / (lens.voxel[1] / 2)
        places = np.arange(-int(radius) - 1, int(radius) + 2)
        hole = np.clip(radius + 0.5 - np.hypot(places[:, None], places), 0, 1)
        kernel = lens.focus(lens.excitation, reach) * fftconvolve(kernel, hole[None], "same")
    kernel = kernel.reshape(len(kernel), 2 * reach[1] + 1, 2, -1, 2).sum(axis=(2, 4))
    return (kernel.clip(0) / kernel.sum()).astype("f4")


class View:
    """A camera's view of the middle of a world, through a kernel. Nothing wraps around."""

    def __init__(self, kernel: np.ndarray, world: tuple[int, ...], stack: tuple[int, ...]) -> None:
        self.world = world
        self.inside = tuple(
            slice((w - s) // 2, (w + s) // 2) for w, s in zip(world, stack, strict=True)
        )
        spans = [
            min(k // 2, (w + s) // 2) for k, w, s in zip(kernel.shape, world, stack, strict=True)
        ]
        kernel = kernel[
            tuple(
                slice(k // 2 - r, k // 2 + r + 1) for k, r in zip(kernel.shape, spans, strict=True)
            )
        ]
        self._shape = [
            fft.next_fast_len(max(w, (w + s) // 2 + r + 1, 2 * r + 1), real=True) if w > 1 else 1
            for w, s, r in zip(world, stack, spans, strict=True)
        ]
        padded = np.pad(
            kernel, [(0, n - k) for n, k in zip(self._shape, kernel.shape, strict=True)]
        )
        self._transfer = fft.rfftn(np.roll(padded, [-r for r in spans], (0, 1, 2)).astype("f4"))

    def seen(self, light: np.ndarray) -> np.ndarray:
        spectrum = fft.rfftn(light.astype("f4"), self._shape) * self._transfer
        return fft.irfftn(spectrum, self._shape)[self.inside].clip(0)

    def traced_back(self, image: np.ndarray) -> np.ndarray:
        canvas = np.zeros(self._shape, "f4")
        canvas[self.inside] = image
        light = fft.irfftn(fft.rfftn(canvas) * self._transfer.conj(), self._shape)
        return light[tuple(map(slice, self.world))].clip(0)


def best_lucy(view: View, photons: np.ndarray, clean: np.ndarray, most: int = 500) -> np.ndarray:
    """Richardson-Lucy on the whole world, at the step that is nearest to the truth."""
    photons = photons.clip(0).astype("f4")
    weights = view.traced_back(np.ones_like(photons))
    weights += 1e-6 * weights.max()
    estimate, best, least, found = np.full(view.world, photons.mean(), "f4"), photons, np.inf, 0
    for step in range(most):
        estimate *= view.traced_back(photons / (view.seen(estimate) + 1e-6)) / weights
        if (error := np.mean((estimate[view.inside] - clean) ** 2)) < least:
            best, least, found = estimate[view.inside].copy(), error, step
        elif step > max(found + 20, 150):  # the error can rise at first, and then fall further
            break
    return best
