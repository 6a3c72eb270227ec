"""The mixture by which `PgLr` sorts patches.

It sees only scikit-image's bundled public-domain and CC0 pictures and synthetic scenes, and none
that the benchmarks use or that resembles one of theirs.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from skimage import color, data, transform

import napari_gmm_restore as gr

from .simulator import scenes

PHOTOGRAPHS = (
    "brick",
    "cell",
    "chelsea",
    "coffee",
    "coins",
    "grass",
    "gravel",
    "hubble_deep_field",
    "retina",
    "rocket",
    "text",
)
SIDE = 256


def photographs() -> Iterator[np.ndarray]:
    """Yield each picture at half size or less, which hides its noise and compression."""
    for name in PHOTOGRAPHS:
        picture = getattr(data, name)()
        grey = color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
        factor = max(round(np.sqrt(grey.size) / SIDE), 2)
        rows, columns = (n // factor * factor for n in grey.shape)
        yield transform.downscale_local_mean(grey[:rows, :columns], factor)


def orientations(image: np.ndarray) -> list[np.ndarray]:
    return [np.rot90(side, turns) for side in (image, image.T) for turns in range(4)]


def build(target: Path, seed: int, tiny: bool) -> None:
    rng = np.random.default_rng(seed)
    if tiny:
        gr.learn_prior(scenes.leaves(rng, 48), components=2, seed=seed).save(target)
        return
    made = [scenes.leaves(rng, SIDE) for _ in range(6)]
    made += [scenes.fluorescence(rng, (1, SIDE, SIDE), 1)[0] for _ in range(6)]
    views = [view for scene in (*photographs(), *made) for view in orientations(scene)]
    gr.learn_prior(views, seed=seed).save(target)
