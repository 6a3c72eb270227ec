"""Files through the panel, with their axes and pixel size."""

import json

import dask.array as da
import napari
import numpy as np
import PIL.Image
import pytest
import tifffile
import zarr
from napari.components import ViewerModel
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QApplication

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.plugin import PLUGIN_NAME
from napari_gmm_restore.plugin.layers.grids import full_resolution
from napari_gmm_restore.plugin.layers.opening import get_reader, open_layers
from napari_gmm_restore.plugin.layers.saving import write_layer


def open_file(viewer, path):
    data, arguments, _ = get_reader(str(path))(str(path))[0]
    return viewer.add_image(data, **arguments)


def test_a_hyperstack_keeps_its_metadata_from_file_to_file(viewer, panel, press, noisy, tmp_path):
    data = np.stack([noisy[:24, :28], noisy[24:, 28:]] * 3).reshape(3, 2, 24, 28).astype(np.uint16)
    path, saved = tmp_path / "stack.tif", tmp_path / "restored.ome.tif"
    metadata = {"axes": "ZCYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite(path, data, imagej=True, resolution=(4, 4), metadata=metadata)
    image = open_file(viewer, path)
    assert image.name == "stack" and list(image.scale) == [1, 2, 0.25, 0.25]
    assert_array_equal(image.data, data.transpose(1, 0, 2, 3))
    assert (panel.recipe().axes, panel.recipe().spacing) == ("CZYX", (2, 0.25, 0.25))
    press(panel)
    restored = viewer.layers["stack restored"]
    write_layer(str(saved), *restored.as_layer_data_tuple()[:2])
    assert read_image(saved).record["noise"] == restored.metadata["recipe"]["noise"]
    again = open_file(viewer, saved)
    assert_array_equal(again.data, restored.data)
    assert_allclose(again.scale, image.scale)
    assert (again.units, again.axis_labels) == (image.units, image.axis_labels)


def test_wide_integers_open_as_an_image_of_unnamed_planes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((5, 8, 9), np.int32), metadata=None)
    [(data, arguments, kind)] = get_reader(path := str(tmp_path / "a.tif"))(path)
    assert (data.shape, kind, arguments["axis_labels"]) == (
        (5, 8, 9),
        "image",
        ["axis 0", "y", "x"],
    )
    assert get_reader(str(tmp_path / "a.txt")) is None


@pytest.mark.parametrize("rgb", [False, True])
def test_a_result_goes_to_ome_zarr_and_opens_lazily(viewer, panel, press, noisy, tmp_path, rgb):
    data = np.stack([noisy, noisy[::-1], noisy[:, ::-1]], -1) if rgb else noisy
    where = {"scale": (0.5, 0.5), "translate": (3, 4), "units": ("um", "um")}
    image = viewer.add_image(data, name="a", rgb=rgb, **where)
    panel.new_mask.native.click()
    panel.mask.value.paint((20, 20), 1)
    panel.residual.value = True
    panel.ome_zarr.value = str(tmp_path / "out")
    assert "Denoised" in press(panel)
    expected = gr.restore(data, panel.mask.value.data, quality="fast")
    restored = viewer.layers["a restored"]
    assert not isinstance(full_resolution(restored), np.ndarray) and restored.rgb == rgb
    assert_allclose(full_resolution(restored), expected.image, atol=1e-3)
    assert_array_equal(full_resolution(viewer.layers["a clusters"]), expected.labels)
    assert_allclose(viewer.layers["a residual"].data, data - expected.image, atol=1e-3)
    stored = open_file(viewer, tmp_path / "out.ome.zarr")
    assert_allclose(stored.data_to_world((5, 6)), image.data_to_world((5, 6)))
    viewer.layers.selection.active = image
    panel.mask.value.paint((30, 30), 1)
    assert "Choose another name" in press(panel)


def test_the_manifest_is_valid_and_its_commands_exist():
    from npe2 import PluginManifest
    from npe2.manifest.utils import import_python_name

    manifest = PluginManifest.from_distribution(PLUGIN_NAME)
    assert all(callable(import_python_name(c.python_name)) for c in manifest.contributions.commands)
    filters = {item.command for item in manifest.contributions.menus["napari/layers/filter"]}
    names = [one.display_name for one in manifest.contributions.widgets if one.command in filters]
    assert names == ["Denoise", "Estimate noise", "Zoom", "Learn prior"]


def write_stack(path, data, axes="ZCYX"):
    metadata = {"axes": axes, "spacing": 2.0, "unit": "um"}
    tifffile.imwrite(path, data, imagej=True, resolution=(4, 4), metadata=metadata)
    return path


def test_napari_opens_tiff_and_png_without_asking_for_a_reader(viewer, plugins, tmp_path):
    data = np.arange(20, dtype=np.uint8).reshape(4, 5)
    for name in ("a.tif", "a.ome.tiff", "a.png"):
        PIL.Image.fromarray(data).save(tmp_path / name)
        [layer] = viewer.open(tmp_path / name, plugin=None)
        assert layer.source.reader_plugin == "napari"
        assert_array_equal(layer.data, data)


def test_folders_lists_and_channel_axis_keep_the_calibration(viewer, plugins, tmp_path):
    data = np.random.default_rng(0).integers(0, 99, (3, 4, 2, 6, 7), np.uint16)
    paths = [write_stack(tmp_path / f"t{n}.tif", data[i]) for i, n in enumerate((1, 2, 10))]
    shown = data.transpose(0, 2, 1, 3, 4)
    [stack] = open_layers(viewer, tmp_path)
    assert_array_equal(stack.data, shown)
    assert list(stack.scale) == [1, 1, 2, 0.25, 0.25]
    assert_array_equal(open_layers(viewer, paths[::-1], stack=True)[0].data, shown[::-1])
    assert_array_equal(get_reader(list(map(str, paths)))(paths[:2])[0][0], shown[:2])
    channels = open_layers(viewer, tmp_path, channel_axis=1)
    assert_array_equal(channels[1].data, shown[:, 1])
    assert channels[1].axis_labels[1:] == ("z", "y", "x")
    assert list(channels[1].scale) == [1, 2, 0.25, 0.25]
    assert_array_equal(open_layers(viewer, paths[0], channel_axis=0)[1].data, data[0, :, 1])
    odd = write_stack(tmp_path / "u.tif", data[0, :2])
    assert len(open_layers(viewer, tmp_path)) == 4
    with pytest.raises(ValueError, match=r"u\.tif differs"):
        open_layers(viewer, [paths[0], odd], stack=True)


def test_files_of_two_types_are_not_stacked(viewer, tmp_path):
    paths = [tmp_path / "a1.tif", tmp_path / "a2.tif"]
    for path, dtype in zip(paths, ("u1", "u2"), strict=True):
        tifffile.imwrite(path, np.ones((6, 7), dtype))
    with pytest.raises(ValueError, match=r"a2\.tif differs .* type"):
        open_layers(viewer, paths, stack=True)
    assert [layer.data.dtype for layer in open_layers(viewer, tmp_path)] == ["u1", "u2"]


def test_open_adds_each_image_of_a_file_and_names_a_bad_one(viewer, panel, press, choose, tmp_path):
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        for name, size in (("left", 0.5), ("right", 0.25)):
            metadata = {"axes": "YX", "Name": name, "PhysicalSizeX": size, "PhysicalSizeY": size}
            file.write(np.full((8, 9), size, np.float32), metadata=metadata)
    (tmp_path / "bad.czi").write_text("not an image")
    choose(tmp_path / "bad.czi", tmp_path / "two.ome.tif")
    press(panel, panel.open)
    assert [(one.name, one.scale[1]) for one in viewer.layers] == [
        ("two left", 0.5),
        ("two right", 0.25),
    ]
    assert panel.image.value is viewer.layers[1] and "bad.czi" in panel.warning.text()


def test_a_replaced_file_never_shows_as_garbage(viewer, panel, press, tmp_path):
    paths = [write_stack(tmp_path / f"{n}.tif", np.full((9, 9), 7, "u2"), "YX") for n in "ab"]
    open_layers(viewer, tmp_path, visible=False)
    write_stack(paths[1], np.ones((30, 30), "f4"), "YX")
    assert "b.tif has changed" in press(panel) and len(viewer.layers) == 1


@pytest.mark.parametrize("kind", ["volume", "split", "rgb"])
def test_save_results_writes_three_calibrated_files(
    viewer, panel, press, choose, noisy, tmp_path, kind
):
    data = np.stack([noisy[:24, :28], noisy[24:, 28:], noisy[24:, :28]])
    axes = {"volume": "ZYX", "split": "CYX", "rgb": "YXS"}[kind]
    if kind == "rgb":
        data = np.moveaxis(data, 0, -1).astype(np.uint8)
    source = write_stack(tmp_path / "in.tif", data, axes)
    open_layers(viewer, source, **({"channel_axis": 0} if kind == "split" else {}))
    press(panel)
    choose(tmp_path / "out")
    assert "out_variance.ome.tif" in press(panel, panel.save_results)
    image, variance, clusters = (
        read_image(tmp_path / f"out{end}.ome.tif") for end in ("", "_variance", "_clusters")
    )
    recipe = gr.Recipe.from_json(json.dumps(image.record["recipe"]))
    expected = gr.restore(data, **recipe.options())
    assert image.letters == variance.letters == axes and clusters.letters == axes.strip("S")
    assert_allclose(image.data, expected.image, atol=0.05)
    assert_allclose(variance.data, expected.variance, rtol=0.05)
    for file in (image, variance, clusters):
        assert file.calibration("X") == (0.25, "micrometer") and "recipe" in file.record
    if kind != "volume":
        return
    assert image.calibration("Z") == (2, "micrometer")
    assert_array_equal(clusters.data, viewer.layers["in clusters"].data)
    assert "already exists" in press(panel, panel.save_results)
    choose(tmp_path / "out.ome.tif")
    assert "Saved" in press(panel, panel.save_results)
    tifffile.imwrite(tmp_path / "out_clusters.ome.tif", noisy)
    assert "out_clusters.ome.tif already exists" in press(panel, panel.save_results)
    choose(source)
    assert "would change the input" in press(panel, panel.save_results)


def test_the_settings_apply_to_a_folder_with_each_files_own_axes(
    viewer, panel, press, noisy, tmp_path
):
    volume = np.stack([noisy[:24, :28], noisy[24:, 28:]])
    write_stack(tmp_path / "volume.tif", volume, "ZYX")
    (tmp_path / "broken.tif").write_text("II*")
    viewer.add_image(volume)  # read as TYX, which must not pass to the files
    panel.strength.value = 0.5
    assert "From" in press(panel, panel.folder_form.run)
    panel.folder_form.source.value = str(tmp_path)
    panel.new_mask.native.click()
    assert "broken.tif" in press(panel, panel.folder_form.run)
    assert "mask was not used" in panel.warning.text()
    expected = gr.restore(volume, axes="ZYX", spacing=(2, 0.25, 0.25), quality="fast", strength=0.5)
    assert_allclose(read_image(tmp_path / "restored/volume.tif").data, expected.image, atol=1e-3)


@pytest.mark.parametrize("kind", ["moved", "stacked", "split", "own split", "merged"])
def test_a_copied_script_stands_alone(
    viewer, plugins, panel, press, noisy, tmp_path, monkeypatch, kind
):
    planes = np.stack([noisy[:24, :28], noisy[24:, 28:]])
    paths = [
        write_stack(tmp_path / f"{n}.tif", one, "YX") for n, one in zip("ba", planes, strict=True)
    ]
    both = write_stack(tmp_path / "both.tif", planes, "CYX")
    image = {
        "moved": lambda: viewer.open(paths[0]),
        "stacked": lambda: viewer.open(paths, stack=True),
        "split": lambda: viewer.open(both, channel_axis=0),
        "own split": lambda: open_layers(viewer, both, channel_axis=0),
        "merged": lambda: [viewer.add_image(planes)],
    }[kind]()[-1]
    if kind == "moved":
        image.translate, image.rotate, image.scale = (30, -8), 20, (2, 3)
    panel.new_mask.native.click()
    panel.mask.value.data[..., 9:12, 5:20] = 1
    press(panel)
    expected = [one for one in viewer.layers if one.name.endswith(" restored")]
    press(panel, panel.copy_python)
    script, fresh = QApplication.clipboard().text(), ViewerModel()
    assert (".tif" in script) == (kind != "merged")
    monkeypatch.setattr(napari, "current_viewer", lambda: fresh)
    exec(script, {})
    assert len(expected) == 1 + ("split" in kind)
    for layer in expected:
        again, corner = fresh.layers[layer.name], np.ones(layer.ndim)
        assert_array_equal(again.data, layer.data)
        assert_allclose(again.data_to_world(corner), layer.data_to_world(corner))


@pytest.mark.parametrize("kind", ["numpy", "zarr in memory", "zarr on disk"])
def test_a_job_has_its_own_copy_of_the_paint(viewer, noisy, tmp_path, kind):
    frames, paint = np.stack([noisy, noisy[::-1]]), np.zeros((2, *noisy.shape), np.uint8)
    paint[:, 9:12, 5:30] = 1
    group = zarr.open_group(tmp_path / "paint.zarr" if kind == "zarr on disk" else None, mode="w")
    data = paint.copy() if kind == "numpy" else group.create_array("labels", data=paint)
    image, mask = viewer.add_image(da.from_array(frames)), viewer.add_labels(data)

    def keep_painting(_):
        data[:, 30:40] = 1

    how = {"quality": "fast", "ome_zarr": tmp_path / "a.ome.zarr", "progress": keep_painting}
    restored = gr.restore_layer(viewer, image, mask, **how)[0]
    assert_allclose(restored.data, gr.restore(frames, paint, quality="fast").image, atol=1e-3)


@pytest.mark.parametrize("when", ["before", "during"])
def test_a_dropped_zarr_that_is_moved_is_not_restored_as_black(
    viewer, plugins, noisy, tmp_path, when
):
    zarr.create_array(path := tmp_path / "a.zarr", data=noisy)
    [image] = viewer.open(path, plugin="napari")

    def move(_=None):
        if path.exists():
            path.rename(tmp_path / "away")

    if when == "before":
        move()
    with pytest.raises(OSError, match=r"a\.zarr has gone"):
        gr.restore_layer(viewer, image, quality="fast", progress=move)


def test_a_result_layer_is_not_saved_over_its_input(viewer, plugins, noisy, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.ome.tif", noisy)
    restored = gr.restore_layer(viewer, gr.open_layers(viewer, path)[0], quality="fast")[0]
    with pytest.raises(OSError, match="would change the input"):
        restored.save(str(path))
    assert_array_equal(tifffile.imread(path), noisy)


@pytest.mark.parametrize("way", ["drop", "open_layers", "channel_axis"])
def test_a_layer_knows_what_its_file_never_recorded(viewer, plugins, noisy, tmp_path, way):
    data, path = np.stack([[noisy + t, noisy[::-1]] for t in range(6)], axis=1), tmp_path / "a.zarr"
    form = {"shape": data.shape, "dtype": "f4", "chunks": (1, 1, *noisy.shape)}
    stored = zarr.create_array(path, **form, dimension_names=[*"czyx"])
    stored[0, :2], stored[1, :4] = data[0, :2], data[1, :4]
    layer = {
        "drop": lambda: viewer.open(path, plugin="napari"),
        "open_layers": lambda: open_layers(viewer, path),
        "channel_axis": lambda: open_layers(viewer, path, channel_axis=0),
    }[way]()[-1]
    restored = gr.restore_layer(viewer, layer, quality="fast")[0].data
    restored = restored[1] if restored.ndim == 4 else restored
    assert_allclose(
        restored[:4], gr.restore(data[1, :4], axes="ZYX", quality="fast").image, atol=0.01
    )
    assert not restored[4:].any()
    assert not gr.restore_layer(viewer, layer, plane={layer.ndim - 3: 5})[0].data.any()


@pytest.mark.parametrize("way", ["drop", "open_layers"])
def test_a_saved_layer_keeps_the_stage_position_of_its_file(viewer, plugins, noisy, tmp_path, way):
    plane = {"PositionX": [120.0], "PositionXUnit": ["µm"], "PositionY": [-30.0]}
    stated = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "Plane": plane}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", noisy, metadata=stated)
    [layer] = viewer.open(path, plugin="napari") if way == "drop" else open_layers(viewer, path)
    assert not layer.translate.any()
    gr.restore_layer(viewer, layer, quality="fast")[0].save(str(tmp_path / "b.ome.tif"))
    xml = tifffile.tiffcomment(tmp_path / "b.ome.tif")
    assert 'PositionX="120.0"' in xml and 'PositionY="-30.0"' in xml
