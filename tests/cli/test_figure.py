from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.runs.comparison import Comparison, with_inputs
from napari_gmm_restore.runs.figure import drawn
from napari_gmm_restore.runs.store import load

FAST = ("--quality", "fast", "--sigma", 8, "--workers", 1)
UM, NAME = "micrometer", "$a$ <b>&"


def words_in(path):
    return " ".join(" ".join(ElementTree.parse(path).getroot().itertext()).split())


@pytest.fixture
def raw(command, noisy_planes):
    """Restore two channels of three slices, under a mask, as out/r.ome.tif."""
    pixels, mask = noisy_planes((3, 2, 40, 48)), np.zeros((40, 48), np.uint8)
    mask[30:36, 4:12] = 1
    sizes = {"scale": (1, 1, 0.5, 0.25), "units": (UM, None, UM, UM)}
    looks = {"channel_names": (NAME, "DAPI"), "colours": ("FF0000", "0000FF")}
    write_image("a.ome.tif", ImageFile(pixels, "ZCYX", **sizes, **looks))
    tifffile.imwrite("mask.tif", mask)
    command("run", "a.ome.tif", "-o", "out/r.ome.tif", "--mask", "mask.tif", "--variance", *FAST)
    return pixels


def test_a_figure_shows_its_plane_at_one_contrast_and_to_scale(raw):
    shown = Comparison.of(with_inputs(load(Path("out/r.ome.tif"))), {"z": 2}, error_bar=True)
    figure = drawn(shown, inset=(20, 30))
    before, after, error, _ = figure.axes
    restored, variance = (read_image(f"out/r{n}.ome.tif").data[2] for n in ("", "_variance"))
    low, high = np.percentile(restored, (0.1, 99.9), axis=(1, 2), keepdims=True)
    for axes, planes in ((before, raw[2]), (after, restored)):
        red, blue = 255 * ((planes - low) / (high - low)).clip(0, 1)
        picture = axes.images[0].get_array()
        np.testing.assert_allclose(picture, np.dstack([red, 0 * red, blue]), atol=1)
        [inset] = axes.child_axes
        (left, right), (bottom, top) = np.int_(inset.get_xlim()), np.int_(inset.get_ylim())
        assert ((top + bottom) / 2, (left + right) / 2) == pytest.approx((20, 30), abs=0.5)
        np.testing.assert_array_equal(inset.images[0].get_array(), picture[top:bottom, left:right])
        outline = axes.collections[0].get_paths()[0].vertices
        assert [*outline.min(axis=0), *outline.max(axis=0)] == [4, 30, 12, 36]
        bar = axes.artists[0]
        assert (
            bar.txt_label.get_text() == "2 µm" and bar.size_bar.get_children()[0].get_width() == 8
        )
    np.testing.assert_allclose(error.images[0].get_array(), np.sqrt(variance[0]))
    assert before.bbox.height / before.bbox.width == pytest.approx(40 * 0.5 / (48 * 0.25))


@pytest.mark.usefixtures("raw")
def test_each_format_is_written_and_text_stays_text(command):
    for suffix in ("png", "pdf", "svg"):
        command("figure", "out/r.ome.tif", "-o", f"f.{suffix}", "--plane", "z=0")
    with Image.open("f.png") as picture:
        assert picture.height > 960
    assert Path("f.pdf").read_bytes().startswith(b"%PDF")
    words = words_in("f.svg")
    assert NAME in words and "Plane z = 0" in words and "2.5 %, all outlined" in words


@pytest.mark.usefixtures("raw")
def test_what_is_missing_or_wrong_is_named(command):
    def refusal(*flags):
        return command("figure", "out/r.ome.tif", "-o", "f.png", *flags, status=1).err

    assert "no plane z = 3" in refusal("--plane", "z=3")
    assert "outside the plane" in refusal("--inset", 50, 0)
    assert ".png, .pdf or .svg" in refusal("-o", "f.jpg")
    Path("out/r_variance.ome.tif").unlink()
    assert "--variance" in refusal("--error-bar")
    Path("mask.tif").rename("moved.tif")
    assert "--mask" in refusal()
    Path("a.ome.tif").rename("b.ome.tif")
    assert "--before" in refusal()
    assert "is not the one" in refusal("--before", "moved.tif", "--mask", "moved.tif")
    assert not Path("f.png").exists()
    command(
        "figure", "out/r.ome.tif", "-o", "f.png", "--before", "b.ome.tif", "--mask", "moved.tif"
    )
    assert "already exists" in refusal()


def test_a_recorded_image_is_restored_and_never_replaced(command, noisy_planes):
    Image.fromarray(noisy_planes(dtype=np.uint8)).save("a.png")
    command("figure", "a.png", "-o", "f.svg", "--error-bar")
    words = words_in("f.svg")
    assert "Standard error" in words and "5 pixels" in words
    command("run", "a.png", "-o", "r.tif", *FAST)
    assert (
        "change the input" in command("figure", "r.tif", "-o", "a.png", "--overwrite", status=1).err
    )


def test_a_zoomed_result_and_numbered_files_find_their_input(command, noisy_planes):
    Path("series").mkdir()
    for number in range(3):
        tifffile.imwrite(f"series/{number}.tif", noisy_planes(seed=number))
    command("run", "series", "--stack", "T", "-o", "r.ome.tif", *FAST)
    command("zoom", "series/2.tif", "-o", "z.tif")
    for name, at, step in (("r.ome.tif", {"t": 2}, 1), ("z.tif", {}, 2)):
        shown = Comparison.of(with_inputs(load(Path(name))), at)
        np.testing.assert_array_equal(shown.before[0, ::step, ::step], noisy_planes(seed=2))
