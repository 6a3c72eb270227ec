"""What detectors add to an image, and what must not be mistaken for it."""

from pathlib import Path

import numpy as np
from scipy.special import ndtr

import napari_gmm_restore as gr

from . import common

SIDE, HEIGHTS = 256, (4, 6, 10, 20, 50)
SHAPES = {
    "Lone pixels": np.ones((1, 1)),
    "Lone pixels, in 8 frames": np.ones((1, 1)),
    "Tracks of 4 pixels": np.eye(4),
    "Tracks of 12 pixels": np.ones((1, 12)),
    "Clusters of 2 x 2": np.ones((2, 2)),
}


def _replaced(image: np.ndarray) -> np.ndarray:
    return gr.restore(image, keep_known=True, hot_pixels=True, quality="fast").image != image


def _found(lights: list[np.ndarray], name: str, height: float) -> float:
    rng, shares = np.random.default_rng(0), []
    cell = np.pad(SHAPES[name], [(20, 44 - n) for n in SHAPES[name].shape])
    damage = np.tile(cell, (SIDE // len(cell),) * 2)
    for light in lights:
        frames = rng.poisson(light, (8 if "frames" in name else 1, SIDE, SIDE))
        shares.append(_replaced(frames + damage * height * np.sqrt(light))[:, damage > 0].mean())
    return 100 * np.mean(shares)


def _spots_replaced(lights: list[np.ndarray], width: float) -> float:
    """Spots of 50 to 500 photons, anywhere within their pixels and integrated over those."""
    rng, edges = np.random.default_rng(0), np.arange(SIDE + 1)
    centres = np.mgrid[8:SIDE:16, 8:SIDE:16].reshape(2, -1).T + rng.random((256, 2))
    down, across = (np.diff(ndtr((edges - each[:, None]) / width)) for each in centres.T)
    spots = np.einsum("n,ny,nx->yx", np.geomspace(50, 500, 256), down, across)
    lost = [spots[_replaced(1.0 * rng.poisson(light + spots))].sum() for light in lights]
    return 100 * np.mean(lost) / spots.sum()


def run(data: Path) -> None:
    references = [reference[128:384, 128:384] for _, reference in common.fmd(data).values()]
    lights = [5 + 30 * each / np.percentile(each, 99.9) for each in references]
    common.table(
        "Per cent of outliers found, on the FMD references at 5 to 35 photons",
        ["Height in sigmas", *map(str, HEIGHTS)],
        ([name, *(f"{_found(lights, name, h):.0f}" for h in HEIGHTS)] for name in SHAPES),
    )
    widths = (0.2, 0.3, 0.4, 0.5)
    common.table(
        "Per cent of the light of real spots that is replaced",
        ["Their sigma in pixels", *map(str, widths)],
        [["", *(f"{_spots_replaced(lights, width):.1f}" for width in widths)]],
    )
    images, sigmas = list(common.set12(data).values()), (10, 15, 25, 50)
    counts = [sum(_replaced(common.noisy(each, s)).sum() for each in images) for s in sigmas]
    pixels = sum(each.size for each in images)
    common.table(
        "Pixels in a million of Set12 that are replaced",
        ["Sigma of the noise", *map(str, sigmas)],
        [["", *(f"{1e6 * count / pixels:.1f}" for count in counts)]],
    )
