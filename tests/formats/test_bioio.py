"""Formats that are left to bioio, through real plugins."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import tifffile
from bioio_base.reader import Reader
from vendor_writers import assert_pixels, pixels, write_deltavision

from napari_gmm_restore.formats import bioio_reading, interface
from napari_gmm_restore.formats.on_disk import DiskArray
from napari_gmm_restore.formats.reading import read_image

FAST = ("--quality", "fast", "--sigma", 8, "--workers", 1)


@pytest.fixture
def left_to_bioio(monkeypatch):
    """Forget DeltaVision, which bioio-dv reads too."""
    others = tuple(each for each in interface.FORMATS if each.name != "DeltaVision")
    monkeypatch.setattr(interface, "FORMATS", others)
    monkeypatch.setattr(interface, "SUFFIXES", tuple(s for each in others for s in each.suffixes))


def test_a_folder_is_restored_through_a_plugin(command, noisy_planes, left_to_bioio):
    data = noisy_planes((2, 1, 3, 32, 36))
    write_deltavision(Path("a.dv"), data)
    Path("cut.dv").write_bytes(Path("a.dv").read_bytes()[:3000])
    assert "(from bioio-dv)" in command("info", "a.dv").out
    told = command("run", ".", "-o", "out", *FAST, status=1).err
    assert "1 of 2 images failed: cut.dv" in told and "truncated or damaged" in told
    (output,) = map(read_image, Path("out").glob("*.tif"))
    assert output.letters == "CZYX" and output.spacing == pytest.approx((0.3, 0.12, 0.11))
    assert 6 < np.std(output.data - data[:, 0, :, ::-1]) < 9


@pytest.mark.filterwarnings("ignore:As of version 0.4.0, the parser")  # the plugin's own call
def test_scenes_keep_their_sizes_and_names_and_stay_on_disk(tmp_path):
    first, second = pixels(2, 3, 6, 7), pixels(5, 9)
    stated = {"axes": "CZYX", "Name": "well A", "Channel": {"Name": ["DAPI", "GFP"]}}
    stated |= {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, "PhysicalSizeZ": 0.7}
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        writer.write(first, photometric="minisblack", metadata=stated)
        writer.write(second)
    one, two = bioio_reading.read(tmp_path / "a.ome.tif")
    assert isinstance(one.data, DiskArray)
    assert_pixels(one, first)
    assert_pixels(two, second)
    assert (one.letters, one.channel_names, one.spacing) == (
        "CZYX",
        ("DAPI", "GFP"),
        (0.7, 0.2, 0.1),
    )
    assert (two.channel_names, two.voxel) == ((), {})


@pytest.mark.filterwarnings("ignore:As of version 0.4.0, the parser")
def test_a_plugins_sizes_have_the_unit_of_its_ome_metadata_or_do_not_count(tmp_path, monkeypatch):
    stated = {f"PhysicalSize{a}{end}": v for a in "YX" for end, v in (("", 5), ("Unit", "nm"))}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", pixels(5, 9), metadata=stated)
    (image,) = bioio_reading.read(path)
    assert image.voxel == pytest.approx({"Y": 0.005, "X": 0.005})
    monkeypatch.setattr("bioio.BioImage.ome_metadata", Reader.ome_metadata)  # which has none
    (image,) = bioio_reading.read(path)
    assert image.voxel == {}


def test_a_plugin_stands_in_for_a_package_that_is_lacking(tmp_path, monkeypatch):
    write_deltavision(tmp_path / "a.dv", pixels(1, 1, 2, 6, 7))
    assert read_image(tmp_path / "a.dv").sources["format"] == "DeltaVision"
    monkeypatch.setattr(interface, "find_spec", lambda name: name != "mrcfile" and find_spec(name))
    assert read_image(tmp_path / "a.dv").sources["format"] == "bioio"


def test_a_refusal_names_the_package_that_would_open_the_file(command, noisy_planes):
    Path("a.dm3").write_bytes(bytes(500))
    assert "install bioio and bioio-bioformats" in command("info", "a.dm3", status=1).err
    tifffile.imwrite("b.tif", noisy_planes())
    assert "To open .dm3 files, install" in command("info", ".").err
