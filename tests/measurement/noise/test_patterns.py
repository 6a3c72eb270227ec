"""`stripes=True` removes what electronics and lamps add, and nothing of the specimen."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.noise.model import STRIPE_TRAITS
from napari_gmm_restore.measurement.noise.stripes import stripe_offsets

Y, X = np.mgrid[:160, :160]
SCENE = 20 + 0.3 * ndimage.gaussian_filter(data.camera()[176:336, 176:336].astype(float), 1)
ALL = np.ones(SCENE.shape, bool)


def noisy(clean, seed=0):
    return np.random.default_rng(seed).normal(clean, 4)


@pytest.mark.parametrize(("down", "across"), [(0.013, 0.21), (-0.17, 0.11), (0, 0.3), (0.07, 0)])
def test_a_ripple_of_any_direction_is_found(down, across):
    ripple = 3 * np.sin(2 * np.pi * (down * Y + across * X) + 1)
    offsets, variance = stripe_offsets(noisy(SCENE + ripple), ALL)
    assert np.std(offsets - ripple) < 0.15 * ripple.std()
    assert 0 < variance.mean() < 0.1 * ripple.var()
    assert set(STRIPE_TRAITS) & set(gr.estimate_noise(noisy(SCENE + ripple)).traits)


def test_a_ripple_is_found_around_a_hole():
    ripple, known = 3 * np.sin(0.3 * Y + 1.1 * X), np.hypot(Y - 70, X - 90) > 35
    offsets, _ = stripe_offsets(np.where(known, noisy(SCENE + ripple), 1e4), known)
    assert np.std(offsets - ripple) < 0.15 * ripple.std()


def test_bands_that_move_between_frames_are_removed():
    bands = np.array([4 * np.sin(2 * np.pi * Y / 19 + 2.2 * frame) for frame in range(3)])
    options = {"axes": "TYX", "quality": "fast", "stripes": True}
    errors = [
        gr.restore(noisy(SCENE + each), **options).image - SCENE for each in (bands, 0 * bands)
    ]
    assert np.std(errors[0]) < 1.1 * np.std(errors[1])


@pytest.mark.parametrize("turn", [0, 0.3])
@pytest.mark.parametrize("directions", [(0, 1 / 2), (0, 1 / 3, 2 / 3)])
def test_a_lattice_is_neither_removed_nor_reported(directions, turn):
    angles = turn + np.pi * np.array(directions)
    waves = sum(np.cos(2 * np.pi / 9 * (np.cos(a) * Y + np.sin(a) * X)) for a in angles)
    image = noisy(20 + 4 * np.exp(waves))
    assert not np.any(stripe_offsets(image, ALL)[0])
    assert not set(STRIPE_TRAITS) & set(gr.estimate_noise(image).traits)
