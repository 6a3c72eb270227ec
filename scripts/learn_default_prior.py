"""Learn the prior that ships with the package: python -m scripts.learn_default_prior

It sees only scikit-image's bundled public-domain and CC0 pictures and synthetic scenes, and none
that the benchmarks use or that resembles one of theirs.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import color, data, draw, transform

import napari_gmm_restore as gr

TARGET = Path(__file__).parents[1] / "src/napari_gmm_restore/mixture/default_prior.npz"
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


def dead_leaves(rng: np.random.Generator) -> np.ndarray:
    """Occluding discs and bars of all sizes, which give edges, corners and lines."""
    fine = 3 * SIDE
    canvas = np.full((fine, fine), 0.5)
    for radius in 9 / np.sqrt(rng.uniform(0.002, 1, 1500)):
        centre = rng.uniform(0, fine, 2)
        if rng.random() < 0.5:
            place = draw.disk(tuple(centre), radius, shape=canvas.shape)
        else:
            along = np.exp(
                1j * rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)], p=[0.2, 0.2, 0.6])
            )
            box = np.array([1, 1, -1, -1]) * 3 + np.array([1j, -1j, -1j, 1j]) * rng.uniform(0.1, 1)
            corners = radius * along * box
            place = draw.polygon(centre[0] + corners.real, centre[1] + corners.imag, canvas.shape)
        canvas[place] = rng.beta(2, 2)
    scene = transform.downscale_local_mean(ndimage.gaussian_filter(canvas, rng.uniform(0.5, 2)), 3)
    return scene + 0.03 * ndimage.gaussian_filter(rng.standard_normal(scene.shape), 1)


def fluorescence(rng: np.random.Generator) -> np.ndarray:
    """Filaments, spots and grainy nuclei on a dark ground, through a Gaussian blur."""
    canvas = np.zeros((SIDE, SIDE))
    for _ in range(40):
        heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.02, 600))
        path = np.cumsum(np.exp(1j * heading)) / 4 + complex(*rng.uniform(0, SIDE, 2))
        pixels = (np.round([path.real, path.imag]) % SIDE).astype(int)
        np.add.at(canvas, tuple(pixels), rng.uniform(0.1, 0.6))
    np.add.at(canvas, tuple(rng.integers(SIDE, size=(2, 200))), rng.exponential(4, 200))
    for _ in range(8):
        shape = *rng.uniform(0, SIDE, 2), *rng.uniform(8, 25, 2)
        place = draw.ellipse(*shape, shape=canvas.shape, rotation=rng.uniform(0, np.pi))
        canvas[place] += rng.gamma(3, rng.uniform(0.1, 0.3), len(place[0]))
    return ndimage.gaussian_filter(canvas, rng.uniform(0.7, 2))


def orientations(image: np.ndarray) -> list[np.ndarray]:
    return [np.rot90(side, turns) for side in (image, image.T) for turns in range(4)]


def main() -> None:
    rng = np.random.default_rng(0)
    scenes = [*photographs(), *(dead_leaves(rng) for _ in range(6))]
    scenes += [fluorescence(rng) for _ in range(4)]
    prior = gr.learn_prior([view for scene in scenes for view in orientations(scene)])
    prior.save(TARGET, overwrite=True)
    print(f"Wrote {prior} to {TARGET}")


if __name__ == "__main__":
    main()
