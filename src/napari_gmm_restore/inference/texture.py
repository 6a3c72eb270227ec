"""Texture classes: the local Gaussians of an image, merged into a handful.

Thousands of groups cannot be read. Each pixel is described instead by two moments of the
restored patches around it, their brightness and their contrast, and k-means merges those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.smoothing import blur
from ..mixture.classes import k_means, nearest
from ..support.arrays import Array, Floats
from ..support.conventions import ENOUGH

# Choices: as many colours as the eye follows, and steps after which they hardly move.
_CLASSES, _ROUNDS = 6, 12
# Choice: contrast under this share of the noise is what denoising leaves behind, not texture.
_FLAT_SHARE = 0.12
_BRIGHTNESS_WEIGHT = 1.5  # Choice: brightness and contrast then span about as much.


@dataclass(frozen=True, eq=False)
class TextureClasses:
    """Class centres, ordered from dark to bright, in the space of `_describe`."""

    centres: Floats
    sigma: float

    @classmethod
    def fit(cls, images: Sequence[Floats], sigma: float) -> TextureClasses:
        """Fit on restored blocks of shape (samples, Z, Y, X), scaled to about 0 to 255."""
        points = np.concatenate([_describe(image, sigma).reshape(2, -1) for image in images], 1)
        points = points[:, :: points.shape[1] // (ENOUGH // 5) | 1]
        # Starting along the diagonal, not at random, keeps the classes stable between runs.
        rank = points.sum(axis=0)
        low, high = np.quantile(rank, [0.02, 0.995])
        levels = np.linspace(low, high, _CLASSES)
        centres = k_means(points.T, abs(rank - levels[:, None]).argmin(axis=0), _ROUNDS)
        return cls(centres[np.argsort(centres[:, 0], kind="stable")], sigma)

    def label(self, image: Floats) -> Array:
        """Return the class, from 1, of each (Z, Y, X) position of a restored block."""
        points = _describe(image, self.sigma).reshape(2, -1).T
        return np.asarray(nearest(points, self.centres) + 1).reshape(image.shape[1:])

    def label_noisy(self, image: Floats) -> Array:
        """Like `label`, for a block that still holds its noise."""
        return self.label(blur(image, min(self.sigma / 10, 2.0)))


def _describe(image: Floats, sigma: float) -> Floats:
    grey = blur(image.mean(axis=0, keepdims=True, dtype=np.float32), 1.0)
    level = blur(grey, 1.5)
    contrast = blur((grey - level) ** 2, 2.0) + (_FLAT_SHARE * sigma) ** 2 / 4 + 0.25
    # The root spreads the dim end, where most of a fluorescence image lies.
    brightness = _BRIGHTNESS_WEIGHT / 4 * np.sqrt(np.clip(level + 8, 0, 400))
    return np.concatenate([brightness, np.log(contrast) / 2])
