import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

import napari_gmm_restore as gr
from napari_gmm_restore.api.registry import filled_by
from napari_gmm_restore.inference.settings import Settings
from napari_gmm_restore.inference.solvers.gaps.filler import Filler
from napari_gmm_restore.measurement.observed import Measurement, Solution
from napari_gmm_restore.priors.pipeline import pilot
from napari_gmm_restore.support.work import Work

CLEAN = data.camera()[100:164, 220:284].astype(float)
Y, X = np.indices(CLEAN.shape)
STROKE = (abs(Y - 20 - X // 3) < 3) & (abs(X - 32) < 24)
NOISE = np.random.default_rng(0).normal(size=CLEAN.shape)
METHODS = {"linc": gr.Linc(), "crf": gr.Crf(), "gmm": gr.Gmm(5, 2, 2), "pglr": gr.PgLr()}


def decibels(image, clean=CLEAN):
    return -10 * np.log10(np.mean((image - clean) ** 2))


def measured(values, sigma, field=None):
    block = np.float32(values)[None, None]
    return Measurement(
        block, np.ones(block.shape, bool), (gr.NoiseModel(sigma),), noise_field=field
    )


def test_each_method_fills_paint_itself_and_knows_its_error():
    kriged = gr.restore(CLEAN, STROKE, noise=0, quality="fast").image
    fills = {kriged.tobytes()}
    for name, method in METHODS.items():
        options = {"method": method, "noise": 0, "quality": "fast", "variance": "posterior"}
        result = gr.restore(CLEAN, STROKE, **options)
        errors = (result.image - CLEAN)[STROKE] ** 2
        assert errors.mean() < 1.3 * np.mean((kriged - CLEAN)[STROKE] ** 2)
        assert 0.25 < errors.mean() / result.variance[STROKE].mean() < 4
        assert not result.variance[~STROKE].any()
        assert filled_by(method, "fast").startswith(name)
        fills.add(result.image.tobytes())
    assert len(fills) == 5
    assert filled_by("auto", "fast") == "kriging" != filled_by("auto", "balanced")


@pytest.mark.parametrize("seed", range(12))
def test_any_block_gets_a_bounded_fill_and_a_positive_variance(seed):
    rng = np.random.default_rng(seed)
    shape = (rng.choice([1, 3]), rng.choice([1, 1, 3]), *rng.choice([1, 6, 26], 2))
    values = (100 + rng.choice([0, 50, 1e6]) * rng.normal(size=shape)).astype(np.float32)
    known = np.ones(shape, bool)
    known[(slice(None), *(slice(n // 2, None) for n in shape[1:]))] = False
    known[:, 0, 0, 0] = True
    measurement = Measurement(values, known, (gr.NoiseModel(0),) * len(values))
    settings = Settings(list(METHODS.values())[seed % 4], variance="posterior", quality="fast")
    first = Solution(values, np.float32(~known))
    image, variance, *_ = Filler(settings).solve(measurement, first, Work())
    np.testing.assert_array_equal(image[known], values[known])
    assert values.min() <= image.min() <= image.max() <= values.max()
    assert np.isfinite(variance).all()
    assert (variance[~known] > 0).all()


@pytest.mark.parametrize("options", [{"quality": "fast"}, {"method": gr.Linc(iterations=3)}])
def test_more_scattered_gaps_cost_little_at_each_step(options):
    clean = (4 * X + 60 * np.sin(1.3 * X + 0.9 * Y))[:48, :48]
    noisy, chance = clean + 10 * NOISE[:48, :48], np.random.default_rng(1).random(clean.shape)
    scores = [
        decibels(gr.restore(noisy, chance < share, noise=10, **options).image, clean)
        for share in (0.12, 0.14, 0.16, 0.18)
    ]
    assert np.abs(np.diff(scores)).max() < 0.45
    assert min(scores) > decibels(noisy, clean) + (10.5 if "quality" in options else 6.6)


def test_a_plane_of_nan_is_filled_alike_from_numpy_and_dask():
    series = np.array([CLEAN[:24, :24], np.full((24, 24), np.nan)])
    results = []
    for array in (series, da.from_array(series, (1, 24, 24))):
        with pytest.warns(UserWarning) as heard:
            result = gr.restore(array, axes="TYX", noise=5, quality="fast")
            results.append(np.array([result.image, result.variance]))
        assert any("no known pixels" in str(each.message) for each in heard)
    np.testing.assert_array_equal(*results)
    assert (results[0][1, 1] > 0.5 * series[0].var()).all()


@pytest.mark.parametrize("factor", [2, 5])
def test_the_intervals_of_a_zoom_cover_the_truth(factor):
    clean = np.round(gaussian_filter(CLEAN, factor / 4))[:60, :60]
    result = gr.zoom(clean[::factor, ::factor], factor)
    between = result.variance > 0
    assert between.mean() == pytest.approx(1 - factor**-2)
    errors, variance = (result.image - clean)[between] ** 2, result.variance[between]
    assert np.mean(errors < 1.96**2 * variance) > 0.9
    assert 0.2 < errors.mean() / variance.mean() < 0.8


def test_zoom_warns_of_noise_that_it_was_told_to_keep():
    noisy = (gaussian_filter(CLEAN, 3) + 20 * NOISE)[:24, :24]
    with pytest.warns(UserWarning, match="looks noisy"):
        gr.zoom(noisy, 2)
    assert gr.zoom(noisy, 2, noise=None).noise.sigma == pytest.approx(20, rel=0.25)


def test_crf_improves_on_its_pilot():
    measurement = measured(CLEAN + 10 * NOISE, 10)
    own = gr.Crf()._prepare([measurement], Work())(measurement, Work()).image
    assert decibels(own) > decibels(pilot(measurement, Work())) + 0.04


@pytest.mark.parametrize(
    "method", [gr.PgLr(patch_size=6, iterations=2), gr.Crf(start="data", iterations=4)]
)
def test_a_noise_field_scales_the_noise(method):
    noisy = CLEAN + 10 * NOISE
    plain, scaled = measured(noisy, 10), measured(noisy, 20, np.full((1, 1, 64, 64), 0.25, "f4"))
    right, own = (method._prepare([m], Work())(m, Work()) for m in (plain, scaled))
    assert decibels(own.image) > decibels(right.image) - 0.15
    assert own.posterior.mean() == pytest.approx(right.posterior.mean(), rel=0.2)


@pytest.mark.parametrize("method", ["auto", "linc"])
def test_paint_on_a_smooth_image_far_above_its_noise_spoils_nothing(method):
    clean = gaussian_filter(1e5 * (np.random.default_rng(1).random(CLEAN.shape) < 0.01), 3)
    result = gr.restore(clean + 2 * NOISE, STROKE, method=method, noise=2)
    assert np.std((result.image - clean)[~STROKE]) < 2
    assert np.std((result.image - clean)[STROKE]) < 0.2 * clean.std()
    assert np.isfinite(result.variance).all()


def test_paint_in_grey_that_is_stored_as_rgb_is_filled_as_in_grey():
    grey, colour = (gr.restore(x, STROKE, noise=0).image for x in (CLEAN, np.dstack([CLEAN] * 3)))
    np.testing.assert_allclose(colour, np.dstack([grey] * 3), atol=0.5)
