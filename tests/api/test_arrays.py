"""Hard inputs, for every method and preset."""

import numpy as np
import pytest

import napari_gmm_restore as gr

WAYS = {name: {"quality": name} for name in ("fast", "balanced", "best")}
WAYS |= {name: {"method": name} for name in ("linc", "gmm", "crf", "pglr")}
SIGMA = 8

pytestmark = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def scene(shape=(40, 44)):
    rows, columns = np.indices(shape[-2:])
    plane = 90 + 40 * np.sin(rows / 5) * np.cos(columns / 7) + 50 * (rows + columns > 50)
    return np.broadcast_to(plane, shape)


def noisy(shape=(40, 44), sigma=SIGMA):
    return np.round(scene(shape) + np.random.default_rng(0).normal(0, sigma, shape))


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def assert_same(first, second):
    for name in ("image", "variance", "labels"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


def assert_sound(result, shape):
    assert result.image.shape == result.variance.shape == result.labels.shape == shape
    assert np.isfinite(result.image).all() and np.isfinite(result.variance).all()
    assert result.variance.min() >= 0 and result.labels.min() >= 1
    assert result.labels.dtype == np.uint16


def test_the_dtype_does_not_matter(way):
    first = gr.restore(noisy().astype("u1"), **way)
    assert rms(first.image - scene()) < 0.6 * SIGMA
    for dtype, expected in {"u2": "f4", "i4": "f8", "f4": "f4", "f8": "f8", ">u2": "f4"}.items():
        result = gr.restore(noisy().astype(dtype), **way)
        assert result.image.dtype == result.variance.dtype == expected
        assert result.noise == first.noise
        np.testing.assert_array_equal(result.image.astype("f4"), first.image)


def test_the_result_scales_and_shifts_with_the_image(way):
    first = gr.restore(noisy(), **way)
    for factor, shift in ((1e-6, 0), (1e6, 0), (1, 30_000), (1, -120)):
        result = gr.restore(noisy() * factor + shift, **way)
        assert rms((result.image - shift) / factor - first.image) < 0.01 * SIGMA
        assert result.variance.mean() / factor**2 == pytest.approx(first.variance.mean(), rel=0.03)


def test_memory_layout_does_not_matter_and_the_input_is_never_written(way, tmp_path):
    image = noisy()
    first = gr.restore(image, noise=SIGMA, **way)
    np.save(tmp_path / "image.npy", image)
    mapped = np.load(tmp_path / "image.npy", mmap_mode="r")
    for view in (np.asfortranarray(image), image.repeat(2, axis=1)[:, ::2], mapped):
        assert_same(gr.restore(view, noise=SIGMA, **way), first)
    np.testing.assert_array_equal(
        gr.restore(image.T, noise=SIGMA, axes="XY", **way).image.T, first.image
    )
    np.testing.assert_array_equal(image, noisy())


@pytest.mark.parametrize("shape", [(67, 101), (20, 300), (1, 64, 64), (2, 9, 40, 36)])
def test_shapes_are_restored_to_the_last_row_and_column(way, shape):
    result = gr.restore(noisy(shape), noise=SIGMA, **way)
    assert_sound(result, shape)
    error = result.image - scene(shape)
    assert max(rms(error[..., -1, :]), rms(error[..., -1])) < 0.8 * SIGMA


@pytest.mark.parametrize("shape", [(5, 5), (1, 9), (2, 2), (1, 1)])
def test_patches_shrink_to_fit(way, shape):
    for noise in (None, SIGMA):
        result = gr.restore(noisy(shape), noise=noise, **way)
        assert_sound(result, shape)
        assert rms(result.image - scene(shape)) < 2 * SIGMA


def test_constant_and_noiseless_images_come_back_nearly_unchanged(way):
    for image, noise in ((np.full((30, 30), 7.0), None), (np.zeros((30, 30)), 3), (scene(), None)):
        result = gr.restore(image, noise=noise, **way)
        assert_sound(result, image.shape)
        assert rms(result.image - image) < 0.5
    np.testing.assert_array_equal(gr.restore(scene(), noise=0, **way).image, scene())


@pytest.mark.parametrize("level", [0, 4095])
def test_padding_and_saturation_do_not_harm_the_rest(way, level):
    image = noisy((64, 64)) + 1000
    alone = gr.restore(image, **way)
    result = gr.restore(np.hstack([image, np.full_like(image, level)]), **way)
    errors = [rms((r.image[:, :60] - 1000) - scene((64, 64))[:, :60]) for r in (result, alone)]
    assert result.noise.sigma == pytest.approx(alone.noise.sigma, rel=0.1)
    assert errors[0] < 1.15 * errors[1]


def test_sparse_counts_keep_their_total(way):
    counts = np.random.default_rng(0).poisson(0.05, (96, 96))
    result = gr.restore(counts, **way)
    assert_sound(result, counts.shape)
    assert result.image.sum() == pytest.approx(counts.sum(), rel=0.02)
    assert rms(result.image - 0.05) < 0.6 * counts.std()


def test_hot_pixels_are_filled_and_do_not_harm_the_rest(way):
    image = noisy((64, 64))
    hot = np.zeros(image.shape, bool)
    hot[[5, 30, 63], [9, 41, 0]] = True
    damaged = np.where(hot, 65535, image)
    assert gr.estimate_noise(damaged).sigma == pytest.approx(SIGMA, rel=0.05)
    result, without = (gr.restore(each, noise=SIGMA, **way) for each in (damaged, image))
    errors = [rms((r.image - scene(hot.shape))[~hot]) for r in (result, without)]
    assert errors[0] < 1.03 * errors[1]
    error = (result.image - scene(hot.shape))[hot]
    assert result.replaced == 3 and (abs(error) < 3 * np.sqrt(result.variance[hot])).all()
    assert rms(error) < 2 * SIGMA


def test_non_finite_pixels_are_missing_and_reported(way):
    image = noisy()
    image[10:13, 20], image[5, 5] = np.nan, np.inf
    with pytest.warns(UserWarning, match="NaN or infinite"):
        result = gr.restore(image, **way)
    assert_same(result, gr.restore(noisy(), ~np.isfinite(image), **way))


def test_each_channel_has_its_own_noise_in_any_axis_order(way):
    image = np.stack([noisy((48, 48), sigma) for sigma in (2, 20)])
    first = gr.restore(image, axes="CYX", **way)
    last = gr.restore(np.moveaxis(image, 0, -1), axes="YXC", **way)
    np.testing.assert_array_equal(np.moveaxis(last.image, -1, 0), first.image)
    assert [model.sigma for model in first.noise.channels] == pytest.approx([2, 20], rel=0.15)


def test_workers_do_not_change_the_result(way):
    image, mask = noisy((2, 70, 70)), np.eye(70)
    assert_same(*(gr.restore(image, mask, workers=n, **way) for n in (1, 3)))


def test_an_empty_mask_is_plain_denoising(way):
    assert_same(gr.restore(noisy(), np.zeros((40, 44)), **way), gr.restore(noisy(), **way))


@pytest.mark.parametrize("noise", [0, SIGMA])
def test_nine_tenths_missing_are_filled(way, noise):
    mask = np.random.default_rng(1).random((40, 44)) < 0.9
    result = gr.restore(noisy(sigma=noise), mask, noise=noise, **way)
    assert_sound(result, mask.shape)
    assert rms(result.image - scene()) < 0.4 * scene().std()


def test_a_wide_hole_on_the_border_is_filled_with_rising_variance(way):
    mask = np.zeros((64, 64), np.uint8)
    mask[:40, 12:52] = 3
    mask[:10, 12:52] = 200
    result = gr.restore(noisy(mask.shape), mask, **way)
    assert_sound(result, mask.shape)
    assert result.image.min() > 40 and result.image.max() < 200
    deep, rim, outside = (result.variance[row, 24:40].mean() for row in (15, 39, 55))
    assert deep > rim > outside


def test_keep_known_changes_the_mask_alone_on_every_plane(way):
    image, mask = noisy((2, 40, 44)) + np.pi * 1e-9, np.zeros((40, 44), bool)
    mask[18:22, 4:30] = True
    result = gr.restore(np.where(mask, 0, image), mask, noise=SIGMA, keep_known=True, **way)
    assert_sound(result, image.shape)
    np.testing.assert_array_equal(result.image[:, ~mask], image[:, ~mask])
    assert rms((result.image - scene())[:, mask]) < SIGMA
    np.testing.assert_allclose(result.variance[:, ~mask], SIGMA**2)


def test_progress_rises_to_one_and_raising_cancels(way):
    seen = []
    gr.restore(noisy(), np.eye(40, 44), progress=seen.append, **way)
    assert seen == sorted(seen) and seen[0] == 0 and seen[-1] == 1
    assert sum(0.1 < done < 0.9 for done in seen) > 3

    def cancel(done):
        if done > 0.2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gr.restore(noisy(), progress=cancel, workers=2, **way)


@pytest.mark.parametrize("seed", range(6))
def test_random_inputs_are_sound_equivariant_and_blind_under_the_mask(way, seed):
    rng = np.random.default_rng(seed)
    axes = ["YX", "ZYX", "YXS", "TYX", "XCY", "YXZ"][seed]
    lengths = {"Z": rng.integers(2, 7), "S": rng.integers(3, 5), "T": 2, "C": 2}
    shape = tuple(int(lengths.get(letter, rng.integers(6, 26))) for letter in axes)
    image = rng.normal(100, 10, shape).cumsum(axes.index("X")) / 30
    image = image.astype(rng.choice(["u1", "i2", "f2", "f4", "u8"]))
    mask = rng.random(shape) < rng.choice([0.02, 0.3, 0.6])
    if "S" in axes:
        mask[..., 3:] = False
    options = {"axes": axes, **way}
    result = gr.restore(image, mask, noise=1, **options)
    assert result.image.shape == result.variance.shape == shape
    assert result.labels.shape == (shape[:2] if "S" in axes else shape)
    assert np.isfinite(result.image).all() and np.isfinite(result.variance).all()
    junk = np.where(mask, rng.integers(0, 120, shape), image).astype(image.dtype)
    assert_same(gr.restore(junk, mask, noise=1, **options), result)
    factor = 2.0 ** rng.integers(-20, 20)
    scaled = gr.restore(image.astype(float) * factor, mask, noise=factor, **options)
    np.testing.assert_allclose(scaled.image / factor, result.image, atol=1e-3)
