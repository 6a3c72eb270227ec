import pickle
import struct
import zlib

import imagecodecs
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from napari_gmm_restore.formats import on_disk, reading
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import find_images, list_images, read_image
from napari_gmm_restore.formats.units import unit_name
from napari_gmm_restore.formats.writing import write_image

UM = "micrometer"
GREY = {"photometric": "minisblack"}


def pixels(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype)


def test_a_palette_leaves_the_stored_intensities(tmp_path):
    data, palette = pixels(5, 8, 9, dtype=np.uint8), pixels(3, 256)
    tifffile.imwrite(
        tmp_path / "a.tif", data, imagej=True, colormap=palette, metadata={"axes": "ZYX"}
    )
    image = read_image(tmp_path / "a.tif")
    np.testing.assert_array_equal(image.data, data)
    assert image.axes == "ZYX"


def test_imagej_calibration_with_escaped_and_mixed_units(tmp_path):
    metadata = {"axes": "TZCYX", "unit": "\\u00B5m", "zunit": "nm", "spacing": -300}
    metadata |= {"finterval": 2, "tunit": "min"}
    data = pixels(2, 3, 2, 8, 9)
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(10, 5), metadata=metadata)
    image = read_image(tmp_path / "a.tif")
    assert image.units == ("minute", "nanometer", None, UM, UM)
    assert image.scale == pytest.approx((2, 300, 1, 0.2, 0.1))
    assert image.spacing == pytest.approx((0.3, 0.2, 0.1))


def test_an_unknown_slice_distance_gives_no_spacing(tmp_path):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite(tmp_path / "a.ome.tif", pixels(5, 8, 9), metadata=metadata)
    assert read_image(tmp_path / "a.ome.tif").spacing is None


@pytest.mark.parametrize(
    ("shape", "options", "axes", "guessed"),
    [
        ((8, 9, 3), {"photometric": "rgb"}, "YXS", False),
        ((8, 9, 4), {"photometric": "rgb"}, "YXS", False),
        ((5, 8, 9, 3), {"photometric": "rgb"}, "TYXS", True),
        ((8, 9, 3), GREY, "TYX", True),
        ((8, 9, 5), GREY | {"planarconfig": "contig"}, "YXC", False),
        ((4, 8, 9), {"photometric": "rgb", "planarconfig": "separate"}, "TYX", True),
        (
            (3, 8, 9),
            {"photometric": "rgb", "planarconfig": "separate", "metadata": None},
            "SYX",
            False,
        ),
        ((5, 8, 9), {"metadata": None}, "TYX", True),
        ((1, 8, 9), {}, "TYX", False),
        ((2, 5, 8, 9), {"metadata": {"axes": "CZYX"}}, "CZYX", False),
        (
            (8, 9, 3),
            {"photometric": "rgb", "metadata": None, "description": "ImageJ=1.53\nchannels=3\n"},
            "YXC",
            False,
        ),
    ],
)
def test_colour_is_told_from_channels_and_planes(tmp_path, shape, options, axes, guessed):
    tifffile.imwrite(tmp_path / "a.tif", pixels(*shape), **options)
    image = read_image(tmp_path / "a.tif")
    assert (image.axes, image.guessed) == (axes, guessed)
    np.testing.assert_array_equal(image.data, pixels(*shape))


@pytest.mark.parametrize("lazy", [False, True])
def test_frames_appended_one_by_one_are_a_stack(tmp_path, lazy):
    for frame in pixels(5, 8, 9):
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif", lazy=lazy).data, pixels(5, 8, 9))


@pytest.mark.parametrize("lazy", [False, True])
def test_one_file_of_an_ome_set_is_read_alone(tmp_path, lazy):
    planes = "".join(
        f'<TiffData FirstC="{c}" PlaneCount="5"><UUID FileName="{c}.ome.tif">urn:uuid:{c}</UUID>'
        "</TiffData>"
        for c in range(2)
    )
    description = (
        '<?xml version="1.0"?><OME UUID="urn:uuid:0"><Image><Pixels DimensionOrder="XYZCT" '
        'Type="uint16" SizeX="9" SizeY="8" SizeZ="5" SizeC="2" SizeT="1" PhysicalSizeX="0.5">'
        f"{planes}</Pixels></Image></OME>"
    )
    path = tmp_path / "0.ome.tif"
    tifffile.imwrite(path, pixels(5, 8, 9), description=description, metadata=None, compression=8)
    with pytest.warns(UserWarning, match="read alone"):
        image = read_image(path, lazy=lazy)
    np.testing.assert_array_equal(image.data, pixels(5, 8, 9))
    assert image.calibration("X") == (0.5, UM)


def test_images_of_other_shapes_are_images_of_their_own_but_thumbnails_are_not(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", pixels(5, 6))
    tifffile.imwrite(tmp_path / "a.tif", pixels(8, 9), append=True)
    tifffile.imwrite(tmp_path / "a.tif", pixels(3, 7), append=True, subfiletype=1)
    assert [image.data.shape for image in list_images(tmp_path / "a.tif")] == [(5, 6), (8, 9)]
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif", 1).data, pixels(8, 9))
    with pytest.warns(UserWarning, match="holds 2 images"):
        assert read_image(tmp_path / "a.tif").number == 0


LAYOUTS = {
    "plain": {"metadata": None},
    "big-endian": {"byteorder": ">"},
    "imagej": {"imagej": True},
    "imagej-one-page": {"imagej": True, "truncate": True},
    "ome": {"ome": True, "metadata": {"axes": "ZYX"}},
    "lzw": {"compression": "lzw", "rowsperstrip": 7, "metadata": None},
    "tiled-bigtiff": {"compression": "zlib", "tile": (16, 16), "bigtiff": True},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_large_tiff_stays_on_disk_and_can_travel(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(reading, "LAZY_BYTES", 100)
    monkeypatch.setattr(on_disk, "BLOCK_SIDE", 16)
    tifffile.imwrite(tmp_path / "a.tif", pixels(5, 40, 50), **LAYOUTS[layout])
    data = read_image(tmp_path / "a.tif").data
    assert data.npartitions > 5
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(data)), pixels(5, 40, 50))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_truncated_tiff_is_never_read_as_a_smaller_one(tmp_path, layout, lazy):
    path = tmp_path / "cut.tif"
    tifffile.imwrite(path, pixels(5, 40, 50), **LAYOUTS[layout])
    whole = path.read_bytes()
    for length in (6, 100, *(len(whole) * tenths // 10 for tenths in (1, 3, 5, 7, 9))):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"Cannot read .*cut\.tif"):
            read_image(path, lazy=lazy)


@pytest.mark.parametrize("shape", [(8, 9), (8, 9, 3), (8, 9, 4)])
def test_png_keeps_16_bits_and_its_pixel_size(tmp_path, shape):
    content = imagecodecs.png_encode(pixels(*shape))
    chunk = b"pHYs" + struct.pack(">IIB", 4_000_000, 2_000_000, 1)
    chunk = struct.pack(">I", 9) + chunk + struct.pack(">I", zlib.crc32(chunk))
    (tmp_path / "a.png").write_bytes(content[:33] + chunk + content[33:])
    image = read_image(tmp_path / "a.png")
    np.testing.assert_array_equal(image.data, pixels(*shape))
    assert (image.scale[:2], image.units[:2]) == ((0.5, 0.25), (UM, UM))


@pytest.mark.parametrize("mode", ["1", "P", "LA"])
def test_grey_png_is_one_plane_however_it_is_stored(tmp_path, mode):
    data = np.where(pixels(8, 9) > 30_000, 255, 0).astype(np.uint8)
    Image.fromarray(data).convert(mode).save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_image(tmp_path / "a.png").data, data)


def test_other_files_are_refused_by_name(tmp_path):
    frames = [Image.fromarray(frame) for frame in pixels(2, 8, 9, dtype=np.uint8)]
    frames[0].save(tmp_path / "film.png", save_all=True, append_images=frames[1:])
    (tmp_path / "cut.png").write_bytes(imagecodecs.png_encode(pixels(30, 30))[:900])
    (tmp_path / "text.tif").write_text("hello")
    zarr.open_group(tmp_path / "plate.zarr")
    causes = {"film.png": "animated", "cut.png": "truncated", "text.tif": "not a TIFF"}
    for name, cause in (causes | {"plate.zarr": "folder of an image"}).items():
        with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
            read_image(tmp_path / name)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_from_another_writer(tmp_path, version):
    source = ngff_zarr.to_ngff_image(
        pixels(2, 3, 8, 9),
        dims=("c", "z", "y", "x"),
        scale={"z": 2.0, "y": 0.5, "x": 0.25},
        translation={"z": 0.0, "y": 10.0, "x": -3.0},
        axes_units=dict.fromkeys("zyx", UM),
    )
    path = tmp_path / "a.ome.zarr"
    ngff_zarr.to_ngff_zarr(path, ngff_zarr.to_multiscales(source, []), version=version)
    image = read_image(path)
    assert isinstance(image.data, zarr.Array)
    np.testing.assert_array_equal(image.data, pixels(2, 3, 8, 9))
    assert (image.axes, image.units) == ("CZYX", (None, UM, UM, UM))
    assert (image.scale, image.translate) == ((1, 2, 0.5, 0.25), (0, 0, 10, -3))


def test_old_ome_zarr_inside_a_converters_wrapper_and_bare_arrays(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", zarr_format=2)
    root.attrs["bioformats2raw.layout"] = 3
    inner = root.create_group("0", attributes={"multiscales": [{"datasets": [{"path": "0"}]}]})
    inner.create_array("0", data=pixels(1, 2, 3, 8, 9))
    with pytest.warns(UserWarning, match="no pixel size"):
        assert read_image(tmp_path / "a.zarr").axes == "TCZYX"
    assert read_image(tmp_path / "a.zarr/0/0").letters == "QQQYX"


def test_a_folder_gives_its_visible_images(tmp_path):
    for name in ("b [1].TIF", "a é.png", "._b [1].TIF", "notes.txt"):
        (tmp_path / name).touch()
    for name in ("c.ome.zarr", "d.ome.zarr.partial", "sub"):
        (tmp_path / name).mkdir()
    assert [p.name for p in find_images([tmp_path])] == ["a é.png", "b [1].TIF", "c.ome.zarr"]
    with pytest.raises(ValueError, match="holds no TIFF"):
        find_images([tmp_path / "sub"])


@pytest.mark.parametrize("spelling", ["µm", "\u03bcm", "um", "Microns", "micrometres", UM])
def test_spellings_of_a_micrometre(spelling):
    assert unit_name(spelling, "X") == UM
    assert unit_name(spelling, "T") is None


@pytest.mark.parametrize(
    ("channels", "names", "colours"),
    [
        ([{"label": 488, "color": "#0f0"}, {"color": "red"}], ("488", ""), ["00FF00", "FF0000"]),
        ([{"label": "a\0b", "color": "00FFFF80"}, None], ("ab", ""), ["00FFFF", "00FF00"]),
        ([{"label": "a", "color": [1, 2]}, {"color": -1}], ("a", ""), ["FF00FF", "00FF00"]),
        ([{"label": "one too few"}], (), ["FF00FF", "00FF00"]),
        (None, (), ["FF00FF", "00FF00"]),
    ],
)
def test_odd_omero_entries_give_valid_outputs(tmp_path, channels, names, colours):
    write_image(tmp_path / "a.zarr", ImageFile(pixels(2, 8, 9), "CYX"))
    group = zarr.open_group(tmp_path / "a.zarr")
    group.attrs["ome"] = group.attrs["ome"] | {"omero": {"channels": channels}}
    for name in ("b.ome.tif", "b.zarr"):
        write_image(tmp_path / name, read_image(tmp_path / "a.zarr"))
        assert read_image(tmp_path / name).channel_names == names
    omero = ngff_zarr.from_ngff_zarr(tmp_path / "b.zarr", validate=True).metadata.omero
    assert [channel.color for channel in omero.channels] == colours


def test_each_field_of_a_plate_is_an_image(tmp_path):
    plate = zarr.open_group(tmp_path / "a.zarr")
    plate.attrs["ome"] = {"plate": {"wells": [{"path": "A/1"}, {"path": "B/2"}]}}
    for number, well in enumerate(("A/1", "B/2")):
        plate.create_group(well, attributes={"ome": {"well": {"images": [{"path": "0"}]}}})
        write_image(tmp_path / "field.zarr", ImageFile(np.full((8, 9), number), "YX"))
        (tmp_path / "field.zarr").rename(tmp_path / "a.zarr" / well / "0")
    assert read_image(tmp_path / "a.zarr", "B/2/0").data[0, 0] == 1
