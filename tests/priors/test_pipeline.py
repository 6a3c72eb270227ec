import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.priors.pipeline import BALANCED, FAST, run_preset
from napari_gmm_restore.support.work import Work


def observe(clean, sigma):
    noise = np.random.default_rng(0).normal(0, sigma, clean.shape)
    block = (clean + noise)[None, None].astype(np.float32)
    return Measurement(block, np.ones(block.shape, bool), (gr.NoiseModel(sigma),))


@pytest.mark.parametrize(("preset", "least"), [(FAST, 0.75), (BALANCED, 0.85)])
def test_faint_spots_on_an_empty_ground_keep_their_light(preset, least):
    rows, columns = np.indices((120, 120)) % 40 - 20
    spots = 45 * np.exp(-(rows**2 + columns**2) / (2 * 1.3**2))
    image = run_preset(preset, observe(50 + spots, 10), Work()).image[0, 0]
    assert least < (image - 50)[spots > 1].sum() / spots[spots > 1].sum() < 1.1
