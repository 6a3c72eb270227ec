"""Masks on the image's grid and on others."""

import numpy as np
import pytest
from napari.layers import Image, Labels
from numpy.testing import assert_allclose, assert_array_equal

import napari_gmm_restore as gr
from napari_gmm_restore.plugin import masks
from napari_gmm_restore.plugin.paint import Paint, shares_grid

pytestmark = pytest.mark.filterwarnings("ignore:The mask is on another grid")


def whole(shape):
    return tuple(slice(0, length) for length in shape)


def under_paint(image, mask):
    """Ask napari for the label under the centre of each pixel."""
    result = np.zeros(image.data.shape, bool)
    for pixel in np.ndindex(result.shape):
        index = np.rint(mask.world_to_data(image.data_to_world(pixel))).astype(int)
        inside = (index >= 0).all() and (index < mask.data.shape).all()
        result[pixel] = inside and mask.data[tuple(index)] != 0
    return result


@pytest.mark.parametrize("seed", range(6))
def test_any_coarser_grid_is_sampled_where_napari_shows_it(seed):
    rng = np.random.default_rng(seed)
    image = Image(np.zeros((13, 17)), rotate=rng.uniform(0, 30), translate=rng.normal(size=2))
    mask = Labels(
        rng.integers(0, 2, (9, 8)),
        scale=rng.uniform(1.1, 2, 2) * [1, rng.choice([-1, 1])],
        translate=(2, 8),
        rotate=rng.uniform(-40, 40),
    )
    paint, expected = Paint.on(image, mask), under_paint(image, mask)
    assert expected.any()
    assert_array_equal(paint.read(whole((13, 17))), expected)
    region = (slice(3, 11), slice(5, 17))
    assert_array_equal(paint.read(region), expected[region])
    assert_array_equal(paint.lazy(region), expected[region])


@pytest.mark.parametrize(
    ("where", "rows", "columns"),
    [
        ({"translate": (5, -3)}, slice(15, 19), slice(17, 21)),
        ({"scale": (2, 2), "translate": (0.5, 0.5)}, slice(20, 28), slice(40, 48)),
        ({"scale": (1, -1), "translate": (0, 55)}, slice(10, 14), slice(32, 36)),
        ({"scale": (1000, 1000), "units": ("nm", "nm")}, slice(10, 14), slice(20, 24)),
    ],
)
def test_exactly_the_pixels_under_the_paint_are_filled(viewer, noisy, where, rows, columns):
    image = viewer.add_image(noisy, units=("um", "um"))
    mask = viewer.add_labels(np.zeros(noisy.shape, np.uint8), **{"units": ("um", "um"), **where})
    mask.data[10:14, 20:24] = 1
    restored = gr.restore_layer(viewer, image, mask, quality="fast", noise=8, keep_known=True)[0]
    expected = np.zeros(noisy.shape, bool)
    expected[rows, columns] = True
    assert_array_equal(restored.data != noisy, expected)


def test_a_mask_made_with_two_layers_selected(viewer, noisy):
    image = viewer.add_image(noisy, scale=(1, -1), translate=(0, 55))
    viewer.add_image(noisy)
    viewer.layers.select_all()
    viewer._new_labels()
    mask = viewer.layers[-1]
    assert mask.data.shape == noisy.shape
    mask.data[10:14, 2:6] = 1
    restored = gr.restore_layer(viewer, image, mask, quality="fast", noise=8, keep_known=True)[0]
    assert_array_equal(restored.data != noisy, mask.data[:, ::-1] != 0)


def test_a_thin_stroke_on_a_finer_grid_is_not_lost():
    mask = Labels(np.zeros((40, 40), np.uint8), scale=(0.25, 0.25))
    mask.data[21] = 1
    painted = Paint.on(Image(np.zeros((10, 10))), mask).read(whole((10, 10)))
    assert painted[5].all() and painted.sum() == 10


def test_masks_with_fewer_or_more_axes():
    flat = np.eye(6, dtype=np.uint8)
    stack = Image(np.zeros((3, 6, 6)))
    assert_array_equal(Paint.on(stack, Labels(flat)).read(whole((3, 6, 6))), flat[None])
    shifted = Paint.on(stack, Labels(flat, translate=(0, 1))).read(whole((3, 6, 6)))
    assert_array_equal(shifted[0], np.eye(6, k=1))
    deep = Labels(np.stack([flat, flat[::-1]]))
    assert_array_equal(Paint.on(Image(flat), deep).read(whole((6, 6))), flat | flat[::-1])


@pytest.mark.parametrize("one_plane", [False, True])
def test_a_new_mask_is_on_the_images_grid_with_the_brush_ready(viewer, one_plane):
    where = {"scale": (2, -0.5, 0.5), "translate": (1, 2, 3), "rotate": 20, "units": ("um",) * 3}
    image = viewer.add_image(np.zeros((3, 40, 44, 3)), rgb=True, **where)
    viewer.add_image(np.zeros((99, 99)), units=("um", "um"))
    viewer.layers.select_all()
    mask = masks.add_mask(viewer, image, one_plane=one_plane)
    assert mask.data.shape == (3, 40, 44)[one_plane:]
    assert_allclose(mask.data_to_world((1, 7, 9))[-2:], image.data_to_world((1, 7, 9))[-2:])
    assert shares_grid(image, mask)
    assert mask.mode == "paint" and viewer.layers.selection.active is mask


def test_the_mask_of_a_huge_image_is_sparse_and_paintable(viewer, noisy, monkeypatch):
    monkeypatch.setattr(masks, "_MAX_DENSE_PIXELS", 100)
    image = viewer.add_image(noisy)
    mask = masks.add_mask(viewer, image)
    mask.paint((20, 20), 1)
    assert not isinstance(mask.data, np.ndarray)
    assert Paint.on(image, mask).read(whole(noisy.shape))[20, 20]
