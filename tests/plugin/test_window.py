"""The plugin in a real napari window, opened through its manifest."""

import csv
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import napari
import numpy as np
import pytest
import tifffile
from napari.utils.notifications import notification_manager
from numpy.testing import assert_array_equal
from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSpinBox,
    QApplication,
    QCheckBox,
    QComboBox,
    QLabel,
    QLineEdit,
    QPushButton,
    QTableView,
)

import napari_gmm_restore as gr
from napari_gmm_restore.api.registry import METHODS
from napari_gmm_restore.plugin import PLUGIN_NAME, launch
from napari_gmm_restore.plugin.napari_versions import camera_of, grid_of
from napari_gmm_restore.plugin.widgets.panel import Panel
from napari_gmm_restore.support.tables import plus_minus

pytestmark = pytest.mark.filterwarnings("ignore:.*(removed|noise model):UserWarning")

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))


@pytest.fixture
def window(make_napari_viewer, request, wait_for_threads):
    viewer = make_napari_viewer(show=True)
    request.getfixturevalue("plugins")
    yield viewer
    delete_all(viewer)
    wait_for_threads()


def delete_all(viewer):
    """As a user does. `layers.clear()` crashes napari 0.7 and 0.10 if labels are being painted."""
    for layer in viewer.layers:
        layer.mode = "pan_zoom"
    viewer.layers.select_all()
    viewer.layers.remove_selected()


def dock(viewer, name="Denoise"):
    return viewer.window.add_plugin_dock_widget(PLUGIN_NAME, name)


def test_from_a_file_to_a_result_by_mouse_and_keys(
    window, qtbot, wait, clean, noisy, tmp_path, monkeypatch
):
    noisy[23:26, 10:46] = 255
    path = tmp_path / "frame [1].TIF"
    tifffile.imwrite(path, noisy, imagej=True, resolution=(4, 4), metadata={"unit": "um"})
    monkeypatch.setattr(napari, "Viewer", lambda: window)
    launch.build_viewer([path])
    holder, panel = dock(window)
    image = panel.image.value
    assert list(image.scale) == [0.25, 0.25]
    qtbot.mouseClick(panel.new_mask.native, Qt.MouseButton.LeftButton)
    mask = window.layers["frame [1] mask"]
    for column in range(10, 47, 2):
        mask.paint((24, column), 1)
    holder.window().activateWindow()
    panel.axes_form.spacing.native.setFocus()
    wait(panel.axes_form.spacing.native.hasFocus)
    qtbot.mouseClick(panel.run.native, Qt.MouseButton.LeftButton)
    wait(lambda: panel.run.enabled)
    expected = gr.restore(noisy, mask.data)
    restored, variance, clusters = window.layers[1:4]
    assert_array_equal(restored.data, expected.image)
    assert_array_equal(variance.data, expected.variance)
    assert_array_equal(clusters.data, expected.labels)
    assert np.std(expected.image - clean) < 4 and abs(expected.image - clean).max() < 25

    qtbot.keyClick(QApplication.focusWidget(), Qt.Key.Key_E)
    assert mask.mode == "erase" and not panel.axes_form.spacing.value
    for visible in (False, True):
        qtbot.keyClick(QApplication.focusWidget(), Qt.Key.Key_W)
        assert restored.visible == visible and image.visible

    results = panel.results_form
    window.cursor.position = image.data_to_world((7, 9))
    text = plus_minus(expected.image[7, 9], np.sqrt(expected.variance[7, 9]))
    wait(lambda: results.reading.text() == f"Restored value ± standard error:\n{text}")
    results.views["variance"].native.click()
    assert results.colour_bar.isVisible() and variance.visible
    assert results.colour_bar.marks[2].startswith(f"{variance.contrast_limits[1]:.3g}")
    assert not hasattr(variance, "colorbar") or variance.colorbar.visible
    results.views["clusters"].native.click()
    assert results.cluster_key.isVisible() and not results.colour_bar.isVisible()
    assert len(results.cluster_key.cells) == len(np.unique(expected.labels))
    panel.native.grab()

    panel.help.native.click()
    pages = panel.manual.pages
    assert "Denoise a file" in pages.toPlainText()
    pages.anchorClicked.emit(QUrl("panel.md#axes"))
    assert pages.textCursor().block().text() == "Axes"
    panel.manual.close()


def drop(window, path):
    mime = QMimeData()
    mime.setUrls([QUrl.fromLocalFile(str(path))])
    how = Qt.DropAction.CopyAction, mime, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    window.window._qt_viewer.dropEvent(QDropEvent(QPointF(), *how))


def test_from_a_dropped_file_to_a_saved_measurement_and_back(
    window, qtbot, press, wait, choose, clean, tmp_path
):
    clean = np.broadcast_to(clean * np.reshape([1, 2], (2, 1, 1)), (3, 2, *clean.shape))
    data = np.random.default_rng(0).poisson(clean).astype(np.uint16)
    data[1, :, 9:12, 10:30] = 900
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.5}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(4, 4), metadata=metadata)
    window.window.resize(1366, 768)
    _, panel = dock(window)
    results, objects = panel.results_form, panel.objects_form
    drop(window, tmp_path / "a.tif")
    assert panel.axes_form.letters.value == "ZCYX"
    panel.quality.value = "fast"
    panel.new_mask.native.click()
    for column in range(10, 30):
        panel.mask.value.paint((1, 0, 10, column), 1)
    press(panel)
    restored, order = window.layers["a restored"], list(window.layers)
    assert abs(restored.data - clean).max() < 60

    window.dims.set_point((0, 1), (1, 1))
    results.both.native.click()
    qtbot.wait(100)  # napari sizes the two views when it draws them
    picture = window.screenshot(flash=False)[..., 1]
    left, right = np.array_split(picture, 2, axis=1)
    assert (left > 200).mean() > 0.005 and not (right > 200).any()  # the scratch
    assert right.any() and window.layers.selection.active is panel.mask.value
    results.views["after"].native.click()
    assert list(window.layers) == order and not grid_of(window).enabled

    objects.new_objects.native.click()
    objects.objects.value.data[:, :, 30:36, 20:28] = 1
    press(panel, objects.measure)
    choose(tmp_path / "a.csv")
    press(panel, objects.save)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    for row, truth in zip(rows, clean[0, :, 30:36, 20:28].mean(axis=(1, 2)), strict=True):
        assert (float(row["size"]), row["size_unit"]) == (4.5, "µm³")
        assert abs(float(row["mean"]) - truth) < 3 * float(row["standard_error"]) < 5

    choose(tmp_path / "a_restored.ome.tif")
    press(panel, panel.save_results)
    delete_all(window)
    drop(window, tmp_path / "a_restored.ome.tif")
    wait(lambda: panel.remedy.visible)
    press(panel, panel.remedy)
    second = window.layers["C1 a_restored"]
    assert_array_equal(second.data, restored.data[:, 1])
    assert list(second.scale) == [0.5, 0.25, 0.25] and panel.mask.value.data[1, 10, 20]
    window.cursor.position = second.data_to_world((1, 30, 30))
    wait(lambda: results.reading.text().count("±") == 3)
    assert panel.image.value.name == "C0 a"


def test_a_typed_size_and_the_table_in_a_small_window(window, qtbot, press, noisy):
    window.window.resize(1366, 768)
    holder, panel = dock(window)
    window.add_image(np.stack([noisy] * 3), name="a")
    panel.quality.value, form = "fast", panel.objects_form
    panel.new_mask.native.click()
    panel.axes_form.letters.value, panel.axes_form.spacing.value = "ZYX", "0.5, 0.1, 0.1"
    press(panel)
    qtbot.wait(100)
    assert not [note for note in notification_manager.records if "units" in note.message]
    for control in (panel.message, panel.next_step, panel.save_results.native):
        assert control.visibleRegion().boundingRect().height() == control.height()
    assert panel.message.height() < 2 * panel.message.fontMetrics().height()

    form.new_objects.native.click()
    form.objects.value.data[1, 30:36, 20:28] = 1
    press(panel, form.measure)
    qtbot.wait(100)
    assert form.measurements.parent() is not holder and form.measurements.view.isVisible()
    assert (
        form.measurements.view.horizontalHeader().length()
        < form.measurements.view.viewport().width()
    )
    form.measurements.view.selectRow(0)
    assert window.dims.current_step[0] == 1
    holder.destroyOnClose()
    assert form.measurements.parent() is None


def test_panels_are_tabs_and_open_once(window, press, wait, monkeypatch):
    monkeypatch.setattr(napari, "Viewer", lambda: window)
    launch.build_viewer([])
    holder, panel = dock(window)
    image, mask = window.layers
    assert panel.image.value is image and panel.mask.value is mask
    assert image.data[mask.data > 0].mean() > 1.3 * image.data[mask.data == 0].mean()
    other, estimator = dock(window, "Estimate noise")
    main = holder.window()
    wait(lambda: main.tabifiedDockWidgets(holder) == [other])
    press(estimator)
    estimator.use.native.click()
    assert panel.recipe().noise == estimator.model
    assert estimator.model.gain == pytest.approx(10, rel=0.2)

    assert dock(window, "Denoise")[1] is panel
    window.window.add_dock_widget(type(panel)(window), name="Denoise (GMM Restore)")  # as the menu
    wait(lambda: main.tabifiedDockWidgets(other) == [panel.native.parent()])
    assert panel.run.native.isVisible() and panel.recipe().noise == estimator.model
    window.layers.selection.active = blurred = window.open_sample(PLUGIN_NAME, "blurred")[0]
    panel.blur_form.kind.value = "widefield"
    assert panel.image.value is blurred and panel.recipe().psf.parameters["na"] == 0.3


def test_every_control_has_a_tooltip_and_fits_a_narrow_dock(window, qtbot):
    window.add_image(np.zeros((3, 8, 8)), name="long " * 60, units=("um",) * 3)
    for name in ("Denoise", "Estimate noise", "Zoom", "Learn prior"):
        holder, panel = dock(window, name)
        if name == "Denoise":
            assert panel.form.sizeHint().height() < 560
            for method in METHODS:
                panel.method_form.method.value = method
            panel.noise_form.source.value = "camera"
            panel.blur_form.kind.value = "confocal"
            for section in panel.sections.values():
                assert not section.toggleButton().isChecked()
                section.toggleButton().click()
        panel.report("/a/long/path" * 30)
        qtbot.wait(20)
        bar = panel.scroll.verticalScrollBar().sizeHint().width()
        assert panel.scroll.widget().minimumSizeHint().width() + bar <= 350
        assert holder.minimumSizeHint().width() <= 350
        for kind in (QAbstractButton, QAbstractSpinBox, QComboBox, QLineEdit):
            for control in panel.native.findChildren(kind):
                assert control.toolTip() or isinstance(
                    control.parent(), QAbstractSpinBox | QTableView
                )


def test_the_manual_lists_every_control(window):
    page = " ".join((Path(__file__).parents[2] / "docs" / "panel.md").read_text("utf-8").split())
    window.add_image(np.zeros((3, 8, 8)))
    for name in ("Denoise", "Estimate noise", "Zoom", "Learn prior"):
        panel = dock(window, name)[1]
        buttons = panel.form.findChildren(QCheckBox) + panel.form.findChildren(QPushButton)
        titles = [one for one in panel.form.findChildren(QLabel) if type(one) is QLabel]
        words = {
            re.sub(r"All \d+ channels.*", "All channels", one.text().strip("▸ "))
            for one in buttons + titles
        }
        assert sorted(word for word in words if word not in page) == []


def test_closing_the_dock_mid_run_leaves_nothing_behind(
    window, noisy, gate, press, wait, wait_for_threads
):
    image = window.add_image(noisy, name="a")
    holder, closed = dock(window)
    closed.run.native.click()
    closed.preview.value = True
    wait(gate.reached.is_set)
    holder.destroyOnClose()
    wait_for_threads()
    gate.opened.set()
    assert list(window.layers) == [image] and not closed.preview.value

    _, reopened = dock(window)
    reopened.quality.value = "fast"
    press(reopened)
    updates = []
    window.layers["a restored"].events.data.connect(updates.append)
    camera_of(window).zoom *= 2
    press(reopened)
    assert reopened is not closed and len(updates) == 1 and len(window.layers) == 4


def test_colour_results_are_drawn(window):
    data = np.random.default_rng(0).normal((180, 90, 40, 255), (8, 8, 8, 0), (40, 40, 4))
    image = window.add_image(data.astype(np.uint8), rgb=True)
    layers = gr.restore_layer(window, image, quality="fast")
    image.visible = False
    centres = []
    for layer in layers:
        layer.visible = True
        picture = window.screenshot(flash=False).astype(int)
        centres.append(picture[picture.shape[0] // 2, picture.shape[1] // 2, :3])
    assert abs(centres[0] - (180, 90, 40)).max() < 10
    assert (centres[1] != centres[0]).any() and (centres[2] != centres[1]).any()


def test_repainting_then_quitting_mid_run_under_the_workqueue_layer():
    script = Path(__file__).with_name("repaint_and_quit.py")
    environment = os.environ | {"NUMBA_THREADING_LAYER": "workqueue"}
    done = subprocess.run(
        [sys.executable, script], env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert done.stdout.split() == ["repainted", "cancelled"]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example(example, window, monkeypatch, tmp_path, wait):
    def idle():
        return all(panel.run.enabled for panel in Panel.panels_in(window))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(napari, "Viewer", lambda: window)
    monkeypatch.setattr(napari, "run", lambda: wait(idle))
    runpy.run_path(str(example), run_name="__main__")
    [restored] = [layer for layer in window.layers if layer.name.endswith(" restored")]
    source = window.layers[restored.name.removesuffix(" restored")]
    assert np.std(np.diff(np.asarray(restored.data))) < 0.7 * np.std(
        np.diff(source.data.astype(float))
    )


@pytest.mark.parametrize("typed", ["0.35", "3.5", "10"])
def test_a_typed_strength_is_taken_even_beyond_the_slider(window, qtbot, typed):
    window.add_image(np.zeros((8, 8)))
    panel = dock(window, "Denoise")[1]
    number = panel.strength.number
    number.selectAll()
    qtbot.keyClicks(number, typed)
    qtbot.keyClick(number, Qt.Key.Key_Return)
    assert panel.recipe().strength == panel.strength.value == number.value() == float(typed)
