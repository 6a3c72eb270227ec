"""Random frames as cameras and processing leave them.

A step changes the light before it is recorded, the frame after that, or both. The noise of a frame
is its difference from what the same steps make of a noiseless exposure.
"""

import io
import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import fft, ndimage, signal

from . import scenes
from .scenes import random_field, spread

HELD_OUT_SCENES, SCENE_SIDE = 200, 256  # the scenes with the first numbers are only scored on
Change = Callable[[np.ndarray], np.ndarray]


class Step(NamedTuple):
    """``rounds`` marks a change that only adds noise, and so is not made to the truth."""

    after: Change
    light: np.ndarray | float = 1.0
    rounds: bool = False


@lru_cache(maxsize=256)
def _stored_scene(number: int) -> np.ndarray:
    rng = np.random.default_rng([7, number])
    while (block := scenes.scene(rng, SCENE_SIDE)[0]).shape[1] > 1:
        pass
    return block[0, 0].astype(np.float32)


def specimen(rng: np.random.Generator, side: int, numbers: range) -> np.ndarray:
    """Return a plane in about 0 to 1. ``numbers`` are the stored scenes that it may show."""
    kind, (rows, columns) = rng.random(), np.indices((side, side))
    if kind < 0.85:
        plane = np.rot90(_stored_scene(int(rng.choice(numbers))), rng.integers(4))
        plane = np.pad(plane, (0, max(side - len(plane), 0)), "symmetric")
        top, left = rng.integers(len(plane) - side + 1, size=2)
        plane = plane[top : top + side, left : left + side].astype(float)
        plane = plane + scenes.grain(rng, plane, 0.05) * rng.choice([0, 0.3, 1])
        if rng.random() < 0.3:
            plane = ndimage.gaussian_filter(plane, rng.uniform(0.4, 1.5))
        return np.maximum(plane, 0)
    if kind < 0.89:  # a lattice
        turn, pitch = rng.uniform(0, np.pi) * (rng.random() < 0.5), spread(rng, 4, 20)
        angles = turn + np.pi * np.array([[0, 1 / 2], [0, 1 / 3, 2 / 3], [0]][rng.integers(3)])
        waves = [
            np.cos(2 * np.pi / pitch * (np.cos(a) * rows + np.sin(a) * columns)) for a in angles
        ]
        plane = np.exp(spread(rng, 0.2, 3) * sum(waves))
        plane *= np.exp(rng.uniform(0, 0.3) * random_field(rng, plane.shape, 1))
    elif kind < 0.93:  # an even texture
        plane = ndimage.gaussian_filter(rng.normal(size=rows.shape), spread(rng, 0.8, 5))
    else:  # shading, with or without plain bodies
        plane = ndimage.gaussian_filter(random_field(rng, rows.shape, 3), 4) * spread(rng, 0.01, 1)
        for _ in range(rng.integers(4)):
            row, column = rng.integers(side, size=2)
            plane += rng.random() * (np.hypot(rows - row, columns - column) < spread(rng, 3, 60))
    return (plane - plane.min()) / max(np.ptp(plane), 0.3)


def _fitted(frame: np.ndarray, side: int) -> np.ndarray:
    frame = frame[:side, :side]
    return np.pad(frame, [(0, side - n) for n in frame.shape], "symmetric")


def _by_spectrum(response: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Step:
    def after(frame: np.ndarray) -> np.ndarray:
        wide = np.pad(frame, 16, "symmetric")
        passed = response(fft.fftfreq(wide.shape[0])[:, None], fft.rfftfreq(wide.shape[1]))
        return fft.irfft2(fft.rfft2(wide) * passed, wide.shape)[16:-16, 16:-16]

    return Step(after)


def smoothed(rng, side):
    widths, kind = spread(rng, 0.35, 1.6) * np.ones(2), rng.random()
    if kind < 0.25:
        widths[0] *= rng.choice([0, rng.random()])
    if kind < 0.8:
        return Step(lambda frame: ndimage.gaussian_filter(frame, widths))
    sizes = rng.integers(2, 5) if kind < 0.93 else (1, rng.integers(2, 6))
    return Step(lambda frame: ndimage.uniform_filter(frame, sizes))


def resized(rng, side):
    factor = rng.choice([rng.uniform(0.6, 1), spread(rng, 1.05, 3.2), 2], p=[0.25, 0.6, 0.15])
    size = round(side * factor), round(side * (factor if rng.random() < 0.85 else 1))
    how = Image.Resampling(rng.choice(6, p=[0.1, 0.22, 0.33, 0.25, 0.05, 0.05]))
    return Step(lambda frame: np.asarray(Image.fromarray(frame.astype("f4")).resize(size, how)))


def warped(rng, side):
    """Turned, shifted, sheared, or bent as by a lens or a registration."""
    places, kind = np.indices((side, side)) - side / 2, rng.random()
    angle = np.radians(spread(rng, 0.2, 45))
    cos, sin = np.cos(angle), np.sin(angle)
    if kind < 0.08:  # seen at a slant, or through a fisheye
        depth = np.tensordot(rng.normal(size=2), places, 1) if kind < 0.04 else np.hypot(*places)
        places = places * spread(rng, 1.5, 5) ** ((depth - depth.max()) / np.ptp(depth))
    elif kind < 0.65:
        matrix = [[cos, sin], [-sin, cos]] if kind < 0.55 else [[1, 0], [sin, 1]]
        places = np.tensordot(matrix, places, 1)
    elif kind < 0.75:
        places = places * (1 - rng.uniform(-0.1, 0.3) * (places**2).sum(axis=0) / side**2)
    elif kind < 0.85:
        places = places + [spread(rng, 0.3, 3) * random_field(rng, (side, side), 4) for _ in "yx"]
    places, order = places + side / 2 + rng.random((2, 1, 1)), rng.choice([1, 1, 3])
    return Step(lambda frame: ndimage.map_coordinates(frame, places, order=order, mode="reflect"))


def sharpened(rng, side):
    width, amount = spread(rng, 0.6, 4), spread(rng, 0.3, 3)
    return Step(lambda frame: frame + amount * (frame - ndimage.gaussian_filter(frame, width)))


def background_removed(rng, side):
    width, kind = spread(rng, 2.5, 25), rng.random()
    if kind < 0.25:
        return Step(lambda frame: frame - ndimage.grey_opening(frame, int(2 * width)))
    return _by_spectrum(lambda y, x: 1 - np.exp(-2 * (np.pi * width) ** 2 * (y**2 + x**2)))


def filtered(rng, side):
    """Any smooth response: a low-pass, an inverse filter, a halo or a slanted smear."""
    kind, angle, reach = rng.integers(4), rng.uniform(0, np.pi), spread(rng, 0.12, 0.45)
    order, amount = spread(rng, 2, 16), spread(rng, 0.1, 1.5)

    def response(y, x):
        radius = np.hypot(y, x) / reach
        blur = np.exp(-(radius**2))
        along = (np.cos(angle) * y + np.sin(angle) * x) / reach
        halo = 1 + amount * blur**order
        inverse = blur / (blur**2 + amount / 10)
        return [1 / (1 + radius**order), inverse, halo, np.sinc(along)][kind]

    return _by_spectrum(response)


def slow_amplifier(rng, side):
    pole, angle = rng.uniform(0.1, 0.75), rng.uniform(0.3, 2.5)
    ringing = [1, -2 * pole * np.cos(angle), pole**2]
    poles = [1, -pole] if rng.random() < 0.7 else ringing
    return Step(
        lambda frame: signal.lfilter([sum(poles)], poles, frame - frame.mean()) + frame.mean()
    )


def demosaiced(rng, side):
    """One colour of a colour camera, or a mixture of the three, often with a halo."""
    colours = np.add.outer(np.arange(side) % 2, np.arange(side) % 2)
    square, cross = np.outer([1, 2, 1], [1, 2, 1]), np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]])
    shares = rng.dirichlet(np.full(3, spread(rng, 0.2, 5)))
    halo, reach = spread(rng, 0.05, 1.2) * (rng.random() < 0.6), spread(rng, 0.8, 4)

    def after(frame):
        parts = enumerate(zip(shares, (square, cross, square), strict=True))
        grey = sum(
            s * ndimage.convolve(frame * (colours == c), k / 4, mode="mirror")
            for c, (s, k) in parts
        )
        return (grey + halo * ndimage.gaussian_filter(grey, reach)) / (1 + halo)

    return Step(after)


def flat_fielded(rng, side):
    """The light was uneven by vignetting, by any smooth shading, or between tiles."""
    rows, columns = np.indices((side, side)) / side - rng.uniform(0.2, 0.8, (2, 1, 1))
    shading = ndimage.gaussian_filter(random_field(rng, rows.shape, 2.5), side / spread(rng, 5, 16))
    shapes = rows**2 + columns**2, rows, shading, (rows > 0) + rng.random() * (columns > 0)
    shape = shapes[rng.choice(4, p=[0.5, 0.15, 0.25, 0.1])]
    flat = spread(rng, 1.5, 25) ** -((shape - shape.min()) / (np.ptp(shape) + 1e-9))
    return Step(lambda frame: frame / flat, flat)


def curved(rng, side):
    kind, power, toe = rng.random(), spread(rng, 0.35, 2.2), spread(rng, 0.01, 0.3)
    if kind < 0.6:
        return Step(lambda frame: np.maximum(frame + toe, 0) ** power)
    if kind < 0.85:
        return Step(lambda frame: np.arcsinh(frame / toe))
    return Step(lambda frame: np.tanh((frame - 2 * toe) * 2 * power))


def ranked(rng, side):
    size = rng.choice([2, 3, 3, 3, 5])
    return Step(lambda frame: ndimage.median_filter(frame, size))


def clipped(rng, side):
    low, high = (
        (spread(rng, 0.02, 0.4), None) if rng.random() < 0.6 else (None, rng.uniform(0.5, 1))
    )
    return Step(lambda frame: frame.clip(low, high))


def rounded(rng, side):
    levels = spread(rng, 12, 255)
    return Step(lambda frame: (frame * levels).round() / levels, rounds=True)


def compressed(rng, side):
    quality = int(rng.integers(50, 98))

    def after(frame):
        low, span, stream = frame.min(), np.ptp(frame) + 1e-9, io.BytesIO()
        grey = ((frame - low) / span * 255).round().astype("u1")
        Image.fromarray(grey).save(stream, "JPEG", quality=quality)
        return low + span / 255 * np.asarray(Image.open(stream))

    return Step(after, rounds=True)


STEPS = {
    smoothed: 4, resized: 4, warped: 4, sharpened: 2, background_removed: 2, filtered: 3,
    slow_amplifier: 2, demosaiced: 3, flat_fielded: 4, curved: 2, ranked: 1, clipped: 1,
    rounded: 1, compressed: 1,
}  # fmt: skip


def _colouring(rng: np.random.Generator) -> Change:
    """Return a filter of unit energy with a core, a halo and wiggles: round, square or along X."""
    core, floor = spread(rng, 0.2, 0.9), spread(rng, 0.003, 0.3)
    halo, reach = spread(rng, 0.1, 2.5) * (rng.random() < 0.7), spread(rng, 1, 4)
    wiggles, shape = rng.normal(0, rng.choice([0, 0.05, 0.12]), 6), rng.choice(3, p=[0.3, 0.4, 0.3])

    def profile(frequency):
        angle = 2 * np.pi * frequency
        logs = sum(size * np.cos(lag * angle) for lag, size in enumerate(wiggles, 1))
        tail = 1 + halo / (1 + (reach * angle) ** 2) ** 2
        return np.sqrt((np.exp(-((core * angle) ** 2)) + floor) * tail * np.exp(logs))

    def response(y, x):
        passed = [profile(np.hypot(y, x)), profile(y) * profile(x), profile(x)][shape]
        return passed / np.sqrt(np.mean(passed**2))

    return _by_spectrum(response).after


class Camera(NamedTuple):
    """``law`` gives the variance at any light, up to a factor."""

    record: Change
    law: Change
    sigma: float


def _camera(rng: np.random.Generator, mean: float, coloured: bool) -> Camera:
    sigma = spread(rng, 0.015, 0.3) if rng.random() < 0.88 else spread(rng, 0.001, 1)
    gain, excess = sigma**2 / mean * (rng.random() < 0.7), rng.choice([0, 0, 0, 0.3, 1])
    gain = min(gain, 5 * mean)
    read_noise = sigma * (spread(rng, 0.03, 1.5) * (rng.random() < 0.85) if gain else 1)
    speckle = sigma / mean**0.5 * rng.random() * (rng.random() < 0.04)
    # Read-out can have a spectrum of its own: offsets of lines, and noisier pixels.
    lines = sigma * spread(rng, 0.03, 0.2) * (rng.random() < 0.08)
    tails = rng.uniform(0.1, 0.6) * (rng.random() < 0.15)

    # Correlation can also arise where it leaves the specimen sharp.
    colouring = _colouring(rng) if coloured else None
    gaussian = coloured and rng.random() < 0.5

    def record(light: np.ndarray) -> np.ndarray:
        if gaussian:
            sigmas = np.sqrt(read_noise**2 + gain * np.maximum(light, 0))
            return light + sigmas * colouring(rng.standard_normal(light.shape))
        frame = light * (1 + speckle * rng.standard_normal(light.shape)) if speckle else light
        if gain:
            counts = rng.poisson(np.maximum(frame, 0) / gain)
            frame = gain * (rng.gamma(counts / excess, excess) if excess else counts)
        read = read_noise * rng.standard_normal(light.shape)
        if tails:
            read *= rng.lognormal(0, tails, light.shape)
        frame = frame + read + lines * rng.standard_normal((len(light), 1))
        return light + colouring(frame - light) if coloured else frame

    def law(light: np.ndarray) -> np.ndarray:
        if gaussian:
            return read_noise**2 + gain * light
        read = read_noise**2 * np.exp(2 * tails**2) + lines**2
        return read + gain * (1 + excess) * light + (speckle * light) ** 2

    return Camera(record, law, float(np.sqrt(law(mean))))


class Exposures(NamedTuple):
    """Two frames of one truth. ``empty`` marks pixels that hold no specimen, if any are known.

    A raw frame has its camera's ``law``.
    """

    truth: np.ndarray
    frame: np.ndarray
    repeat: np.ndarray
    empty: np.ndarray
    law: Change | None = None


def photon_counts(rng: np.random.Generator, side: int, numbers: range) -> Exposures:
    """A few photons a pixel or fewer, without read noise. Pulses may differ in height."""
    light = specimen(rng, side, numbers) ** rng.uniform(1, 2) + spread(rng, 0.0005, 0.1)
    light *= spread(rng, 0.1, 5) / light.mean()
    counts, excess = rng.poisson(light, (2, side, side)).astype(float), rng.choice([0, 0, 0.3, 1])
    frames = [light, *(rng.gamma(counts / excess, excess) if excess else counts)]
    change = slow_amplifier(rng, side).after if rng.random() < 0.15 else np.asarray
    return Exposures(*map(change, frames), np.zeros(light.shape, bool))


def interleaved(rng: np.random.Generator, side: int, numbers: range) -> Exposures:
    """Pixels whose sensitivity repeats every few rows and columns, as under colour filters."""
    cell = rng.uniform(rng.uniform(0.2, 0.9), 1, rng.choice([1, 2, 2, 2, 2, 3, 4, 6], 2))
    light = specimen(rng, side, numbers) + spread(rng, 0.01, 1)
    light = light * np.tile(cell, (side, side))[:side, :side]
    record = _camera(rng, light.mean(), False).record
    return Exposures(light, record(light), record(light), np.zeros(light.shape, bool))


def exposures(
    rng: np.random.Generator, side: int, numbers: range, raw: bool = False, mottle: float = 0.0
) -> Exposures:
    """``mottle`` is the strength of a faint texture a few pixels wide, all over the specimen."""
    chances = np.array(list(STEPS.values())) / sum(STEPS.values())
    count = 0 if raw else rng.choice(3, p=[0.44, 0.46, 0.1])
    makers = rng.choice(list(STEPS), count, replace=False, p=chances)
    wide = side * 5 // 3 + 1 if resized in makers else side
    light, empty = specimen(rng, wide, numbers), np.zeros((wide, wide))
    if rng.random() < 0.12:
        if rng.random() < 0.5:  # people paint a background where the specimen looks like noise
            fine = ndimage.gaussian_filter(rng.normal(size=light.shape), rng.uniform(0, 1.1))
            light = light * rng.random() + rng.uniform(0, 0.6)
            light = light * np.maximum(1 + spread(rng, 0.05, 0.7) * fine / fine.std(), 0)
        top, left = rng.integers(max(side // 2, 1), size=2)
        empty[top : top + rng.integers(40, 110), left : left + rng.integers(40, 110)] = 1
        shading = ndimage.gaussian_filter(light, 30) * min(rng.uniform(0, 1.5), 1)
        light = light + ndimage.gaussian_filter(empty, 1.5) * (shading - light)
        empty = ndimage.minimum_filter(empty, 9)
    dark = spread(rng, 0.005, 0.5)
    if rng.random() < 0.08 and not empty.any():  # a part that is far brighter than the rest
        outline = random_field(rng, light.shape, 3.5) - rng.uniform(0, 1.5)
        bright = ndimage.gaussian_filter(1.0 * (outline > 0), spread(rng, 0.7, 4))
        bright *= specimen(rng, wide, numbers) + rng.uniform(0, 0.5)
        factor = spread(rng, 3, 300)
        light, dark = light / factor + bright, dark / factor
    light = light + dark
    if mottle:
        faint = ndimage.gaussian_filter(rng.normal(size=light.shape), spread(rng, 0.6, 2.5))
        light = np.maximum(light + mottle * faint / faint.std() * np.sqrt(light + rng.random()), 0)
    # The frame keeps its size until a resize, which therefore comes last.
    chosen = [make(rng, wide) for make in sorted(makers, key=lambda make: make is resized)]
    lighting = math.prod(step.light for step in chosen)
    camera = _camera(rng, np.mean(light * lighting), rng.random() < (0.05 if chosen else 0.5))
    if rng.random() < 0.3 and not empty.any():
        light = np.maximum(light + _bright_grain(rng, light - dark, camera.sigma), 0)
    light = light * lighting
    frames = [light, camera.record(light), camera.record(light)]
    for step in chosen:
        frames = [f if step.rounds and not n else step.after(f) for n, f in enumerate(frames)]
    if empty.any():
        for make, step in zip(sorted(makers, key=lambda m: m is resized), chosen, strict=True):
            empty = step.after(empty) if make in (resized, warped) else empty
    *frames, empty = (_fitted(np.asarray(each, float), side) for each in (*frames, empty))
    return Exposures(*frames, empty > 0.5, None if chosen else camera.law)


def _bright_grain(rng: np.random.Generator, stain: np.ndarray, sigma: float) -> np.ndarray:
    """Dye sits in clumps that can be as fine as noise, and that grow with the stain."""
    clumps = ndimage.gaussian_filter(rng.normal(size=stain.shape), rng.uniform(0, 0.8, 2) ** 2)
    strength = (stain.clip(0) / (np.quantile(stain, 0.98) + 1e-3)) ** rng.uniform(0.5, 1)
    return sigma * spread(rng, 0.08, 0.5) * strength.clip(0, 2) * clumps / clumps.std()


def any_frame(rng: np.random.Generator, side: int, numbers: range) -> Exposures:
    """Raw frames call for the most precision, and mottled specimens have no calm place."""
    kind = rng.random()
    if kind < 0.07:
        return photon_counts(rng, side, numbers)
    if kind < 0.25:
        return exposures(rng, side, numbers, rng.random() < 0.5, spread(rng, 0.005, 0.08))
    return exposures(rng, side, numbers, raw=kind < 0.53)
