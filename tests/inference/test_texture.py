"""The clusters of methods that have no components of their own."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import multivariate_normal

import napari_gmm_restore as gr
from napari_gmm_restore.inference import texture
from napari_gmm_restore.measurement.observed import Measurement

FAST = {"quality": "fast"}


def quilt(kind, seed=0):
    """Calm ground, grain, and fibres down and across, as ``kind`` lays them out."""
    rng = np.random.default_rng(seed)
    fields = [gaussian_filter(rng.normal(size=kind.shape), w) for w in (1, (6, 1), (1, 6))]
    return 100 + 25 * np.choose(kind, [0 * kind, *(field / field.std() for field in fields)])


def quadrants(side):
    half = np.arange(side) * 2 // side
    return np.add.outer(2 * half, half)


def purity(labels, kind):
    return sum(np.bincount(kind[labels == n]).max() for n in np.unique(labels)) / labels.size


@pytest.mark.parametrize(
    "options",
    [{}, {"keep_known": True}, {"psf": gr.Psf.gaussian(1)}, {"method": "linc", "noise": 8}],
    ids=lambda options: next(iter(options), "default"),
)
def test_textures_of_one_brightness_are_told_apart(options):
    kind = quadrants(192)
    clean = gaussian_filter(quilt(kind), 1 if "psf" in options else 0)
    labels = gr.restore(np.random.default_rng(1).normal(clean, 8), **FAST, **options).labels
    assert purity(labels, kind) > 0.9 and labels.max() <= 6
    assert np.mean(labels[:80, :80] == 1) > 0.95  # the calmest comes first


def test_brightness_and_its_shot_noise_make_no_bands():
    clean = np.tile(np.linspace(20, 200, 192), (192, 1))
    clean[:64] += 30 * np.sin(np.arange(64) / 1.5)[:, None] + 20
    labels = gr.restore(np.random.default_rng(0).poisson(clean), **FAST).labels
    assert np.mean(labels[80:] == 1) > 0.95 and labels[:56].min() > 1


def test_a_class_means_the_same_in_every_tile():
    kind = np.tile(quadrants(240), (1, 5))
    labels = gr.restore(np.random.default_rng(1).normal(quilt(kind), 8), **FAST).labels
    assert purity(labels, kind) > 0.9


def test_a_class_means_the_same_in_planes_of_other_noise_and_content():
    kind = np.stack([quadrants(128), quadrants(128) % 2 + 2])
    sigmas = (4, 12)
    planes = [np.random.default_rng(n).normal(quilt(kind[n], n), sigmas[n]) for n in (0, 1)]
    noise = gr.NoiseModel(planes=tuple(map(gr.NoiseModel, sigmas)))
    assert purity(gr.restore(np.array(planes), noise=noise, **FAST).labels, kind) > 0.88


def test_the_noise_is_taken_out_of_the_covariances():
    white = np.random.default_rng(0).normal(size=(400, 400))
    values = (100 + 10 * (white + np.roll(white, 1, 1)) / 2**0.5).astype("f4")[None, None]
    model = gr.NoiseModel(10, correlation_x=[0.5])
    found = texture.Textures.of([Measurement(values, values > 0, (model,))], 2.0, 1)
    assert abs(found.clean.mean(axis=0)).max() < 0.06 * found.noise.max()
    assert found.noise.max() == pytest.approx(4 * 100 * (1 + 7 / 8), rel=0.02)


def test_an_even_texture_gets_its_likeliest_component():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(6, 9, 12)) * 5
    classes = texture.TextureClasses(factors @ factors.transpose(0, 2, 1), np.eye(9))
    for _ in range(8):
        image = np.tile(rng.normal(0, 20, (4, 4)), (12, 12)).astype("f4")
        patch = 3 * image[2:10, 2:10].ravel() @ texture._cosines()
        densities = [multivariate_normal(cov=each).logpdf(patch) for each in classes.covariances]
        assert (
            classes.label(image[None, None], 3, noisy=True)[0, 24, 24] == np.argmax(densities) + 1
        )


@pytest.mark.parametrize(("radius", "softness"), [(14, 1), (26, 2), (45, 1)])
def test_the_rim_of_a_round_nucleus_is_not_cut_into_sectors(radius, softness):
    offsets = np.indices((288, 288)) % (3 * radius + 9) - 1.5 * radius - 4
    distance, angle = np.hypot(*offsets), np.arctan2(*offsets) % np.pi
    clean = gaussian_filter(30 + 100.0 * (distance < radius), softness)
    labels = gr.restore(np.random.default_rng(0).normal(clean, 8), **FAST).labels
    rim = abs(distance - radius) < 1
    sectors = [labels[rim & (angle // (np.pi / 8) == sector)] for sector in range(8)]
    assert len({np.bincount(own).argmax() for own in sectors}) == 1
