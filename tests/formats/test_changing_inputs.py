"""Lazy inputs that are moved, deleted or rewritten while they are read."""

import pickle
import shutil
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.inference.restorer import Restorer
from napari_gmm_restore.runs.sequences import join_numbered

FAST = ("--quality", "fast", "--sigma", 8, "--workers", 1)
DATA = np.random.default_rng(0).integers(1, 255, (4, 16, 20), np.uint8)
OPENERS = {
    "ours": lambda path: read_image(path).data,
    "on a worker": lambda path: pickle.loads(pickle.dumps(read_image(path).data)),
    "zarr": lambda path: gr.restore(zarr.open(path), noise=0, axes="TYX").image,
    "dask": lambda path: gr.restore(da.from_zarr(path)[:, 1:], noise=0, axes="TYX").image,
}


def rewrite(path):
    zarr.open(path)[3] = 7


def swap(path):
    path.rename(path.with_name("away"))
    zarr.create_array(path, shape=DATA.shape, dtype=DATA.dtype, chunks=(1, 16, 20))


CHANGES = {
    "moved": lambda path: path.rename(path.with_name("away")),
    "deleted": shutil.rmtree,
    "partly deleted": lambda path: shutil.rmtree(path / "c" / "3"),
    "rewritten": rewrite,
    "swapped for an empty one": swap,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("opener", OPENERS)
def test_a_store_that_changes_is_not_read_as_zeros(tmp_path, opener, change):
    zarr.create_array(path := tmp_path / "a.zarr", data=DATA, chunks=(1, 16, 20))
    lazy = OPENERS[opener](path)
    CHANGES[change](path)
    with pytest.raises(OSError, match=r"a\.zarr has (changed|gone) since it was opened"):
        np.asarray(lazy[3])


@pytest.mark.parametrize(
    "form", [{"zarr_format": 2}, {"zarr_format": 3}, {"shards": (2, 16, 20)}], ids=str
)
def test_chunks_that_the_store_lacks_are_zeros_and_a_store_may_come_back(tmp_path, form):
    data, path = DATA * np.uint8([0, 0, 1, 0])[:, None, None], tmp_path / "a.zarr"
    zarr.create_array(path, shape=data.shape, dtype="u1", chunks=(1, 8, 20), **form)[:] = data
    lazy = OPENERS["on a worker"](path)
    path.rename(tmp_path / "away")
    with pytest.raises(OSError, match="has gone"):
        lazy[:]
    (tmp_path / "away").rename(path)
    assert_array_equal(lazy[:], data)


@pytest.mark.parametrize("suffix", [".tif", ".h5", ".zarr"])
def test_each_file_of_a_stack_is_watched(tmp_path, suffix):
    files = [tmp_path / f"t{number}{suffix}" for number in range(len(DATA))]
    for file, plane in zip(files, DATA, strict=True):
        if suffix == ".h5":
            with h5py.File(file, "w") as stored:
                stored["plane"] = plane
        else:
            (tifffile.imwrite if suffix == ".tif" else zarr.create_array)(file, data=plane)
    stack = join_numbered(files, "T").data
    assert_array_equal(stack[2], DATA[2])
    files[2].rename(tmp_path / "away")
    with pytest.raises(OSError, match=f"t2{suffix} has gone"):
        stack[2]


def test_a_run_stops_when_its_input_moves_and_resumes_once_it_is_back(
    command, monkeypatch, noisy_planes
):
    data = noisy_planes((12, 32, 36))
    zarr.create_array("in.zarr", data=data, chunks=(1, 32, 36))
    planes, restore = [], Restorer.restore

    def moving(self, tile, *arguments):
        planes.append(tile.plane)
        if len(planes) == 3:
            Path("in.zarr").rename("away")
        return restore(self, tile, *arguments)

    monkeypatch.setattr(Restorer, "restore", moving)
    arguments = ("run", "in.zarr", "-o", "out.zarr", *FAST)
    assert "in.zarr has gone" in command(*arguments, status=1).err
    assert not Path("out.zarr").exists()
    Path("away").rename("in.zarr")
    command(*arguments)
    assert len(planes) < 3 + len(data)
    expected = gr.restore(data, quality="fast", noise=8, workers=1).image
    assert_array_equal(zarr.open("out.zarr/0")[:], expected)
