"""Files that napari's own reader opens, and the pixel size and paint that go with them."""

import numpy as np
import pytest
import tifffile
from napari.layers.utils.stack_utils import stack_to_images
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import napari_gmm_restore as gr
from napari_gmm_restore.api.channel_optics import ChannelOptics
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.records import recipe_in
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.plugin import PLUGIN_NAME
from napari_gmm_restore.plugin.layers.describing import describe
from napari_gmm_restore.plugin.layers.saving import write_layer
from napari_gmm_restore.plugin.napari_versions import camera_of
from napari_gmm_restore.plugin.widgets.zoom import ZoomWidget

pytestmark = pytest.mark.usefixtures("plugins")
UM = "micrometer"


def from_fiji(path, data, axes, step=0.3):
    metadata = {"axes": axes, "spacing": step, "unit": "um"}
    tifffile.imwrite(path, data, imagej=True, resolution=(10, 10), metadata=metadata)
    return path


def named_axes(layer):
    return describe(layer).letters


def type_optics(panel):
    panel.blur_form.kind.value = "widefield"
    for name, text in {"na": "0.9", "emission": "520", "refractive_index": "1"}.items():
        panel.blur_form.fields[name].value = text
    return gr.Psf.widefield(0.9, 520, 1)


@pytest.fixture
def planes(noisy):
    return np.stack([noisy[:24, :28], noisy[24:, 28:], noisy[24:, :28], noisy[:24, 28:]] * 3)


def test_a_dropped_stack_is_deconvolved_and_saved_as_its_file_states(
    viewer, panel, press, choose, planes, tmp_path
):
    viewer.open(from_fiji(tmp_path / "a.tif", planes[:5], "ZYX"))
    assert panel.axes_form.letters.value == "ZYX" and not panel.axes_form.guess.text()
    psf = type_optics(panel)
    press(panel)
    expected = gr.restore(planes[:5], axes="ZYX", spacing=(0.3, 0.1, 0.1), psf=psf, quality="fast")
    assert_array_equal(viewer.layers["a restored"].data, expected.image)
    choose(tmp_path / "out.ome.tif")
    press(panel, panel.save_results)
    write_layer(str(tmp_path / "b.ome.tif"), *viewer.layers["a restored"].as_layer_data_tuple()[:2])
    for name in ("out.ome.tif", "b.ome.tif"):
        saved = read_image(tmp_path / name)
        assert saved.voxel == pytest.approx({"Z": 0.3, "Y": 0.1, "X": 0.1})
        assert (saved.record["source"], saved.record["content"]) == ("a.tif", "image")


def test_an_axis_without_a_name_is_shown_as_a_guess(viewer, panel, planes, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", planes, metadata=None)
    viewer.open(tmp_path / "a.tif")
    assert panel.axes_form.letters.value == "TYX" and "guess" in panel.axes_form.guess.text()
    panel.axes_form.letters.value = "ZYX"
    assert not panel.axes_form.guess.text()


def test_parts_and_stacks_of_files_take_only_what_is_sure(viewer, planes, tmp_path):
    path = from_fiji(tmp_path / "a.tif", planes.reshape(6, 2, 24, 28), "ZCYX")
    [whole], split = viewer.open(path), viewer.open(path, channel_axis=1)
    assert (named_axes(whole), named_axes(split[1])) == ("ZCYX", "ZYX")
    assert describe(split[1]).voxel == {"Z": 0.3, "Y": 0.1, "X": 0.1}
    assert named_axes(stack_to_images(whole, 0)[0]) == "CYX"
    whole.scale = (5, 1, 1, 1)  # the user's correction
    assert describe(whole).voxel == {}

    square = from_fiji(tmp_path / "b.tif", planes[:4].reshape(2, 2, 24, 28), "ZCYX")
    assert named_axes(viewer.open(square, channel_axis=1)[0]) == "QYX"
    paths = [from_fiji(tmp_path / f"{n}.tif", planes[:5], "ZYX", 0.3 + (n > 1)) for n in range(3)]
    assert named_axes(viewer.open(paths[:2], stack=True)[0]) == "QZYX"
    assert named_axes(viewer.open(paths, stack=True)[0]) == "QQYX"


def test_a_dropped_ome_zarr_states_its_axes_and_optics(viewer, panel, planes, tmp_path):
    optics = tuple(ChannelOptics(0.8, light, refractive_index=1.0) for light in (520, 610))
    for name in ("a.ome.zarr", "a.ome.tif"):
        file = ImageFile(planes[:2], "CYX", (1, 0.2, 0.2), units=(None, UM, UM), optics=optics)
        write_image(tmp_path / name, file)
        viewer.open(tmp_path / name)
        assert panel.axes_form.letters.value == "CYX"
        assert panel.axes_form.spacing.native.placeholderText() == "0.2, 0.2"
    panel.blur_form.kind.value = "widefield"
    assert panel.recipe().psf == tuple(gr.Psf.widefield(0.8, light, 1) for light in (520, 610))


@pytest.mark.parametrize("typed", ["before", "after"])
def test_a_typed_pixel_size_is_saved(viewer, panel, press, choose, planes, tmp_path, typed):
    image = viewer.add_image(planes[:3])
    panel.axes_form.letters.value = "ZYX"
    for step in ("type", "run") if typed == "before" else ("run", "type"):
        if step == "run":
            press(panel)
        else:
            panel.axes_form.spacing.value = "0.5, 0.2, 0.2"
    viewer.add_image(planes[0])
    assert not panel.axes_form.spacing.value
    panel.image.value = image
    choose(tmp_path / "out.ome.tif")
    press(panel, panel.save_results)
    assert read_image(tmp_path / "out.ome.tif").voxel == {"Z": 0.5, "Y": 0.2, "X": 0.2}
    for text, words in (("0.5", "three"), ("1 0 1", "above 0"), ("0,5", "numbers")):
        panel.axes_form.spacing.value = text
        assert words in press(panel) and words in press(panel, panel.save_results)


def test_a_recipes_ratios_never_become_micrometres(viewer, panel, press, choose, planes, tmp_path):
    viewer.add_image(planes[:3])
    panel.set_recipe(gr.Recipe(axes="ZYX", spacing=(3, 1, 1), quality="fast"))
    assert panel.recipe().spacing == (3, 1, 1)
    press(panel)
    choose(tmp_path / "out.ome.tif")
    press(panel, panel.save_results)
    assert read_image(tmp_path / "out.ome.tif").voxel == {}
    type_optics(panel)
    assert "Pixel µm" in press(panel)


def test_a_zoomed_layer_is_saved_with_its_smaller_pixels(
    viewer, make_panel, press, noisy, tmp_path
):
    viewer.open(from_fiji(tmp_path / "a.tif", noisy[:24, :24], "YX"))
    press(make_panel(ZoomWidget))
    write_layer(str(tmp_path / "b.ome.tif"), *viewer.layers["a zoomed"].as_layer_data_tuple()[:2])
    saved = read_image(tmp_path / "b.ome.tif")
    assert saved.voxel == pytest.approx({"Y": 0.05, "X": 0.05}) and saved.record["zoom"] == 2


def test_a_deconvolved_result_has_limits_of_its_own(viewer):
    points = np.zeros((64, 64))
    points[8::16, 8::16] = 20_000
    image = viewer.add_image(np.random.default_rng(0).poisson(20 + gaussian_filter(points, 2)))
    restored = gr.restore_layer(viewer, image, psf=gr.Psf.gaussian(2), quality="fast")[0]
    assert restored.data.max() > 2 * image.contrast_limits[1]
    assert np.count_nonzero(restored.data > restored.contrast_limits[1]) <= 1
    assert (
        gr.restore_layer(viewer, image, quality="fast")[0].contrast_limits == image.contrast_limits
    )


@pytest.mark.parametrize("narrowed", [False, True])
def test_paint_applies_to_all_channels_unless_it_is_narrowed(
    viewer, panel, press, planes, tmp_path, narrowed
):
    data = planes[:6].reshape(2, 3, 24, 28)
    viewer.open(from_fiji(tmp_path / "a.tif", data, "TCYX"))
    panel.mask_form.one_channel.value, panel.objects_form.one_frame.value = narrowed, True
    panel.new_mask.native.click()
    panel.objects_form.new_objects.native.click()
    mask, objects = panel.mask.value, panel.objects_form.objects.value
    for layer, at in ((mask, 6), (objects, 16)):
        layer.brush_size = 3
        layer.paint(layer.world_to_data((1, 2, at, at)), 1)
    assert viewer.dims.nsteps[:2] == (2, 3)
    viewer.dims.set_point((0, 1), (1, 0))
    assert mask.get_value((1, 0, 6, 6), world=True) == (not narrowed)
    press(panel)
    painted = np.zeros(data.shape, bool)
    painted[1, 2 if narrowed else slice(None)] = mask.data[1, -1]
    expected = gr.restore(data, painted, axes="TCYX", quality="fast")
    assert_array_equal(viewer.layers["a restored"].data, expected.image)
    assert "grid" not in panel.warning.text()
    press(panel, panel.objects_form.measure)
    table, inside = panel.objects_form.table, objects.data[1, -1] > 0
    assert table["c"].tolist() == ([2] if narrowed else [0, 1, 2])
    assert_allclose(table["mean"], data[1, table["c"]][:, inside].mean(axis=1), rtol=1e-5)
    assert_allclose(table["size"], inside.sum() * 0.01)


def test_labels_without_a_scale_are_offered_the_images(viewer, panel, press, noisy):
    viewer.add_image(noisy, scale=(0.5, 0.5), translate=(4, 2), units=("um", "um"))
    labels = np.zeros(noisy.shape, np.uint8)
    labels[10:14, 10:15], labels[30:, 30:] = 1, 7
    form = panel.objects_form
    form.objects.value = viewer.add_labels(labels)
    form.background.value, form.region.value = "label", 7
    press(panel, form.measure)
    assert "pixel grid" in panel.warning.text() and "scale" in panel.remedy.text
    assert "Measured 1 object" in press(panel, panel.remedy)
    assert (form.table["size"][0], form.table["size_unit"][0]) == (5, "µm²")
    net = noisy[labels == 1].mean() - noisy[labels == 7].mean()
    assert form.table["net_mean"][0] == pytest.approx(net, abs=1e-3)


def test_objects_load_from_a_file(viewer, panel, press, choose, planes, tmp_path):
    viewer.open(from_fiji(tmp_path / "a.tif", planes[:2], "CYX"))
    labels = np.zeros((24, 28), np.uint16)
    labels[3:9, 3:9] = 300
    tifffile.imwrite(tmp_path / "labels.tif", labels)
    choose(tmp_path / "labels.tif")
    press(panel, panel.objects_form.load)
    press(panel, panel.objects_form.measure)
    assert panel.objects_form.table["label"].tolist() == [300, 300]
    choose(tmp_path / "a.tif")
    assert "whole numbers" in press(panel, panel.objects_form.load)


def test_open_shows_channels_in_the_files_colours(viewer, panel, press, choose, planes, tmp_path):
    lights, colours = (450, 520, 610), ("0000FF", "00FF00", "FF8000")
    optics = tuple(ChannelOptics(0.8, light, refractive_index=1.0) for light in lights)
    known = {"channel_names": ("DAPI", "GFP", "RFP"), "colours": colours, "optics": optics}
    file = ImageFile(planes[:3], "CYX", (1, 0.2, 0.2), units=(None, UM, UM), **known)
    write_image(tmp_path / "a.ome.tif", file)
    choose(tmp_path / "a.ome.tif")
    press(panel, panel.open)
    assert [one.name for one in viewer.layers] == ["DAPI a", "GFP a", "RFP a"]
    assert_allclose(viewer.layers[2].colormap.colors[-1], (1, 128 / 255, 0, 1), atol=1e-6)
    assert viewer.dims.ndim == 2 and viewer.layers[1].blending == "additive"
    press(panel)
    choose(tmp_path / "out.ome.tif")
    press(panel, panel.save_results)
    saved = read_image(tmp_path / "out.ome.tif")
    assert {name: getattr(saved, name) for name in known} == known

    viewer.layers.remove("GFP a")
    viewer.layers.reverse()
    panel.blur_form.kind.value = "widefield"
    assert panel.recipe().psf == tuple(gr.Psf.widefield(0.8, light, 1) for light in (450, 610))


def test_a_dic_channel_is_only_denoised_and_saved_with_the_others(
    viewer, panel, press, choose, wait, planes, tmp_path
):
    optics = (ChannelOptics(0.8), ChannelOptics(0.8, 520, 488, 1.0))
    known = {"channel_names": ("DIC", "GFP"), "optics": optics}
    file = ImageFile(planes[:2], "CYX", (1, 0.2, 0.2), units=(None, UM, UM), **known)
    write_image(tmp_path / "a.ome.tif", file)
    choose(tmp_path / "a.ome.tif")
    press(panel, panel.open)
    form, psf = panel.blur_form, gr.Psf.confocal(0.8, 520, 1, excitation=488)
    form.kind.value = "confocal"
    wait(form.caption.text)
    shown = [form.fields[name].native.placeholderText() for name in ("emission", "pinhole")]
    assert shown == ["520", "1"]
    assert "assumed: pinhole 1 AU" in form.caption.text()
    assert "Channel 0 is transmitted light" in form.caption.text()
    press(panel)
    choose(tmp_path / "out.ome.tif")
    press(panel, panel.save_results)
    record = read_image(tmp_path / "out.ome.tif").record
    assert (recipe_in(record).psf, record["recipe"]["spacing"]) == ((None, psf), [0.2] * 3)


@pytest.mark.parametrize("way", ["open", "drop"])
def test_the_view_leaves_the_sample_for_a_file(
    viewer, panel, press, wait, choose, noisy, tmp_path, way
):
    sample, mask = viewer.open_sample(PLUGIN_NAME, "cells")
    path = from_fiji(tmp_path / "a.tif", noisy, "YX")
    choose(path)
    press(panel, panel.open) if way == "open" else viewer.open(path)
    wait(lambda: not sample.visible and not mask.visible)
    image, camera = viewer.layers["a"], camera_of(viewer)
    assert_allclose(camera.center[-2:], image.data_to_world((23.5, 27.5)))
    assert camera.zoom * 48 * image.scale[0] > 400
