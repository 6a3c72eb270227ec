"""Random scenes under random noise, with the models that users or the estimate give for it.

The scenes are synthetic, or scikit-image's public-domain and CC0 pictures. No benchmark uses any.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import data, draw, transform

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.noise.model import amplified

GREY = ("brick", "cell", "coins", "grass", "text", "clock", "microaneurysms")
COLOUR = ("astronaut", "chelsea", "coffee", "hubble_deep_field", "immunohistochemistry", "rocket")


class Capture(NamedTuple):
    """Arrays are (samples, Z, Y, X). ``noise`` is None where it is to be estimated."""

    clean: np.ndarray
    noisy: np.ndarray
    noise: gr.NoiseModel | None
    z_step: float


def spread(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@cache
def _picture(name: str, shrink: float) -> np.ndarray:
    picture = np.atleast_3d(getattr(data, name)() / 255)
    return transform.rescale(picture, 1 / shrink, channel_axis=2, anti_aliasing=False, order=3)


def photograph(rng: np.random.Generator, side: int, colour: bool = False) -> np.ndarray:
    picture = _picture(rng.choice(COLOUR if colour else GREY + COLOUR * 2), rng.choice([1, 1.4, 2]))
    picture = np.rot90(picture if colour else picture.mean(2, keepdims=True), rng.integers(4))
    margins = [(0, max(side - n, 0)) for n in picture.shape[:2]]
    picture = np.pad(picture, [*margins, (0, 0)], "symmetric")
    row, column = (rng.integers(n - side + 1) for n in picture.shape[:2])
    return picture[row : row + side, column : column + side].transpose(2, 0, 1)[:, None]


def random_field(rng: np.random.Generator, shape: tuple[int, ...], slope: float) -> np.ndarray:
    """A Gaussian field of unit variance whose amplitude falls as a power of the frequency."""
    steps = np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))
    amplitude = (sum(step**2 for step in steps) + spread(rng, 0.004, 0.08) ** 2) ** (-slope / 2)
    spectrum = np.fft.rfftn(rng.standard_normal(shape)) * amplitude
    field = np.fft.irfftn(spectrum, shape, range(len(shape)))
    return (field - field.mean()) / field.std()


def leaves(rng: np.random.Generator, side: int) -> np.ndarray:
    """Occluding ellipses of all sizes, some of them striped or rough."""
    canvas = np.full((2 * side, 2 * side), 0.5)
    rough = random_field(rng, canvas.shape, rng.uniform(0.8, 1.6))
    for radius in 8 / np.sqrt(rng.uniform(0.003, 1, int(side**2 * spread(rng, 5e-4, 8e-3)) + 3)):
        radii = radius * spread(rng, 0.1, 1), radius * spread(rng, 1, 3)
        centre, turn = rng.uniform(0, 2 * side, 2), rng.uniform(0, np.pi)
        at = draw.ellipse(*centre, *radii, shape=canvas.shape, rotation=turn)
        stripes = np.sin(rng.normal(0, 0.5, 2) @ at) * 0.2 * (rng.random() < 0.12)
        canvas[at] = rng.beta(2, 2) + stripes + spread(rng, 0.003, 0.1) * rough[at]
    return transform.downscale_local_mean(ndimage.gaussian_filter(canvas, rng.uniform(0.3, 1.5)), 2)


def filaments(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    canvas, length = np.zeros(shape), int(spread(rng, 60, 900))
    common, disorder = rng.uniform(0, np.pi), spread(rng, 0.1, 4)
    bending = spread(rng, 0.004, 0.1)
    for _ in range(int(canvas.size * spread(rng, 0.02, 3) / length / shape[0] ** 0.5) + 1):
        heading = rng.normal(common, disorder) + np.cumsum(rng.normal(0, bending, length))
        steps = np.stack([np.full(length, rng.normal(0, 0.1)), np.cos(heading), np.sin(heading)])
        path = np.cumsum(steps, axis=1) / 3 + rng.uniform(0, shape)[:, None]
        pixels = np.round(path + rng.uniform(-0.5, 0.5, path.shape)).astype(int)
        np.add.at(canvas, tuple(pixels % np.array(shape)[:, None]), rng.lognormal(-1, 0.6))
    return canvas


def spots(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    chosen = rng.random(shape) < spread(rng, 2e-4, 2e-2) / shape[0] ** 0.5
    return 6 * chosen * rng.lognormal(0, rng.uniform(0, 0.9), shape)


def bodies(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    level = random_field(rng, shape, rng.uniform(2.5, 4)) - rng.uniform(-0.5, 1.8)
    rim = np.exp(-((level / 0.08) ** 2)) * (rng.random() < 0.25)
    grain = np.exp(spread(rng, 0.03, 0.8) * random_field(rng, shape, rng.uniform(0.3, 1.5)))
    return ((1 + np.tanh(level * spread(rng, 1.5, 30))) / 3 + rim) * grain


def fluorescence(rng: np.random.Generator, shape: tuple[int, ...], z_step: float) -> np.ndarray:
    """Filaments, spots and grainy bodies in some mixture, through a blur."""
    kinds = rng.permutation([filaments, spots, bodies])[: rng.integers(1, 4)]
    canvas = sum(spread(rng, 0.3, 3) * kind(rng, shape) for kind in kinds)
    if len(kinds) > 1 and rng.random() < 0.5:
        canvas = canvas * bodies(rng, shape)
    width = spread(rng, 0.6, 2.8) * (2 if rng.random() < 0.12 else 1)
    sharp = ndimage.gaussian_filter(canvas, (1.5 * width / z_step, width, width))
    haze = ndimage.gaussian_filter(sharp, (1, *[width * rng.uniform(1.5, 5)] * 2))
    return sharp + haze * spread(rng, 0.05, 3) * (rng.random() < 0.7)


def _band_limited(rng: np.random.Generator, block: np.ndarray) -> np.ndarray:
    rows, columns = block.shape[-2:]
    radius = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    transfer = np.clip(1 - radius / spread(rng, 0.06, 0.5), 0, 1)
    return np.fft.irfft2(np.fft.rfft2(block) * transfer, (rows, columns))


def scene(rng: np.random.Generator, side: int) -> tuple[np.ndarray, float]:
    """Return a block that spans about 0 to 1, and its distance between slices."""
    z_step, kind = 1.0, rng.random()
    if kind < 0.07:
        block = photograph(rng, side * 3 // 4, colour=True)
    elif kind < 0.17:
        z_step = spread(rng, 1, 4)
        block = fluorescence(rng, (rng.integers(5, 16), *[max(side // 3, 32)] * 2), z_step)[None]
    elif kind < 0.39:
        block = photograph(rng, side)
    elif kind < 0.46:
        block = leaves(rng, side)[None, None]
    elif kind < 0.52:
        block = random_field(rng, (side, side), rng.uniform(0.8, 2.5))[None, None]
    elif kind < 0.58:
        points = spots(rng, (1, side, side))[0]
        block = ndimage.gaussian_filter(points, spread(rng, 0.9, 2.5))[None, None]
    else:
        block = fluorescence(rng, (1, side, side), 1)[None]
    if smooth := rng.random() < 0.25:
        block = _band_limited(rng, block)
    low, high = np.quantile(block, [0.001, 0.999])
    block = np.maximum(block - low, 0) / max(high - low, 0.05 * np.ptp(block), 1e-9)
    if smooth and rng.random() < 0.4:  # the image's spectrum says nothing of these sharp specks
        for _ in range(rng.integers(1, 4 + block[0, 0].size // 4000)):
            corner, extent = rng.integers(block.shape[2:]), rng.integers(1, 7, 2)
            block[(..., *map(slice, corner, corner + extent))] += spread(rng, 0.4, 4)
    return block, z_step


def _demosaiced(noise: np.ndarray) -> np.ndarray:
    """The grey of a colour camera, whose correlation is not the product of two directions."""
    colours = np.add.outer(np.arange(noise.shape[-2]) % 2, np.arange(noise.shape[-1]) % 2)
    square, cross = np.outer([1, 2, 1], [1, 2, 1]), np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]])
    kernels = enumerate(k[None, None] / 7 for k in (square, cross, square))
    return sum(ndimage.convolve(noise * (colours == colour), k) for colour, k in kernels)


def grain(rng: np.random.Generator, clean: np.ndarray, sigma: float) -> np.ndarray:
    """Real specimens have a faint texture everywhere, which no method finds."""
    size = spread(rng, 0.006, 0.024) if rng.random() < 0.8 else sigma * spread(rng, 0.03, 0.25)
    field = random_field(rng, clean.shape, rng.uniform(0, 1)) * (rng.random() < 0.92)
    return size * field * np.sqrt(clean + spread(rng, 0.2, 1))


def _noise(
    rng: np.random.Generator, clean: np.ndarray, sigma: float
) -> tuple[np.ndarray, gr.NoiseModel]:
    if rng.random() < 0.35:
        return rng.normal(0, sigma, clean.shape), gr.NoiseModel(sigma)
    gain, excess = sigma**2 / clean.mean(), rng.choice([0, 0, 0.3, 0.8])
    counts = rng.poisson(np.maximum(clean, 0) * (1 + excess) / gain).astype(float)
    if excess:  # a photomultiplier gives each photon a height of its own
        counts = rng.gamma(counts / excess, excess)
    read_noise = sigma * spread(rng, 0.03, 1.5)
    noise = counts * gain / (1 + excess) - clean + rng.normal(0, read_noise, clean.shape)
    return noise, gr.NoiseModel(read_noise, gain=gain, mean_intensity=clean.mean())


def _filtered(
    rng: np.random.Generator, noise: np.ndarray, model: gr.NoiseModel
) -> tuple[np.ndarray, gr.NoiseModel]:
    """Correlate the noise as colour cameras, scanners and resampling do."""
    kind, shape = rng.random(), (1, 1, 256, 256)
    widths = rng.uniform(0.3, 0.8) * np.array([0, 0, rng.random() < 0.5, 1])
    halo, reach = spread(rng, 0.05, 1.2) * (rng.random() < 0.5), rng.uniform(1, 3)

    def apply(field: np.ndarray) -> np.ndarray:
        field = _demosaiced(field) if kind < 0.4 else ndimage.gaussian_filter(field, widths)
        return field + halo * ndimage.gaussian_filter(field, (0, 0, reach, reach))

    unit = apply(rng.standard_normal(shape))[0, 0]
    size = unit.std()
    lags_y, lags_x = (
        tuple(float(np.mean(rows[lag:] * rows[:-lag])) / size**2 for lag in range(1, 7))
        for rows in (unit, unit.T)
    )
    return apply(noise) / size, replace(model, correlation_y=lags_y, correlation_x=lags_x)


def _rippled(rng: np.random.Generator, noise: np.ndarray, depth: float) -> np.ndarray:
    """No real detector's spectrum is quite the one that a few correlations describe."""
    rows, columns = noise.shape[-2:]
    radius = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    knots = (0.03, 0.08, 0.15, 0.25, 0.37, 0.5, 0.7)
    logs = depth * rng.normal([0, 0, 0, 0, 0.3, 1, 2], [1.2, 0.8, 0.5, 0.5, 0.8, 1.5, 3])
    gains = np.exp(np.interp(radius, knots, logs))
    return np.fft.irfft2(np.fft.rfft2(noise) * gains, (rows, columns))


def _misjudged(rng: np.random.Generator, model: gr.NoiseModel, clean: np.ndarray) -> gr.NoiseModel:
    """Return a model that is off as estimates are: mostly a little, sometimes a lot."""
    level = rng.lognormal(0.01, 0.025 if rng.random() < 0.8 else 0.2)
    gain = model.gain * (rng.lognormal(0, 0.04) if rng.random() < 0.8 else rng.uniform(0, 1.1))
    base = model.read_noise**2 + max(model.gain - gain, 0) * max(np.quantile(clean, 0.3), 0)
    lags = [np.array(own) for own in (model.correlation_y, model.correlation_x)]
    strongest = np.abs(np.concatenate(lags)).max(initial=0)
    error = rng.normal(0, 0.06 * strongest, 6) * [0.4, 1, 1, 0.7, 0.7, 0.7]
    lags_y, lags_x = (tuple(np.clip(own + error[: len(own)], -0.9, 0.95)) for own in lags)
    return replace(
        model,
        read_noise=(level * base) ** 0.5,
        gain=level * gain,
        correlation_y=lags_y,
        correlation_x=lags_x,
        uncertainty=0.03 + 0.15 * strongest,
    )


def capture(rng: np.random.Generator, side: int, plain: bool = False) -> Capture:
    """A ``plain`` one has no fine detail at all."""
    clean, z_step = scene(rng, side)
    if rng.random() < 0.05:  # a grating, such as a muscle's bands
        phase = np.tensordot(rng.uniform(-1.6, 1.6, 2), np.indices(clean.shape[2:]), 1)
        clean = rng.random() * ndimage.gaussian_filter(clean, (0, 0, 8, 8)) + spread(
            rng, 0.1, 0.5
        ) * (1 + np.sin(phase))
    sigma = spread(rng, 0.03, 0.55) if rng.random() < 0.85 else spread(rng, 0.003, 1.5)
    if plain:
        clean = rng.random() ** 2 * ndimage.gaussian_filter(
            clean, (0, 0, *[spread(rng, 2, 20)] * 2)
        )
    else:
        clean = clean + grain(rng, clean, sigma)
    clean = clean + spread(rng, 0.005, 0.3)
    noise, model = _noise(rng, clean, sigma)
    if rng.random() < 0.27:
        noise, model = _filtered(rng, noise, model)
    knowledge = rng.choice(["typed", "misjudged", "estimated"], p=[0.25, 0.5, 0.25])
    if knowledge == "misjudged":
        model = _misjudged(rng, model, clean)
    elif knowledge == "typed" and rng.random() < 0.3:  # read off a data sheet, or off a background
        model = amplified(model, rng.lognormal(-0.08, 0.15))
    if knowledge != "typed" and model.correlation_x:
        noise = _rippled(rng, noise, 0.02 + 0.2 * model.correlation_x[0])
    return Capture(clean, clean + noise, None if knowledge == "estimated" else model, z_step)
