"""`restore_layer` and the layers that it makes."""

import json
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import napari_gmm_restore as gr
from napari_gmm_restore.plugin.layers.describing import describe

# Some of these images are too small or too plain for their residual to pass as noise.
pytestmark = pytest.mark.filterwarnings("ignore:.*(removed|noise model):UserWarning")

FAST = {"quality": "fast", "noise": 8.0}


def assert_equals_result(layers, result):
    for layer, array in zip(layers, (result.image, result.variance, result.labels), strict=True):
        assert_array_equal(layer.data, array)


def test_results_overlay_a_transformed_image_and_look_like_it(viewer, noisy):
    image = viewer.add_image(
        noisy,
        name="a",
        scale=(0.5, 0.25),
        translate=(7, -3),
        rotate=30,
        shear=[0.2],
        affine=[[1, 0.1, 4], [0, 1, 2], [0, 0, 1]],
        units=("um", "um"),
        axis_labels=("y", "x"),
        colormap="green",
        contrast_limits=(50, 150),
        gamma=0.7,
    )
    layers = restored, variance, clusters = gr.restore_layer(viewer, image, **FAST)
    assert [layer.name for layer in layers] == ["a restored", "a variance", "a clusters"]
    assert_equals_result(layers, gr.restore(noisy, **FAST))
    for layer in layers:
        for pixel in ((0, 0), (47, 0), (5, 55)):
            assert_allclose(layer.data_to_world(pixel), image.data_to_world(pixel))
        assert (layer.units, layer.axis_labels) == (image.units, image.axis_labels)
    assert (restored.colormap.name, restored.gamma) == ("green", 0.7)
    assert list(restored.contrast_limits) == [50, 150]
    assert variance.colormap.name == "viridis"
    assert restored.visible and not variance.visible and clusters.opacity < 0.5


@pytest.mark.parametrize("kind", ["multiscale", "dask", "zarr"])
def test_lazy_and_multiscale_layers_equal_numpy(viewer, noisy, kind):
    data = {
        "multiscale": [noisy, noisy[::2, ::2]],
        "dask": da.from_array(noisy, chunks=(17, 23)),
        "zarr": zarr.array(noisy, chunks=(16, 16)),
    }[kind]
    layers = gr.restore_layer(viewer, viewer.add_image(data), **FAST)
    assert_equals_result(layers, gr.restore(noisy, **FAST))


@pytest.mark.parametrize(
    ("samples", "rgb", "axes"), [(3, True, "YXS"), (3, False, "TYX"), (4, True, "YXS")]
)
def test_the_rgb_flag_decides_the_axes(viewer, samples, rgb, axes):
    data = np.random.default_rng(0).integers(90, 120, (40, 40, samples), dtype=np.uint8)
    data[..., 3:] = 255
    image = viewer.add_image(data, rgb=rgb)
    restored, variance, clusters = gr.restore_layer(viewer, image, **FAST)
    expected = gr.restore(data, axes=axes, judge_colours=True, **FAST)
    assert restored.rgb == rgb and not variance.rgb
    assert_array_equal(restored.data, expected.image)
    assert_array_equal(clusters.data, expected.labels)
    assert_allclose(
        variance.data, expected.variance[..., :3].mean(-1) if rgb else expected.variance
    )
    assert variance.ndim == clusters.ndim == image.ndim


@pytest.mark.parametrize(("rgb", "axes"), [(True, "YXC"), (False, "YXS")])
def test_axes_that_overrule_the_rgb_flag_still_overlay(viewer, noisy, rgb, axes):
    image = viewer.add_image(np.stack([noisy] * 3, -1), rgb=rgb)
    _, variance, clusters = gr.restore_layer(viewer, image, axes=axes, **FAST)
    assert variance.data.shape == clusters.data.shape == image.data.shape[: image.ndim]


@pytest.mark.parametrize("scale", [1e-5, 0])
def test_tiny_or_constant_variance_has_increasing_limits(viewer, noisy, scale):
    image = viewer.add_image(noisy * scale)
    for _ in ("added", "updated"):
        variance = gr.restore_layer(viewer, image, quality="fast", noise=8 * scale)[1]
        variance.visible = True
        low, high = variance.contrast_limits
        assert low < high
    if scale:
        assert np.median(variance.data) < high <= variance.data.max()


def test_reruns_update_own_layers_and_spare_the_users(viewer, noisy):
    image = viewer.add_image(noisy, name="a")
    namesake = viewer.add_image(np.zeros((4, 4)), name="a variance")
    first = gr.restore_layer(viewer, image, **FAST)
    first[0].name, kept = "keep this", first[0].data.copy()
    image.name, image.scale = "b", (2, 2)
    second = gr.restore_layer(viewer, image, quality="fast", noise=2.0)
    assert second[1:] == first[1:] and second[0] is not first[0]
    assert [layer.name for layer in second] == ["b restored", "b variance", "b clusters"]
    assert list(second[1].scale) == [2, 2]
    assert_array_equal(first[0].data, kept)
    assert not namesake.data.any()


def test_the_panels_warnings_reach_a_script(viewer, noisy):
    with pytest.warns(UserWarning, match="noise model"):
        gr.restore_layer(viewer, viewer.add_image(noisy), quality="fast", noise=60)


def test_an_additive_source_is_hidden_rather_than_added_to_its_result(viewer, noisy):
    image = viewer.add_image(noisy, blending="additive")
    assert gr.restore_layer(viewer, image, **FAST)[0].blending == "additive"
    assert not image.visible


def test_the_recipe_in_the_metadata_repeats_the_result(viewer, noisy):
    layers = gr.restore_layer(
        viewer, viewer.add_image(noisy, name="a"), quality="fast", residual=True
    )
    stored = layers[0].metadata["recipe"]
    assert stored["package_version"] == gr.__version__
    assert all(layer.metadata["recipe"] == stored for layer in layers)
    recipe = gr.Recipe.from_json(json.dumps(stored))
    assert recipe.noise.sigma == pytest.approx(8, rel=0.15)
    assert_allclose(gr.restore(noisy, **recipe.options()).image, layers[0].data, atol=1e-3)
    assert_array_equal(viewer.layers["a residual"].data, noisy - layers[0].data)


def test_one_plane_lies_on_that_plane_and_uses_its_channels_noise(viewer, noisy):
    image = viewer.add_image(np.stack([noisy, noisy[::-1]]), scale=(3, 1, 1), translate=(1, 2, 0))
    noise = gr.NoiseModel(channels=(gr.NoiseModel(1), gr.NoiseModel(8)))
    options = {"quality": "fast", "axes": "CYX", "noise": noise}
    restored = gr.restore_layer(viewer, image, plane={0: 1}, **options)[0]
    assert_allclose(restored.data_to_world((0, 4, 5)), image.data_to_world((1, 4, 5)))
    assert_array_equal(restored.data[0], gr.restore(noisy[::-1], **FAST).image)


def test_array_masks_follow_the_rules_of_restore(viewer, noisy):
    mask = np.zeros(noisy.shape, int)
    mask[10:13], mask[30:33] = 1, 2
    image = viewer.add_image(np.stack([noisy, noisy]))
    options = {"mask_labels": [2], "plane": {0: 1}, "keep_known": True}
    restored = gr.restore_layer(viewer, image, mask, **options, **FAST)[0]
    assert_array_equal(restored.data[0] != noisy, mask == 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask": np.ones((3, 3))}, "mask has shape"),
        ({"qualty": "fast"}, "'qualty' is not an option"),
        ({"plane": {0: 48}}, r"plane\[0\]"),
        ({"mask_labels": 2}, "mask_labels"),
        ({"axes": "ZYX"}, "axes"),
    ],
)
def test_bad_arguments_are_named_and_add_nothing(viewer, noisy, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        gr.restore_layer(viewer, viewer.add_image(noisy), **options)
    assert len(viewer.layers) == 1


def test_a_result_beyond_memory_is_refused_with_the_remedy(viewer):
    image = viewer.add_image(
        da.zeros((10**6, 1024, 1024), chunks=(1000, 1024, 1024)),
        visible=False,
        contrast_limits=(0, 1),
    )
    with pytest.raises(ValueError, match="OME-Zarr"):
        gr.restore_layer(viewer, image)


@pytest.mark.parametrize(
    ("shape", "arguments", "axes"),
    [
        ((2, 3, 8, 8), {}, "TTYX"),
        ((2, 3, 8, 8), {"axis_labels": ("Channel", "z", "row", "column")}, "CZYX"),
        ((2, 3, 8, 8), {"units": ("s", "um", "um", "um")}, "TZYX"),
        ((2, 3, 8, 8), {"units": ("um",) * 4}, "TZYX"),
        ((8, 8, 2), {"axis_labels": ("y", "x", "c")}, "YXC"),
        ((2, 40, 40, 3), {"rgb": True}, "TYXS"),
    ],
)
def test_axes_are_read_from_names_and_units(viewer, shape, arguments, axes):
    assert describe(viewer.add_image(np.zeros(shape), **arguments)).axes == axes


def test_voxel_size_is_in_one_unit(viewer):
    image = viewer.add_image(np.zeros((4, 8, 8)), scale=(2, 500, 500), units=("um", "nm", "nm"))
    assert describe(image).spacing == (2, 0.5, 0.5)


def test_scripting_needs_no_qt_widgets():
    code = "import sys, napari_gmm_restore as g; g.restore_layer; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "napari.layers" in loaded and "qtpy.QtWidgets" not in loaded
