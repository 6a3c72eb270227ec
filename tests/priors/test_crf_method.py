import pickle
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.simulation import draw_noise
from napari_gmm_restore.measurement.holes import smooth_fill
from napari_gmm_restore.measurement.noise.model import NoiseModel
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.priors.crf import Crf
from napari_gmm_restore.support.work import Work, start_work

PRIORS = ["gaussian", "scale-mixture"]


def scene(shape=(1, 1, 48, 48)):
    sample, z, y, x = np.indices(shape)
    return 60 + 25 * np.sin(0.7 * x + 0.3 * y + 0.2 * z) + (90 + 20 * sample) * (y > x + 3)


def observe(clean, model, share_kept=1.0):
    rng = np.random.default_rng(0)
    known = rng.random(clean.shape) < share_kept
    known[:, 0, 0, 0] = True
    values = (clean + draw_noise(model, clean, rng)).astype(np.float32)
    return Measurement(smooth_fill(values, known), known, (model,) * len(clean))


def run(method, measurement, work=None):
    estimator = pickle.loads(pickle.dumps(method._prepare([measurement], Work())))
    return estimator(measurement, work or Work())


@pytest.mark.parametrize("method", [Crf(), *map(Crf.paper, PRIORS)])
@pytest.mark.parametrize(
    ("shape", "model", "share_kept"),
    [
        ((1, 1, 48, 48), NoiseModel(15.0), 1.0),
        ((1, 1, 48, 48), NoiseModel(0.0), 0.5),
        ((1, 1, 48, 48), NoiseModel(15.0), 0.5),
        ((1, 1, 48, 48), NoiseModel(2.0, gain=3.0, correlation_x=(0.4,)), 1.0),
        ((3, 1, 32, 32), NoiseModel(15.0), 0.8),
        ((1, 8, 24, 24), NoiseModel(15.0), 0.8),
    ],
)
def test_it_removes_most_of_the_error_and_keeps_brightness(method, shape, model, share_kept):
    clean = scene(shape)
    measurement = observe(clean, model, share_kept)
    estimate = run(method, measurement)
    assert np.mean((estimate.image - clean) ** 2) < 0.3 * np.mean((measurement.values - clean) ** 2)
    assert estimate.image.mean() == pytest.approx(clean.mean(), rel=0.01)
    assert estimate.posterior.mean() > 0


@pytest.mark.parametrize("seed", range(24))
def test_any_observation_gives_bounded_outputs(seed):
    rng = np.random.default_rng(seed)
    shape = (rng.choice([1, 3]), rng.choice([1, 1, 3]), *rng.choice([1, 2, 5, 19], 2))
    clean = rng.choice([0, 255]) * (rng.random(shape) < 0.5)
    measurement = observe(clean, NoiseModel(rng.choice([0, 1e-3, 20])), rng.choice([0.1, 0.6, 1]))
    estimate = run(Crf(PRIORS[seed % 2], ("data", "data", "pilot")[seed % 3]), measurement)
    assert np.abs(estimate.image).max() < 600
    for output in (estimate.posterior, estimate.spread):
        assert output.shape == shape
        assert 0 <= output.min() <= output.max() < 1e6


def test_the_harshest_penalties_stay_finite():
    method = Crf(iterations=200, image_penalty=1, image_growth=10, data_penalty=10, data_growth=10)
    for sigma in (0.0, 10.0):
        estimate = run(method, observe(scene((1, 1, 12, 12)), NoiseModel(sigma), 0.5))
        assert np.isfinite([estimate.image, estimate.posterior, estimate.spread]).all()


def test_a_firm_image_penalty_holds_the_image_still():
    measurement = observe(scene(), NoiseModel(15.0))
    held = run(Crf(start="data", image_penalty=1.0, iterations=2), measurement).image
    assert np.std(held - measurement.values) < 1


def test_the_scale_mixture_does_not_dim_a_dark_background():
    measurement = observe(np.ones((1, 1, 48, 48)), NoiseModel(2.0))
    image = run(Crf.paper("scale-mixture"), measurement).image
    assert image.mean() == pytest.approx(measurement.values.mean(), rel=0.02)


def test_noiseless_complete_data_is_returned_unchanged():
    measurement = observe(scene(), NoiseModel(0.0))
    np.testing.assert_array_equal(run(Crf(), measurement).image, measurement.values)


def test_the_seed_matters_and_threads_do_not():
    measurement = observe(scene((1, 1, 72, 72)), NoiseModel(10.0), 0.9)
    method, seen = Crf(step=2, iterations=2), []
    with start_work(2, seen.append) as work:
        threaded = run(method, measurement, work).image
    np.testing.assert_array_equal(threaded, run(method, measurement).image)
    assert (threaded != run(method, replace(measurement, seed=1)).image).any()


@pytest.mark.parametrize(
    "wrong", [{"prior": "laplace"}, {"data_penalty": 0}, {"image_growth": 0.5}]
)
def test_bad_parameters_are_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        Crf(**wrong)
