import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

from napari_gmm_restore.measurement.noise.defects import dead_pixels, hot_pixels, saturated_pixels

SHAPE = (128, 128)
PLACES = ([0, 0, 40, 127, 90], [0, 70, 41, 127, 0])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def at_places():
    flags = np.zeros(SHAPE, dtype=bool)
    flags[PLACES] = True
    return flags


@pytest.mark.parametrize("mean", [0.05, 5, 1000])
def test_hot_pixels_are_found_and_counts_are_not(mean, rng):
    plane = rng.poisson(mean, SHAPE).astype(np.uint16)
    for finder in (hot_pixels, dead_pixels, saturated_pixels):
        assert not finder(plane).any()
    plane[PLACES] = 65_535
    np.testing.assert_array_equal(hot_pixels(plane), at_places())


def test_a_hot_pixel_is_found_beside_a_missing_one(rng):
    plane = rng.normal(size=SHAPE)
    plane[40, 41], plane[39, 41], plane[5, 5] = 1000, np.nan, np.inf
    assert np.argwhere(hot_pixels(plane)).tolist() == [[40, 41]]


@pytest.mark.parametrize("width", [0.6, 1, 2])
def test_bright_spots_are_not_hot(width, rng):
    spots = gaussian_filter(1e5 * at_places(), width, mode="constant")
    assert not hot_pixels(rng.poisson(spots + 2)).any()


@pytest.mark.parametrize("name", ["grass", "camera", "text"])
def test_texture_is_not_hot(name):
    assert not hot_pixels(getattr(data, name)()).any()


def test_dead_pixels_and_columns(rng):
    plane, dead = rng.poisson(200, SHAPE), at_places()
    dead[:, 30] = True
    plane[dead] = 0
    np.testing.assert_array_equal(dead_pixels(plane), dead)


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_saturation_below_the_limit_of_the_type(dtype, rng):
    plane = np.minimum(rng.poisson(4000, SHAPE), 4095).astype(dtype)
    np.testing.assert_array_equal(saturated_pixels(plane), plane == 4095)


@pytest.mark.parametrize("finder", [hot_pixels, dead_pixels, saturated_pixels])
@pytest.mark.parametrize("plane", [np.ones(SHAPE), np.full((9, 9), np.nan), np.arange(40.0)[None]])
def test_plain_planes_have_no_defects(finder, plane):
    np.testing.assert_array_equal(finder(plane), np.zeros(plane.shape, dtype=bool))
