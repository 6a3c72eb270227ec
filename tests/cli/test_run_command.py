import dataclasses
import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

import napari_gmm_restore as gr
from napari_gmm_restore.api.registry import METHODS
from napari_gmm_restore.formats import reading
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.runs import resuming

FAST = ("--quality", "fast", "--sigma", 8, "--workers", 1)
UM = "micrometer"
OME = {"axes": "CZYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2}
IMAGEJ = {"axes": "TZCYX", "unit": "um", "spacing": 2, "finterval": 30}
IN_CENTIMETRES = {"resolution": (4e4, 4e4), "resolutionunit": "CENTIMETER"}


def restored(*arguments, **options):
    return gr.restore(*arguments, **{"quality": "fast", "noise": 8, "workers": 1} | options)


def test_the_command_equals_the_api(command, noisy_planes):
    data, mask = noisy_planes(), np.eye(32, 36, dtype=np.uint8)
    tifffile.imwrite("in.tif", data)
    Path("mask.png").write_bytes(imagecodecs.png_encode(mask))
    command("run", "in.tif", "-o", "out.tif", "--mask", "mask.png", "--variance", "--clusters")
    result = gr.restore(data, mask, workers=1)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), result.image, strict=True)
    np.testing.assert_array_equal(tifffile.imread("out_variance.tif"), result.variance)
    np.testing.assert_array_equal(tifffile.imread("out_clusters.tif"), result.labels, strict=True)


@pytest.mark.parametrize("output", ["out.tif", "out.ome.zarr"])
@pytest.mark.parametrize(
    ("name", "shape", "options", "axes"),
    [
        ("a.tif", (2, 3, 2), {"imagej": True, "resolution": (4, 4), "metadata": IMAGEJ}, "TZCYX"),
        ("a.ome.tif", (2, 3), {"metadata": OME, "bigtiff": True}, "CZYX"),
        ("a b [é].TIF", (), {"compression": "lzw", **IN_CENTIMETRES}, "YX"),
        ("a.btf", (), {"compression": "zlib", "bigtiff": True, **IN_CENTIMETRES}, "YX"),
    ],
)
def test_axes_and_pixel_size_are_kept(command, noisy_planes, name, shape, options, axes, output):
    data = noisy_planes((*shape, 20, 24))
    tifffile.imwrite(name, data, photometric="minisblack", **options)
    assert "--axes" not in command("run", name, "-o", output, *FAST).err
    source, image = read_image(name), read_image(output)
    assert source.axes == axes
    assert source.calibration("X") in ((0.25, UM), (0.25e-4, "centimeter"))
    for letter in axes:
        step, unit = source.calibration(letter)
        assert image.calibration(letter) == (pytest.approx(step), unit)
    expected = restored(data, axes=axes, spacing=(2, 0.25, 0.25)).image
    order = [axes.index(letter) for letter in image.axes]
    np.testing.assert_allclose(image.data, expected.transpose(order), atol=1e-3)
    assert output.endswith(".zarr") or image.axes == axes


def test_deconvolution_and_strength_equal_the_api(command, noisy_planes):
    tifffile.imwrite("in.tif", noisy_planes())
    command("run", "in.tif", "-o", "out.tif", "--psf-sigma", 1, "--strength", 0.8, *FAST)
    expected = restored(noisy_planes(), psf=gr.Psf.gaussian(1), strength=0.8).image
    np.testing.assert_array_equal(tifffile.imread("out.tif"), expected)


def test_a_stack_without_axes_goes_plane_by_plane_and_says_so(command, noisy_planes):
    data = noisy_planes((5, 20, 24))
    tifffile.imwrite("in.tif", data)
    message = command("run", "in.tif", "-o", "planes.tif", *FAST).err
    assert "plane by plane" in message and "--axes ZYX" in message
    np.testing.assert_array_equal(tifffile.imread("planes.tif"), restored(data).image)
    assert read_image("planes.tif").guessed

    assert "--axes" not in command("run", "in.tif", "-o", "z.tif", "--axes", "zyx", *FAST).err
    np.testing.assert_array_equal(tifffile.imread("z.tif"), restored(data, axes="ZYX").image)
    command("run", "z.tif", "-o", "again.tif", "--axes", "TYX", *FAST)
    assert read_image("again.tif").axes == "ZYX"


def test_an_imagej_palette_and_its_notes_are_passed_on(command, noisy_planes):
    data, ramp = noisy_planes(dtype=np.uint8), np.arange(256, dtype=np.uint16) * 257
    palette = np.array([ramp, 0 * ramp, ramp[::-1]])
    tifffile.imwrite("in.tif", data, imagej=True, colormap=palette, metadata={"Info": "NA = 1.4"})
    command("run", "in.tif", "-o", "out.tif", *FAST)
    with tifffile.TiffFile("out.tif") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), restored(data).image)
        np.testing.assert_array_equal(np.squeeze(tiff.imagej_metadata["LUTs"]), palette // 257)
        np.testing.assert_array_equal(tiff.pages.first.colormap, palette)
        assert tiff.imagej_metadata["Info"].startswith("NA = 1.4\n")


@pytest.mark.parametrize("output", ["out.tif", "out.zarr"])
def test_a_noisy_edge_saved_as_uint8_is_clipped_not_wrapped(command, output):
    edge = 255.0 * (np.indices((32, 32))[1] >= 16)
    noisy = edge + np.random.default_rng(0).normal(0, 8, edge.shape)
    tifffile.imwrite("in.tif", noisy)
    command("run", "in.tif", "-o", output, "--dtype", "uint8", *FAST)
    values = restored(noisy).image
    assert values.min() < -0.5 and values.max() > 255.5
    expected = np.clip(np.rint(values), 0, 255).astype(np.uint8)
    np.testing.assert_array_equal(read_image(output).data[:], expected, strict=True)


def test_filling_a_16_bit_png_leaves_known_pixels_exact(command, noisy_planes):
    data, mask = noisy_planes() * 200, np.eye(32, 36, dtype=bool)
    Path("in.png").write_bytes(imagecodecs.png_encode(np.where(mask, 0, data).astype(np.uint16)))
    tifffile.imwrite("mask.tif", mask)
    flags = ("--mask", "mask.tif", "--keep-known", "--dtype", "same", "--quality", "fast")
    command("run", "in.png", "-o", "out.tif", *flags)
    filled = tifffile.imread("out.tif")
    np.testing.assert_array_equal(filled[~mask], data[~mask], strict=True)
    assert filled[mask].min() > 4000


def test_a_recipe_or_an_earlier_output_gives_the_same_result(command, noisy_planes):
    data = noisy_planes((2, 20, 24))
    tifffile.imwrite("in.tif", data)
    noise = gr.NoiseModel(channels=(gr.NoiseModel(8), gr.NoiseModel(3, gain=0.5)))
    recipe = gr.Recipe(method=gr.Linc(patch_size=4), noise=noise, axes="CYX", seed=3)
    recipe.save("r.json")
    expected = gr.restore(data, workers=1, **recipe.options()).image
    command("run", "in.tif", "-o", "a.tif", "--recipe", "r.json")
    command("run", "in.tif", "-o", "b.tif", "--recipe", "a.tif", "--method", "linc")
    for name in ("a.tif", "b.tif"):
        np.testing.assert_array_equal(tifffile.imread(name), expected)
        assert gr.Recipe.from_json(json.dumps(read_image(name).record["recipe"])) == recipe


def test_flags_override_a_recipe_and_its_axes_yield_to_other_shapes(command, noisy_planes):
    tifffile.imwrite("in.tif", noisy_planes((2, 20, 24)), metadata={"axes": "CYX"})
    gr.Recipe(method="linc", noise=1, axes="YX", seed=5).save("r.json")
    flags = ("--recipe", "r.json", "--sigma", 8, "--param", "patch-size=3")
    command("run", "in.tif", "-o", "out.tif", *flags)
    used = gr.Recipe.from_json(json.dumps(read_image("out.tif").record["recipe"]))
    assert used == gr.Recipe(method=gr.Linc(patch_size=3), noise=8, axes="CYX", seed=5)


def test_a_large_tiff_is_streamed_to_a_tiff(command, noisy_planes, monkeypatch):
    for module in (resuming, reading):
        monkeypatch.setattr(module, "LAZY_BYTES", 100)
    monkeypatch.setattr(resuming, "IN_MEMORY_VALUES", 100)
    data = noisy_planes((2, 3, 20, 24))
    tifffile.imwrite("in.tif", data, imagej=True, compression="zlib", metadata={"axes": "TZYX"})
    tifffile.imwrite("mask.tif", np.eye(20, 24, dtype=np.uint8))
    command("run", "in.tif", "-o", "out.tif", "--mask", "mask.tif", "--clusters", *FAST)
    result = restored(data, np.eye(20, 24), axes="TZYX")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), result.image)
    np.testing.assert_array_equal(tifffile.imread("out_clusters.tif"), result.labels)
    assert len(list(Path().iterdir())) == 4


def test_the_help_lists_every_parameter(command):
    text = command("run", "--help").out
    for name, method in METHODS.items():
        section = text.split(f"Parameters of --method {name}")[1].split("Parameters of")[0]
        assert all(f"{field.name}=" in section for field in dataclasses.fields(method))


@pytest.mark.parametrize(
    ("flags", "cause", "status"),
    [
        (("--sigma", -1), "--sigma must be", 1),
        (("--sigma", "nan"), "--sigma must be", 1),
        (("--method", "bm3d"), "'auto', 'linc'", 2),
        (("--axes", "ZYX"), "axes 'ZYX' names 3 axes", 1),
        (("--param", "patch_size=3"), "needs a --method", 1),
        (("--method", "linc", "--param", "size=3"), "'patch_size'", 1),
        (
            ("--method", "linc", "--param", "patch_size=big"),
            "patch_size should be a whole number",
            1,
        ),
        (("--method", "linc", "--param", "patch_size"), "NAME=VALUE", 1),
        (("--mask", "small.tif"), "mask has shape (5, 5)", 1),
        (("--mask", "absent.tif"), "absent.tif", 1),
        (("--recipe", "small.tif"), "holds no recipe", 1),
        (("--format", "zarr"), "contradicts", 1),
        (("-o", "out.jpg"), "must end in .tif", 1),
        (("absent.tif",), "absent.tif does not exist", 1),
        (("small.tif",), "must be a folder", 1),
    ],
)
def test_bad_arguments_are_named_and_nothing_is_written(command, flags, cause, status):
    tifffile.imwrite("in.tif", np.ones((9, 9)))
    tifffile.imwrite("small.tif", np.ones((5, 5)))
    assert cause in command("run", "in.tif", "-o", "out.tif", *flags, status=status).err
    assert len(list(Path().iterdir())) == 2


def test_warnings_and_names_are_plain_text(command, noisy_planes):
    data = noisy_planes(dtype=np.float32)
    data[3, 4] = np.nan
    tifffile.imwrite("[red]:smile:.tif", data)
    message = command("run", "[red]:smile:.tif", "-o", "\x1b[2J.tif", *FAST).err
    assert "Warning: [red]:smile:.tif: " in message and "NaN" in message
    assert "\x1b" not in message
