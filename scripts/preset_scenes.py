"""The noisy scenes on which the presets are fitted. None comes from Set12 or FMD."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as iio
import numpy as np
from scipy.ndimage import gaussian_filter
from skimage import data

from benchmarks.simulation import draw_noise
from napari_gmm_restore.measurement.noise.model import NoiseModel
from napari_gmm_restore.measurement.observed import Measurement

from .learn_default_prior import fluorescence
from .simulated_captures import leaves, photograph

_WHITE = [NoiseModel(read_noise=sigma) for sigma in (25.0, 15.0, 25.0, 45.0, 25.0, 6.0, 30.0)]
_MICROSCOPES = [
    NoiseModel(read_noise=4.0, gain=8.0, mean_intensity=40.0),
    NoiseModel(read_noise=8.0, gain=2.0, mean_intensity=40.0, correlation_x=(0.3,)),
    NoiseModel(read_noise=20.0, correlation_y=(0.25,), correlation_x=(0.25,)),
    NoiseModel(read_noise=1.0, gain=25.0, mean_intensity=40.0),
    NoiseModel(read_noise=12.0, correlation_y=(0.5, 0.1), correlation_x=(0.5, 0.1)),
]


class Scene(NamedTuple):
    clean: np.ndarray
    measurement: Measurement

    @classmethod
    def of(cls, clean: np.ndarray, model: NoiseModel, rng: np.random.Generator) -> "Scene":
        block = clean.reshape(1, -1, *clean.shape[-2:]).astype(np.float32)
        values = (block + draw_noise(model, block[0], rng)).astype(np.float32)
        return cls(block, Measurement(values, np.ones(block.shape, bool), (model,)))

    def psnr(self, image: np.ndarray) -> float:
        return float(10 * np.log10(255**2 / np.mean((image - self.clean) ** 2, dtype=float)))


def photographs(folder: Path, count: int, side: int, seed: int) -> Iterator[Scene]:
    """Yield scenes to fit on for seed 0, and otherwise crops of bsd-train, to score on.

    bsd-train is for research use, so no weights that ship are learned from it.
    """
    rng = np.random.default_rng(seed)
    files = sorted((folder / "bsd-train").glob("*.png"))
    for index in range(count):
        if seed:
            picture = iio.imread(files[index * len(files) // count])[:side, :side]
        elif index % 6 == 5:
            picture = 255 * leaves(rng, side)
        else:  # the busier of two crops, since many hold only background
            picture = 255 * max((photograph(rng, side)[0, 0] for _ in range(2)), key=np.std)
        yield Scene.of(picture, _WHITE[index % len(_WHITE)], rng)


def micrographs(count: int, side: int, seed: int) -> Iterator[Scene]:
    rng = np.random.default_rng(seed)
    for index in range(count):
        scene = gaussian_filter(fluorescence(rng), (0, 1, 4, 3)[index % 4])[:side, :side]
        yield Scene.of(10 + 200 * scene / scene.max(), _MICROSCOPES[index % 5], rng)


def colour(seed: int) -> Scene:
    picture = (data.coffee, data.chelsea)[seed]()[100:196, 130:226]
    clean = np.ascontiguousarray(picture.transpose(2, 0, 1)[:, None], np.float32)
    values = (clean + np.random.default_rng(seed).normal(0, 25, clean.shape)).astype(np.float32)
    return Scene(clean, Measurement(values, np.ones(clean.shape, bool), (_WHITE[0],) * 3))


def volume(seed: int) -> Scene:
    rng = np.random.default_rng(seed)
    seeds = rng.exponential(1, (20, 48, 48)) * (rng.random((20, 48, 48)) < 0.004)
    bodies = gaussian_filter(rng.standard_normal(seeds.shape), 4) > 0.005
    return Scene.of(15 + gaussian_filter(1500 * seeds + 90 * bodies, 1.0), _WHITE[0], rng)


def faint_spots(seed: int) -> Scene:
    """Spots of three widths on an empty ground, at 5 to 10 times a matched filter's noise."""
    rng, clean = np.random.default_rng(seed), np.zeros((216, 216))
    for index, place in enumerate(np.ndindex(7, 7)):
        spot = np.zeros(clean.shape)
        spot[tuple(18 + 30 * np.array(place) + rng.integers(-4, 5, 2))] = 1
        spot = gaussian_filter(spot, (0.7, 1.2, 1.8)[index % 3])
        clean += spot / np.linalg.norm(spot) * rng.uniform(5, 10)
    return Scene.of(50 + 10 * clean, NoiseModel(read_noise=10.0), rng)


def light_kept(spots: Scene, image: np.ndarray) -> float:
    """Return the share of the light of `faint_spots` that is still in its place."""
    signal = spots.clean - spots.clean.min()
    return float(np.sum((image - spots.clean.min()) * (signal > 1)) / signal[signal > 1].sum())
