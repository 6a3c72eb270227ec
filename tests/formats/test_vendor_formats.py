import gc
import re
import struct
from pathlib import Path

import h5py
import liffile
import mrc
import mrcfile
import numpy as np
import psutil
import pytest
import roifile
import tifffile
from vendor_writers import (
    SEQUENCES,
    assert_pixels,
    fake_nd2,
    pixels,
    write_czi,
    write_deltavision,
    write_lif,
)

from napari_gmm_restore.api.channel_optics import ChannelOptics
from napari_gmm_restore.formats import interface
from napari_gmm_restore.formats.mask_files import read_mask
from napari_gmm_restore.formats.reading import list_images, read_image

CZI_XML = """<ImageDocument><Metadata><Information><Image><SizeT>3</SizeT>
<ObjectiveSettings><ObjectiveRef Id="b"/><RefractiveIndex>1.33</RefractiveIndex></ObjectiveSettings>
<Dimensions><Channels><Channel Name="DAPI"><EmissionWavelength>461</EmissionWavelength>
<AcquisitionMode>WideField</AcquisitionMode></Channel><Channel Name="λ2"/></Channels>
<S><Scenes><Scene Index="1" Name="well B"/></Scenes></S></Dimensions></Image>
<Instrument><Objectives><Objective Id="a"><LensNA>0.3</LensNA></Objective>
<Objective Id="b"><LensNA>1.2</LensNA></Objective></Objectives></Instrument></Information>
<Scaling><Items><Distance Id="X"><Value>2e-7</Value></Distance><Distance Id="Y"><Value>2e-7</Value>
</Distance><Distance Id="Z"><Value>0</Value></Distance></Items></Scaling>
</Metadata></ImageDocument>"""
LIF_HARDWARE = """<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition
NumericalAperture="1.3" RefractionIndex="1.46" PinholeAiry="0.9">
<Detector Channel="1" IsActive="1"/><Detector Channel="2" IsActive="0"/>
<Detector Channel="3" IsActive="1"/><MultiBand Channel="1" LeftWorld="500" RightWorld="540"/>
<MultiBand Channel="2" LeftWorld="550" RightWorld="560"/>
<MultiBand Channel="3" LeftWorld="600" RightWorld="640"/>
</ATLConfocalSettingDefinition></Attachment>"""
Y, X = (2, 1e-7, "m"), (1, 2e-7, "m")


@pytest.mark.parametrize("zstd", [False, True])
def test_czi_scenes_with_their_sizes_channels_and_optics(tmp_path, zstd):
    data = pixels(2, 3, 2, 2, 6, 7)
    blocks = [
        (dict(zip("STZC", index, strict=True), X=900 * index[0]), data[index])
        for index in np.ndindex(data.shape[:4])
    ]
    write_czi(tmp_path / "a.czi", blocks[::-1], CZI_XML, zstd, times=(5.0, 7.5, 10.0))
    first, second = list_images(tmp_path / "a.czi")
    assert_pixels(first, data[0])
    assert_pixels(second, data[1])
    assert (second.name, second.letters, second.channel_names) == (
        "well B",
        "TZCYX",
        ("DAPI", "λ2"),
    )
    assert second.voxel == pytest.approx({"Y": 0.2, "X": 0.2}) and second.spacing is None
    assert second.calibration("T") == (2.5, "second")
    assert second.optics[0] == ChannelOptics(1.2, 461, None, 1.33, None, False)


def test_a_czi_mosaic_is_laid_out_without_its_pyramid(tmp_path):
    left, right = pixels(2, 4, 6, 3, dtype=np.uint8)
    blocks = [({"M": 1, "X": -6, "Y": 1}, right), ({"M": 0, "X": -10}, left), ({"M": 0}, left, 2)]
    write_czi(tmp_path / "a.czi", blocks)
    expected = np.zeros((5, 10, 3), np.uint8)
    expected[:4, :6], expected[1:, 4:] = left, right
    (image,) = list_images(tmp_path / "a.czi")
    with pytest.warns(UserWarning, match="mosaic"):
        assert_pixels(image, expected)
    assert image.letters == "YXS"


def test_czi_axes_without_a_letter_are_planes_and_absent_planes_are_told(tmp_path):
    blocks = [({"H": h, "T": t}, pixels(4, 5)) for h, t in ((0, 0), (1, 0), (0, 1))]
    write_czi(tmp_path / "a.czi", blocks)
    with pytest.warns(UserWarning, match="1 of its 4 planes"):
        image = read_image(tmp_path / "a.czi")
    assert (image.letters, image.meanings[0], image.guessed) == ("QTYX", "phase", False)


def test_lif_images_tiles_and_wavelengths(tmp_path):
    stack, sweep, colour = pixels(3, 2, 5, 6), pixels(2, 4, 5, 6), pixels(5, 6, 3, dtype=np.uint8)
    images = [
        ("cell", stack, [(3, -5e-7, "m"), "C", Y, X]),
        ("tiles", sweep, [(10, 1, ""), (5, 1e-8, "m"), Y, X]),
        ("slide", colour, [Y, X, "S"]),
        ("twin", stack[0, 0], [Y, X]),
        ("twin", stack[0, 1], [(3, 3e-7, "m"), X]),
    ]
    write_lif(tmp_path / "a.lif", images, LIF_HARDWARE)
    cell, tile, other_tile, slide, twin, section = list_images(tmp_path / "a.lif")
    with liffile.LifFile(tmp_path / "a.lif") as lif:
        assert_pixels(cell, lif.images[0].asarray())
        assert_pixels(slide, lif.images[2].asarray())
    assert_pixels(other_tile, sweep[1])
    assert_pixels(twin, stack[0, 0])
    assert [each.letters for each in (cell, tile, slide)] == ["ZCYX", "QYX", "YXS"]
    assert cell.spacing == pytest.approx((0.5, 0.1, 0.2))
    # Leica's 0.9 Airy units are those of 580 nm.
    assert [(o.na, o.emission, o.refractive_index, o.pinhole, o.kind) for o in cell.optics] == [
        (1.3, nm, 1.46, pytest.approx(0.9 * 580 / nm), "confocal") for nm in (520, 620)
    ]
    assert (tile.meanings[0], tile.scale[0], tile.optics[0].emission) == ("wavelength", 1, None)
    assert section.voxel == pytest.approx({"Y": 0.3, "X": 0.2})
    assert "Z axis is taken as Y" in section.cautions[0]


def test_nd2_positions_times_and_colours(tmp_path, monkeypatch):
    path, sizes = tmp_path / "a.nd2", {"T": 3, "P": 2, "Z": 2, "C": 2, "Y": 4, "X": 5}
    data = pixels(*sizes.values())
    left, right = fake_nd2(monkeypatch, path, sizes, data)
    assert_pixels(right, data[:, 1])
    assert (left.name, right.name, right.letters) == ("left", "position 1", "TZCYX")
    assert (right.calibration("T"), right.voxel) == ((2, "second"), {"Y": 0.2, "X": 0.2})
    assert right.optics[1] == ChannelOptics(0.95, 525, None, 1, None, True)
    assert right.colours == ("00FF40", "00FF40")
    assert [each.stage["X"][0] for each in (left, right)] == [100, 102]  # of frames 0 and 2
    unsure = fake_nd2(monkeypatch, path, sizes, data, seconds=(0, 1, 60), calibrated=False)[0]
    assert unsure.units == (None,) * 5
    (colour,) = fake_nd2(monkeypatch, path, {"Y": 4, "X": 5, "S": 3}, pixels(4, 5, 3))
    assert_pixels(colour, pixels(4, 5, 3)[..., ::-1])


def test_mrc_volumes_stacks_and_unknown_sizes(tmp_path):
    path, data = tmp_path / "a.mrc", pixels(3, 4, 5).astype(">f4")
    mrcfile.write(path, data, voxel_size=(10, 20, 30))
    (image,) = list_images(path)
    assert_pixels(image, data.astype(np.float32))
    assert (image.letters, image.scale, image.units[0]) == ("ZYX", (3, 2, 1), "nanometer")
    with mrcfile.new(path, data, overwrite=True) as file:
        file.set_image_stack()
        file.voxel_size = 1
    assert (read_image(path).letters, read_image(path).voxel) == ("QYX", {})


@pytest.mark.parametrize(("flags", "value"), [(0, 200), (1, -56)])
def test_imod_says_whether_its_bytes_are_signed(tmp_path, flags, value):
    mrcfile.write(tmp_path / "a.mrc", np.full((4, 5), -56, np.int8))
    content = bytearray((tmp_path / "a.mrc").read_bytes())
    content[152:160], content[208:212] = struct.pack("<ii", 1146047817, flags), bytes(4)
    (tmp_path / "a.rec").write_bytes(content)
    assert read_image(tmp_path / "a.rec").data[0, 0] == value


def write_one_of_each(data):
    write_czi(Path("a.czi"), [({"S": scene}, data + scene) for scene in (0, 1)], CZI_XML)
    write_lif(Path("b.lif"), [("cell", data, [Y, X])])
    mrcfile.write("c.mrc", data)


def test_damaged_files_are_refused_by_name(command):
    write_one_of_each(pixels(30, 40))
    write_deltavision(Path("e.dv"), pixels(2, 1, 3, 30, 40))
    Path("d.nd2").write_bytes(b"\xda\xce\xbe\n" + pixels(900).tobytes())
    for path in sorted(Path().iterdir()):
        whole = path.read_bytes()
        cuts = [whole[: len(whole) * tenths // 10] for tenths in range(10)]
        for content in (*cuts, whole[:12] + pixels(2000).tobytes(), b"text " * 500):
            path.write_bytes(content)
            with pytest.raises(ValueError, match=f"Cannot read {path}: it"):
                read_image(path)


def test_a_czi_with_an_absurd_tile_position_is_refused(tmp_path):
    write_czi(tmp_path / "a.czi", [({"X": start}, pixels(4, 5)) for start in (0, 2**30)])
    with pytest.raises(ValueError, match="subblocks is damaged"):
        list_images(tmp_path / "a.czi")


def test_without_its_package_the_message_names_the_extra(command, monkeypatch):
    write_one_of_each(pixels(4, 5))
    monkeypatch.setattr(interface, "find_spec", lambda _: None)
    assert command("info", ".", status=1).err.count('"napari-gmm-restore[formats]"') == 3


def test_each_image_of_a_folder_gets_an_output_despite_a_damaged_file(command, noisy_planes):
    write_one_of_each(noisy_planes())
    Path("0.nd2").write_bytes(b"\xda\xce\xbe\n")
    flags = ("--quality", "fast", "--sigma", 8, "--workers", 1)
    assert "1 of 5 images failed: 0.nd2" in command("run", ".", "-o", "out", *flags, status=1).err
    names = ["a_image0.ome.tif", "a_image1.ome.tif", "b.ome.tif", "c.tif"]
    assert sorted(path.name for path in Path("out").glob("*.tif")) == names
    first, second = (read_image(Path("out", name)) for name in names[:2])
    np.testing.assert_allclose(second.data - first.data, 1, atol=0.01)
    assert (second.record["image"], second.optics[0].na, second.name) == (1, 1.2, "well B")

    command("run", "a.czi", "-o", "chosen.tif", "--image", "well B", *flags)
    np.testing.assert_array_equal(read_image("chosen.tif").data, second.data)
    assert "0, 1 well B" in command("run", "a.czi", "-o", "x.tif", "--image", 2, status=1).err
    command("run", "a.czi", "-o", "both.tif", *flags)
    assert len(list(Path().glob("both_image[01].tif"))) == 2


def test_info_tells_what_was_understood_and_from_where(command):
    write_one_of_each(pixels(4, 5))
    assert command("info", "a.czi", "--image", 1).out.splitlines() == [
        "a.czi (image 1): CZI",
        "  name      well B",
        "  axes      Y 4, X 5  (from the list of subblocks)",
        "  values    uint16",
        "  sizes     Y 0.2 µm, X 0.2 µm  (from Zeiss's XML)",
        "  channels  DAPI  (from Zeiss's XML)",
        "  optics    widefield, NA 1.2, immersion index 1.33, emission 461 nm  (from Zeiss's XML)",
    ]
    assert "sizes     not stated" in command("info", "c.mrc").out


def test_a_czi_channel_in_coarser_pixels_is_named_as_left_out(tmp_path):
    data = pixels(2, 8, 8)
    names = "".join(f'<Channel Name="{name}"/>' for name in "abc")
    xml = re.sub("<Channels>.*</Channels>", f"<Channels>{names}</Channels>", CZI_XML, flags=re.S)
    blocks = [({"C": 0}, data[0]), ({"C": 1}, pixels(4, 4), 2), ({"C": 2}, data[1])]
    write_czi(tmp_path / "a.czi", blocks, xml)
    with pytest.warns(UserWarning, match="Channel 1 is left out"):
        image = read_image(tmp_path / "a.czi")
    np.testing.assert_array_equal(image.data, data)
    assert image.channel_names == ("a", "c")


@pytest.mark.parametrize(
    ("name", "order", "endian"),
    [("a.dv", "CTZ", "<"), ("a.mrc", "TZC", ">"), ("a.r3d", "TCZ", "<")],
)
def test_deltavision_under_any_name(tmp_path, name, order, endian):
    data = pixels(*({"C": 2, "T": 3, "Z": 4}[letter] for letter in order), 5, 6)
    write_deltavision(path := tmp_path / name, data, order, endian)
    (image,) = list_images(path)
    assert_pixels(image, data[..., ::-1, :])  # the first row stored is the lowest
    with mrc.DVFile(path) as peer:
        assert image.letters == peer.axes
    assert image.spacing == pytest.approx((0.3, 0.12, 0.11))
    assert [each.emission for each in image.optics] == [525, 632]
    write_deltavision(path, data, order, endian, b"Decon3d:  4  0.1010")
    assert "a deconvolution" in list_images(path)[0].cautions[0]


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_deltavision_panels_are_separate_images(tmp_path, sequence):
    order = sequence[::-1].replace("W", "C")
    data = pixels(*({"P": 3, "C": 2, "T": 2, "Z": 4}[letter] for letter in order), 5, 6)
    panel = np.indices(data.shape[:-2])[order.index("P"), ..., None]
    write_deltavision(tmp_path / "a.dv", data, order, places=panel * (50, 0, 0) + (1, 2, 3))
    images = list_images(tmp_path / "a.dv")
    assert [each.stage["X"] for each in images] == [(x, "micrometer") for x in (1, 51, 101)]
    for number, image in enumerate(images):
        assert image.letters == order.replace("P", "") + "YX"
        assert_pixels(image, data.take(number, order.index("P"))[..., ::-1, :])


@pytest.mark.parametrize(
    ("xs", "count"),
    [([0, 9, 20, 0, 9, 20], 3), ([5, 9, 13, 17, 21, 25], 6), (np.arange(6) / 50, 1), ([7] * 6, 1)],
)
def test_older_deltavision_files_count_positions_as_times(tmp_path, xs, count):
    data, places = pixels(2, 6, 3, 5, 6), np.outer(xs, (1, 0, 0))[:, None] + (0, 4, 0)
    write_deltavision(tmp_path / "a.dv", data, places=places)
    images = list_images(tmp_path / "a.dv")
    assert len(images) == count
    assert_pixels(images[-1], data[:, count - 1 :: count, :, ::-1].squeeze())


@pytest.mark.parametrize("name", ["a.mrc", "a.dv"])
def test_a_selection_lands_where_it_was_drawn_in_fiji(tmp_path, name):
    """Fiji shows the last stored row of both formats at the top."""
    stored = np.zeros((1, 1, 1, 12, 8), np.uint16)
    stored[..., -3:-1, 2:5] = 1
    mrcfile.write(tmp_path / "a.mrc", stored[0, 0, 0])
    write_deltavision(tmp_path / "a.dv", stored)
    box = roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, top=1, bottom=3, left=2, right=5)
    box.tofile(tmp_path / "a.roi")
    image = read_image(tmp_path / name)
    np.testing.assert_array_equal(read_mask(tmp_path / "a.roi", image), image.data)
    assert (image.data == stored).all() == (name == "a.mrc")


@pytest.mark.parametrize("name", ["a.czi", "a.tif", "a.h5"])
def test_a_file_is_closed_once_its_lazy_array_is_gone(tmp_path, name):
    path, data = tmp_path / name, pixels(16, 16)
    write_czi(tmp_path / "a.czi", [({}, data)])
    tifffile.imwrite(tmp_path / "a.tif", data, compression="zlib")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = data

    def is_open():
        return str(path) in [each.path for each in psutil.Process().open_files()]

    lazy = read_image(path, lazy=True).data
    assert lazy[2, 3].compute() == data[2, 3] and is_open()
    del lazy
    gc.collect()
    assert not is_open()
