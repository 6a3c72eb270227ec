"""Images and masks for fitting what concerns gaps. No benchmark image is among them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import color, data

from benchmarks import common

from .learn_default_prior import dead_leaves, fluorescence

SIDE = 120


def training() -> list[np.ndarray]:
    """Return 8-bit crops of scikit-image's samples and of synthetic scenes."""
    rng = np.random.default_rng(1)
    pictures = [data.brick(), data.coins(), data.gravel(), data.cell()[300:, 300:], data.text()]
    pictures += [color.rgb2gray(p) for p in (data.astronaut(), data.immunohistochemistry())]
    pictures += [dead_leaves(rng), fluorescence(rng), fluorescence(rng)]
    crops = [middle(picture) for picture in pictures]
    return [np.round(255 * (c - c.min()) / np.ptp(c) + rng.normal(0, 1, c.shape)) for c in crops]


def held_out(folder: Path) -> list[np.ndarray]:
    """Return crops of the benchmarks' hole set."""
    return [middle(image) for image in common.hole_set(folder).values()]


def middle(image: np.ndarray) -> np.ndarray:
    row, column = (np.array(image.shape) - SIDE) // 2
    return image[row : row + SIDE, column : column + SIDE].astype(float)


def strokes(width: int, seed: int) -> np.ndarray:
    """Return two wandering brush strokes."""
    rng, path = np.random.default_rng(seed), np.zeros((SIDE, SIDE), bool)
    for _ in range(2):
        heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.05, 180))
        line = np.cumsum(np.exp(1j * heading)) / 2
        line += complex(*rng.uniform(35, SIDE - 35, 2)) - line.mean()
        path[tuple(np.round([line.real, line.imag]).astype(int).clip(0, SIDE - 1))] = True
    return ndimage.distance_transform_edt(~path) < width / 2


def painted(images: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for seed, image in enumerate(images):
        for width in (5, 15):
            yield image, strokes(width, seed)
