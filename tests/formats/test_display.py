"""Outputs show well in other viewers: their colours, their ranges and their pyramids."""

import dask.array as da
import ngff_zarr
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from vendor_writers import pixels

from napari_gmm_restore.formats import pyramids, tiff_writing
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.units import UM
from napari_gmm_restore.formats.writing import write_image


def shown(path, image):
    write_image(path, image)
    channels = ngff_zarr.from_ngff_zarr(path, validate=True).metadata.omero.channels
    return [(each.color, each.window.start, each.window.end) for each in channels]


def test_a_window_spans_all_of_its_channel(tmp_path):
    data = np.zeros((5, 3, 8, 9), np.float32)
    data[0, 0, 0, 0], data[4, 0, 7, 8], data[3, 1, 2, 2], data[2, 1] = -2, 90, 7, np.nan
    image = ImageFile(data, "ZCYX", colours=("00FF00", "000000", "0000FF"))
    expected = [("00FF00", -2, 90), ("FFFFFF", 0, 7), ("0000FF", 0, 1)]
    assert shown(tmp_path / "a.zarr", image) == expected
    assert shown(tmp_path / "b.zarr", ImageFile(data[:, 0], "ZYX")) == [("FFFFFF", -2, 90)]


def test_rgb_keeps_its_hues(tmp_path):
    data = np.full((8, 9, 3), (10, 200, 50), np.uint8)
    expected = [(colour, 10, 200) for colour in ("FF0000", "00FF00", "0000FF")]
    assert shown(tmp_path / "a.zarr", ImageFile(data, "YXS")) == expected


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_a_channel_that_is_called_black_is_grey(tmp_path, name):
    write_image(tmp_path / name, ImageFile(pixels(2, 8, 9), "CYX", colours=("00FF00", "000000")))
    assert read_image(tmp_path / name).colours == ("00FF00", "FFFFFF")


@pytest.mark.parametrize(
    ("letters", "shape", "content"),
    [("YX", (70, 131), "image"), ("TCYX", (2, 2, 131, 45), "clusters"), ("YXS", (131, 66, 3), "")],
)
def test_a_large_ome_tiff_is_a_pyramid(tmp_path, monkeypatch, letters, shape, content):
    for module, name, side in ((pyramids, "PYRAMID", 32), (tiff_writing, "FLAT", 64)):
        monkeypatch.setattr(module, f"{name}_SIDE", side)
    monkeypatch.setattr(tiff_writing, "_TILE_SIDE", 16)
    data = pixels(*shape).astype(np.float32)
    image = ImageFile(da.from_array(data, 40), letters, record={"version": 3, "content": content})
    write_image(tmp_path / "a.ome.tif", image)
    assert_array_equal(read_image(tmp_path / "a.ome.tif").data, data)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        (series,) = tiff.series
        levels = [level.asarray() for level in series.levels]
    assert len(levels) == 3
    axes = (letters.index("Y"), letters.index("X"))
    full = np.moveaxis(data, axes, (0, 1))
    for step, level in zip((1, 2, 4), levels, strict=True):
        rows, columns = (n // step * step for n in full.shape[:2])
        parts = [full[y:rows:step, x:columns:step] for y, x in np.ndindex(step, step)]
        expected = parts[0] if content == "clusters" else np.mean(parts, axis=0)
        assert_allclose(np.moveaxis(level, axes, (0, 1)), expected, rtol=1e-6)


def test_ome_xml_holds_no_character_references_which_fiji_cannot_read(tmp_path):
    image = ImageFile(pixels(2, 8, 9), "CYX", units=(None, UM, UM), channel_names=("β", "核"))
    write_image(tmp_path / "a.ome.tif", image)
    xml = tifffile.tiffcomment(tmp_path / "a.ome.tif")
    assert "&#" not in xml and 'PhysicalSizeXUnit="µm"' in xml and 'Name="核"' in xml
