import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal

from benchmarks.simulation import draw_noise
from napari_gmm_restore.api.noise_option import noise_from_plain, noise_to_plain
from napari_gmm_restore.measurement.noise.model import NoiseModel, amplified, field_at, rescaled
from napari_gmm_restore.measurement.noise.spectrum import (
    coarse_power,
    lag_table,
    passed_variance,
    patch_correlation,
    power_spectrum,
    with_lags,
)
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.priors import pipeline

KERNEL = np.array([[1.0, 0.3, 0, -0.2], [0, 2, 0.5, 0], [0.1, 0, 1, 0.4]])
KERNEL /= np.linalg.norm(KERNEL)
TABLE = signal.correlate2d(KERNEL, KERNEL)
SLANTED = with_lags(NoiseModel(1), TABLE)
FULL = replace(SLANTED, field=[[1, 2], [0.5, 4]], field_shape=[20, 30], unresolved=0.25)


def test_the_table_adds_what_is_beyond_the_product():
    model = NoiseModel(1, correlation_y=[0.2], correlation_x=[0.5], correlation_xy=[[-0.1, 0.3]])
    np.testing.assert_allclose(lag_table(model), [[0.4, 0.2, 0], [0.5, 1, 0.5], [0, 0.2, 0.4]])
    assert str(model).endswith("0.50 along x and 0.20 along y and 0.40 diagonally")
    np.testing.assert_allclose(lag_table(SLANTED), TABLE, atol=1e-6)
    product = np.outer([0.2, 1, 0.2], [0.5, 1, 0.5])
    assert with_lags(model, product) == replace(model, correlation_xy=())


def test_the_diagonals_reach_no_further_than_the_axes():
    white = replace(SLANTED, correlation_x=(), correlation_y=())
    assert lag_table(white).tolist() == [[1]]
    assert str(white) == "white Gaussian noise of sigma 1"
    short = replace(SLANTED, correlation_x=SLANTED.correlation_x[:1])
    np.testing.assert_allclose(lag_table(short), TABLE[:, 2:5], atol=1e-6)


def test_every_form_agrees_with_the_filter_that_made_the_noise():
    np.testing.assert_allclose(
        power_spectrum(SLANTED, (9, 12), least=0), abs(np.fft.fft2(KERNEL, (9, 12))) ** 2, atol=1e-4
    )
    points = np.eye(12).reshape(12, 3, 4)
    mixing = np.array([signal.convolve2d(point, KERNEL).ravel() for point in points])
    np.testing.assert_allclose(patch_correlation(SLANTED, 3, 4), mixing @ mixing.T, atol=1e-5)
    taps = np.random.default_rng(0).normal(size=(5, 4))
    exact = np.sum(signal.convolve2d(taps, KERNEL) ** 2)
    assert passed_variance(SLANTED, taps) == pytest.approx(exact, rel=1e-5)
    assert coarse_power(SLANTED) == pytest.approx(KERNEL.sum() ** 2, rel=1e-5)


def test_a_spectrum_with_empty_ends_stays_positive():
    point = np.pad([[1.0]], 6)
    band = ndimage.gaussian_filter(point, 1) - ndimage.gaussian_filter(point, 2)
    model = with_lags(NoiseModel(1), signal.correlate2d(band, band))
    assert power_spectrum(model, (32, 32))[[0, 16], [0, 16]].tolist() == [0.01, 0.01]
    assert np.linalg.eigvalsh(patch_correlation(model, 8, 8)).min() == pytest.approx(0.01)
    assert coarse_power(model) > 2


def test_binning_follows_the_filter():
    values = np.zeros((1, 1, 4, 4), np.float32)
    (binned,) = pipeline.binned(Measurement(values, values == 0, (SLANTED,)), values).noise
    kernel = signal.convolve2d(KERNEL, np.full((2, 2), 0.25))
    covariance = signal.correlate2d(kernel, kernel)[1::2, ::2]
    np.testing.assert_allclose(binned.sigma**2 * lag_table(binned), covariance, atol=1e-5)


def test_drawn_noise_has_the_diagonals_and_the_field():
    noise = draw_noise(FULL, np.zeros((400, 20, 30)), np.random.default_rng(0))
    np.testing.assert_allclose(noise.var(axis=0)[::19, ::29], FULL.field, rtol=0.2)
    noise /= noise.std(axis=0)
    assert np.mean(noise[:, 1:, 1:] * noise[:, :-1, :-1]) == pytest.approx(TABLE[3, 4], abs=0.02)
    assert np.mean(noise[:, 1:, :-1] * noise[:, :-1, 1:]) == pytest.approx(TABLE[3, 2], abs=0.02)


def test_the_field_is_bilinear_in_its_logarithm():
    grid = np.random.default_rng(0).uniform(0.3, 3, (3, 5))
    exact = np.exp(ndimage.zoom(np.log(grid), (7, 6), order=1))
    found = field_at(NoiseModel(1, field=grid), (21, 30), range(4, 21), range(9))
    np.testing.assert_allclose(found, exact[4:, :9])


def test_scaling_and_words_keep_the_law_apart_from_the_rest():
    assert rescaled(FULL, 0, 0.5) == amplified(FULL, 4) == replace(FULL, read_noise=2)
    assert FULL.sigma == FULL.variance(7) == 1
    assert str(FULL).endswith(
        "0.707 to 2 times as strong across the image, and 25% more variance in doubt"
    )


def test_storage_writes_only_what_is_set_and_each_plane_once():
    assert not {"correlation_xy", "field", "field_shape", "unresolved"} & {
        *noise_to_plain(NoiseModel(1))
    }
    model = NoiseModel(channels=[NoiseModel(planes=[FULL, FULL, NoiseModel(2)] * 1000), FULL])
    text = json.dumps(noise_to_plain(model))
    assert text.count("field_shape") == 2
    assert noise_from_plain(json.loads(text)) == model
    with pytest.raises(ValueError, match="JSON object"):
        noise_from_plain({"planes": [{"read_noise": 1}, 1]})


@pytest.mark.parametrize(
    "entries",
    [
        {"correlation_xy": [[0.1]]},
        {"correlation_xy": [0.1, 0.1]},
        {"correlation_xy": [[0.1, 3]]},
        {"field": [[1, 0]]},
        {"field": [[1, 1], [1]]},
        {"field": [[1, np.nan]]},
        {"field_shape": [4]},
        {"field_shape": [4, 0.5]},
        {"unresolved": -1},
        {"field": [[2]], "planes": [SLANTED]},
    ],
)
def test_a_bad_entry_is_named(entries):
    with pytest.raises((TypeError, ValueError), match=next(iter(entries))):
        NoiseModel(**entries)


def test_coarse_power_is_the_sum_of_the_lags_and_no_less_than_asked():
    model = NoiseModel(1, correlation_x=(-0.3,), correlation_y=(0.25,))
    assert coarse_power(model) == pytest.approx(0.4 * 1.5)
    assert coarse_power(model, least=1) == pytest.approx(1.5)
