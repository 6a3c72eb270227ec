"""Imaris's files and plain HDF5 datasets."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from vendor_writers import assert_pixels, pixels, write_imaris

from napari_gmm_restore.formats.on_disk import DiskArray
from napari_gmm_restore.formats.reading import list_images, read_image

FAST = ("--quality", "fast", "--sigma", 8, "--workers", 1)


def test_imaris_is_read_without_its_padding_and_pyramid(tmp_path):
    data = pixels(3, 2, 5, 9, 10)
    write_imaris(tmp_path / "a.ims", data)
    (image,) = list_images(tmp_path / "a.ims")
    assert isinstance(image.data, DiskArray)
    assert_pixels(image, data)
    assert (image.letters, image.calibration("T")) == ("TCZYX", (2.5, "second"))
    assert image.spacing == pytest.approx((0.5, 0.2, 0.1))
    assert (image.channel_names, image.colours) == (("GFP µ", "RFP"), ("00FF00", "FFFF00"))
    assert [(each.na, each.emission) for each in image.optics] == [(1.2, 520), (1.2, 610)]


@pytest.mark.parametrize(
    ("voxel", "read"), [((1, 0.1, 0.1), (1, 0.1, 0.1)), ((3, 1, 1), (3, 1, 1)), ((1, 1, 1), ())]
)
def test_imaris_is_uncalibrated_only_if_every_axis_says_so(tmp_path, voxel, read):
    write_imaris(tmp_path / "a.ims", pixels(1, 1, 5, 9, 10), voxel)
    assert tuple(read_image(tmp_path / "a.ims").voxel.values()) == pytest.approx(read)


def ilastik_tags(keys, steps=(0, 0, 0, 0)):
    return json.dumps(
        {"axes": [{"key": k, "resolution": s} for k, s in zip(keys, steps, strict=True)]}
    )


@pytest.mark.parametrize(
    ("shape", "attributes", "letters", "voxel"),
    [
        ((10, 8, 8, 6), {"axistags": ilastik_tags("zyxc")}, "ZYXC", {}),
        (
            (10, 8, 8, 6),
            {"axistags": ilastik_tags("xyzc"), "element_size_um": (2, 0.5, 0.25)},
            "XYZC",
            {"Z": 2, "Y": 0.5, "X": 0.25},
        ),
        (
            (2, 8, 8, 3),
            {"axistags": ilastik_tags("tyxc", (0, 40, 50, 0)), "axis_units": '{"x":"nm","y":"nm"}'},
            "TYXC",
            {"Y": 0.04, "X": 0.05},
        ),
        ((4, 8, 8), {"element_size_um": (2, 0.5, 0.25)}, "ZYX", {"Z": 2, "Y": 0.5, "X": 0.25}),
        ((4, 8, 8), {"axistags": "zyx", "axis_units": ["a", "b", "c"]}, "QYX", {}),
    ],
)
def test_the_axes_and_sizes_of_ilastik_and_fiji(tmp_path, shape, attributes, letters, voxel):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=pixels(*shape)).attrs.update(attributes)
    image = read_image(tmp_path / "a.h5")
    assert (image.letters, image.voxel) == (letters, pytest.approx(voxel))


def test_each_dataset_is_an_image_that_is_chosen_by_name(command, noisy_planes):
    movie, volume, pair = noisy_planes((3, 32, 36), ">i2"), pixels(6, 7, 8), pixels(3, 9, 8, 2)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("run/data", data=movie, chunks=(1, 16, 36), compression="gzip")
        file["pair"], file["shifts"], file["note"] = pair, np.zeros((300, 2)), "text"
        file["stack"], file["alias"], file["run/loop"] = volume, h5py.SoftLink("/stack"), file
        file["stack"].attrs["element_size_um"] = (2, 0.5, 0.25)
        for dimension, label in zip(file["stack"].dims, "zyx", strict=True):
            dimension.label = label
    found = {image.name: image for image in list_images("a.h5")}
    assert {name: image.letters for name, image in found.items()} == {
        "pair": "QYXQ",
        "run/data": "QYX",
        "stack": "ZYX",
    }
    assert_pixels(found["run/data"], movie.astype(np.int16))
    assert found["stack"].spacing == (2, 0.5, 0.25)
    command("run", "a.h5", "-o", "b.tif", "--image", "/run/data", *FAST)
    assert 6 < np.std(read_image("b.tif").data - movie) < 9


@pytest.mark.parametrize("way", ["link", "virtual", "storage"])
def test_nothing_is_read_from_other_files(tmp_path, way):
    other, path = tmp_path / "other.h5", tmp_path / "a.h5"
    with h5py.File(other, "w") as file:
        file["data"] = pixels(8, 8)
    with h5py.File(path, "w") as file:
        if way == "link":
            file["far"] = h5py.ExternalLink(str(other), "data")
        elif way == "virtual":
            layout = h5py.VirtualLayout((8, 8), "u2")
            layout[:] = h5py.VirtualSource(str(other), "data", (8, 8))
            file.create_virtual_dataset("far", layout)
        else:
            file.create_dataset("far", (8, 8), "u2", external=[(str(other), 0, 128)])
        file["alias"] = h5py.SoftLink("/far")
    with pytest.raises(ValueError, match="only links to other files, which are not followed: far"):
        list_images(path)
    with h5py.File(path, "a") as file:
        file["near"] = pixels(8, 8)
    (image,) = list_images(path)
    assert image.name == "near" and "not followed: far" in image.cautions[0]


def test_an_imaris_channel_in_another_file_is_not_followed(tmp_path):
    for name in ("a.ims", "b.ims"):
        write_imaris(tmp_path / name, pixels(1, 2, 4, 8, 8))
    channel = "DataSet/ResolutionLevel 0/TimePoint 0/Channel 1"
    with h5py.File(tmp_path / "a.ims", "a") as file:
        del file[channel]
        file[channel] = h5py.ExternalLink(str(tmp_path / "b.ims"), channel)
    with pytest.raises(ValueError, match=r"lacks .*Channel 1"):
        list_images(tmp_path / "a.ims")


def test_unwritten_parts_are_told_and_absurd_claims_refused(tmp_path):
    def listed(shape, **options):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("data", shape, "u2", chunks=(1, 8, 8), **options)
        return list_images(tmp_path / "a.h5")[0]

    assert "never written" in listed((4, 8, 8)).cautions[0]
    assert listed((4, 8, 8), data=pixels(4, 8, 8), compression="gzip").cautions == ()
    with pytest.raises(ValueError, match="all but empty"):
        listed((10**6, 10**5, 10**5))
    with pytest.raises(ValueError, match="hdf5plugin"):
        listed((4, 8, 8), compression=399, allow_unknown_filter=True)


def test_a_batch_finishes_beside_damaged_files(command, noisy_planes):
    write_imaris(Path("good.ims"), noisy_planes((1, 2, 1, 32, 36)))
    whole = Path("good.ims").read_bytes()
    Path("cut.ims").write_bytes(whole[: len(whole) // 2])
    Path("garbled.h5").write_bytes(whole[:200] + pixels(len(whole)).tobytes())
    told = command("run", ".", "-o", "out", *FAST, status=1).err
    assert "2 of 3 images failed" in told and told.count("truncated or damaged") == 2
    assert read_image("out/good.ome.tif").channel_names == ("GFP µ", "RFP")
