"""The errors of varied jobs against their truth, held to what was recorded.

Other tests ask whether a result is good enough. This one notices one that is a little different.
To record the scores after a change that is meant: python tests/api/test_recorded_scores.py
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage as ndi
from skimage import data

import napari_gmm_restore as gr

RECORD = Path(__file__).parents[1] / "stored" / "scores.json"
# Processors round differently, and then group a few patches differently.
TOLERANCE = 0.01

WIDE = data.camera()[80:240, 160:320] + 5.0
SCENE, SOFT = WIDE[20:100, 50:130], ndi.gaussian_filter(WIDE, 1) / 4
Y, X = np.indices(SCENE.shape)
PAINT = ((abs(Y - 20 - X // 3) < 3) & (abs(X - 40) < 30)) | (np.hypot(Y - 58, X - 25) < 13)
CHANCE = np.random.default_rng(1).random(SCENE.shape)
FILM = np.array(
    [
        ndi.map_coordinates(WIDE, [Y + 30 + 0.6 * t, X + 30 + t * np.sin(Y / 14)])[:64, :64]
        * (1 - 0.02 * t)
        for t in range(7)
    ]
)
VOLUME = np.array([ndi.rotate(SOFT, 3 * z, reshape=False)[60:100, 60:100] for z in range(12)])


def white(clean, sigma=20):
    return np.random.default_rng(0).normal(clean, sigma)


def counts(clean):
    return np.random.default_rng(0).poisson(clean) + white(0 * clean, 1)


def job(clean, record=white, change=lambda image: image, mask=None, **options):
    return lambda: (change(clean), gr.restore(change(record(clean)), mask, **options), mask)


def blurred(clean, width):
    return counts(ndi.gaussian_filter(clean, width))


def flat_fielded(clean):
    flat = 0.25 ** (np.hypot(*(np.indices(clean.shape) - 80)) / 113) ** 2
    return counts(clean * flat) / flat


def striped(clean):
    rows, columns = np.indices(clean.shape)
    return counts(clean) + white(clean[:1] * 0, 2) + 3 * np.sin(columns / 1.2 + 2.3 * rows)


def noisy_pixels(clean):
    read_noise = np.where(CHANCE[:64, :64] < 0.02, 9, 1.5)
    return counts(clean) + np.random.default_rng(2).normal(0, read_noise, clean.shape)


def film_with_gaps():
    mask = np.zeros(FILM.shape, bool)
    mask[2, 20:40, 20:40] = mask[5] = True
    return mask


def psf_of_beads():
    points = np.zeros((21, 96, 96))
    points[[9, 10, 10, 11], [20, 25, 70, 72], [22, 70, 25, 75]] = 3e4
    return gr.Psf.from_beads(100 + blurred(points + 10, (1.5, 1.2, 1.2)))


FAST = {"quality": "fast"}
METHODS = {"linc": gr.Linc(), "crf": gr.Crf(), "gmm": gr.Gmm(5, 4, 6), "pglr": gr.PgLr()}
LISTWISE = gr.Linc(4, fill_iterations=2, fill_start="deletion")
BLEACHING = np.geomspace(4, 0.2, 4)[:, None, None]
JOBS = {
    **{quality: job(SCENE, quality=quality) for quality in ("fast", "balanced", "best")},
    **{name: job(SCENE / 4, counts, method=method) for name, method in METHODS.items()},
    **{
        f"{name} paint": job(SCENE, mask=PAINT, method=each, noise=20, variance="posterior", **FAST)
        for name, each in METHODS.items()
    },
    "crf paper": job(SCENE[:40, :40], mask=CHANCE[:40, :40] < 0.3, method=gr.Crf.paper(), noise=20),
    "linc paper": job(
        SCENE[:40, :40], np.copy, mask=CHANCE[:40, :40] < 0.3, method=LISTWISE, noise=0
    ),
    "crf scales": job(SCENE, np.copy, mask=PAINT, method=gr.Crf("scale-mixture"), noise=0, **FAST),
    "paint": job(SCENE, np.copy, mask=PAINT, noise=0),
    "scattered": job(SCENE, mask=CHANCE < 0.2),
    "scattered, clean": job(SCENE, np.copy, mask=CHANCE < 0.6, noise=0),
    "strength": job(SCENE, strength=2, **FAST),
    "low counts": job(SOFT / 100, lambda x: np.random.default_rng(0).poisson(x), **FAST),
    "colour": job(np.dstack([SCENE, SCENE.T, SCENE[::-1]]), **FAST),
    "tinted": job(SOFT, counts, lambda image: np.multiply.outer(image, (1, 3, 2)).round(), **FAST),
    "inverted": job(SOFT, counts, lambda image: 255 - image, **FAST),
    "squared": job(SOFT + 20, counts, np.square, **FAST),
    "smoothed": job(SOFT, counts, partial(ndi.gaussian_filter, sigma=(0.5, 0.8))),
    "smoothed, gmm": job(SCENE, white, partial(ndi.gaussian_filter, sigma=0.6), method="gmm"),
    "enlarged": job(SOFT[:70, :70], counts, partial(ndi.zoom, zoom=2.3, order=1), **FAST),
    "flat-fielded": job(SOFT, flat_fielded, method=gr.PgLr(iterations=1)),
    "mosaic": job(SOFT * (2 + np.indices(SOFT.shape).sum(axis=0) % 2), counts, **FAST),
    "stripes": job(SOFT, striped, stripes=True, **FAST),
    "too strong": job(SCENE, partial(white, sigma=4), noise=30, **FAST),
    "bleached": job(np.array([SCENE] * 4), lambda x: counts(x * BLEACHING) / BLEACHING, **FAST),
    "noisy pixels": job(FILM / 20, noisy_pixels, **FAST),
    "volume": job(VOLUME, counts, axes="ZYX", spacing=(2, 1, 1)),
    "shared": job(FILM, share_frames=True),
    "shared gaps": job(FILM, mask=film_with_gaps(), share_frames=True, **FAST),
    "blur": job(SCENE, partial(blurred, width=1.5), psf=gr.Psf.gaussian(1.5)),
    "blur, paint": job(
        SCENE, partial(blurred, width=1), mask=PAINT, psf=gr.Psf.gaussian(1), **FAST
    ),
    "beads": lambda: job(
        4 * VOLUME, partial(blurred, width=(1.5, 1.2, 1.2)), axes="ZYX", psf=psf_of_beads(), **FAST
    )(),
    "widefield": job(
        4 * VOLUME[:8, :32, :32],
        partial(blurred, width=1.5),
        axes="ZYX",
        psf=gr.Psf.widefield(1.2, 520, 1.333, (0.4, 0.16, 0.16)),
        **FAST,
    ),
    "zoom": lambda: (SCENE, gr.zoom(SCENE[::2, ::2], 2), None),
}


def scores(name):
    """Return the mean squared error and the variance, in any mask and overall, and the noise."""
    with warnings.catch_warnings(action="ignore"):
        clean, result, mask = JOBS[name]()
    maps = (result.image - clean) ** 2, result.variance
    means = [np.mean(each[where]) for where in (..., mask) if where is not None for each in maps]
    found = [*means, np.median(result.variance), result.noise.sigma, len(result.cautions)]
    return [float(f"{each:.5g}") for each in found]


@pytest.mark.parametrize("name", JOBS)
def test_the_scores_are_as_recorded(name):
    assert scores(name) == pytest.approx(json.loads(RECORD.read_text())[name], rel=TOLERANCE)


if __name__ == "__main__":
    lines = (f"  {json.dumps(name)}: {scores(name)}" for name in JOBS)
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
