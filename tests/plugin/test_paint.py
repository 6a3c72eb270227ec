"""Masks on the image's grid and on others."""

import numpy as np
import pytest
import roifile
from napari.layers import Image, Labels, Shapes
from numpy.testing import assert_allclose, assert_array_equal

import napari_gmm_restore as gr
from napari_gmm_restore.plugin.layers import grids, masks
from napari_gmm_restore.plugin.layers.paint import Paint, shares_grid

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
    assert_array_equal(paint.lazy(), expected)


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
    mask = masks.add_paint(
        viewer, image, masks.blank_paint(image, "ZYXS", "", one_plane=one_plane), "mask"
    )
    assert mask.data.shape == (3, 40, 44)[one_plane:]
    assert_allclose(mask.data_to_world((1, 7, 9))[-2:], image.data_to_world((1, 7, 9))[-2:])
    assert shares_grid(image, mask)
    assert mask.mode == "paint" and viewer.layers.selection.active is mask


def test_the_mask_of_a_huge_image_is_sparse_and_paintable(viewer, noisy, monkeypatch):
    monkeypatch.setattr(grids, "_MAX_DENSE_PIXELS", 100)
    image = viewer.add_image(noisy)
    mask = masks.add_paint(viewer, image, masks.blank_paint(image, "YX", ""), "mask")
    mask.paint((20, 20), 1)
    assert not isinstance(mask.data, np.ndarray)
    assert Paint.on(image, mask).read(whole(noisy.shape))[20, 20]


def test_shapes_are_filled_where_they_are_shown_and_lines_by_their_width():
    image = Image(np.zeros((3, 40, 40)), scale=(1, 2, 2), translate=(0, 10, 0))
    box = np.array([[13, 3], [13, 11], [19, 11], [19, 3]])
    flat = Shapes([box, [[50, 20], [50, 60]]], shape_type=["rectangle", "line"], edge_width=10)
    expected = np.zeros((1, 40, 40), bool)
    expected[0, 2:5, 2:6] = expected[0, 18:23, 10:31] = True
    assert_array_equal(Paint.on(image, flat).read(whole((3, 40, 40))), expected)

    corners = [[1, 30, 20], [1, 30, 60], [1, 51, 60], [1, 51, 20]]
    ellipse = Shapes([np.array(corners)], shape_type="ellipse")
    drawn = Paint.on(image, ellipse).read(whole((3, 40, 40)))
    rows, columns = np.indices((40, 40))
    radius = np.hypot((2 * rows + 10 - 40.5) / 10.5, (2 * columns - 40) / 20)
    assert drawn[1][radius < 0.99].all() and not drawn[1][radius > 1].any()
    assert not drawn[[0, 2]].any()
    flat.translate = (500, 0)
    with pytest.raises(ValueError, match="None of the shapes"):
        Paint.on(image, flat)


def test_imagej_selections_and_shapes_are_masks(viewer, panel, press, choose, noisy, tmp_path):
    roi = roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, top=4, left=6, bottom=8, right=16)
    roi.tofile(tmp_path / "a.roi")
    expected = np.zeros(noisy.shape, bool)
    expected[4:8, 6:16] = True
    image = viewer.add_image(noisy, name="a", scale=(2, 2))
    restored = gr.restore_layer(viewer, image, tmp_path / "a.roi", keep_known=True, quality="fast")[
        0
    ]
    assert_array_equal(restored.data != noisy, expected)
    choose(tmp_path / "a.roi")
    press(panel, panel.mask_form.load)
    assert_array_equal(panel.mask.value.data != 0, expected)
    panel.mask.value = viewer.add_shapes([np.array([[19, 11], [27, 31]])])
    panel.task.value = True
    press(panel)
    assert_array_equal(restored.data != noisy, np.roll(expected, 6, axis=0))
