"""Processing that no code knows by name is found as a value of the one model."""

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.noise.model import field_at

Y, X = np.mgrid[:160, :160]
LIGHT = 8 + 0.25 * ndimage.gaussian_filter(data.camera()[60:220, 180:340].astype(float), 1.2)
FLAT = 0.15 ** (((Y - 70) ** 2 + (X - 90) ** 2) / 110**2)
GREEN = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
STEPS = {
    "turned": lambda a: ndimage.rotate(a, 10, reshape=False, order=1, mode="reflect"),
    "smoothed": lambda a: ndimage.gaussian_filter(a, 0.8),
    "sharpened": lambda a: 2 * a - ndimage.gaussian_filter(a, 1.5),
    "demosaiced": lambda a: ndimage.convolve(a * ((Y + X) % 2), GREEN, mode="mirror"),
    "slow amplifier": lambda a: signal.lfilter([0.4], [1, -0.6], a.ravel()).reshape(a.shape),
    "diagonal smear": lambda a: ndimage.convolve(a, np.eye(2) / 2),
}


def check(truth, frame, mask=None):
    result = gr.restore(frame, mask)
    blurs = (ndimage.gaussian_filter(frame, width) for width in (0.7, 1, 1.4, 2, 2.8))
    assert np.std(result.image - truth) < min(np.std(blur - truth) for blur in blurs)
    assert np.mean(np.abs(result.image - truth) <= 1.96 * np.sqrt(result.variance)) > 0.88
    return result


@pytest.mark.parametrize("step", STEPS)
def test_a_processed_frame_beats_every_blur(step):
    truth, frame = map(STEPS[step], (LIGHT, np.random.default_rng(0).poisson(LIGHT) * 1.0))
    assert check(truth, frame).noise.sigma == pytest.approx(np.std(frame - truth), rel=0.1)


def test_flat_fielding_gives_a_field():
    model = check(LIGHT, np.random.default_rng(0).poisson(LIGHT * FLAT) / FLAT).noise
    found = model.variance(LIGHT) * field_at(model, LIGHT.shape, range(160), range(160))
    assert np.quantile(np.abs(np.log(found * FLAT / LIGHT)), 0.9) < 0.25


def test_an_enlargement_under_a_mask_is_restored_by_its_spectrum():
    light = LIGHT[:96, :96]
    counts = np.random.default_rng(0).poisson(light) * 1.0
    truth, frame = (ndimage.zoom(each, 2, order=1) for each in (light, counts))
    mask = np.zeros(frame.shape, bool)
    mask[5:7, 5:7] = True
    assert check(truth, frame, mask).noise.correlation_x[0] > 0.6
