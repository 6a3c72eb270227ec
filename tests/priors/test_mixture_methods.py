"""The gmm and pglr estimators, on every kind of measurement."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import napari_gmm_restore as gr
from benchmarks.simulation import draw_noise
from napari_gmm_restore.kernels.geometry import PatchGrid
from napari_gmm_restore.measurement.holes import smooth_fill
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.mixture.restoring import mean_shifts
from napari_gmm_restore.support.work import Work, start_work

METHODS = pytest.mark.parametrize("method", [gr.Gmm(), gr.PgLr()], ids=["gmm", "pglr"])
WHITE, NONE = gr.NoiseModel(20), gr.NoiseModel(0)


def scene(shape=(1, 1, 48, 52)):
    sample, z, y, x = np.indices(shape)
    return 70 + 10 * sample + 110 * (x + z > 0.6 * y + 12) + 40 * np.sin(0.7 * y + 0.3 * x)


def observe(clean, noise=WHITE, known=True):
    rng = np.random.default_rng(0)
    models = noise if isinstance(noise, tuple) else (noise,) * len(clean)
    noisy = [plane + draw_noise(m, plane, rng) for plane, m in zip(clean, models, strict=True)]
    known = np.broadcast_to(known, clean.shape).copy()
    values = np.array(noisy, np.float32) * known
    return Measurement(values if known.all() else smooth_fill(values, known), known, models)


def run(method, measurement, work=None):
    work = work or Work()
    estimate = method._prepare([measurement], work)(measurement, work)
    for array in (estimate.image, estimate.posterior, estimate.spread):
        assert (array.shape, array.dtype) == (measurement.values.shape, np.float32)
        assert np.isfinite(array).all()
    assert min(estimate.posterior.min(), estimate.spread.min()) >= 0
    assert (estimate.labels.shape, estimate.labels.dtype) == (
        measurement.values.shape[1:],
        np.uint16,
    )
    assert estimate.labels.min() >= 1
    return estimate


def error(image, clean):
    return np.sqrt(np.mean((image - clean) ** 2))


def scattered(shape, share):
    return np.random.default_rng(1).random(shape) < share


@METHODS
@pytest.mark.parametrize("shape", [(1, 1, 48, 52), (3, 1, 36, 40), (1, 7, 24, 26), (3, 4, 18, 20)])
def test_planes_colour_and_volumes_are_denoised(method, shape):
    clean = scene(shape)
    assert error(run(method, observe(clean)).image, clean) < 8


@pytest.mark.parametrize(
    "method",
    [
        gr.Gmm.paper(),
        gr.Gmm(patch_size=5, separate_means=False, flat_threshold=0, sub_image=0, debias=False),
        gr.Gmm(patch_size=4, components=1, iterations=1, sub_image=32),
        gr.PgLr.paper(),
        gr.PgLr(iterations=1, patch_size=11, class_size=2000),
    ],
)
def test_published_and_extreme_settings_denoise(method):
    assert error(run(method, observe(scene())).image, scene()) < 14


@METHODS
@pytest.mark.parametrize("shape", [(1, 1, 5, 5), (1, 1, 1, 1), (1, 1, 1, 30), (3, 2, 2, 3)])
@pytest.mark.parametrize("noise", [WHITE, NONE])
def test_tiny_and_constant_blocks_are_kept(method, shape, noise):
    measurement = replace(observe(np.full(shape, 90.0), NONE), noise=(noise,) * shape[0])
    np.testing.assert_allclose(run(method, measurement).image, 90, atol=0.01)


@METHODS
def test_a_block_smaller_than_the_shared_patch_is_restored(method):
    estimator = method._prepare([observe(scene())], Work())
    clean = scene((1, 1, 3, 40))
    estimate = estimator(observe(clean), Work())
    assert estimate.labels.shape == (1, 3, 40)
    assert error(estimate.image, clean) < 20


@METHODS
@pytest.mark.parametrize("share", [0.8, 0.3])
def test_noiseless_filling_keeps_known_pixels_and_beats_the_smooth_start(method, share):
    clean = scene()
    measurement = observe(clean, NONE, scattered(clean.shape, share))
    estimate, known = run(method, measurement), measurement.known
    np.testing.assert_array_equal(estimate.image[known], measurement.values[known])
    assert error(estimate.image, clean) < 0.9 * error(measurement.values, clean)
    assert estimate.posterior[known].max() == 0 < estimate.posterior[~known].min()


@METHODS
@pytest.mark.parametrize("share", [0.6, 0.1])
def test_noisy_filling_with_a_wide_hole(method, share):
    clean = scene()
    known = scattered(clean.shape, share)
    known[..., 20:, :24] = False
    measurement = observe(clean, WHITE, known)
    assert error(run(method, measurement).image, clean) < error(measurement.values, clean)


@METHODS
def test_correlated_noise_is_removed_better_with_its_model(method):
    clean = scene()
    measurement = observe(clean, gr.NoiseModel(20, correlation_x=(0.6, 0.2)))
    as_white = run(method, replace(measurement, noise=(WHITE,))).image
    assert error(run(method, measurement).image, clean) < 0.8 * error(as_white, clean)


@METHODS
@pytest.mark.parametrize("gain", [4, 60])
def test_photon_noise_keeps_the_mean_intensity(method, gain):
    clean = scene((1, 1, 64, 64))
    counts = gain * np.random.default_rng(0).poisson(clean / gain).astype(np.float32)
    model = gr.NoiseModel(gain=gain, mean_intensity=clean.mean())
    image = gr.restore(counts[0, 0], method=method, noise=model).image
    assert image.mean() == pytest.approx(counts.mean(), rel=0.01)
    assert error(image, clean) < 0.45 * error(counts, clean)


@METHODS
def test_each_colour_has_its_own_noise(method):
    clean = scene((3, 1, 36, 40))
    measurement = observe(clean, (NONE, WHITE, gr.NoiseModel(2, gain=3, mean_intensity=130)))
    image = run(method, measurement).image
    np.testing.assert_array_equal(image[0], measurement.values[0])
    assert error(image[1:], clean[1:]) < 6


@METHODS
@pytest.mark.parametrize("noise", [NONE, gr.NoiseModel(1e-3), WHITE])
def test_an_extreme_value_stays_local(method, noise):
    clean = scene()
    clean[..., 5, 5] = 1e6
    measurement = observe(clean, noise, scattered(clean.shape, 0.9) | (clean > 1e3))
    far = (..., slice(24, None), slice(24, None))
    assert error(run(method, measurement).image[far], clean[far]) < 10


@pytest.mark.parametrize("method", [gr.Gmm(patch_size=5, sub_image=32), gr.PgLr()])
def test_workers_and_pickling_change_nothing_and_progress_moves(method):
    clean = scene((1, 1, 40, 100))
    measurement, fractions = observe(clean, WHITE, scattered(clean.shape, 0.97)), []
    with start_work(2, fractions.append) as work:
        threaded = run(method, measurement, work)
        assert len(set(fractions)) > 20
    with start_work(1) as work:
        estimator = pickle.loads(pickle.dumps(method._prepare([measurement], work)))
        serial = estimator(measurement, work)
    for name in ("image", "posterior", "spread", "labels"):
        np.testing.assert_array_equal(getattr(serial, name), getattr(threaded, name))


@METHODS
def test_a_label_means_the_same_in_every_block(method):
    stripes = np.broadcast_to(120 + 90 * np.sin(np.arange(48.0)), (1, 1, 48, 48))
    block = observe(np.concatenate([stripes, np.full(stripes.shape, 120.0)], axis=2))
    swapped = replace(block, values=np.roll(block.values, 48, axis=2))
    estimator = method._prepare([block, swapped], Work())
    first, second = (estimator(one, Work()).labels[0] for one in (block, swapped))
    assert np.mean(second[56:88] == first[8:40]) > 0.9
    assert np.isin(second[56:88], first[56:]).mean() < 0.05


def test_denoising_patch_means_brings_them_closer_to_the_truth():
    clean = np.broadcast_to(100.0 + 60 * (np.arange(96) > 50), (1, 1, 96, 96))
    noisy, grid = observe(clean).values, PatchGrid(clean.shape, (1, 4, 4))
    truth, means = (grid.gather(a, grid.corners()).mean(axis=1) for a in (clean, noisy))
    shifts = mean_shifts(grid, noisy, 400 * np.eye(16), 0, Work()).ravel()
    assert error(means + shifts, truth) < 0.6 * error(means, truth)


@pytest.mark.parametrize("patch_size", [3, 10])
def test_restore_uses_a_learned_prior(patch_size):
    clean = scene()[0, 0]
    prior = gr.learn_prior(clean, patch_size=patch_size, components=3, workers=1)
    noisy = observe(scene()).values[0, 0]
    result = gr.restore(noisy, noise=20, method=gr.PgLr(prior=prior), workers=1)
    assert error(result.image, clean) < 8
    assert set(np.unique(result.labels)) <= {1, 2, 3}


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (gr.Gmm, "components", 101),
        (gr.Gmm, "sub_image", 5),
        (gr.Gmm, "patch_size", 17),
        (gr.PgLr, "prior", "prior.npz"),
        (gr.PgLr, "weighting", "none"),
    ],
)
def test_bad_parameters_are_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        kind(**{name: value})
