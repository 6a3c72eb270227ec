"""What the viewer shows of channels, sizes, saved results, objects and clusters."""

import itertools

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from skimage.color import rgb2lab

import napari_gmm_restore as gr
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.plugin.layers.paint import shares_grid
from napari_gmm_restore.plugin.napari_versions import camera_of

pytestmark = pytest.mark.usefixtures("plugins")
UM = "micrometer"


@pytest.fixture
def three(tmp_path, noisy):
    """A file of three channels, with a long name and channel names that begin alike."""
    data = np.stack([noisy, 2 * noisy[::-1], 3 * noisy[:, ::-1]]).astype(np.uint16)
    known = {
        "channel_names": [f"Alexa Fluor {n}" for n in (405, 488, 568)],
        "units": (None, UM, UM),
    }
    file = ImageFile(data, "CYX", (1, 0.2, 0.2), colours=("0000FF", "00FF00", "FF0000"), **known)
    write_image(path := tmp_path / "a-long-name-of-an-experiment.ome.tif", file)
    return path


@pytest.fixture
def restored(viewer, panel, press, choose, three):
    choose(three)
    press(panel, panel.open)
    press(panel)
    return [layer for layer in viewer.layers if layer.name.endswith(" restored")]


def visible(viewer):
    return [layer for layer in viewer.layers if layer.visible]


def test_hiding_a_restored_channel_hides_that_channel(viewer, panel, wait, restored):
    raw, after = viewer.layers[:3], panel.results_form.views["after"].native
    for hidden in range(3):
        restored[hidden].visible = False
        others = [number for number in range(3) if number != hidden]
        assert visible(viewer) == [restored[number] for number in others]
        panel.results_form.look_at("before")
        assert visible(viewer) == [raw[number] for number in others]
        panel.results_form.look_at("after")
        assert visible(viewer) == [restored[number] for number in others] and after.isChecked()
        restored[hidden].visible = True


def test_restored_channels_lie_on_top_with_names_that_differ_where_cut(viewer, panel, restored):
    assert list(viewer.layers[-3:]) == restored
    assert len({layer.name[:4] + layer.name[-4:] for layer in viewer.layers}) == 12
    assert "\n" not in panel.message.text() and not panel.more.isExpanded()
    assert panel.details.text().count("Estimated in") == 3
    variance = viewer.layers[f"{viewer.layers[0].name} variance"]
    variance.visible = True
    assert viewer.layers[-1] is variance


def test_a_typed_size_becomes_that_of_the_image_its_paint_and_its_results(
    viewer, panel, press, noisy
):
    image = viewer.add_image(np.stack([noisy[:24, :28]] * 3), name="a")
    own = viewer.add_labels(np.zeros((24, 28), np.uint8))
    panel.axes_form.letters.value, panel.axes_form.spacing.value = "ZYX", "0.5, 0.2, 0.2"
    panel.new_mask.native.click()
    viewer.dims.current_step = (2, 0, 0)
    press(panel)
    for layer in viewer.layers:
        assert_allclose(layer.scale, (0.5, 0.2, 0.2)[-layer.ndim :])
        assert {str(unit) for unit in layer.units} == {UM}
    assert shares_grid(image, own) and "grid" not in panel.warning.text()
    assert viewer.dims.current_step[0] == 2 and len(viewer.layers) == 6


def test_before_and_after_share_their_contrast_unless_deconvolved(viewer, noisy):
    image = viewer.add_image(noisy)
    after = gr.restore_layer(viewer, image, quality="fast")[0]
    after.contrast_limits, image.gamma = (90, 120), 0.5
    assert (list(image.contrast_limits), after.gamma) == ([90, 120], 0.5)
    gr.restore_layer(viewer, image, quality="fast", psf=gr.Psf.gaussian(1))
    after.contrast_limits = (0, 300)
    assert list(image.contrast_limits) == [90, 120]


@pytest.mark.parametrize("way", ["panel", "script"])
@pytest.mark.parametrize("has_input", [True, False])
def test_a_saved_result_reopens_whole_with_its_input_and_display(
    viewer, panel, press, choose, restored, three, tmp_path, way, has_input
):
    restored[1].contrast_limits, restored[1].gamma, restored[1].colormap = (150, 260), 0.7, "cyan"
    raw = viewer.layers[1].data
    choose(path := tmp_path / "b.ome.tif")
    press(panel, panel.save_results)
    viewer.layers.clear()
    if not has_input:
        three.unlink()
    if way == "panel":
        press(panel, panel.open)
    else:
        assert len(gr.open_layers(viewer, path, channel_axis=0)) == 3
    assert len(viewer.layers) == (12 if has_input else 9)
    again = visible(viewer)[1]
    assert_array_equal(again.data, restored[1].data)
    assert (list(again.contrast_limits), again.gamma, again.colormap.name) == (
        [150, 260],
        0.7,
        "cyan",
    )
    if has_input:
        panel.results_form.look_at("before")
        before = visible(viewer)[1]
        assert_array_equal(before.data, raw)
        assert list(before.contrast_limits) == [150, 260]


def test_one_click_makes_a_dropped_file_what_open_gives(viewer, panel, press, wait, choose, three):
    def looks():
        found = [(x.name, x.colormap.name, x.blending, tuple(x.scale)) for x in viewer.layers]
        viewer.layers.clear()
        return found

    choose(three)
    press(panel, panel.open)
    opened = looks()
    assert [colour for _, colour, *_ in opened] == ["blue", "green", "red"]
    gr.open_layers(viewer, three, channel_axis=0)
    assert looks() == opened
    viewer.open(three)
    wait(lambda: "has 3 channels" in panel.message.text())
    press(panel, panel.remedy)
    assert looks() == opened


@pytest.mark.parametrize(("narrowed", "frames"), [(False, [0, 1, 2, 3]), (True, [2])])
def test_new_objects_are_measured_in_every_frame_unless_narrowed(
    viewer, panel, press, noisy, narrowed, frames
):
    viewer.add_image(np.stack([noisy] * 4), scale=(5, 1, 1))
    form = panel.objects_form
    form.one_frame.value = narrowed
    form.new_objects.native.click()
    layer = form.objects.value
    for label in (1, 2, 3):
        layer.paint(layer.world_to_data((10, 24, 14 * label)), label)
    press(panel, form.measure)
    assert list(zip(form.table["t"], form.table["label"], strict=True)) == [
        *itertools.product(frames, (1, 2, 3))
    ]
    form.measurements.view.selectRow(len(form.table["t"]) - 2)
    assert viewer.dims.point[0] == 5 * frames[-1] and layer.selected_label == 2
    assert_allclose(camera_of(viewer).center[-2:], (24, 28), atol=1)


def test_shapes_are_objects(viewer, panel, press, noisy):
    viewer.add_image(noisy, scale=(2, 2))
    boxes = [np.array([[9, 9], [19, 29]]), np.array([[39, 39], [59, 49]])]
    form = panel.objects_form
    form.objects.value = viewer.add_shapes(boxes, features={"name": ["wide", "tall"]})
    press(panel, form.measure)
    assert form.table["name"].tolist() == ["wide", "tall"]
    assert_allclose(
        form.table["mean"], [noisy[5:10, 5:15].mean(), noisy[20:30, 20:25].mean()], 1e-5
    )


def test_a_cluster_serves_as_objects_as_a_background_and_as_a_mask(viewer, panel, press):
    rng, grainy = np.random.default_rng(0), np.zeros((96, 128), bool)
    grainy[20:70, 16:48] = grainy[20:70, 80:112] = True
    clean = 50 + grainy * (100 + 60 * np.sin(np.indices(grainy.shape).sum(axis=0) / 2))
    pixels = viewer.add_image(rng.normal(clean, 5), name="a").data
    press(panel)
    results, form, clusters = panel.results_form, panel.objects_form, viewer.layers["a clusters"]
    assert clusters in form.objects.choices
    for role, number in (("background", 1), ("objects", clusters.data[45, 32])):
        results.look_at("clusters")
        results.cluster.value = number
        results.uses[role].native.click()
    press(panel, form.measure)
    objects, level = form.objects.value.data, pixels[clusters.data == 1].mean()
    assert 0 < objects[45, 32] != objects[45, 96] > 0
    nets = [pixels[objects == label].mean() - level for label in form.table["label"]]
    assert_allclose(form.table["net_mean"], nets, atol=0.01)
    results.look_at("clusters")
    results.cluster.value = 1
    results.uses["mask"].native.click()
    assert_array_equal(panel.mask.value.data, clusters.data == 1)


def test_the_colours_of_clusters_differ(viewer, noisy):
    clusters = gr.restore_layer(viewer, viewer.add_image(noisy), quality="fast")[2]
    colours = rgb2lab(np.array([clusters.get_color(label)[:3] for label in range(1, 7)]))
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(colours, 2)) > 45


def test_what_was_said_of_one_image_does_not_pass_to_the_next(viewer, panel, noisy, tmp_path):
    first = viewer.add_image(np.stack([noisy] * 3))
    panel.set_recipe(gr.Recipe(axes="ZYX", spacing=(3, 1, 1), strength=0.5))
    tifffile.imwrite(tmp_path / "b.tif", first.data, imagej=True, metadata={"axes": "TYX"})
    viewer.open(tmp_path / "b.tif")
    assert panel.recipe() == gr.Recipe(axes="TYX", strength=0.5)
    panel.image.value = first
    assert panel.recipe() == gr.Recipe(axes="ZYX", spacing=(3, 1, 1), strength=0.5)
