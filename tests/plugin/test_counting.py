"""Find, traces and figures in a real window."""

import numpy as np
import pyqtgraph
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.api.objects import finding
from napari_gmm_restore.plugin.layers.grids import move_view_to
from napari_gmm_restore.plugin.widgets.restore import RestoreWidget
from napari_gmm_restore.runs import figure

CELLS = np.hypot(*(np.indices((48, 72)) % 24 - 12)) < 7


@pytest.fixture
def docked(make_napari_viewer, wait_for_threads, monkeypatch):
    monkeypatch.setattr(finding, "REPEATS", 3)
    viewer = make_napari_viewer(show=True)
    panel = RestoreWidget(viewer)
    viewer.window.add_dock_widget(panel)
    panel.quality.value = "fast"
    yield viewer, panel
    wait_for_threads()


def cell(form, title, row=0):
    model = form.measurements.view.model()
    return model.data(model.index(row, model._titles.index(title)))


def test_find_counts_in_the_chosen_channel_and_saves(docked, press, choose, tmp_path):
    (viewer, panel), form = docked, docked[1].objects_form
    image = np.random.default_rng(0).poisson([CELLS * 0 + 9, 9 + 30 * CELLS])
    empty, stained = viewer.add_image(image, channel_axis=0, scale=(0.5, 0.5), units="um")
    panel.image.value = empty
    assert press(panel, form.search) == "Found 0 ± 0.0 cells." and len(viewer.layers) == 2
    panel.image.value, form.ratio.value = stained, "1 / 0"
    assert press(panel, form.search) == "Found 6 ± 0.0 cells."
    found = gr.find_objects(image, channel=1, axes="CYX", quality="fast")
    np.testing.assert_array_equal(form.objects.value.data, found.labels)
    np.testing.assert_allclose(form.table["size_error"], found.table["size_error"] / 4)
    np.testing.assert_allclose(form.table["ratio"], 39 / 9, rtol=0.15)
    assert "±" in cell(form, "Size, µm²") and cell(form, "Found again") == "100%"
    assert not form.measurements.plot.isVisible()
    choose(tmp_path / "t.csv")
    press(panel, form.save)
    assert (tmp_path / "t_counts.csv").read_text().splitlines()[1].startswith("6,0.0,")
    counts = (tmp_path / "t_counts.csv").read_bytes()
    (tmp_path / "t_counts.csv").write_text("my,own")
    assert "is not the counts of t.csv" in press(panel, form.save)
    assert (tmp_path / "t_counts.csv").read_text() == "my,own"
    (tmp_path / "t_counts.csv").write_bytes(counts)
    assert "leave out" in press(panel, form.measure)
    press(panel, form.save)
    assert [path.name for path in tmp_path.glob("t*.csv")] == ["t.csv"]
    form.diameter.value = "wide"
    assert "Diameter must be" in press(panel, form.search)


def test_the_chosen_objects_are_plotted_with_their_bands(docked, press):
    (viewer, panel), form = docked, docked[1].objects_form
    light = 10 + np.array([20, 20, 20, 50, 35])[:, None, None] * CELLS
    sizes = {"scale": (0.5, 1, 1), "units": ("s", "um", "um"), "axis_labels": [*"tyx"]}
    viewer.add_image(np.random.default_rng(0).poisson(light), **sizes)
    form.baseline.value = "0-2"
    assert press(panel, form.search) == "Found 6 ± 0.0 cells."
    shown, own = form.measurements, form.table["label"] == 5
    shown.view.selectRow(4)
    [line] = shown.plot.listDataItems()
    [band] = [item for item in shown.plot.items() if isinstance(item, pyqtgraph.FillBetweenItem)]
    assert shown.plot.isVisible() and shown.quantity.value == "Change" and line.name() == "5"
    assert line.xData.tolist() == [0, 0.5, 1, 1.5, 2]
    np.testing.assert_allclose(line.yData, [0, 0, 0, 1, 0.5], atol=0.1)
    upper = form.table["change"][own] + 1.96 * form.table["change_error"][own]
    np.testing.assert_allclose(band.curves[1].yData, upper)
    shown.quantity.value = "Mean"
    np.testing.assert_array_equal(shown.plot.listDataItems()[0].yData, form.table["mean"][own])


@pytest.mark.parametrize("one_plane", [False, True])
def test_a_figure_shows_the_plane_and_look_of_the_viewer(
    docked, press, choose, noisy, tmp_path, monkeypatch, one_plane
):
    (viewer, panel), seen, drawn = docked, [], figure.drawn
    monkeypatch.setattr(figure, "drawn", lambda *given: seen.append(given) or drawn(*given))
    stack = np.stack([noisy + 10 * t for t in range(4)])
    layer = viewer.add_image(stack, name="a", colormap="green", contrast_limits=(50, 200))
    viewer.dims.set_current_step(0, 3)
    panel.extent.value, panel.results_form.error_bar.value = one_plane, True
    press(panel)
    move_view_to(viewer, layer, (np.array([3, 30, 20]), np.full(3, 6)))
    choose(tmp_path / "f.pdf")
    assert press(panel, panel.results_form.figure).startswith("Saved the figure")
    [(shown, inset)] = seen
    np.testing.assert_array_equal(shown.before[0], stack[3])
    assert abs(shown.after[0].mean() - stack[3].mean()) < 1 and shown.error.shape == (1, 48, 56)
    assert shown.looks[0].limits == (50, 200) and shown.looks[0].colours[-1].tolist() == [0, 1, 0]
    assert inset == pytest.approx([30, 20], abs=1.5) and (tmp_path / "f.pdf").exists()
