import numpy as np
import pytest
from skimage import data

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.priors.auto import BY_CLASS, find_candidates
from napari_gmm_restore.priors.mixing import mix
from napari_gmm_restore.priors.pipeline import BALANCED, FAST, run_preset
from napari_gmm_restore.support.work import Work


def observe(clean, sigma):
    noise = np.random.default_rng(0).normal(0, sigma, clean.shape)
    block = (clean + noise)[None, None].astype(np.float32)
    return Measurement(block, np.ones(block.shape, bool), (gr.NoiseModel(sigma),))


def test_mixing_improves_on_the_mean_of_a_picture_that_it_was_not_fitted_on():
    clean = data.camera()[100:180, 220:300].astype(float)
    measurement = observe(clean, 25)
    mean, members = find_candidates(BY_CLASS._prepare([measurement], Work()), measurement, Work())
    mixed = mix(measurement, mean.image, members, Work())
    assert np.std(mixed - clean) < np.std(mean.image - clean)


def test_mixing_moves_little_beside_the_noise_however_far_the_members_stray():
    rng = np.random.default_rng(1)
    measurement = observe(rng.uniform(0, 255, (32, 32)), 0.01)
    members = list(rng.uniform(0, 255, (7, 1, 1, 32, 32)).astype(np.float32))
    mixed = mix(measurement, measurement.values, members, Work())
    assert np.abs(mixed - measurement.values).max() < 0.1


@pytest.mark.parametrize(("preset", "least"), [(FAST, 0.75), (BALANCED, 0.85)])
def test_faint_spots_on_an_empty_ground_keep_their_light(preset, least):
    rows, columns = np.indices((120, 120)) % 40 - 20
    spots = 45 * np.exp(-(rows**2 + columns**2) / (2 * 1.3**2))
    image = run_preset(preset, observe(50 + spots, 10), Work()).image[0, 0]
    assert least < (image - 50)[spots > 1].sum() / spots[spots > 1].sum() < 1.1
