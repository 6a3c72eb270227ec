"""Saving what is left of a run, and opening it again."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from qtpy.QtWidgets import QApplication
from typer.testing import CliRunner

import napari_gmm_restore as gr
from napari_gmm_restore.cli.commands import application
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.plugin.layers.comparing import value_at
from napari_gmm_restore.plugin.layers.grids import full_resolution
from napari_gmm_restore.plugin.layers.state import runs_of
from napari_gmm_restore.support.tables import plus_minus

pytestmark = pytest.mark.usefixtures("plugins")
SHAPES = {"YX": (), "ZCYX": (3, 2), "CYX": (2,), "YXS": ()}


@pytest.fixture
def saved(viewer, panel, press, choose, tmp_path):
    """Drop a file, paint, run and save. Return the path, and the result in the file's axes."""

    def make(axes="YX", name="a_restored.ome.tif"):
        shape = (*SHAPES[axes], 32, 36, *[3] * ("S" in axes))
        data = np.random.default_rng(0).poisson(60, shape).astype(np.uint8)
        metadata = {"axes": axes, "spacing": 0.5, "unit": "um"}
        tifffile.imwrite(
            tmp_path / "a.tif", data, imagej=True, resolution=(4, 4), metadata=metadata
        )
        viewer.open(tmp_path / "a.tif")
        panel.new_mask.native.click()
        panel.mask.value.data[..., 5:9, 5:20] = 1
        panel.strength.value = 0.9
        press(panel)
        choose(tmp_path / name)
        assert "Saved" in press(panel, panel.save_results)
        layers = [one.data for one in viewer.layers[1:4]]
        viewer.layers.clear()
        panel.set_recipe(gr.Recipe())
        return tmp_path / name, layers

    return make


@pytest.mark.parametrize(
    ("axes", "name"), [*((axes, "b.ome.tif") for axes in SHAPES), ("ZCYX", "b.ome.zarr")]
)
def test_opening_a_result_rebuilds_its_set(viewer, panel, press, choose, saved, axes, name):
    path, (image, variance, clusters) = saved(axes, name)
    choose(*sorted(path.parent.glob("b*"), reverse=True))
    assert "saved result" in press(panel, panel.open)
    count = 2 if "C" in axes else 1
    inputs = viewer.layers[:count]
    assert len(viewer.layers) == 4 * count + 1 and panel.image.value is inputs[0]
    assert (panel.recipe().strength, panel.recipe().noise) == (0.9, None)
    for number, layer in enumerate(inputs):
        [run] = runs_of(viewer, layer)
        for shown, stored in zip(run[1:], (image, variance, clusters), strict=True):
            own = stored.take(number, axes.index("C")) if "C" in axes else stored
            assert_array_equal(full_resolution(shown), own)
        assert not run.variance.visible and not run.clusters.visible and layer.scale[-1] == 0.25
        assert run.restored.metadata["recipe"]["axes"] == axes.replace("C", "")
        at = (1, 20, 9)[-layer.ndim :]
        assert "±" in (text := value_at(viewer, layer, layer.data_to_world(at)))
        if axes != "YXS":
            value, error = (np.asarray(full_resolution(x)[at]) for x in run[1:3])
            assert text == plus_minus(float(value), float(error) ** 0.5)
    assert panel.mask.value.data.sum() == 60 * (3 if "Z" in axes else 1)
    panel.results_form.look_at("variance")
    assert runs_of(viewer, panel.image.value)[0].variance.visible


@pytest.mark.parametrize("way", ["open", "drop"])
def test_a_saved_result_is_not_measured_and_names_its_raw_file(viewer, panel, press, saved, way):
    path, _ = saved()
    away = path.with_name("a.tif").rename(path.with_name("away"))  # else Open would bring it
    press(panel, panel.open) if way == "open" else viewer.open(path)
    away.rename(path.with_name("a.tif"))
    panel.objects_form.new_objects.native.click()
    panel.objects_form.objects.value.data[15:20, 15:20] = 1
    assert str(path.with_name("a.tif")) in press(panel, panel.objects_form.measure)
    assert panel.objects_form.table is None


def test_dropped_results_are_known_and_offered_as_a_set(viewer, panel, press, wait, saved):
    path, _ = saved("CYX")
    path.with_name("a.tif").unlink()
    for file in sorted(path.parent.glob("a_*")):
        viewer.open(file)
    [image] = panel.image.choices
    wait(lambda: "saved result" in panel.message.text())
    assert panel.axes_form.letters.value == "CYX"
    press(panel, panel.remedy)
    assert image not in viewer.layers and len(viewer.layers) == 7
    variance = runs_of(viewer, panel.image.value)[0].variance
    stored = variance.data.copy()
    press(panel)
    assert "restored before" in panel.warning.text()
    assert_array_equal(variance.data, stored)


@pytest.mark.filterwarnings("always:.*left out")
def test_the_files_of_another_run_are_left_out(viewer, panel, press, saved):
    path, _ = saved()
    CliRunner().invoke(
        application(),
        ["run", str(path.with_name("a.tif")), "-o", str(path.with_name("c.ome.tif")), "--variance"],
    )
    path.with_name("c_variance.ome.tif").replace(path.with_name("a_restored_variance.ome.tif"))
    press(panel, panel.open)
    assert "a_restored_variance.ome.tif was left out" in panel.warning.text()
    [run] = runs_of(viewer, panel.image.value)
    assert run.variance is None and run.clusters is not None


@pytest.mark.parametrize("gone", ["clusters", "source"])
def test_a_run_is_saved_whole_with_its_own_mask(
    viewer, panel, press, choose, noisy, tmp_path, gone
):
    viewer.add_image(noisy, name="a")
    panel.new_mask.native.click()
    mask = panel.mask.value
    mask.data[5:9, 5:30] = 1
    press(panel)
    choose(tmp_path / "out.ome.tif")
    press(panel, panel.save_results)
    used, restored = mask.data.copy(), viewer.layers["a restored"]
    mask.data[20:] = 1
    restored.name = "mine"
    viewer.layers.remove("a" if gone == "source" else "a clusters")
    assert "Saved" in press(panel, panel.save_results)
    assert (tmp_path / "out_clusters.ome.tif").exists()
    assert_array_equal(read_image(tmp_path / "out.ome.tif").data, restored.data)
    assert_array_equal(read_image(tmp_path / "out_mask.ome.tif").data, used)


def test_the_folder_of_a_saved_result_runs_without_it(panel, press, saved):
    path, _ = saved()
    panel.quality.value, panel.folder_form.source.value = "fast", str(path.parent)
    said = press(panel, panel.folder_form.run)
    assert "Restored 1 of 1" in said and "a_restored_mask.ome.tif" in said


def test_the_methods_are_the_same_from_the_run_the_file_and_the_command(
    viewer, panel, press, choose, noisy, tmp_path
):
    viewer.add_image(noisy)
    panel.new_mask.native.click()
    panel.mask.value.data[:12, :14] = 1
    press(panel)
    press(panel, panel.results_form.methods)
    copied = QApplication.clipboard().text()
    assert f"napari-gmm-restore {gr.__version__}" in copied and "6.2 % of the image" in copied
    assert "quality fast" in copied and "estimated from the image" in copied
    choose(tmp_path / "out.ome.tif")
    press(panel, panel.save_results)
    press(panel, panel.open)
    QApplication.clipboard().clear()
    press(panel, panel.results_form.methods)
    assert QApplication.clipboard().text() == copied
    printed = CliRunner().invoke(application(), ["info", str(tmp_path / "out.ome.tif")]).output
    assert " ".join(copied.split()) in " ".join(printed.split())


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_results_of_earlier_releases_open_with_their_recipe(panel, press, choose, version):
    choose(path := Path(__file__).parents[1] / "stored" / f"output-v{version}.tif")
    assert "saved result" in press(panel, panel.open)
    assert panel.recipe().quality == read_image(path).record["recipe"]["quality"]
    press(panel, panel.results_form.methods)
    assert f"napari-gmm-restore 0.{version}" in QApplication.clipboard().text()


def test_channels_that_napari_shows_as_colours_stay_channels(
    viewer, panel, press, choose, tmp_path
):
    data = np.random.default_rng(0).poisson((30, 60, 90), (32, 36, 3)).astype(np.uint16)
    description = "ImageJ=1.54\nchannels=3\nmode=composite\n"
    how = {"photometric": "rgb", "description": description, "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", data, **how)
    assert viewer.open(tmp_path / "a.tif")[0].rgb and panel.axes_form.letters.value == "YXC"
    press(panel)
    choose(tmp_path / "b.ome.tif")
    press(panel, panel.save_results)
    press(panel, panel.open)
    expected = gr.restore(data, axes="YXC", quality="fast")
    [run] = runs_of(viewer, viewer.layers["C2 b"])
    assert_array_equal(run.restored.data, expected.image[..., 2])
    assert_array_equal(run.clusters.data, expected.labels[..., 2])


def test_the_shifts_of_split_channels_are_saved_and_reopened(
    viewer, panel, press, choose, tmp_path
):
    rng = np.random.default_rng(0)
    scene = 50 * np.exp(-((np.indices((16, 16)) - 8) ** 2).sum(axis=0) / 8)
    moved = [np.roll(scene, move, (0, 1)) for move in rng.integers(-2, 3, (96, 2))]
    data = rng.poisson(5 + np.reshape(moved, (48, 2, 16, 16))).astype(np.uint16)
    write_image(tmp_path / "a.ome.tif", ImageFile(data, "TCYX"))
    choose(tmp_path / "a.ome.tif")
    press(panel, panel.open)
    panel.axes_form.share_frames.value = True
    press(panel)
    choose(tmp_path / "b.ome.tif")
    press(panel, panel.save_results)
    shifts = np.array(read_image(tmp_path / "b.ome.tif").record["shifts"])
    second = gr.restore(data[:, 1], axes="TYX", share_frames=True, quality="fast")
    assert_array_equal(shifts[:, 1], second.shifts)
    viewer.layers.clear()
    press(panel, panel.open)
    assert_array_equal(viewer.layers["C1 b"].metadata["shifts"], second.shifts)
