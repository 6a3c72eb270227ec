"""The Restore widget's controls, on a viewer without a window."""

import dataclasses
import re
import threading
import warnings

import napari
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog

import napari_gmm_restore as gr
from napari_gmm_restore.api.registry import METHODS, filled_by
from napari_gmm_restore.kernels import warming
from napari_gmm_restore.plugin.widgets import jobs
from napari_gmm_restore.plugin.widgets import panel as panel_module
from napari_gmm_restore.plugin.widgets.restore import RestoreWidget
from napari_gmm_restore.runs import regions


def test_painting_more_updates_the_three_layers(viewer, panel, press, noisy):
    viewer.add_image(noisy, name="a")
    panel.new_mask.native.click()
    mask = panel.mask.value
    mask.paint((20, 20), 1)
    assert re.fullmatch(r"Denoised in [\d.]+ s, 1.4 % filled\.", press(panel))
    assert filled_by("auto", "fast") in panel.details.text()
    assert str(gr.estimate_noise(noisy, mask.data))[:5] in panel.details.text()
    layers = list(viewer.layers)
    mask.paint((30, 40), 1)
    press(panel)
    assert list(viewer.layers) == layers and len(layers) == 5
    expected = gr.restore(noisy, mask.data, quality="fast")
    assert_array_equal(viewer.layers["a restored"].data, expected.image)
    assert_array_equal(viewer.layers["a variance"].data, expected.variance)
    assert viewer.layers.selection.active is mask and mask.mode == "paint"
    assert [layer.name for layer in panel.mask.choices[1:]] == ["a mask"]


@pytest.mark.parametrize(("text", "values"), [("", [1, 2, 7]), ("2", [2]), ("1, 7", [1, 7])])
def test_all_labels_or_the_chosen_ones_are_filled(viewer, panel, press, noisy, text, values):
    labels = np.zeros(noisy.shape, np.int32)
    labels[5:8, 5:30], labels[20:23, 5:30], labels[40:43, 5:30] = 1, 2, 7
    viewer.add_image(noisy, name="a")
    viewer.add_labels(labels, name="a mask")
    panel.task.value = True
    panel.mask_form.labels.value = text
    press(panel)
    assert_array_equal(viewer.layers["a restored"].data != noisy, np.isin(labels, values))


def test_choices_survive_renaming_and_ignore_other_labels(viewer, panel, noisy):
    viewer.add_image(noisy)
    second = viewer.add_image(noisy)
    viewer.add_labels(np.ones(noisy.shape, int), name="nuclei")
    assert panel.mask.value is None
    panel.image.value = second
    panel.new_mask.native.click()
    mask = panel.mask.value
    second.name, mask.name = "b", "scratches"
    assert panel.image.value is second and panel.image.current_choice == "b"
    assert panel.mask.value is mask


def test_each_image_brings_its_own_mask(viewer, panel, noisy):
    first, second = viewer.add_image(noisy, name="a"), viewer.add_image(noisy, name="b")
    mask = viewer.add_labels(np.zeros(noisy.shape, int), name="a mask")
    assert panel.image.value is first and panel.mask.value is mask
    panel.image.value = second
    assert panel.mask.value is None
    panel.image.value = first
    assert panel.mask.value is mask


def test_the_panel_follows_the_selection_and_keeps_each_images_choices(viewer, panel, noisy):
    first = viewer.add_image(np.stack([noisy] * 2), name="a")
    panel.axes_form.letters.value = "ZYX"
    panel.mask.value = dust = viewer.add_labels(np.zeros(noisy.shape, int), name="dust")
    second = viewer.add_image(noisy[:20], name="b")
    assert panel.image.value is second and panel.mask.value is None
    viewer.layers.selection.active = first
    assert panel.mask.value is dust and panel.recipe().axes == "ZYX"
    viewer.layers.selection.active = second
    panel.new_mask.native.click()
    own = panel.mask.value
    assert (own.name, own.data.shape) == ("b mask", (20, 56))
    own.name = "scratches"
    viewer.layers.selection.active = first
    viewer.layers.selection.active = own
    assert panel.image.value is second and panel.mask.value is own


@pytest.mark.parametrize(("kind", "value"), [("hot", 4000), ("dead", 0), ("saturated", 65535)])
def test_one_click_adds_defects_and_can_be_undone(viewer, panel, press, noisy, kind, value):
    data = (np.stack([noisy, noisy]) + 1000).astype(np.uint16)
    data[1, 10, 12] = data[0, 30, 31] = value
    viewer.add_image(data)
    assert f"Added 2 {kind} pixels" in press(panel, panel.mask_form.defects[kind])
    assert_array_equal(panel.mask.value.data, data == value)
    panel.mask.value.undo()
    assert not panel.mask.value.data.any()


def test_bad_input_is_named_and_run_stays_enabled(viewer, panel, press, noisy):
    assert "no image" in press(panel)
    image = viewer.add_image(noisy)
    panel.mask.value = mask = viewer.add_labels(np.ones(noisy.shape, int))
    assert "mask" in press(panel).lower() and "Denoised" not in panel.message.text()
    mask.data, mask.translate = np.ones((7, 9), int), (500, 500)
    assert "shape is (7, 9), the image's (48, 56)" in press(panel)
    assert "New mask" in press(panel, panel.mask_form.defects["hot"])
    panel.mask.value = None
    panel.noise_form.source.value = "sigma"
    for text in ("-3", "nan", "three", ""):
        panel.noise_form.fields["sigma"].control.value = text
        assert "sigma" in press(panel).lower() and "should be" in panel.message.text()
    panel.use_noise(None)
    panel.mask_form.labels.value = "1;x"
    assert "Label values" in press(panel)
    panel.mask_form.labels.value = ""
    image.data = noisy > 100
    assert "boolean" in press(panel)
    assert len(viewer.layers) == 2


def test_a_mask_of_another_shape_is_pointed_out(viewer, panel, press, noisy):
    viewer.add_image(noisy)
    panel.mask.value = viewer.add_labels(np.eye(9, dtype=int))
    press(panel)
    assert "shape is (9, 9)" in panel.warning.text()


@pytest.mark.parametrize(
    "error", [RuntimeError("it broke"), ValueError("it broke"), MemoryError("it broke")]
)
def test_an_error_in_the_worker_is_shown(viewer, panel, press, noisy, monkeypatch, error):
    def fail(*_, **__):
        raise error

    viewer.add_image(noisy)
    with monkeypatch.context() as patch:
        patch.setattr(regions, "restore", fail)
        assert "it broke" in press(panel)
    assert not panel.cancel.enabled and len(viewer.layers) == 1
    assert "Denoised" in press(panel)


@pytest.mark.filterwarnings("default")
def test_warnings_in_the_worker_are_shown_on_every_run(viewer, panel, press, noisy, monkeypatch):
    def careless(*arguments, **options):
        np.ones(1) / 0
        return gr.restore(*arguments, **options)

    monkeypatch.setattr(regions, "restore", careless)
    noisy[3, 3] = np.nan
    viewer.add_image(noisy)
    hook = warnings.showwarning
    for _ in range(2):
        assert "Denoised" in press(panel)
        assert "divide by zero" in panel.warning.text() and "NaN" in panel.warning.text()
    assert warnings.showwarning is hook


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_wrong_noise_level_gives_a_warning(viewer, panel, press, noisy):
    viewer.add_image(noisy)
    press(panel)
    assert panel.warning.text() == ""
    panel.use_noise(60)
    press(panel)
    assert "noise" in panel.warning.text()


def test_cancel_adds_nothing_and_run_works_again(
    viewer, panel, press, noisy, gate, wait, wait_for_threads
):
    viewer.add_image(noisy)
    panel.run.native.click()
    wait(gate.reached.is_set)
    assert panel.cancel.enabled and not panel.run.enabled
    panel.cancel.native.click()
    assert panel.run.enabled and panel.message.text() == "Cancelled."
    wait_for_threads()
    assert len(viewer.layers) == 1
    gate.opened.set()
    press(panel)
    assert len(viewer.layers) == 4


def test_deleting_the_source_cancels(viewer, panel, noisy, gate, wait, wait_for_threads):
    viewer.add_image(noisy)
    panel.run.native.click()
    wait(gate.reached.is_set)
    viewer.layers.clear()
    wait_for_threads()
    assert panel.run.enabled and "deleted" in panel.message.text() and not viewer.layers


def test_a_name_with_markup_is_shown_as_typed(viewer, panel, press, noisy, gate):
    viewer.add_image(noisy, name="<b>x</b>")
    panel.run.native.click()
    assert panel.image.current_choice == "<b>x</b>"
    viewer.layers.clear()
    assert "'<b>x</b>'" in panel.message.text()
    assert panel.message.textFormat() == Qt.TextFormat.PlainText
    gate.opened.set()
    viewer.add_image(noisy, name="<b>x</b>")
    press(panel)
    assert viewer.layers[1].name == "<b>x</b> restored"


def test_the_first_run_says_that_it_compiles(viewer, panel, noisy, gate, monkeypatch):
    monkeypatch.setattr(panel_module, "is_compiled", lambda: False)
    viewer.add_image(noisy)
    panel.run.native.click()
    assert "Compiling" in panel.message.text()


@pytest.mark.filterwarnings("default::UserWarning")
def test_compiling_starts_with_the_panel_and_loses_no_warning(
    viewer, make_panel, wait, noisy, monkeypatch
):
    began, release = threading.Event(), threading.Event()

    def compile_slowly():
        with warnings.catch_warnings(record=True):  # as numba does
            began.set()
            release.wait(60)

    monkeypatch.setattr(warming, "warm_up", compile_slowly)
    jobs.start_compiling.cache_clear()
    viewer.add_image(noisy)
    panel = make_panel(RestoreWidget)
    wait(began.is_set)
    panel.set_recipe(gr.Recipe(quality="fast", noise=60))
    panel.run.native.click()
    release.set()
    wait(lambda: panel.run.enabled)
    assert "noise" in panel.warning.text()


def test_axes_are_shown_corrected_and_used(viewer, panel, press, noisy):
    stack = np.stack([noisy[:24, :24], noisy[24:, :24], noisy[24:, 24:48]])
    viewer.add_image(stack, name="a", scale=(2, 0.5, 0.5))
    assert panel.axes_form.letters.value == "TYX" and "3 frames" in panel.axes_form.meaning.text()
    panel.axes_form.letters.value = "ZY"
    assert "axes" in press(panel)
    panel.axes_form.letters.value = "zyx"
    assert "3 slices" in panel.axes_form.meaning.text()
    panel.use_noise(8)
    press(panel)
    expected = gr.restore(stack, axes="ZYX", spacing=(2, 0.5, 0.5), quality="fast", noise=8)
    assert_array_equal(viewer.layers["a restored"].data, expected.image)

    panel.extent.value = True
    viewer.dims.set_point(0, 4)
    press(panel)
    assert_array_equal(viewer.layers["a restored"].data, expected.image)
    restored = viewer.layers["a restored (z=2)"]
    assert_array_equal(restored.data[0], gr.restore(stack[2], quality="fast", noise=8).image)
    assert restored.translate[0] == 4


@pytest.mark.parametrize("name", METHODS)
def test_each_method_has_its_parameters(panel, name):
    form, kind = panel.method_form, METHODS[name]
    form.method.value = name
    assert list(form.parameters[name]) == [field.name for field in dataclasses.fields(kind)]
    form.paper.native.click()
    assert form.value == (name if kind.paper() == kind() else kind.paper())
    form.defaults.native.click()
    assert panel.recipe().method == name


def test_an_automatic_parameter_is_empty_until_typed(panel):
    panel.method_form.method.value = "pglr"
    field = panel.method_form.parameters["pglr"]["patch_size"].control
    assert (field.value, field.native.placeholderText()) == ("", "automatic")
    field.value = "5"
    assert panel.recipe().method == gr.PgLr(patch_size=5)
    field.value = "5.5"
    with pytest.raises(ValueError, match="whole number"):
        panel.recipe()


def test_a_camera_calibration_becomes_the_noise_model(panel):
    form = panel.noise_form
    form.source.value = "camera"
    for name, text in {"gain": "2.5", "offset": "100", "read_noise": "1e-3"}.items():
        form.fields[name].control.value = text
    assert panel.recipe().noise == gr.NoiseModel(0.001, gain=2.5, offset=100)


def test_recipes_save_and_load(viewer, panel, press, noisy, tmp_path, monkeypatch):
    path = tmp_path / "my recipe.json"
    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), ""))
    viewer.add_image(np.stack([noisy] * 2))
    recipe = gr.Recipe(
        method=gr.Linc(patch_size=5, iterations=2),
        quality="best",
        noise=gr.NoiseModel(1 / 3, gain=2, correlation_x=(0.3,)),
        keep_known=True,
        axes="ZYX",
        spacing=(1 / 3, 0.1, 0.1),
        variance="posterior",
        seed=2**40,
        strength=1 / 3,
        stripes=True,
    )
    panel.set_recipe(recipe)
    press(panel, panel.save_recipe)
    assert gr.Recipe.load(path) == recipe
    panel.set_recipe(gr.Recipe())
    assert panel.recipe() == gr.Recipe(axes="TYX")
    press(panel, panel.load_recipe)
    assert panel.recipe() == recipe
    path.write_text("{")
    assert "JSON" in press(panel, panel.load_recipe)
    assert panel.recipe() == recipe


def test_the_copied_script_repeats_the_run(viewer, panel, press, noisy, monkeypatch):
    name = 'it\'s\n"odd"'
    viewer.add_image(np.stack([noisy, noisy[::-1]]), name=name)
    panel.new_mask.native.click()
    panel.mask.value.data[:, 5:9, 5:30], panel.mask.value.data[:, 30:33] = 2, 1
    panel.mask_form.labels.value, panel.extent.value = "2", True
    panel.use_noise(gr.NoiseModel(5, gain=0.3))
    press(panel)
    expected = viewer.layers.pop(1).data
    press(panel, panel.copy_python)
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer)
    names = {}
    exec(QApplication.clipboard().text(), names)
    assert_array_equal(names["restored"].data, expected)
