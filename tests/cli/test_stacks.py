"""--stack: numbered files as one series or volume."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_gmm_restore as gr
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.runs.sequences import join_numbered

FAST = ("--quality", "fast", "--sigma", 8, "--workers", 1)


@pytest.fixture
def planes(command, noisy_planes):
    data = noisy_planes((11, 32, 36)) + 9 * np.arange(11, dtype=np.uint16)[:, None, None]
    Path("day.1").mkdir()
    for number, plane in enumerate(data, 1):
        how = {"imagej": True, "resolution": (4, 4), "metadata": {"unit": "um"}}
        tifffile.imwrite(f"day.1/w2_z{number}.tif", plane, **how)
    return data


@pytest.mark.parametrize(("letter", "name"), [("Z", "a.tif"), ("T", "a.ome.zarr")])
def test_the_planes_are_one_image_in_natural_order(command, planes, letter, name):
    command("run", "day.1", "--stack", letter, "-o", name, *FAST)
    output = read_image(name)
    expected = gr.restore(planes, axes=f"{letter}YX", quality="fast", noise=8).image
    np.testing.assert_allclose(output.data, expected, atol=1e-2)
    assert (output.letters, output.voxel) == (f"{letter}YX", {"Y": 0.25, "X": 0.25})
    assert output.record["source"] == "day.1"


def test_each_folder_gets_an_output_and_pictures_stack_too(command, planes):
    Path("pictures").mkdir()
    for number, plane in enumerate(planes[:3]):
        Image.fromarray(plane).save(f"pictures/{number}.png")
    command("run", "day.1", "pictures", "--stack", "T", "-o", "out", *FAST)
    assert [len(read_image(f"out/{name}.tif").data) for name in ("day.1", "pictures")] == [11, 3]
    assert "T 11, Y 32, X 36" in command("info", "day.1", "--stack", "T").out
    told = command("run", "day.1", "--stack", "T", "-o", "day.1/w2_z2.tif", "--overwrite", status=1)
    assert "would change the input" in told.err


@pytest.mark.parametrize(
    ("name", "shape", "dtype", "cause"),
    [
        ("w2_z5.tif", (32, 35), "u2", "its shape is Y 32, X 35, not Y 32, X 36"),
        ("w2_z5.tif", (32, 36), "u1", "its type is uint8, not uint16"),
        ("w2_z5.tif", (32, 36), "u2", "its pixel size is not stated, not 0.25 x 0.25"),
        ("w3_z1.tif", (32, 36), "u2", "not of one numbered sequence"),
        ("x2_z12.tif", (32, 36), "u2", "not of one numbered sequence"),
    ],
)
def test_an_odd_file_is_refused_by_name(command, planes, name, shape, dtype, cause):
    tifffile.imwrite(f"day.1/{name}", np.zeros(shape, dtype))
    told = command("run", "day.1", "--stack", "Z", "-o", "a.tif", status=1).err
    assert name in told and cause in told and not Path("a.tif").exists()


def test_a_gap_in_the_numbers_is_told(command, planes):
    Path("day.1/w2_z4.tif").unlink()
    assert "missing after w2_z3.tif" in command("noise", "day.1", "--stack", "Z").err


def test_the_chosen_image_of_each_file_is_stacked(tmp_path):
    stores = [tmp_path / f"t{time}.zarr" for time in (1, 2)]
    for time, store in enumerate(stores):
        zarr.open_group(store).attrs["bioformats2raw.layout"] = 3
        for scene in (0, 1):
            write_image(tmp_path / "one.zarr", ImageFile(np.full((4, 5), 10 * scene + time), "YX"))
            (tmp_path / "one.zarr").rename(store / str(scene))
    assert np.asarray(join_numbered(stores, "T", "1").data)[:, 0, 0].tolist() == [10, 11]
    with pytest.raises(ValueError, match="holds 2 images"):
        join_numbered(stores, "T")
