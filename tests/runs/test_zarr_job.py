import os
import shutil
import sys
import threading
from pathlib import Path

import ngff_zarr
import numpy as np
import pytest
import zarr

import napari_gmm_restore as gr
from napari_gmm_restore.formats import pyramids
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.inference.restorer import Restorer
from napari_gmm_restore.runs import checkpoint
from napari_gmm_restore.runs.resuming import restore_image
from napari_gmm_restore.runs.settings import Request
from napari_gmm_restore.runs.store import load, output_paths
from napari_gmm_restore.support.progress import silent
from napari_gmm_restore.support.storage import Inputs

RECIPE = gr.Recipe(quality="fast", noise=8)
UM = "micrometer"


class CancelledError(Exception):
    pass


def opened_independently(path):
    """Validate against the format's JSON schema, and read without the package's libraries."""
    attributes = zarr.open_group(path, mode="r").attrs.asdict()
    ngff_zarr.validate(attributes, version="0.5", model="image")
    return ngff_zarr.from_ngff_zarr(path, validate=True)


def restore_to_zarr(image, mask, path, recipe, progress=silent, **options):
    """As the viewer does it. Return the path of each layer, and the noise model."""
    request = Request(recipe, recipe.axes, inputs=Inputs(image.files), **options)
    restore_image(request, image, mask, path, progress, repaintable=True)
    return output_paths(path, request.layers), load(path).noise


@pytest.fixture
def restored_tiles(monkeypatch):
    """The planes of the tiles that have been computed."""
    planes, restore = [], Restorer.restore

    def counting(self, tile, *arguments):
        planes.append(tile.plane)
        return restore(self, tile, *arguments)

    monkeypatch.setattr(Restorer, "restore", counting)
    return planes


@pytest.fixture
def interrupted(tmp_path, monkeypatch, noisy_planes):
    """A job of six planes, cancelled once three of its eighteen chunks are written."""
    image, path = ImageFile(noisy_planes((6, 32, 36)), "TYX"), tmp_path / "out.ome.zarr"
    written, write, cancelled = [], checkpoint._write_tile, threading.Event()

    def slow_write(*arguments):
        written.append(write(*arguments))
        if len(written) == 3:
            cancelled.wait(30)

    def progress(_):
        if len(written) >= 3:
            cancelled.set()
            raise CancelledError

    with monkeypatch.context() as patch, pytest.raises(CancelledError):
        patch.setattr(checkpoint, "_write_tile", slow_write)
        restore_to_zarr(image, None, path, RECIPE, workers=1, progress=progress)
    return image, path


def test_outputs_are_valid_and_equal_the_result_in_memory(tmp_path, noisy_planes, restored_tiles):
    data, mask = noisy_planes((3, 2, 32, 36)), np.eye(32, 36)
    image = ImageFile(
        data, "ZCYX", (2, 1, 0.5, 0.5), (0, 0, 7, -1), (UM, None, UM, UM), ("DAPI", "GFP")
    )
    fractions = []
    paths, noise = restore_to_zarr(
        image, mask, tmp_path / "a.ome.zarr", RECIPE, workers=1, progress=fractions.append
    )
    assert sorted(restored_tiles) == [(0,), (1,)]
    assert fractions == sorted(fractions) and fractions[-1] == 1
    assert sorted(tmp_path.iterdir()) == sorted(paths.values())

    recipe = gr.Recipe(quality="fast", noise=8, axes="ZCYX", spacing=(2, 0.5, 0.5))
    result = gr.restore(data, mask, workers=1, **recipe.options())
    assert noise == result.noise
    expected = {"image": result.image, "variance": result.variance, "clusters": result.labels}
    for layer, path in paths.items():
        other = opened_independently(path)
        (level,) = other.images
        np.testing.assert_array_equal(level.data, expected[layer].swapaxes(0, 1), strict=True)
        assert tuple(level.dims) == ("c", "z", "y", "x")
        assert [level.scale[a] for a in "zyx"] == [2, 0.5, 0.5]
        assert [level.translation[a] for a in "zyx"] == [0, 7, -1]
        assert level.axes_units["x"] == UM
        assert [channel.label for channel in other.metadata.omero.channels] == ["DAPI", "GFP"]
        assert read_image(path).record["recipe"]["spacing"] == [2, 0.5, 0.5]


@pytest.mark.parametrize(
    ("letters", "shape", "stored"),
    [("YXS", (20, 24, 3), "SYX"), ("QQYX", (2, 1, 20, 24), "QQYX"), ("TYX", (1, 20, 24), "TYX")],
)
def test_axes_that_the_format_lacks_come_back(tmp_path, noisy_planes, letters, shape, stored):
    image = ImageFile(noisy_planes(shape), letters)
    paths, _ = restore_to_zarr(image, None, tmp_path / "a.zarr", RECIPE, workers=1)
    assert read_image(paths["image"]).letters == stored
    assert read_image(paths["clusters"]).letters == stored.replace("S", "")
    assert opened_independently(paths["image"]).images[0].data.shape[-2:] == (20, 24)


def test_wide_planes_get_a_pyramid(tmp_path, monkeypatch, noisy_planes):
    monkeypatch.setattr(pyramids, "PYRAMID_SIDE", 12)
    image = ImageFile(noisy_planes((33, 37)), "YX")
    paths, _ = restore_to_zarr(image, None, tmp_path / "a.zarr", RECIPE, workers=1)
    fine, half, quarter = opened_independently(paths["image"]).images
    means = np.asarray(fine.data)[:32, :36].reshape(16, 2, 18, 2).mean(axis=(1, 3))
    np.testing.assert_allclose(half.data, means, rtol=1e-6)
    assert (quarter.data.shape, quarter.scale["x"], quarter.translation["x"]) == ((8, 9), 4, 1.5)
    labels = read_image(paths["clusters"])
    np.testing.assert_array_equal(labels.levels[0], labels.data[:32:2, :36:2])


def test_a_cancelled_job_resumes_without_redoing_tiles(interrupted, restored_tiles):
    image, path = interrupted
    assert [p.name for p in path.parent.iterdir()] == ["out.ome.zarr.partial"]
    for unfinished in ("out.ome.zarr.partial", "out.ome.zarr.partial/image"):
        with pytest.raises(ValueError, match="Cannot read"):
            read_image(path.parent / unfinished)
    paths, _ = restore_to_zarr(image, None, path, RECIPE, workers=1)
    assert 0 < len(restored_tiles) < 6
    result = gr.restore(image.data, workers=1, **RECIPE.options())
    np.testing.assert_array_equal(read_image(path).data, result.image)
    np.testing.assert_array_equal(read_image(paths["variance"]).data, result.variance)
    assert sorted(path.parent.iterdir()) == sorted(paths.values())


def test_other_settings_or_input_do_not_resume(interrupted, restored_tiles):
    image, path = interrupted
    other = ImageFile(image.data.copy(), "TYX")
    other.data[3, 5, 7] += 1
    with pytest.raises(FileExistsError, match="other settings"):
        restore_to_zarr(image, None, path, gr.Recipe(quality="fast", noise=9))
    with pytest.raises(FileExistsError, match="another input or mask"):
        restore_to_zarr(other, None, path, RECIPE)
    assert not restored_tiles
    restore_to_zarr(other, None, path, RECIPE, overwrite=True, workers=1)
    assert len(restored_tiles) == 6


def test_paint_that_is_added_after_a_cancel_starts_the_job_afresh(interrupted):
    (image, path), mask = interrupted, np.eye(32, 36)
    _, noise = restore_to_zarr(image, mask, path, RECIPE, workers=1)
    expected = gr.restore(image.data, mask, workers=1, **RECIPE.options())
    np.testing.assert_array_equal(zarr.open(path / "0")[:], expected.image)
    assert restore_to_zarr(image, mask, path, RECIPE)[1] == noise == expected.noise
    with pytest.raises(FileExistsError, match="another input or mask"):  # now it is finished
        restore_to_zarr(image, None, path, RECIPE)


@pytest.mark.skipif(sys.platform != "linux", reason="names open files through /proc")
def test_a_power_cut_loses_no_tile_that_counts_as_done(tmp_path, monkeypatch, noisy_planes):
    """The disk keeps each note at once, and of the rest only what was flushed since it changed."""
    image, path = ImageFile(noisy_planes((4, 32, 36)), "TYX"), tmp_path / "live" / "a.zarr"
    flushed, cuts, touch, turn = set(), [], Path.touch, threading.RLock()

    def fsync(descriptor):
        place = Path(f"/proc/self/fd/{descriptor}").readlink()
        flushed.update([("name", each) for each in place.glob("*")] or [("content", place)])

    def lost(folder, names):
        files = (Path(folder, name) for name in names if "done" not in (name, *Path(folder).parts))
        kinds = {file: ("name", "content")[: 1 + file.is_file()] for file in files}
        ours = ((f, kinds[f]) for f in kinds if f.name != "job.json")
        return [f.name for f, each in ours if any((kind, f) not in flushed for kind in each)]

    def cut_after(note):
        with turn:
            touch(note)
            if len(cuts) < 5:
                cuts.append(tmp_path / f"cut{len(cuts)}" / path.name)
                shutil.copytree(f"{path}.partial", f"{cuts[-1]}.partial", ignore=lost)

    path.parent.mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        patch.setattr(Path, "touch", cut_after)
        restore_to_zarr(image, None, path, RECIPE, workers=1)
    assert len(cuts) == 5
    for cut in cuts:
        for resumed in restore_to_zarr(image, None, cut, RECIPE, workers=1)[0].values():
            whole = path.with_name(resumed.name)
            np.testing.assert_array_equal(zarr.open(resumed / "0")[:], zarr.open(whole / "0")[:])


@pytest.mark.parametrize("second", ["a.zarr", "a_variance.zarr"])
def test_a_second_job_is_refused_while_the_first_is_written(tmp_path, noisy_planes, second):
    image, other = (ImageFile(noisy_planes((3, 32, 36), seed=seed), "TYX") for seed in (0, 1))
    refused = []

    def intrude(fraction):
        with pytest.raises(OSError, match=f"{second} is being written by another run"):
            restore_to_zarr(other, None, tmp_path / second, RECIPE, overwrite=True)
        refused.append(fraction)

    restore_to_zarr(image, None, tmp_path / "a.zarr", RECIPE, workers=1, progress=intrude)
    assert min(refused) < 0.1 and max(refused) > 0.9
    expected = gr.restore(image.data, workers=1, **RECIPE.options()).image
    np.testing.assert_array_equal(zarr.open(tmp_path / "a.zarr" / "0")[:], expected)


def test_overwriting_replaces_only_a_zarr_store_and_never_the_input(tmp_path, noisy_planes):
    image, path = ImageFile(noisy_planes(), "YX"), tmp_path / "a.zarr"
    zarr.create_array(path, data=np.ones((9, 9)))
    with pytest.raises(FileExistsError, match="already exists"):
        restore_to_zarr(image, None, path, RECIPE)
    with pytest.raises(ValueError, match="would change the input"):
        restore_to_zarr(read_image(path), None, path, RECIPE, overwrite=True)
    restore_to_zarr(image, None, path, RECIPE, overwrite=True, workers=1)
    assert read_image(path).data.shape == (32, 36)
    for folder in ("b.zarr", "c.zarr.partial"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "thesis.txt").touch()
        with pytest.raises(FileExistsError, match=folder):
            restore_to_zarr(image, None, tmp_path / folder[:6], RECIPE, overwrite=True)
        assert (tmp_path / folder / "thesis.txt").exists()


def test_too_many_axes_are_refused_before_anything_is_written(tmp_path):
    with pytest.raises(ValueError, match="Write a TIFF"):
        restore_to_zarr(
            ImageFile(np.ones((2, 2, 2, 9, 9)), "QQCYX"), None, tmp_path / "a.zarr", RECIPE
        )
    assert not any(tmp_path.iterdir())
