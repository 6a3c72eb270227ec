"""Channels, finished work, comparing, measuring and deconvolving in the panel."""

import csv

import numpy as np
import pytest
from napari.layers.utils.stack_utils import stack_to_images
from numpy.testing import assert_allclose, assert_array_equal

import napari_gmm_restore as gr
from napari_gmm_restore.api.channel_optics import ChannelOptics
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.plugin.layers.channels import channel_layers
from napari_gmm_restore.plugin.layers.comparing import cluster_legend, value_at
from napari_gmm_restore.plugin.layers.state import KEY, LayerState, runs_of
from napari_gmm_restore.support.tables import plus_minus

FAST = {"quality": "fast", "noise": 8.0}


def test_only_the_layers_of_one_split_are_channels(viewer, noisy):
    data = np.stack([noisy, noisy[::-1]])
    split = viewer.add_image(data, channel_axis=0)
    other = viewer.add_image(np.moveaxis(data, 0, -1).copy(), channel_axis=2)
    stack = viewer.add_image(data.copy())
    from_menu = [viewer.add_layer(one) for one in stack_to_images(stack, 0)]
    series = data.copy()
    frames = [viewer.add_image(frame) for frame in series]
    viewer.layers.reverse()
    for group in (split, other, from_menu, [stack], frames[:1]):
        assert channel_layers(viewer, group[-1]) == group


def test_one_run_restores_all_channels_with_one_mask(viewer, panel, press, noisy):
    data = np.stack([noisy, 3 * noisy[::-1]])
    red, _ = viewer.add_image(data, channel_axis=0, name=["red", "green"])
    panel.new_mask.native.click()
    mask = panel.mask.value
    mask.paint((20, 20), 1)
    viewer.layers.selection.active = red
    assert panel.image.value is red and panel.mask.value is mask
    panel.use_noise(gr.NoiseModel(channels=(gr.NoiseModel(8), gr.NoiseModel(24))))
    assert "Denoised" in press(panel) and "Given in green" in panel.details.text()
    for name, plane, sigma in zip(("red", "green"), data, (8, 24), strict=True):
        expected = gr.restore(plane, mask.data, quality="fast", noise=sigma).image
        assert_array_equal(viewer.layers[f"{name} restored"].data, expected)

    def shown(view):
        panel.results_form.look_at(view)
        return [layer.name for layer in viewer.layers[:-1] if layer.visible]

    assert shown("before") == ["red", "green"]
    assert shown("variance") == ["red restored", "green restored", "red variance"]
    assert shown("after") == ["red restored", "green restored"]


def test_a_run_on_a_plane_spares_the_stack_and_other_planes(viewer, noisy):
    image = viewer.add_image(np.stack([noisy, noisy[::-1]]), name="a")
    first = gr.restore_layer(viewer, image, plane={0: 0}, **FAST)
    second = gr.restore_layer(viewer, image, plane={0: 1}, **FAST)
    assert (first[0].name, second[0].name) == ("a restored", "a restored (t=1)")
    whole = gr.restore_layer(viewer, image, residual=True, **FAST)
    finished = whole[0].data.copy()
    assert gr.restore_layer(viewer, image, plane={0: 1}, quality="fast", noise=7) == second
    assert_array_equal(viewer.layers["a restored"].data, finished)
    assert viewer.layers["a variance"].data.shape == finished.shape
    whole[0].name = "kept"
    latest = gr.restore_layer(viewer, image, quality="fast", noise=7)[0]
    assert_array_equal(viewer.layers["a residual"].data, image.data - latest.data)
    assert [run.variance for run in runs_of(viewer, image) if run.restored is whole[0]] == [None]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (123.4, 4.2, "123 ± 4"),
        (123.46, 1.44, "123.5 ± 1.4"),
        (30512, 260, "30500 ± 300"),
        (-0.0004, 0.03, "0.00 ± 0.03"),
        (1.234e-9, 4e-11, "1.23e-09 ± 4.0e-11"),
        (7, 0, "7 ± 0"),
    ],
)
def test_a_value_has_the_digits_that_its_error_allows(value, error, text):
    assert plus_minus(value, error) == text


def test_the_pointed_value_and_the_legend_describe_the_result(viewer):
    clean = np.where(np.arange(64) < 16, 200.0, 100.0) * np.ones((48, 1))
    data = np.random.default_rng(0).normal(clean, 8)
    image = viewer.add_image(data, scale=(2, 3), translate=(5, 0))
    restored, variance, clusters = gr.restore_layer(viewer, image, **FAST)
    expected = plus_minus(restored.data[10, 7], np.sqrt(variance.data[10, 7]))
    assert value_at(viewer, image, (25, 21)) == expected
    assert value_at(viewer, image, (0, 21)) == ""
    scope, entries = cluster_legend(viewer, runs_of(viewer, image)[0])
    assert scope == "the image" and len(entries) > 1
    for entry in entries:
        own = clusters.data == entry.label
        assert entry.share == pytest.approx(own.mean())
        assert restored.data[own].min() <= entry.patch[7, 7] <= restored.data[own].max()


def test_objects_are_tabled_flagged_and_saved(viewer, panel, press, choose, noisy, tmp_path):
    viewer.add_image(noisy, name="=a")
    form = panel.objects_form
    assert "Objects" in press(panel, form.measure)
    panel.new_mask.native.click()
    panel.mask.value.data[30:34, 30:35] = 1
    form.new_objects.native.click()
    assert "holds no objects" in press(panel, form.measure)
    labels = form.objects.value.data
    labels[5:10, 5:10], labels[30:35, 30:35] = 1, 4
    panel.use_noise(8)
    assert "2 objects" in press(panel, form.measure) and "paint" in panel.warning.text()
    model = form.measurements.view.model()
    cells = [[model.data(model.index(row, n)) for n in range(5)] for row in range(2)]
    assert cells[0] == ["1", plus_minus(noisy[5:10, 5:10].mean(), 1.6), "2940 ± 40", "25", ""]
    assert cells[1][4] == "80% !"
    choose(tmp_path / "objects.csv")
    press(panel, form.save)
    rows = list(csv.DictReader((tmp_path / "objects.csv").read_text().splitlines()))
    assert rows[0]["image"] == "'=a" and float(rows[0]["standard_error"]) == pytest.approx(1.6)
    form.objects.value.translate = (3, 0)
    press(panel, form.measure)
    assert "pixel grid" in panel.warning.text()


def test_the_psf_comes_from_the_file_the_fields_or_a_bead(viewer, panel, press, wait, noisy):
    optics = tuple(ChannelOptics(0.8, emission, refractive_index=1.0) for emission in (520, 610))
    where = {"scale": (1, 150, 150), "units": ("pixel", "nm", "nm"), "axis_labels": tuple("cyx")}
    data = np.stack([noisy[:32, :32]] * 2)
    stated = {KEY: LayerState(ImageFile(data, "CYX", optics=optics))}
    image = viewer.add_image(data, name="a", metadata=stated, **where)
    form = panel.blur_form
    form.kind.value = "widefield"
    psfs = tuple(gr.Psf.widefield(0.8, emission, 1.0) for emission in (520, 610))
    assert (panel.recipe().psf, panel.recipe().spacing) == (psfs, (0.15, 0.15, 0.15))
    wait(lambda: "pixels" in form.caption.text())
    panel.extent.value = True
    viewer.dims.set_point(0, 1)
    assert "Deconvolved" in press(panel)
    expected = gr.restore(data[1], psf=psfs[1], spacing=(0.15,) * 3, quality="fast").image
    assert_allclose(viewer.layers["a restored"].data[0], expected, atol=1e-3)

    recipe = panel.recipe()
    form.fields["na"].value = "1,2"
    assert "NA must be" in press(panel)
    panel.set_recipe(recipe)
    assert panel.recipe() == recipe

    kernel = gr.Psf.gaussian(1.0).kernel()
    form.kind.value = "bead"
    form.bead.value = viewer.add_image(kernel, scale=(0.1, 0.1), units=("um", "um"))
    assert panel.image.value is image and panel.recipe().psf == gr.Psf(kernel, (0.1, 0.1))
    with pytest.raises(ValueError, match="voxel size"):
        gr.restore_layer(viewer, viewer.add_image(noisy), psf=psfs[0])


def test_a_plane_takes_its_own_model_of_those_for_all_planes(viewer, noisy):
    image = viewer.add_image(np.stack([noisy] * 6).reshape(2, 3, *noisy.shape))
    noise = gr.NoiseModel(planes=tuple(gr.NoiseModel(sigma) for sigma in (1, 2, 3, 4, 8, 20)))
    options = {"quality": "fast", "axes": "TZYX", "noise": noise}
    restored = gr.restore_layer(viewer, image, plane={0: 1, 1: 1}, **options)[0]
    assert_array_equal(restored.data[0, 0], gr.restore(noisy, **FAST).image)
