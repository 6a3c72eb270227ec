"""What a file never recorded takes no part in a restoration, and comes back as it was."""

import csv
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from vendor_writers import pixels, write_czi

import napari_gmm_restore as gr
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import list_images, read_image
from napari_gmm_restore.runs.sequences import join_numbered
from napari_gmm_restore.support.boxes import covered

pytestmark = pytest.mark.filterwarnings("ignore:.*never (recorded|written)")
FAST = ("--quality", "fast", "--workers", 1)
BARS = {
    "FEI": (34682, "s", 0, "[Scan]\nPixelWidth=3e-6\n[Image]\nResolutionX=36\nResolutionY=32\n"),
    "Tescan": (50431, 7, None, b"\0\xff\x51\xd9ImageStripSize=9\r\nPixelSizeX=3.0e-6\r\n"),
}


def blank_in(image):
    return covered(image.unrecorded, image.data.shape)


def stopped(name, data, count, axes):
    """Write the first ``count`` planes of a stack that was planned to hold all."""
    chunks = (1, *data.shape[1:])
    if name.endswith(".zarr"):
        shards = {"shards": (4, *chunks[1:])} if "sharded" in name else {}
        form = {"shape": data.shape, "dtype": data.dtype, "chunks": chunks, **shards}
        form |= {"chunk_key_encoding": {"name": "v2"}} if axes == "ZYX" else {}
        zarr.create_array(name, **form, dimension_names=[*axes.lower()])[:count] = data[:count]
        return
    with h5py.File(name, "w") as file:
        dataset = file.create_dataset("data", data.shape, data.dtype, chunks=chunks)
        dataset[:count] = data[:count]
        for dimension, letter in zip(dataset.dims, axes.lower(), strict=True):
            dimension.label = letter


@pytest.mark.parametrize(
    ("name", "axes", "output", "flags"),
    [
        ("a.h5", "ZYX", "b.tif", ()),
        ("a.zarr", "ZYX", "b.zarr", ()),
        ("sharded.zarr", "TYX", "b.tif", ()),
        ("a.h5", "TYX", "b.zarr", ("--share-frames",)),
    ],
)
def test_a_stopped_stack_is_restored_as_its_recorded_part(
    command, noisy_planes, name, axes, output, flags
):
    data = noisy_planes((12, 32, 36))
    stopped(name, data, 3 if flags else 6, axes)
    count = np.count_nonzero(~blank_in(read_image(name)).any(axis=(1, 2)))
    assert count == (3 if flags else 6)
    told = command("run", name, "-o", output, "--variance", "--clusters", *FAST, *flags).err
    image, variance, clusters = (
        read_image(output.replace("b.", f"b{ending}.")) for ending in ("", "_variance", "_clusters")
    )
    alone = gr.restore(data[:count], axes=axes, quality="fast", share_frames=bool(flags))
    assert image.record["noise"]["read_noise"] == pytest.approx(alone.noise.read_noise)
    assert image.record["filled"] is None and not image.record["cautions"] and "fill" not in told
    assert_allclose(image.data[:count], alone.image, atol=0.01)
    assert_allclose(variance.data[:count], alone.variance, rtol=0.01)
    assert not any(np.any(each.data[count:]) for each in (image, variance, clusters))


@pytest.mark.parametrize("maker", BARS)
def test_a_data_bar_is_left_as_it_was(command, noisy_planes, maker):
    specimen, bar = noisy_planes(dtype=np.uint8), 255 * (pixels(9, 36) > 50_000).astype(np.uint8)
    tifffile.imwrite("a.tif", np.vstack([specimen, bar]), extratags=[BARS[maker]], metadata=None)
    command("run", "a.tif", "-o", "b.tif", *FAST)
    restored = read_image("b.tif")
    assert restored.voxel["X"] == pytest.approx(3)
    assert_array_equal(restored.data[32:], bar)
    assert_allclose(restored.data[:32], gr.restore(specimen, quality="fast").image, atol=0.01)
    command("zoom", "a.tif", "-o", "c.tif", "--factor", 2)
    assert_array_equal(read_image("c.tif").data[64:], bar.repeat(2, 0).repeat(2, 1))


def test_the_gaps_of_a_mosaic_and_absent_planes_are_found(tmp_path):
    tile = pixels(4, 6) | 1
    places = [{"T": 0, "M": 0}, {"T": 0, "M": 1, "X": 5, "Y": 3}, {"T": 2, "M": 0}]
    write_czi(tmp_path / "a.czi", [(place, tile) for place in places])
    (image,) = list_images(tmp_path / "a.czi")
    assert_array_equal(blank_in(image), np.asarray(image.data) == 0)
    assert blank_in(image)[1].all() and blank_in(image.transposed([1, 2, 0]))[..., 1].all()


def test_each_file_of_a_sequence_brings_its_own(tmp_path):
    for number, rows in enumerate((8, 4, 8)):
        array = zarr.create_array(
            tmp_path / f"{number}.zarr", shape=(8, 20), dtype="u2", chunks=(4, 20)
        )
        array[:rows] = pixels(rows, 20) | 1
    image = join_numbered(list(tmp_path.iterdir()), "T")
    assert_array_equal(blank_in(image), np.asarray(image.data) == 0)
    assert blank_in(image).sum() == 80


def test_empty_chunks_among_sparse_counts_are_data(tmp_path):
    counts = np.random.default_rng(0).poisson(0.01, (4, 32, 32))
    array = zarr.create_array(tmp_path / "a.zarr", data=counts, chunks=(1, 8, 8))
    assert array.nchunks_initialized < array.nchunks
    assert not blank_in(read_image(tmp_path / "a.zarr")).any()


@pytest.mark.parametrize("fill", [0, np.nan])
def test_tiles_agree_by_every_route_around_a_wide_gap(noisy_planes, fill):
    data = noisy_planes((2, 30, 700), np.float32)
    boxes = [
        [(0, 1), (0, 30), (0, 205)],
        [(0, 1), (10, 30), (330, 400)],
        [(1, 2), (0, 30), (0, 700)],
    ]
    image = ImageFile(data, "CYX", unrecorded=boxes)
    blank = blank_in(image)
    data[blank] = fill
    result = gr.restore(image.recorded, axes="CYX", quality="fast")
    lazy = ImageFile(da.from_array(data, 97), "CYX", unrecorded=boxes).recorded
    assert_array_equal(gr.restore(lazy, axes="CYX", quality="fast").image, result.image)
    assert_array_equal(result.image[blank], data[blank])
    assert result.noise.channels[0].sigma == pytest.approx(8, rel=0.1)
    clean = 100 + 60 * np.outer(np.sin(np.arange(30) / 5), np.cos(np.arange(700) / 7))
    errors = np.where(blank[0], 0, result.image[0] - clean)
    assert errors[~blank[0]].std() < 3.5 and abs(errors).max() < 20


def test_paint_asks_for_a_fill_where_there_is_something_to_fill_from(noisy_planes):
    data = noisy_planes((5, 32, 36))
    image = ImageFile(data, "TYX", unrecorded=[[(t, t + 1), (0, 32), (0, 36)] for t in (1, 3)])
    recorded, mask = data.copy(), np.zeros(data.shape, bool)
    data[[1, 3]] = 0
    mask[1], mask[:, 5:8] = True, True
    result = gr.restore(image.recorded, mask, quality="fast", share_frames=True)
    assert np.std(result.image[1] - recorded[1]) < 10
    assert not result.image[3].any()


def test_objects_have_no_pixels_where_none_were_recorded(command, noisy_planes):
    data, labels = noisy_planes((5, 32, 36)), np.zeros((32, 36), np.uint8)
    labels[8:14, 9:20] = 1
    stopped("a.h5", data, 3, "TYX")
    tifffile.imwrite("labels.tif", labels)
    command("measure", "a.h5", "--labels", "labels.tif", "-o", "a.csv")
    rows = list(csv.DictReader(Path("a.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["mean"]) for row in rows] == pytest.approx(data[:3, labels > 0].mean(1), 1e-4)


def test_an_array_that_is_all_but_empty_is_refused(command):
    zarr.create_array("a.zarr", shape=(10**5,) * 3, chunks=(1, 64, 64), dtype="u2")[0, :64, :64] = 1
    assert "all but empty" in command("run", "a.zarr", "-o", "b.zarr", status=1).err
