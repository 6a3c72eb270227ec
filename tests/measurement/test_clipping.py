"""A clipped value is a bound, and the zeros of photon counts are data."""

import numpy as np
import pytest
from scipy import ndimage, stats

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.noise.clipping import ClipLevels, _mean_above

Y, X = np.indices((96, 96))
DISTANCE = np.hypot(Y % 32 - 15.7, X % 32 - 16.2)
RAMP = np.tile(np.linspace(0, 1, 128) ** 3, (128, 1))


def peaks(height, width=2.0):
    clean = 20 + height * np.exp(-0.5 * (DISTANCE / width) ** 2)
    return clean, np.random.default_rng(0).poisson(clean).clip(0, 255).astype("u1")


def fast(image, *mask, **options):
    return gr.restore(image, *mask, quality="fast", **options)


def covered(result, clean):
    return np.abs(result.image - clean) <= 1.96 * np.sqrt(result.variance)


@pytest.mark.parametrize("painted", [False, True])
@pytest.mark.parametrize(("height", "width"), [(400, 2), (2000, 2), (600, 1.2)])
def test_a_clipped_peak_keeps_its_bound_and_the_variance_holds_the_rest(height, width, painted):
    clean, image = peaks(height, width)
    result, beyond = fast(image, image == 255 if painted else None), clean > 290
    assert np.mean(result.image[beyond] < 240) < 0.02
    assert covered(result, clean)[beyond].mean() > 0.9
    assert np.sqrt(result.variance[clean < 25]).mean() < 3


@pytest.mark.parametrize("change", [lambda v: 100 + 16.0 * v, lambda v: 255.0 - v])
def test_any_level_at_either_end_can_be_the_bound(change):
    clean, image = peaks(400)
    assert covered(fast(change(image)), change(clean))[clean > 290].mean() > 0.9


def test_a_ceiling_that_cuts_through_most_of_the_noise_is_covered():
    clean = 100 + 6 * np.sin(X / 9) * np.cos(Y / 13)
    result = fast(np.random.default_rng(0).normal(clean, 4).clip(max=100))
    assert covered(result, clean).mean() > 0.9
    assert result.noise.sigma == pytest.approx(4, rel=0.15)


def test_a_kept_clipped_pixel_is_unchanged_but_not_certain():
    clean, image = peaks(400)
    result = fast(image, keep_known=True)
    np.testing.assert_array_equal(result.image, image)
    assert covered(result, clean)[clean > 290].mean() > 0.9


def test_paint_over_a_whole_bright_thing_removes_it():
    _, image = peaks(400)
    assert fast(image, DISTANCE < 9).image.max() < 30


@pytest.mark.parametrize("value", [0, 255])
def test_a_painted_scratch_at_the_limit_is_no_bound(value):
    _, image = peaks(400)
    scratch = (abs(Y - 32) < 2) & (X > 5)
    scratched = np.where(scratch, np.uint8(value), image)
    np.testing.assert_array_equal(fast(scratched, scratch).image, fast(image, scratch).image)


def test_a_white_bar_is_not_continued():
    _, image = peaks(100)
    image[30:35, 20:70] = 255
    assert fast(image).image.max() < 262


@pytest.mark.parametrize("dark", [-1.5, 0.5])
def test_a_floor_that_cuts_the_noise_does_not_lift_the_dark(dark):
    clean = dark + 24 * RAMP
    image = np.random.default_rng(0).normal(clean, 3).round().clip(0).astype("u1")
    result = fast(image)
    assert (result.image - clean)[:, :40].mean() == pytest.approx(0, abs=0.5)
    assert covered(result, clean)[:, :40].mean() > 0.9
    assert result.noise.sigma == pytest.approx(3, rel=0.12)


@pytest.mark.parametrize("pulses", [None, 1, 1.6, 2, 5])
def test_the_zeros_of_counts_and_of_a_photomultiplier_are_data(pulses):
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.4 + 8 * RAMP)
    image = 1.0 * counts if pulses is None else (12 * rng.gamma(pulses * counts) / pulses).round()
    assert np.isnan(ClipLevels.fit([image], [np.ones(image.shape, bool)]).floor)


def test_zeros_that_a_mask_left_are_no_bounds():
    rng = np.random.default_rng(0)
    image, mask = rng.normal(0.5 + 24 * RAMP, 3).clip(0), rng.random(RAMP.shape) < 0.2
    np.testing.assert_array_equal(
        fast(image * ~mask, mask).image, fast(image + 9 * mask, mask).image
    )


@pytest.mark.parametrize("height", [400, 2000])
def test_clipped_objects_are_measured_with_what_lies_beyond(height):
    clean, image = peaks(height)
    labels, count = ndimage.label(DISTANCE < 6)
    with pytest.warns(match=f"Saturated pixels lie in {count} "):
        table = gr.measure_objects(image, labels)
    truth, recorded = (ndimage.mean(each, labels, table["label"]) for each in (clean, image))
    assert (abs(table["mean"] - truth) < 1.96 * table["standard_error"]).all()
    assert abs(table["mean"] - truth).mean() < 0.9 * abs(recorded - truth).mean()


def test_objects_on_a_cut_floor_are_not_too_bright():
    clean = 0.5 + 24 * RAMP
    image = np.random.default_rng(0).normal(clean, 3).clip(0)
    labels = np.zeros(image.shape, int)
    labels[20:60, 5:30] = 1
    with pytest.warns(match="Saturated"):
        table = gr.measure_objects(image, labels)
    assert table["mean"] == pytest.approx(clean[labels > 0].mean(), abs=0.3)


def test_the_mean_beyond_a_bound_is_that_of_a_truncated_normal():
    bounds = np.array([-8, -1, 0, 2, 30.0])
    np.testing.assert_allclose(_mean_above(bounds), stats.truncnorm.mean(bounds, np.inf), atol=1e-9)
