"""Outputs lie where their inputs did, so that tiles can still be stitched."""

from pathlib import Path

import mrcfile
import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
from vendor_writers import pixels, write_czi, write_imaris, write_lif

from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import list_images, read_image
from napari_gmm_restore.formats.units import UM, convert
from napari_gmm_restore.formats.writing import write_image

FAST = ("--quality", "fast", "--sigma", 8, "--workers", 1)
PLACE = {"Z": 7.5, "Y": -1200.25, "X": 3400.5}


def write_tile(kind, data):
    """Write a ZYX tile at `PLACE`, in voxels of 2 x 0.5 x 0.5 um."""
    if kind == "ome":
        stated = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
        plane = {f"Position{a}": [at / 1000] * len(data) for a, at in PLACE.items()}
        plane |= {f"Position{a}Unit": ["mm"] * len(data) for a in PLACE}
        tifffile.imwrite("a.ome.tif", data, metadata=stated | {"Plane": plane})
        return "a.ome.tif"
    if kind == "imagej":
        origins = {"zorigin": -3.75, "yorigin": 2400.5, "xorigin": -6801}
        stated = {"axes": "ZYX", "unit": "um", "spacing": 2, **origins}
        tifffile.imwrite("a.tif", data, imagej=True, resolution=(2, 2), metadata=stated)
        return "a.tif"
    steps, units = {"z": 2, "y": 0.5, "x": 0.5}, dict.fromkeys("zyx", UM)
    shift = {letter.lower(): at for letter, at in PLACE.items()}
    image = ngff_zarr.to_ngff_image(data, "zyx", steps, shift, axes_units=units)
    ngff_zarr.to_ngff_zarr("a.zarr", ngff_zarr.to_multiscales(image, []))
    return "a.zarr"


def place_by_a_peer(name):
    if name.endswith(".zarr"):
        translation = ngff_zarr.from_ngff_zarr(name, validate=True).images[0].translation
        return {letter: translation[letter.lower()] for letter in "ZYX"}
    with tifffile.TiffFile(name) as tiff:
        if stored := tiff.imagej_metadata:
            return {a: -stored[f"{a.lower()}origin"] * (2 if a == "Z" else 0.5) for a in "ZYX"}
        ome_types.validate_xml(tiff.ome_metadata)
        planes = ome_types.from_xml(tiff.ome_metadata).images[0].pixels.planes
    assert len(planes) == 2 and planes[1].position_x == planes[0].position_x
    return {a: getattr(planes[0], f"position_{a.lower()}_quantity").m_as("um") for a in "ZYX"}


@pytest.mark.parametrize("kind", ["ome", "imagej", "ngff"])
@pytest.mark.parametrize("ending", [".ome.tif", ".tif", ".zarr"])
def test_every_output_lies_at_its_inputs_place(command, noisy_planes, kind, ending):
    source = write_tile(kind, noisy_planes((2, 32, 36)))
    command("run", source, "-o", f"b{ending}", "--variance", *FAST)
    for name in (f"b{ending}", f"b_variance{ending}"):
        assert place_by_a_peer(name) == pytest.approx(PLACE)
        # In the viewer it lies on its input, which only a translation moves.
        assert read_image(name).translate == pytest.approx(read_image(source).translate)
        assert read_image(name).stage == read_image(source).stage


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.zarr"])
@pytest.mark.parametrize("unit", [UM, None])
def test_a_stage_is_kept_with_or_without_a_pixel_size(tmp_path, name, unit):
    stage = {"X": (2.5, "millimeter"), "Y": (-1.0, "millimeter"), "Z": (4.0, None)}
    shift, record = (0, 3 * bool(unit), 0), {"version": 3}
    image = ImageFile(
        pixels(2, 8, 9), "QYX", (), shift, (None, unit, unit), record=record, stage=stage
    )
    write_image(tmp_path / name, image)
    again = read_image(tmp_path / name)
    assert (again.stage, again.translate) == (stage, pytest.approx(shift))


def tagged(code, text):
    return lambda path: tifffile.imwrite(
        path, pixels(8, 9), extratags=[(code, "s", 0, text)], metadata=None
    )


def mrc(path):
    with mrcfile.new(path, pixels(8, 9)) as file:
        file.header.origin = (-70_000, 20_000, 0)


def lif(attributes, content=""):
    attachment = f"<Attachment {attributes}>{content}</Attachment>"
    return lambda path: write_lif(
        path, [("a", pixels(8, 9), [(2, 1e-7, "m"), (1, 1e-7, "m")])], attachment
    )


def czi(scene):
    xml = (
        "<ImageDocument><Metadata><Information><Image><Dimensions><S><Scenes>"
        f'<Scene Index="0">{scene}</Scene>'
        "</Scenes></S></Dimensions></Image></Information></Metadata></ImageDocument>"
    )
    return lambda path: write_czi(path, [({"S": 0}, pixels(8, 9))], xml)


INSTRUMENTS = {
    "fei.tif": tagged(34682, "[Stage]\nStageX=-7e-6\nStageY=2e-6\n"),
    "zeiss.tif": tagged(
        34118, "0\r\nAP_STAGE_AT_X\r\nAt X = -0.007 mm\r\nAP_STAGE_AT_Y\r\nAt Y = 0.002 mm\r\n"
    ),
    "micro-manager.tif": tagged(51123, '{"XPositionUm": -7, "YPositionUm": 2}'),
    "a.mrc": mrc,
    "tile.lif": lif('Name="TileScanInfo" SwapXY="1" FlipX="1"', '<Tile PosX="2e-6" PosY="7e-6"/>'),
    "one.lif": lif('Name="HardwareSetting"', '<Setting StagePosX="-7e-6" StagePosY="2e-6"/>'),
    "one.czi": czi('<Positions><Position X="-7" Y="2" Z="0"/></Positions>'),
    "centre.czi": czi("<CenterPosition>-7,2</CenterPosition>"),
}


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_instruments_state_where_their_stage_was(tmp_path, name):
    INSTRUMENTS[name](tmp_path / name)
    (image,) = list_images(tmp_path / name)
    assert [convert(*image.stage[letter], UM) for letter in "XY"] == pytest.approx([-7, 2])
    assert not any(image.translate)


def test_imaris_lies_at_the_corner_of_its_extent(command, noisy_planes):
    write_imaris(Path("a.ims"), noisy_planes((1, 1, 2, 32, 36)))
    command("run", "a.ims", "-o", "b.zarr", *FAST)
    np.testing.assert_allclose(list(place_by_a_peer("b.zarr").values()), -7)
