"""Samples go together only as one picture's colours, and a fourth is alpha only without noise."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_gmm_restore as gr

TEXTURES = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 120, (48, 56, 4)), (2, 2, 0))
NOISE = np.random.default_rng(1).normal(0, 8, TEXTURES.shape)
STAINS = 100 + TEXTURES + NOISE
PICTURE = 100 + TEXTURES[..., :1] * [1, 0.8, 0.6] + 0.15 * TEXTURES[..., 1:] + NOISE[..., :3]
ALPHAS = {
    "opaque": 255,
    "ragged": 255 * (STAINS[..., 3] > 100),
    "ramp": np.linspace(0, 255, 56).round(),
    "soft": (10 * TEXTURES[..., 3]).clip(0, 255).round(),
}


def fast(image, *mask, **options):
    return gr.restore(image, *mask, quality="fast", **options)


@pytest.mark.parametrize(("image", "axes"), [(STAINS[..., :3], "YXC"), (PICTURE, "YXS")])
def test_the_data_decides_between_stains_and_colours(image, axes):
    found, stated = fast(image), fast(image, axes=axes)
    np.testing.assert_array_equal(found.image, stated.image)
    np.testing.assert_array_equal(found.variance, stated.variance)
    assert found.labels.shape == image.shape[:2]
    assert ("stain" in str(found.noise)) == (axes == "YXC")
    np.testing.assert_array_equal(fast(image, noise=found.noise).image, found.image)


def test_stated_axes_decide_unless_the_colours_are_to_be_judged():
    stains = STAINS[..., :3]
    assert "stain" not in str(fast(stains, axes="YXS").noise)
    moved = fast(np.moveaxis(stains, -1, 0), axes="SYX", judge_colours=True)
    np.testing.assert_array_equal(np.moveaxis(moved.image, 0, -1), fast(stains).image)
    np.testing.assert_array_equal(fast(STAINS, axes="YXS").image[..., 3], STAINS[..., 3])


def test_a_white_scale_bar_does_not_make_stains_a_picture():
    stains = np.tile(STAINS[..., :3], (3, 3, 1))
    stains[130:134, 120:150] = 1000
    assert "stain" in str(fast(stains, noise=8, keep_known=True).noise)


def test_a_noisy_fourth_sample_is_a_channel():
    np.testing.assert_array_equal(fast(STAINS).image, fast(STAINS, axes="YXC").image)
    assert len(gr.estimate_noise(STAINS).channels) == 4


@pytest.mark.parametrize("alpha", ALPHAS)
def test_alpha_passes_through_beside_stains(alpha):
    image, mask = STAINS.copy(), np.zeros(STAINS.shape[:2], bool)
    image[..., 3], mask[10:13, 10:30] = ALPHAS[alpha], True
    result = fast(da.from_array(image, chunks=20) if alpha == "soft" else image, mask)
    np.testing.assert_array_equal(result.image[..., 3], image[..., 3])
    np.testing.assert_array_equal(result.image[..., :3], fast(image[..., :3], mask).image)
    assert not np.any(result.variance[..., 3])


def test_a_zoom_keeps_stains_apart_too():
    stains = STAINS[:24, :24, :3]
    found, stated = (gr.zoom(stains, 2, noise=8, axes=axes) for axes in (None, "YXC"))
    np.testing.assert_array_equal(found.image, stated.image)
