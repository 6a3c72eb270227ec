import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image


def test_noise_in_words_and_as_json(command, noisy_planes):
    data = noisy_planes((2, 64, 64)) * np.array([1.0, 10.0])[:, None, None]
    tifffile.imwrite("a.tif", data, metadata={"axes": "CYX"})
    model = gr.estimate_noise(data, axes="CYX")
    assert command("noise", "a.tif").out == f"a.tif: {model}\n"
    Path("b.tif").write_text("broken")
    output = command("noise", ".", "--json", status=1)
    report = json.loads(output.out)
    assert (report["version"], report["path"], report["sigma"]) == (4, "a.tif", model.sigma)
    recipe = json.loads(gr.Recipe().to_json()) | {"noise": report["noise"]}
    assert gr.Recipe.from_json(json.dumps(recipe)).noise == model
    assert "b.tif" in output.err


@pytest.mark.filterwarnings("ignore:The image looks noisy")
@pytest.mark.parametrize("output", ["out.tif", "out.ome.zarr"])
def test_zoom_divides_the_pixel_size(command, noisy_planes, output):
    data = noisy_planes((14, 16))
    tifffile.imwrite("in.tif", data, imagej=True, resolution=(2, 2), metadata={"unit": "nm"})
    command("zoom", "in.tif", "-o", output, "--factor", 2, "--workers", 1)
    image = read_image(output)
    np.testing.assert_array_equal(image.data, gr.zoom(data, 2, workers=1).image)
    assert image.calibration("Y") == image.calibration("X") == (0.25, "nanometer")
    assert "--factor" in command("zoom", "in.tif", "-o", "x.tif", "--factor", 99, status=1).err


def test_a_learnt_prior_drives_pglr(command, noisy_planes):
    data = noisy_planes((2, 32, 36))
    tifffile.imwrite("clean.tif", data)
    flags = ("-o", "prior.npz", "--patch-size", 4, "--components", 2, "--workers", 1)
    command("learn-prior", "clean.tif", *flags)
    assert "already exists" in command("learn-prior", "clean.tif", *flags, status=1).err
    tifffile.imwrite("in.tif", data[0])
    flags = ("--method", "pglr", "--param", "prior=prior.npz", "--sigma", 8, "--workers", 1)
    command("run", "in.tif", "-o", "out.tif", *flags)
    prior = gr.learn_prior(list(data), patch_size=4, components=2, workers=1)
    expected = gr.restore(data[0], method=gr.PgLr(prior=prior), noise=8, workers=1).image
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=0.05)


@pytest.mark.window
def test_gui_hands_its_files_to_the_viewer(command, monkeypatch):
    opened = []
    monkeypatch.setattr("napari_gmm_restore.plugin.launch.open_viewer", opened.append)
    Path("a.tif").touch()
    command("gui")
    command("gui", ".")
    assert opened == [[], [Path("a.tif")]]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_gui_without_a_display_says_so(command, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert "no display" in command("gui", status=1).err


def test_the_manual_names_every_flag(command):
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text(encoding="utf-8")
    assert gr.__version__ in command("--version").out
    for name in ("run", "info", "noise", "zoom", "learn-prior"):
        flags = set(re.findall(r"--[a-z-]+", command(name, "--help").out))
        assert flags <= set(re.findall(r"--[a-z-]+", manual))
