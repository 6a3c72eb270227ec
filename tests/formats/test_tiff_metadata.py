"""Sizes and values as instruments and other programs store them in TIFF files."""

import json
import os
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_gmm_restore.formats.reading import list_images, read_image
from napari_gmm_restore.formats.units import convert, unit_name

FAST = ("--quality", "fast", "--sigma", 8, "--workers", 1)
DATA = np.random.default_rng(0).integers(0, 2**16, (6, 8, 16), np.uint16)


def text_tag(code, text):
    return {"extratags": [(code, "s", 0, text, True)], "metadata": None}


def described(text, **options):
    return {"description": text, "metadata": None, **options}


def dpi(number):
    return {"resolution": (number, number), "resolutionunit": "INCH"}


FEI = "[Scan]\nPixelWidth=3e-6\nPixelHeight=3e-6\n[Image]\nResolutionX={}\n"
ZEISS = "0\r\nAP_PIXEL_SIZE\r\nPixel Size = 5 nm\r\n"
CENTIMETRES = {"resolution": (2000, 2000), "resolutionunit": "CENTIMETER"}
METAMORPH = (
    '<MetaData><PlaneInfo><prop id="spatial-calibration-state" type="bool" value="{}"/>'
    '<prop id="spatial-calibration-x" type="float" value="0.5"/>'
    '<prop id="spatial-calibration-units" type="string" value="um"/></PlaneInfo></MetaData>'
)


def gatan(unit):
    sizes = [(code, "d", 1, 250.0, True) for code in (65009, 65010)]
    return {"extratags": sizes + [(code, "s", 0, unit, True) for code in (65003, 65004)]}


def jeol(mode, tags=CENTIMETRES):
    text = f"""<?xml version="1.0"?>
<TemReporter>
  <Eos>
    <EosMode>eosTEM</EosMode>
  </Eos>
  <ImageFormingSystem>
    <ModeString>{mode}</ModeString>
    <SelectorValue>10000</SelectorValue>
  </ImageFormingSystem>
  <Camera>
    <PixelsPerMeter>
      <Horizontal>250000</Horizontal>
      <Vertical>250000</Vertical>
    </PixelsPerMeter>
  </Camera>
</TemReporter>"""
    return text_tag(271, "JEOL Ltd.") | described(text, **tags)


SIZES = {
    "72 dpi": (dpi(72), None),
    "96 dpi": (dpi(96), None),
    "1200 dpi": (dpi(1200), None),
    "72 of no unit": ({"resolution": (72, 72), "resolutionunit": "NONE"}, None),
    "fine tags": (CENTIMETRES, 5),
    "ImageJ, 300 dpi": (described("ImageJ=1.53\nunit=inch\n", **dpi(300)), None),
    "ImageJ, no unit": (described("ImageJ=1.53\n", **dpi(110)), None),
    "ImageJ, coarse": (described("ImageJ=1.53\nunit=mm\n", resolution=(4, 4)), 250),
    "ImageJ, um over cm": (described("ImageJ=1.53\nunit=um\n", **CENTIMETRES), 5),
    "ImageJ, micron over cm": (described("ImageJ=1.53\nunit=micron\n", **CENTIMETRES), None),
    "Gatan": (gatan("nm"), 0.25),
    "Gatan, diffraction": (gatan("1/nm"), None),
    "JEOL": (jeol("MAG"), 0.0005),
    "JEOL, without tags": (jeol("MAG", {}), 0.0004),
    "JEOL, diffraction": (jeol("DIFF"), None),
    "OME from 72 dpi": ({"ome": True, "metadata": {"PhysicalSizeX": 352.7778}}, None),
    "OME without size": ({"ome": True, **CENTIMETRES}, None),
    "FEI": (text_tag(34682, FEI.format(16)) | dpi(64), 3),
    "FEI, resized since": (text_tag(34682, FEI.format(512)) | dpi(64), None),
    "Zeiss, for 1024 columns": (text_tag(34118, ZEISS), 0.005 * 1024 / 16),
    "Zeiss, for the image": (
        text_tag(34118, ZEISS + "AP_IMAGE_PIXEL_SIZE\r\nSize = 7 nm\r\n"),
        0.007,
    ),
    "MetaMorph": (described(METAMORPH.format("on"), software="MetaSeries"), 0.5),
    "MetaMorph, off": (described(METAMORPH.format("off"), software="MetaSeries"), None),
    "Micro-Manager": (
        text_tag(51123, json.dumps({"PixelSizeUm": 5}))
        | described("ImageJ=1.49\nunit=um\n", **CENTIMETRES),
        5,
    ),
}


@pytest.mark.parametrize("case", SIZES)
def test_only_a_specimens_pixel_size_is_taken(tmp_path, case):
    options, micrometres = SIZES[case]
    tifffile.imwrite(tmp_path / "a.tif", DATA[0], **options)
    image = read_image(tmp_path / "a.tif")
    assert image.voxel.get("X") == pytest.approx(micrometres)
    assert micrometres or image.scale == (1, 1)


@pytest.mark.parametrize("number", [72, 96, 300])
def test_a_png_s_print_resolution_is_no_pixel_size(tmp_path, number):
    Image.fromarray(DATA[0]).save(tmp_path / "a.png", dpi=(number, number))
    assert read_image(tmp_path / "a.png").calibration("X") == (1, None)


def test_an_lsm_gives_its_sizes_and_not_its_thumbnail(tmp_path):
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    entries = {"MagicNumber": 67127628, "StructureSize": info.nbytes, "DimensionZ": 2}
    entries |= {"DimensionX": 16, "DimensionY": 8, "DimensionChannels": 1, "DimensionTime": 1}
    for name, value in (
        entries | {"VoxelSizeX": 7e-7, "VoxelSizeY": 7e-7, "VoxelSizeZ": 2e-6}
    ).items():
        info[name] = value
    with tifffile.TiffWriter(tmp_path / "a.lsm") as writer:
        for plane in DATA[:2]:
            writer.write(
                plane, metadata=None, extratags=[(34412, "B", info.nbytes, info.tobytes())]
            )
            writer.write(np.zeros((4, 4), np.uint8), metadata=None, subfiletype=1)
    image = read_image(tmp_path / "a.lsm")
    np.testing.assert_array_equal(image.data, DATA[:2])
    assert image.spacing == pytest.approx((2, 0.7, 0.7))


def test_olympus_gives_its_size_and_not_its_preview(tmp_path):
    path, head = (
        tmp_path / "a.tif",
        struct.pack("<4s6xhhhhh6x32sh", b"SIS0", 0, 0, 1, 0, 99, b"", 1),
    )
    head += struct.pack("<hhI", 1, 1, 4000)
    with tifffile.TiffWriter(path) as writer:
        writer.write(np.zeros((8, 16, 3), np.uint8), metadata=None)
        writer.write(DATA[0], metadata=None, extratags=[(33560, "B", len(head), head)])
    sizes = struct.pack("<10xhdd8xd2x34s32s", -9, 2.5, 2.5, 6e5, b"", b"")
    path.write_bytes(path.read_bytes().ljust(4000, b"\0") + sizes)
    (image,) = list_images(path)
    np.testing.assert_array_equal(image.data, DATA[0])
    assert image.voxel == pytest.approx({"Y": 0.0025, "X": 0.0025})


def test_an_stk_gives_its_calibration(tmp_path):
    path, planes = tmp_path / "a.stk", struct.pack("<6I", 1, 2, 2458000, 0, 2458000, 0) * 3
    values = struct.pack("<2II3s", 1, 4, 3, b"um")
    pointers = [3, 1, 4, 4000, 5, 4000, 6, 4008]  # calibration on; X, Y and the unit
    tags = [(33628, "I", 8, pointers), (33629, "B", len(planes), planes)]
    tifffile.imwrite(path, DATA[0], metadata=None, extratags=tags)
    content = path.read_bytes() + DATA[1:3].tobytes()
    content = content.replace(struct.pack("<HHI", 33628, 4, 8), struct.pack("<HHI", 33628, 4, 4))
    content = content.replace(struct.pack("<HHI", 33629, 1, 72), struct.pack("<HHI", 33629, 5, 3))
    path.write_bytes(content.ljust(4000, b"\0") + values)
    image = read_image(path)
    np.testing.assert_array_equal(image.data, DATA[:3])
    assert image.spacing == (0.5, 0.25, 0.25)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        ("cf=0\nc0=-32768.0\nc1=1.0", (DATA[0].astype(int) - 32768).astype(np.int16)),
        ("cf=1\nc0=3\nc1=0.5\nc2=0.25", (3 + DATA[0] / 2 + (DATA[0] / 2) ** 2).astype(np.float32)),
    ],
)
def test_imagej_s_calibrated_values_survive(tmp_path, function, expected, lazy):
    tifffile.imwrite(tmp_path / "a.tif", DATA[0], **described(f"ImageJ=1.53\n{function}\n"))
    values = np.asarray(read_image(tmp_path / "a.tif", lazy=lazy).data)
    np.testing.assert_array_equal(values, expected, strict=True)


def test_a_value_calibration_that_is_not_applied_is_told(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", DATA[0], **described("ImageJ=1.53\ncf=7\nc0=1\nc1=2\n"))
    with pytest.warns(UserWarning, match="raw values"):
        np.testing.assert_array_equal(read_image(tmp_path / "a.tif").data, DATA[0])


@pytest.mark.parametrize(("pages", "compression"), [(1, None), (1, "tiff_lzw"), (2, None)])
def test_a_description_that_counts_too_many_images_is_no_damage(tmp_path, pages, compression):
    first, *rest = map(Image.fromarray, DATA[:pages])
    text = "ImageJ=1.53\nimages=6\nslices=6\nunit=um\n"
    options = {"description": text, "resolution": 4, "compression": compression}
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest, **options)
    with pytest.warns(UserWarning, match="counts more images"):
        image = read_image(tmp_path / "a.tif")
    np.testing.assert_array_equal(image.data, DATA[:pages].squeeze())
    assert image.voxel == {"Y": 0.25, "X": 0.25}


@pytest.mark.parametrize("output", ["out.tif", "out.ome.tif", "out.zarr"])
def test_white_stays_zero_in_the_image_but_not_its_variance(command, noisy_planes, output):
    tifffile.imwrite("in.tif", noisy_planes(dtype=np.uint8), photometric="miniswhite")
    command("run", "in.tif", "-o", output, "--variance", "--dtype", "same", *FAST)
    assert read_image(output).white_is_zero
    assert not read_image(output.replace("out", "out_variance")).white_is_zero
    if output.endswith(".tif"):
        with Image.open("in.tif") as before, Image.open(output) as after:
            assert np.corrcoef(np.ravel(before), np.ravel(after))[0, 1] > 0.9


def test_imagej_s_inverting_palette_is_white_at_zero(tmp_path):
    palette = np.tile(np.arange(255, -1, -1, np.uint16) * 256, (3, 1))
    tifffile.imwrite(tmp_path / "a.tif", DATA[0].astype(np.uint8), imagej=True, colormap=palette)
    assert read_image(tmp_path / "a.tif").white_is_zero


def ome(images, own=""):
    return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"{own}>{images}</OME>'


def linked_image(links, sizes, channels='<Channel Name="GFP"/>'):
    planes = "".join(
        f'<TiffData {first} IFD="{page}"><UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for first, name, page in links
    )
    return (
        f'<Image><Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="16" SizeY="8" {sizes}>'
        f"{channels}{planes}</Pixels></Image>"
    )


def test_micro_manager_s_positions_stay_apart_in_a_renamed_file(tmp_path):
    sizes = 'SizeZ="1" SizeC="1" SizeT="9" PhysicalSizeX="5" '
    sizes += 'TimeIncrement="5000" TimeIncrementUnit="ms"'
    images = "".join(
        linked_image([(f'FirstT="{t}"', "old.ome.tif", 2 * t + p) for t in range(3)], sizes)
        for p in range(2)
    )
    options = described(ome(images), photometric="minisblack", **CENTIMETRES)
    tifffile.imwrite(tmp_path / "new.ome.tif", DATA, **options)
    for position in range(2):
        image = read_image(tmp_path / "new.ome.tif", position)
        np.testing.assert_array_equal(image.data, DATA[position::2])
        assert (image.letters, image.channel_names) == ("TYX", ("GFP",))
        assert (image.calibration("T"), image.voxel) == ((5, "second"), {"X": 5})


@pytest.fixture(params=["0.ome.tif", "set.companion.ome"])
def file_set(request, command):
    """Two channels of three slices, a file for each channel. One file holds the metadata."""
    links = [(f'FirstC="{c}" FirstZ="{z}"', f"{c}.ome.tif", z) for c, z in np.ndindex(2, 3)]
    sizes = 'SizeZ="3" SizeC="2" SizeT="1" PhysicalSizeZ="2"'
    metadata = linked_image(links, sizes, '<Channel Name="DAPI"/><Channel Name="GFP"/>')
    Path("set").mkdir()
    Path("set", request.param).write_text(ome(metadata))
    for channel, name in enumerate(("0.ome.tif", "1.ome.tif")):
        text = (
            metadata if name == request.param else f'<BinaryOnly MetadataFile="{request.param}"/>'
        )
        options = described(ome(text, f' UUID="urn:uuid:{name}"'), **CENTIMETRES)
        tifffile.imwrite(Path("set", name), DATA[channel::2], photometric="minisblack", **options)
    return Path("set", request.param)


def test_a_member_of_a_set_has_the_set_s_metadata(file_set):
    with pytest.warns(UserWarning, match="set of 2 files"):
        member = read_image("set/1.ome.tif")
    np.testing.assert_array_equal(member.data, DATA[1::2])
    assert (member.letters, member.channel_names, member.voxel) == ("ZYX", ("GFP",), {"Z": 2})
    whole = read_image("set/1.ome.tif", whole_set=True, lazy=True)
    np.testing.assert_array_equal(whole.data, DATA.reshape(3, 2, 8, 16))

    file_set.unlink()
    with pytest.warns(UserWarning, match="metadata is absent"):
        assert read_image("set/1.ome.tif").voxel == {}


def test_reading_a_set_logs_none_of_tifffile_s_complaints(file_set, caplog):
    for path in Path().rglob("*.tif"):
        with tifffile.TiffFile(path) as tiff:
            entry = tiff.pages.first.tags["ResolutionUnit"].offset
        content = bytearray(path.read_bytes())
        content[entry + 2] = 99  # a type of tag that TIFF does not have
        path.write_bytes(content)
    assert read_image(path, whole_set=True).data.any() and not caplog.records


def test_a_whole_set_is_restored_as_one_image(command, file_set):
    flags = ("--sigma", 0, "--quality", "fast", "--workers", 1)
    command("run", "set", "-o", "out", *flags)
    assert [path.name for path in Path("out").glob("*.tif")] == ["0_set.ome.tif"]
    command("run", "set/0.ome.tif", "set/1.ome.tif", "-o", "one.ome.tif", *flags)
    np.testing.assert_allclose(tifffile.imread("one.ome.tif"), DATA.reshape(3, 2, 8, 16), atol=0.1)
    other = ("run", "set/0.ome.tif", "-o", "set/1.ome.tif", "--overwrite")
    assert "would change the input" in command(*other, status=1).err


def test_the_images_of_an_ome_tiff_keep_their_own_sizes(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for size in (1, 2):
            writer.write(DATA[size], metadata={"PhysicalSizeX": size, "Name": f"at {size}"})
    images = list_images(tmp_path / "a.ome.tif")
    assert [(image.name, image.voxel["X"]) for image in images] == [("at 1", 1), ("at 2", 2)]


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("change", ["overwritten", "replaced", "deleted"])
def test_a_lazy_file_that_changes_says_so(tmp_path, compression, change):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, DATA, compression=compression)
    os.utime(path, (0, 0))
    data = read_image(path, lazy=True).data
    if change != "overwritten":
        path.unlink()
    if change != "deleted":
        tifffile.imwrite(path, DATA[::-1], compression=compression)
    with pytest.raises(OSError, match=r"a\.tif has (changed|gone) since it was opened"):
        data[1].compute()


def test_units_are_read_as_words_and_never_as_formulas():
    spellings = {"Microns": "X", "sec": "T", "hr": "T", "inches": "X", "\u212b": "X", "NM": "Z"}
    names = ["micrometer", "second", "hour", "inch", "angstrom", "nanometer"]
    assert [unit_name(*pair) for pair in spellings.items()] == names
    assert not any(unit_name(text, "X") for text in ("9**9**9", "1/nm", "pixels", "a.u.", "degC"))
    assert convert(3, "inch", "millimeter") == pytest.approx(76.2)


def test_a_file_that_lost_only_its_ome_xml_is_not_taken_for_a_plain_one(tmp_path):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, DATA, metadata={"axes": "ZYX"}, **CENTIMETRES)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="description is cut off"):
        read_image(path)


@pytest.mark.parametrize("text", ["<Image", linked_image([], 'SizeZ="1" SizeC="1" SizeT="1"')])
def test_pixels_under_unusable_ome_xml_are_read_with_a_warning(tmp_path, text):
    tifffile.imwrite(tmp_path / "a.tif", DATA[0, :5], **described(ome(text), **CENTIMETRES))
    with pytest.warns(UserWarning, match="no sizes are taken"):
        image = read_image(tmp_path / "a.tif")
    np.testing.assert_array_equal(image.data, DATA[0, :5])
    assert image.voxel == {}
