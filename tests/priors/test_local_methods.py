import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

import napari_gmm_restore as gr
from benchmarks.simulation import draw_noise
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.priors import pipeline
from napari_gmm_restore.support.work import Work

CLEAN = data.camera()[90:186, 210:306].astype(float)
CORRELATED = gr.NoiseModel(15, correlation_y=(0.6, 0.15), correlation_x=(0.6, 0.15))


def observe(values, model):
    block = values[None, None].astype(np.float32)
    return Measurement(block, np.ones(block.shape, bool), (model,))


def plain_linc_round(noisy, image, sigma, side, count):
    """Equations 4 to 13, with the unbiased covariance and a window that covers the image."""
    patches, observed = (
        np.lib.stride_tricks.sliding_window_view(a, (side, side)) for a in (image, noisy)
    )
    last = len(patches) - 1
    sums, weights = np.zeros((2, *image.shape))
    for y in {*range(0, last, 3), last}:
        for x in {*range(0, last, 3), last}:
            distances = ((patches - patches[y, x]) ** 2).sum(axis=(2, 3))
            near = np.unravel_index(distances.ravel().argsort()[:count], distances.shape)
            group = patches[near].reshape(count, -1)
            mean = group.mean(axis=0)
            inverse = np.linalg.inv(np.cov(group.T) + 0.1 * np.eye(side**2))
            for row, column in zip(*near, strict=True):
                estimate = np.linalg.solve(
                    np.eye(side**2) + sigma**2 * inverse,
                    observed[row, column].ravel() + sigma**2 * inverse @ mean,
                )
                weight = np.exp(-0.015 / 2 * (estimate - mean) @ inverse @ (estimate - mean))
                at = np.s_[row : row + side, column : column + side]
                sums[at] += weight * estimate.reshape(side, side)
                weights[at] += weight
    return sums / weights


def test_linc_follows_the_papers_equations():
    measurement = observe(
        CLEAN[:20, :20] + np.random.default_rng(0).normal(0, 20, (20, 20)), gr.NoiseModel(20)
    )
    image = noisy = measurement.values[0, 0].astype(float)
    for _ in range(2):
        image = plain_linc_round(noisy, image, 20, side=4, count=12)
    linc = gr.Linc(patch_size=4, group_size=12, step=3, iterations=2, pilot_blur=0)
    estimate = linc._prepare([measurement], Work())(measurement, Work())
    np.testing.assert_allclose(estimate.image[0, 0], image, atol=0.02)


@pytest.mark.parametrize("linc", [gr.Linc(), gr.Linc.paper()], ids=["tuned", "paper"])
def test_linc_recovers_stripes_from_scattered_pixels(linc):
    rows, columns = np.indices((48, 48))
    clean = 128 + 100 * np.sin(0.9 * rows + 1.3 * columns)
    mask = np.random.default_rng(0).random(clean.shape) < 0.5
    result = gr.restore(clean, mask, method=linc, noise=0)
    assert np.std(result.image - clean) < 5


def test_each_preset_beats_the_one_before():
    noisy = CLEAN + np.random.default_rng(0).normal(0, 25, CLEAN.shape)
    results = [gr.restore(noisy, noise=25, quality=q).image for q in ("fast", "balanced", "best")]
    errors = [np.std(image - CLEAN) for image in (gaussian_filter(noisy, 1), *results)]
    assert errors == sorted(errors, reverse=True)


@pytest.mark.parametrize(
    "model", [CORRELATED, gr.NoiseModel(1, gain=8)], ids=["correlated", "shot"]
)
@pytest.mark.parametrize("method", ["auto", "linc"])
def test_the_true_noise_model_beats_a_white_one_and_keeps_brightness(model, method):
    noisy = CLEAN + draw_noise(model, CLEAN, np.random.default_rng(0))
    own = gr.restore(noisy, noise=model, method=method)
    white = gr.restore(noisy, noise=own.noise.sigma, method=method)
    assert np.std(own.image - CLEAN) < 0.95 * np.std(white.image - CLEAN)
    assert own.image.mean() == pytest.approx(noisy.mean(), rel=0.005)


def test_binning_carries_the_noise_model_along():
    noise = draw_noise(CORRELATED, np.zeros((600, 600)), np.random.default_rng(0))
    fine = observe(noise, CORRELATED)
    coarse = pipeline.binned(fine, fine.values)
    values, model = coarse.values[0, 0], coarse.noise[0]
    assert values.std() == pytest.approx(model.sigma, rel=0.02)
    neighbours = np.mean(values[:, 1:] * values[:, :-1]) / values.var()
    assert neighbours == pytest.approx(model.correlation_x[0], abs=0.02)
