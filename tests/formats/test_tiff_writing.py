import dask.array as da
import numpy as np
import ome_types
import pytest
import tifffile
from PIL import Image

from napari_gmm_restore.api.channel_optics import ChannelOptics
from napari_gmm_restore.formats import tiff_writing
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.runs.conversion import round_and_clip

LENGTHS = {"T": 2, "Q": 4, "C": 3, "Z": 4, "Y": 20, "X": 35, "S": 3}
STEPS = {"T": (1.5, "second"), "Z": (2.0, "micrometer")}
STEPS |= {"Y": (0.25, "micrometer"), "X": (0.125, "micrometer")}
NOTES = 'µ <b>&amp;"</b>\nsecond line'
RECORD = {"version": 1, "content": "<image> & é"}


def described(letters, dtype, **details):
    shape = [LENGTHS[letter] for letter in letters]
    data = np.random.default_rng(0).integers(0, 120, shape).astype(dtype)
    scale, units = zip(*(STEPS.get(letter, (1.0, None)) for letter in letters), strict=True)
    return ImageFile(data, letters, scale, units=units, notes=NOTES, record=RECORD, **details)


def assert_same(copy, image):
    np.testing.assert_array_equal(copy.data, np.asarray(image.data), strict=True)
    assert (copy.letters, copy.units) == (image.letters, image.units)
    assert copy.scale == pytest.approx(image.scale)
    assert (copy.notes, copy.record) == (NOTES, RECORD)


@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64", "float16", "int64"])
@pytest.mark.parametrize(
    "letters", ["YX", "TZCYX", "CZYX", "YXS", "ZYXS", "YXC", "CYXS", "QQYX", "QYXS", "XYZ", "SYX"]
)
def test_pixels_axes_and_calibration_come_back(tmp_path, letters, dtype):
    image = described(letters, dtype)
    write_image(tmp_path / "a.tif", image)
    assert_same(read_image(tmp_path / "a.tif"), image)


def test_axes_of_length_one_stay(tmp_path):
    write_image(tmp_path / "a.tif", ImageFile(np.ones((1, 2, 1, 8, 9), np.float32), "TZCYX"))
    assert tifffile.imread(tmp_path / "a.tif").shape == (1, 2, 1, 8, 9)


def test_another_reader_sees_the_pixels_and_imagejs_calibration(tmp_path):
    image = described("ZYX", "float32")
    write_image(tmp_path / "a.tif", image)
    with Image.open(tmp_path / "a.tif") as other:
        other.seek(2)
        np.testing.assert_array_equal(other, image.data[2])
        other.seek(0)
        assert (other.tag_v2[282], other.tag_v2[283]) == (8, 4)
        assert {"slices=4", "unit=um", "spacing=2.0"} <= set(other.tag_v2[270].split())


def test_channel_names_or_the_file_name_ask_for_ome(tmp_path):
    names = ("DAPI", "<a> & µ", "")
    write_image(tmp_path / "a.tif", described("CYX", "float32", channel_names=names))
    assert read_image(tmp_path / "a.tif").channel_names == names
    write_image(tmp_path / "b.ome.tif", described("YX", "float32"))
    assert read_image(tmp_path / "b.ome.tif").dialect == "ome"


@pytest.mark.parametrize("letters", ["ZYX", "YXS", "QYX"])
def test_huge_planes_stream_as_tiles_of_a_bigtiff(tmp_path, monkeypatch, letters):
    for name, value in {"CLASSIC_BYTES": 100, "PAGE_BYTES": 100, "_TILE_SIDE": 16}.items():
        monkeypatch.setattr(tiff_writing, name, value)
    image = described(letters, "float32")
    image = image.take_axes(list(range(3)), da.from_array(image.data))
    write_image(tmp_path / "a.tif", image)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.is_bigtiff and tiff.pages.first.is_tiled
    assert_same(read_image(tmp_path / "a.tif"), image)


@pytest.mark.parametrize("source", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["uint8", "int16", "uint32", "int32", "int64", "uint64"])
def test_integers_are_rounded_and_clipped(source, name):
    values = np.array([-1e30, -3.6, -0.4, 0.6, 254.5001, 255.4, 2.0**31, 2.0**32, 1e30], source)
    limits = np.iinfo(name)
    expected = [min(max(round(float(value)), limits.min), limits.max) for value in values]
    assert round_and_clip(values, np.dtype(name)).tolist() == expected


OPTICS = tuple(ChannelOptics(1.4, 500.0 + c, 488.0, 1.518, 0.5 + c, True) for c in range(3))


@pytest.mark.parametrize(
    "letters",
    ["YX", "QYX", "QQYX", "QQQYX", "TQZYX", "TQZCYX", "QCYX", "YXS", "QYXS", "YXC", "SYX", "XYZ"],
)
def test_a_name_with_ome_gets_valid_ome_xml(tmp_path, letters):
    details = {"channel_names": ("DAPI\0", "<λ>", ""), "optics": OPTICS} if "C" in letters else {}
    image = described(letters, "float32", **details)
    write_image(tmp_path / "a.ome.tif", image)
    xml = tifffile.tiffcomment(tmp_path / "a.ome.tif")
    ome_types.validate_xml(xml)
    model = ome_types.from_xml(xml)
    pixels = model.images[0].pixels
    assert (pixels.physical_size_x, pixels.size_x, pixels.size_y) == (0.125, 35, 20)
    assert pixels.size_c * pixels.size_t * pixels.size_z * 700 == image.data.size

    copy = read_image(tmp_path / "a.ome.tif")
    order = {"YXC": [2, 0, 1], "SYX": [1, 2, 0], "XYZ": [2, 1, 0]}.get(letters)
    assert_same(copy, image.transposed(order) if order else image)
    if "S" not in letters:  # Pillow has no floating-point colour
        with Image.open(tmp_path / "a.ome.tif") as other:
            other.seek(other.n_frames - 1)
            np.testing.assert_array_equal(other, copy.data.reshape(-1, 20, 35)[-1])
    if details:
        assert [channel.name for channel in pixels.channels] == ["DAPI", "<λ>", ""]
        assert (model.instruments[0].objectives[0].lens_na, copy.optics) == (1.4, OPTICS)


@pytest.mark.parametrize(("letters", "dtype"), [("YX", "int64"), ("QTZCYX", "uint8")])
def test_what_ome_cannot_hold_is_refused(tmp_path, letters, dtype):
    with pytest.raises(ValueError, match=r"OME-TIFF .* Write a \.tif"):
        write_image(tmp_path / "a.ome.tif", described(letters, dtype))
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.tif", "a.ome.zarr"])
def test_optics_and_the_meaning_of_an_axis_come_back(tmp_path, name):
    details = {"optics": OPTICS[:1], "meanings": ("", "wavelength", "", "")}
    write_image(tmp_path / name, described("TQYX", "float32", **details))
    copy = read_image(tmp_path / name)
    assert {"optics": copy.optics, "meanings": copy.meanings} == details


def test_unknown_steps_gain_no_unit(tmp_path):
    units = (None, None, "micrometer", "micrometer")
    write_image(
        tmp_path / "a.tif",
        ImageFile(np.ones((2, 2, 8, 9), np.float32), "TZYX", (2, 1, 1, 1), units=units),
    )
    assert read_image(tmp_path / "a.tif").units == units
