from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

from benchmarks.simulation import draw_noise
from napari_gmm_restore.measurement.noise.estimation import estimate_model, variance_curve
from napari_gmm_restore.measurement.noise.model import NoiseModel

Y, X = np.mgrid[:256, :256]
SCENE = 110 + 70 * np.sin(Y / 31) * np.cos(X / 23) + 50.0 * (np.hypot(Y - 90, X - 150) < 50)
WIDE = (0.6, 0.25, 0.12, 0.05)
MODELS = {
    "white": NoiseModel(10),
    "shot": NoiseModel(3, gain=2),
    "correlated": NoiseModel(12, correlation_y=WIDE, correlation_x=WIDE),
    "scan line": NoiseModel(12, correlation_x=(0.5, 0.2)),
    "shot, correlated": NoiseModel(3, gain=2, correlation_y=(0.3,), correlation_x=WIDE),
}
ALL = np.ones(SCENE.shape, dtype=bool)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def estimate(image, known=None):
    known = np.ones(image.shape, dtype=bool) if known is None else known
    return replace(estimate_model([image.astype(float)], [known]), uncertainty=0)


def noisy(name, rng):
    return SCENE + draw_noise(MODELS[name], SCENE, rng)


def lags(model, count=3):
    each = (model.correlation_y, model.correlation_x)
    return np.array([(*along, *[0] * count)[:count] for along in each])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MODELS)
def test_law_and_correlation_are_recovered(name, seed):
    image = noisy(name, np.random.default_rng(seed))
    truth, found = MODELS[name], estimate(image)
    levels = [50, 120, 200]
    np.testing.assert_allclose(found.variance(levels), truth.variance(levels), rtol=0.1)
    np.testing.assert_allclose(lags(found), lags(truth), atol=0.05)
    assert found.sigma == pytest.approx(np.std(image - SCENE), rel=0.04)
    assert bool(found.gain) == bool(truth.gain)
    assert bool(found.correlation_y) == bool(truth.correlation_y)


@pytest.mark.parametrize("texture", ["camera", "brick", 1.0, 2.0, 4.0])
def test_texture_is_not_taken_for_correlated_noise(texture, rng):
    if isinstance(texture, str):
        clean = getattr(data, texture)()[100:356, 100:356]
    else:
        clean = gaussian_filter(rng.normal(size=SCENE.shape), texture)
        clean *= 30 / clean.std()
    found = estimate(clean + rng.normal(0, 12, clean.shape))
    assert replace(found, unresolved=0, traits=()) == NoiseModel(found.sigma)
    assert found.sigma == pytest.approx(12, rel=0.05)
    # Only a random field as fine as the first could be noise.
    assert found.unresolved < (0.5 if texture == 1 else 0.05)


@pytest.mark.parametrize("name", ["white", "shot, correlated"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 30_000), (3, -500)])
def test_the_model_scales_and_shifts_with_the_image(name, scale, shift, rng):
    image, levels = noisy(name, rng), np.array([0, 50, 200])
    plain, moved = estimate(image), estimate(scale * image + shift)
    variances = moved.variance(scale * levels + shift) / scale**2
    np.testing.assert_allclose(variances, plain.variance(levels), rtol=1e-4)
    np.testing.assert_allclose(lags(moved), lags(plain), atol=2e-4)


@pytest.mark.parametrize("fault", ["padding", "border", "saturation", "hot", "wild", "not finite"])
def test_faults_are_ignored(fault, rng):
    image = noisy("white", rng)
    few = rng.random(image.shape) < 0.002
    if fault == "padding":
        image[:, :131] = 0
    elif fault == "border":
        image[X + Y < 250] = 110
    elif fault == "saturation":
        image = np.minimum(image, np.median(image))
    elif fault == "wild":
        image[5:7, 5:7] = -1e30
    else:
        image[few] = 65_535 if fault == "hot" else np.inf
    found = estimate(image)
    assert found == NoiseModel(found.sigma)
    assert found.sigma == pytest.approx(10, rel=0.04)


@pytest.mark.parametrize("kept", [0.98, 0.8, 0.5, 0.1])
def test_scattered_missing_pixels(kept, rng):
    image, known = noisy("white", rng), rng.random(SCENE.shape) < kept
    found = estimate(image, known)
    assert found.sigma == pytest.approx(10, rel=0.08)
    assert found == estimate(np.where(known, image, 1e9), known)


def test_correlation_is_seen_through_missing_pixels(rng):
    found = estimate(noisy("scan line", rng), rng.random(SCENE.shape) < 0.7)
    np.testing.assert_allclose(lags(found, 1), [[0], [0.5]], atol=0.12)
    assert found.sigma == pytest.approx(12, rel=0.1)


@pytest.mark.parametrize(("side", "count"), [(5, 200), (16, 60), (40, 10)])
def test_many_small_windows(side, count, rng):
    windows = [rng.normal(rng.uniform(0, 50), 10, (side, side)) for _ in range(count)]
    found = estimate_model(windows, [np.isfinite(window) for window in windows])
    assert found.sigma == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("shape", [(5, 5), (1, 60), (3, 300), (9, 9), (17, 16), (20, 300)])
def test_small_images(shape, rng):
    assert estimate(rng.normal(0, 10, shape)).sigma == pytest.approx(10, rel=0.45)


@pytest.mark.parametrize(
    "image",
    [
        np.full((40, 40), 7),
        np.ones((1, 1)),
        SCENE,
        Y + 0.3 * X,
        100 * np.sin(Y / 2) + 50 * np.cos(X / 1.5),
        100 * ((Y // 4 + X // 4) % 2),
        100 * (np.hypot(Y - 90, X - 150) < 50),
    ],
)
def test_noiseless_images_have_about_no_noise(image):
    assert estimate(image).sigma <= 0.002 * np.ptp(image)


@pytest.mark.parametrize("mean", [0.01, 0.05, 0.5, 3])
def test_low_counts_are_not_padding(mean, rng):
    found = estimate(rng.poisson(mean * SCENE / SCENE.mean()))
    assert found.sigma == pytest.approx(np.sqrt(mean), rel=0.06)
    assert found.gain == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("pulses", [False, True])
def test_cells_without_a_count_do_not_upset_the_law(pulses, rng):
    light = gaussian_filter(data.camera()[100:292, 150:342] / 255, 1.5) ** 2
    counts = rng.poisson(light)
    found = estimate(rng.gamma(counts, 1.0) if pulses else counts)
    np.testing.assert_allclose(found.variance([0.1, 0.5]) / [0.1, 0.5], 1 + pulses, rtol=0.15)


def test_a_slight_slope_still_points_to_the_level_of_no_light(rng):
    found = estimate(100 + 2.0 * rng.poisson(500 + SCENE * 1.2))
    assert found.gain == pytest.approx(2, rel=0.2)


def test_sharp_edges_in_every_cell_are_not_noise(rng):
    found = estimate(rng.normal(600.0 * ((Y % 12 < 5) & (X % 12 < 5)), 6))
    assert found.sigma == pytest.approx(6, rel=0.1)


def test_coarse_steps_are_not_padding(rng):
    image = rng.normal(2, 0.3, SCENE.shape).round()
    assert estimate(image).sigma == pytest.approx(image.std(), rel=0.1)


@pytest.mark.parametrize("seed", range(60))
def test_any_image_gives_a_model_within_its_range(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 70, 2)
    image = rng.poisson(10 ** rng.uniform(-3, 3) * rng.random(shape).cumsum(axis=0) ** 2)
    image = np.minimum(image, np.quantile(image, rng.choice([0.3, 0.9, 1])))
    image = image * 10 ** rng.uniform(-9, 9)
    known = rng.random(shape) < rng.choice([0, 0.05, 0.5, 0.97, 1, 1])
    assert 0 <= estimate(image, known).sigma <= np.ptp(image)


def test_the_variance_curve_follows_the_law(rng):
    intensities, variances = variance_curve(noisy("shot", rng), ALL)
    assert np.all(np.diff(intensities) > 0)
    assert np.ptp(intensities) > 120
    np.testing.assert_allclose(variances, MODELS["shot"].variance(intensities), rtol=0.15)
    assert variance_curve(np.zeros(SCENE.shape), ALL)[0].size == 0
