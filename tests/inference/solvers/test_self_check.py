import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_gmm_restore as gr
from benchmarks.simulation import draw_noise
from napari_gmm_restore.inference.solvers.blend import blend, noise_shares, split
from napari_gmm_restore.kernels.cells import cell_products, weighted_sum
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.priors.protocol import Estimate
from napari_gmm_restore.support.work import Work

SIDE = 192
FREQUENCY = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2))


def filtered(image, response):
    return np.fft.ifft2(np.fft.fft2(image) * response).real


def smooth_field(rng):
    field = filtered(data.camera()[100:292, 150:342], np.clip(1 - FREQUENCY / 0.12, 0, 1))
    return field / field.std() / 1.5, rng.standard_normal(field.shape)


def error(image, clean):
    return np.mean((image - clean) ** 2)


def test_cells_match_plain_numpy():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 3, 2, 8, 12)).astype(np.float32)
    means = (first * second).reshape(3, 2, 2, 4, 3, 4).mean(axis=(3, 5))
    np.testing.assert_allclose(cell_products(first, second), means, atol=1e-6)
    weights = ndimage.zoom(means, (1, 1, 4, 4), order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(weighted_sum(means, first), (weights * first).sum(0), atol=1e-5)


@pytest.mark.parametrize("lags", [(), (0.5, 0.1)])
def test_rings_add_up_and_hold_their_share_of_noise(lags):
    model = gr.NoiseModel(1, correlation_x=lags)
    noise = draw_noise(model, np.zeros((1, 1, 512, 512), np.float32), np.random.default_rng(0))
    rings = split(noise)
    np.testing.assert_allclose(rings.sum(axis=0), noise, atol=1e-5)
    np.testing.assert_allclose(rings.var(axis=(1, 2, 3, 4)), noise_shares(model), rtol=0.15)


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_nothing_is_made_up_beyond_what_the_optics_pass(quality):
    clean, noise = smooth_field(np.random.default_rng(0))
    result = gr.restore(clean + noise, quality=quality).image
    fine = filtered(result, np.clip((FREQUENCY - 0.18) / 0.04, 0, 1))
    assert ndimage.uniform_filter(fine**2, 12)[16:-16, 16:-16].max() < 0.04**2


def test_a_faint_checkerboard_in_the_estimate_is_dropped():
    rng, shape = np.random.default_rng(0), (1, 1, 96, 96)
    values = (100 + 20 * rng.standard_normal(shape)).astype(np.float32)
    measurement = Measurement(values, np.ones(shape, bool), (gr.NoiseModel(20),))
    squares = np.outer(*[np.resize([1, 1, -1, -1], 96)] * 2).astype(np.float32).reshape(shape)
    extra_variance = np.full(shape, 4, np.float32)
    image, _ = blend(
        measurement, Estimate(100 + squares, extra_variance, extra_variance), 1, Work()
    )
    assert abs(np.mean(image * squares)) < 0.2


def test_a_small_sharp_object_in_a_smooth_field_stays_sharp():
    clean, noise = smooth_field(np.random.default_rng(1))
    clean[90:93, 90:93] += 10
    result = gr.restore(clean + noise).image
    assert np.abs(result - clean)[87:96, 87:96].mean() < 0.6
    assert np.mean((result - clean - noise)[90:93, 90:93]) == pytest.approx(0, abs=0.6)


@pytest.mark.parametrize(("peak", "least"), [(2, 0.6), (4, 0.9)])
def test_faint_spots_keep_their_light(peak, least):
    rng = np.random.default_rng(3)
    points = np.zeros((SIDE, SIDE))
    points[tuple(np.mgrid[12:190:24, 12:190:24].reshape(2, -1) + rng.integers(-5, 6, (2, 64)))] = 1
    clean = ndimage.gaussian_filter(points, 1.5)
    clean *= peak / clean.max()
    close = ndimage.distance_transform_edt(points == 0) <= 4
    result = gr.restore(clean + rng.standard_normal(clean.shape)).image
    assert least < result[close].sum() / clean[close].sum() < 1.1


def test_sparse_pulses_of_uneven_height_beat_every_blur():
    rng = np.random.default_rng(0)
    clean = ndimage.gaussian_filter(data.camera()[100:292, 150:342] / 255, 1.5) ** 2
    noisy = rng.gamma(rng.poisson(clean), 1.0)
    blurs = [error(ndimage.gaussian_filter(noisy, width), clean) for width in (1.4, 2, 2.8, 4, 5.6)]
    assert error(gr.restore(noisy).image, clean) < min(blurs)


def test_a_gaussian_field_comes_close_to_its_optimal_linear_filter():
    rng = np.random.default_rng(0)
    power = 30 / (1 + (FREQUENCY / 0.04) ** 2) ** 1.5
    clean = filtered(rng.standard_normal((SIDE, SIDE)), np.sqrt(power))
    noisy = clean + rng.standard_normal(clean.shape)
    optimal = error(filtered(noisy, power / (power + 1)), clean)
    assert error(gr.restore(noisy).image, clean) < 1.06 * optimal
