from concurrent.futures import CancelledError

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.inference import fitting
from napari_gmm_restore.measurement.noise.drawing import unit_noise

FAST = {"quality": "fast", "workers": 1}
ROWS, COLUMNS = np.indices((64, 64))
CLEAN = 30 + 20 * np.sin(ROWS / 4) * np.cos(COLUMNS / 5)


def captures(image, mask=None, count=6, **options):
    """At a strength of 0, a repeat is the imagined capture itself."""
    each = gr.repeats(image, mask, count=count, strength=0, **FAST, **options)
    return np.array([result.image for result in each])


def test_drawn_noise_has_the_spectrum_of_its_model():
    model = gr.NoiseModel(3, correlation_x=(0.5, 0.1), correlation_y=(-0.2,))
    noise = unit_noise(model, np.zeros((301, 256)), np.random.default_rng(0))
    lags = [(0, 0), (0, 1), (0, 2), (0, 3), (1, 0), (1, 1)]
    found = [np.mean(noise * np.roll(noise, lag, (0, 1))) for lag in lags]
    np.testing.assert_allclose(found, [1, 0.5, 0.1, 0, -0.2, -0.1], atol=0.02)


def test_drawn_shot_noise_is_whole_photons():
    light = np.full((200, 200), 100 + 4 * 0.5)
    noise = unit_noise(gr.NoiseModel(gain=4, offset=100), light, np.random.default_rng(0))
    photons = 0.5 + noise * np.sqrt(0.5)
    np.testing.assert_allclose(photons, photons.round(), atol=1e-9)
    assert np.mean(photons < 0.5) == pytest.approx(np.exp(-0.5), abs=0.01)


def test_captures_follow_the_law_and_the_field_of_each_channel():
    shot, uneven = gr.NoiseModel(gain=2), gr.NoiseModel(2, field=((1, 16),))
    true = np.array([2 * CLEAN, 4 * 16 ** (COLUMNS / 63)])
    image = CLEAN + np.sqrt(true) * np.random.default_rng(0).normal(size=true.shape)
    found = captures(image, axes="CYX", noise=gr.NoiseModel(channels=(shot, uneven)))
    ratio = found.var(axis=0, ddof=1) / true
    for part in (CLEAN < 22, CLEAN > 38, COLUMNS < 10, COLUMNS > 53):
        np.testing.assert_allclose(ratio[:, part].mean(axis=1), 1, atol=0.12)
    assert np.std(found.mean(axis=0) - CLEAN) < 0.6 * np.std(image - CLEAN)


def test_captures_saturate_and_keep_their_padding():
    image = np.random.default_rng(0).normal(5 * CLEAN + 30, 8).clip(0, 255).astype(np.uint8)
    image[:, :12] = 0
    found = captures(image)
    assert found.max() == 255 and not found[..., :12].any()
    assert np.mean(found == 255) == pytest.approx(np.mean(image == 255), rel=0.25)


def shots(rng, light=CLEAN):
    return rng.poisson(light).astype(np.float32)


def blurred(rng):
    return shots(rng, 4 * ndimage.gaussian_filter(CLEAN, 1.5))


def striped(rng):
    return CLEAN + rng.normal(0, 4, CLEAN.shape) + rng.normal(0, 8, (64, 1))


JOBS = {
    "plain": (shots, {}),
    "balanced": (shots, {"quality": "balanced"}),
    "blur": (blurred, {"psf": gr.Psf.gaussian(1.5)}),
    "mask": (shots, {"mask": abs(ROWS - COLUMNS) < 3}),
    "stripes": (striped, {}),
    "shared frames": (lambda rng: shots(rng, [CLEAN[:40, :40]] * 4), {"share_frames": True}),
    "enlarged": (lambda rng: shots(rng).repeat(2, 0).repeat(2, 1), {}),
    "stains": (lambda rng: shots(rng, np.dstack([CLEAN, CLEAN.T, CLEAN[::-1]])), {}),
}


@pytest.mark.parametrize("name", JOBS)
def test_repeats_scatter_as_real_captures_do(name):
    (record, options), rng = JOBS[name], np.random.default_rng(1)
    options = FAST | options
    real = [gr.restore(record(rng), **options).image for _ in range(4)]
    imagined = [each.image for each in gr.repeats(record(rng), count=4, **options)]
    assert imagined[0].shape == real[0].shape
    ratio = np.sqrt(np.var(imagined, axis=0).mean() / np.var(real, axis=0).mean())
    assert 0.75 < ratio < 1.3


def test_the_fit_is_made_once_and_repeats_come_one_by_one(monkeypatch):
    calls, fit, seen = [], fitting.ChannelFit.fit, []
    monkeypatch.setattr(fitting.ChannelFit, "fit", lambda *a: calls.append(1) or fit(*a))
    each = gr.repeats(shots(np.random.default_rng(0)), count=3, progress=seen.append, **FAST)
    assert not calls
    first = next(each)
    assert 0.4 < seen[-1] < 0.7
    assert [other.noise for other in each] == [first.noise] * 2 and len(calls) == 1
    assert seen == sorted(seen) and seen[-1] == 1


def test_only_the_seed_decides_and_masked_values_do_not():
    image, mask = shots(np.random.default_rng(0)), abs(ROWS - 20) < 2

    def last(data, **options):
        return [*gr.repeats(data, mask, count=3, quality="fast", **options)][-1].image

    usual = last(image, workers=1)
    np.testing.assert_array_equal(last(da.from_array(np.where(mask, 7, image)), workers=2), usual)
    assert not np.array_equal(last(image, seed=1), usual)


def test_new_noise_owes_nothing_to_noise_from_the_same_seed():
    noise = np.random.default_rng(0).normal(0, 5, CLEAN.shape)
    [found] = captures(CLEAN + noise, count=1, noise=5)
    assert np.corrcoef((found - CLEAN).ravel(), noise.ravel())[0, 1] < 0.2


def test_repeats_are_cancelled_by_raising():
    def cancel(fraction):
        if fraction > 0.3:
            raise CancelledError

    with pytest.raises(CancelledError):
        list(gr.repeats(CLEAN, noise=3, quality="fast", progress=cancel))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"count": 0}, "count"), ({"sigma": 3}, "'sigma'"), ({"axes": "ZYX"}, "axes")],
)
def test_bad_input_is_refused_at_the_call(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gr.repeats(CLEAN, **options)


@pytest.mark.parametrize("options", [{}, {"strength": 0.5}, {"psf": gr.Psf.gaussian(1)}])
def test_the_cautions_of_the_image_are_raised_once(options):
    image = np.random.default_rng(0).normal(CLEAN, 3)
    with pytest.warns(UserWarning) as expected:
        gr.restore(image, noise=30, **FAST, **options)
    with pytest.warns(UserWarning) as raised:
        list(gr.repeats(image, count=2, noise=30, **FAST, **options))
    assert [str(each.message) for each in raised] == [str(each.message) for each in expected]
