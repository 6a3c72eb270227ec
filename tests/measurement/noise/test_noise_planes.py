"""Planes that differ, repeated frames and noisy camera pixels."""

import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, shift
from scipy.signal import lfilter

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.noise.detector import find_noisy_pixels, has_noisy_pixels
from napari_gmm_restore.measurement.noise.planes import signature

Y, X = np.mgrid[:64, :64]
SCENE = 60 + 30 * np.sin(Y / 9) * np.cos(X / 7)


def series(sigmas, seed=0, scene=SCENE):
    noise = np.random.default_rng(seed).standard_normal((len(sigmas), *scene.shape))
    return scene + noise * np.reshape(sigmas, (-1, 1, 1))


def sigmas_of(model):
    return [plane.sigma for plane in model.planes]


@pytest.mark.parametrize("seed", range(3))
def test_planes_that_agree_are_pooled(seed):
    found = gr.estimate_noise(noisy := series([5] * 12, seed))
    assert found.planes == ()
    assert found.sigma == pytest.approx(np.std(noisy - SCENE), rel=0.02)


@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_planes_that_differ_are_restored_with_their_own_noise(axes):
    sigmas = [2, 12, 2, 12, 5]
    noisy = series(sigmas)
    result = gr.restore(noisy, axes=axes, quality="fast")
    assert sigmas_of(result.noise) == pytest.approx(sigmas, rel=0.1)
    assert result.noise.planes[0] == result.noise.planes[2]
    assert np.all((result.image - SCENE).std(axis=(1, 2)) < 0.45 * np.array(sigmas))
    covered = np.abs(result.image - SCENE) <= 1.96 * np.sqrt(result.variance)
    assert covered.mean(axis=(1, 2)).min() > 0.85

    stored = gr.Recipe.from_json(gr.Recipe(noise=result.noise).to_json()).noise
    again = gr.restore(noisy, axes=axes, quality="fast", noise=stored)
    np.testing.assert_array_equal(again.image, result.image)


def test_planes_are_told_apart_by_correlation():
    frames = series([6, 9])
    frames[1] = shift(frames[1], (0, 0.5), order=1, mode="nearest")
    still, moved = gr.estimate_noise(frames).planes
    assert still.correlation_x == ()
    assert moved.correlation_x[0] == pytest.approx(0.5, abs=0.1)


def test_each_channel_has_its_own_planes():
    found = gr.estimate_noise(np.stack([series([3, 3, 3]), series([2, 4, 8], 1)], 1), axes="TCYX")
    assert found.channels[0].planes == ()
    assert sigmas_of(found.channels[1]) == pytest.approx([2, 4, 8], rel=0.1)


def test_known_pixels_keep_the_variance_of_their_plane():
    model = gr.NoiseModel(planes=[gr.NoiseModel(sigma) for sigma in (1, 2, 3, 4)])
    image = series([1, 2, 3, 4], scene=SCENE[:16, :16]).reshape(2, 2, 16, 16)
    result = gr.restore(image, axes="TZYX", noise=model, keep_known=True, quality="fast")
    np.testing.assert_allclose(result.variance[..., 0, 0], [[1, 4], [9, 16]])


def test_a_long_lazy_series_has_few_models_and_agrees_with_numpy():
    sigmas = np.repeat([2.0, 8.0], 100)
    frames = series(sigmas, scene=SCENE[:32, :32])
    found = gr.estimate_noise(da.from_array(frames, (50, 32, 32)))
    assert len(set(found.planes)) <= 4
    assert sigmas_of(found) == pytest.approx(sigmas, rel=0.15)
    assert found == gr.estimate_noise(frames)


def test_an_odd_frame_between_the_probes_of_a_long_series_is_noticed():
    sigmas = np.full(300, 2.0)
    sigmas[100] = 12
    frames = da.from_array(series(sigmas, scene=SCENE[:48, :48]), (100, 48, 48))
    result = gr.restore(frames, quality="fast")
    assert result.noise.planes == ()
    assert np.std(result.image[100].compute() - SCENE[:48, :48]) < 4


def test_the_wrong_number_of_planes_is_refused_by_name():
    model = gr.NoiseModel(planes=[gr.NoiseModel(1)] * 3)
    with pytest.raises(ValueError, match=r"noise\.planes describes 3 planes, .* has 2"):
        gr.restore(series([1, 1]), noise=model)


def test_repeated_frames_tell_a_pixel_fine_texture_from_noise():
    texture = SCENE + np.random.default_rng(5).normal(0, 15, SCENE.shape)
    assert gr.estimate_noise(series([3] * 4, scene=texture), axes="TYX").sigma == pytest.approx(
        3, rel=0.07
    )


def test_copies_of_one_frame_are_no_repeats():
    frame = series([4])[0]
    assert gr.estimate_noise(np.array([frame, frame + 1])).sigma == pytest.approx(4, rel=0.1)


def test_noisy_camera_pixels_are_found_and_evened_out():
    rng = np.random.default_rng(0)
    bad = rng.random(SCENE.shape) < 0.02
    frames = SCENE + rng.standard_normal((10, *SCENE.shape)) * np.where(bad, 15, 3)
    found = np.zeros_like(bad)
    noisy = find_noisy_pixels(frames)
    found[noisy.rows, noisy.columns] = True
    assert found[bad].mean() > 0.95
    assert found[~bad].mean() < 0.02

    result = gr.restore(frames, quality="fast")
    assert result.noise.traits == ("noisy pixels",)
    assert result.noise.sigma == pytest.approx(3, rel=0.05)
    assert np.std((result.image - SCENE)[:, bad]) < 1.3


@pytest.mark.parametrize("scene", ["even", "sparse counts", "blinking spots"])
def test_an_even_sensor_has_no_noisy_pixels(scene):
    rng = np.random.default_rng(0)
    lit = (rng.random(SCENE.shape) < 0.02) * (rng.random((12, *SCENE.shape)) < 0.5)
    mean = {
        "even": np.broadcast_to(SCENE, lit.shape),
        "sparse counts": np.full(lit.shape, 0.1),
        "blinking spots": 10 + gaussian_filter(900.0 * lit, (0, 1, 1)),
    }[scene]
    assert not has_noisy_pixels(rng.poisson(mean).astype(float))


def test_small_cells_that_fire_are_no_noisy_pixels():
    rng = np.random.default_rng(0)
    spikes = (rng.random((64, 64)) < 0.01) * (rng.random((24, 64, 64)) < 0.15)
    transients = lfilter([60], [1, -0.8], spikes, axis=0)
    assert not has_noisy_pixels(100 + transients + rng.normal(0, 3, spikes.shape))


def test_a_signature_is_the_logarithm_of_the_noise_over_the_model():
    rng, clean = np.random.default_rng(0), np.repeat([100.0, 200], 128) * np.ones((256, 1))
    known, model = np.ones(clean.shape, bool), gr.NoiseModel(5)
    even, errors = signature(rng.normal(clean, 10), known, model)
    np.testing.assert_allclose(even, [*[np.log(4)] * 3, 0], atol=0.05)
    assert (errors > 0.005).all() and (errors < 0.025).all()
    uneven, _ = signature(rng.normal(clean, clean / 10), known, model)
    assert uneven[3] == pytest.approx(np.log(4) / 2, abs=0.05)


def test_a_dim_plane_among_bright_ones_is_restored_as_if_alone():
    rng, clean = np.random.default_rng(0), np.add.outer(np.arange(64), 20 * np.sin(np.arange(64)))
    planes = np.array([rng.normal(clean, 4), rng.normal(300 * clean, 3000)])
    model = gr.NoiseModel(planes=(gr.NoiseModel(4), gr.NoiseModel(3000)))
    both, alone = gr.restore(planes, noise=model), gr.restore(planes[0], noise=4)
    np.testing.assert_allclose(both.image[0], alone.image, atol=1e-3)


def test_known_pixels_keep_the_variance_of_a_noisy_camera_pixel():
    rng = np.random.default_rng(0)
    noisy = rng.random((64, 72)) < 0.02
    frames = rng.normal(100, np.where(noisy, 12, 2), (12, *noisy.shape))
    variance = gr.restore(frames, keep_known=True, quality="fast").variance[0]
    assert variance[noisy].mean() == pytest.approx(144, rel=0.2)
    assert np.median(variance[~noisy]) == pytest.approx(4, rel=0.15)
