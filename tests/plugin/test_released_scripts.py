"""Scripts that each release's Copy as Python wrote, with their paths made relative."""

import re
import subprocess
import sys
from pathlib import Path

import napari
import numpy as np
import PIL.Image
import pytest
import tifffile
from napari.settings import get_settings
from npe2 import PluginManager
from numpy.testing import assert_allclose

import napari_gmm_restore as gr
from napari_gmm_restore.formats.image import ImageFile
from napari_gmm_restore.formats.interface import FORMATS
from napari_gmm_restore.formats.writing import write_image
from napari_gmm_restore.plugin import PLUGIN_NAME

SCRIPTS = Path(__file__).parents[1] / "stored" / "scripts"
DATA = np.random.default_rng(0).poisson(30, (3, 2, 24, 28)).astype(np.uint16)
PAINT = np.zeros((24, 28), bool)
PAINT[9:12, 5:20] = True
VOXEL = (2, 0.25, 0.25)
# The pixels, mask and options that the last restoration of each script stands for.
MEANT = {
    "0.1-tiff": (DATA.transpose(1, 0, 2, 3), None, {"axes": "CZYX", "spacing": VOXEL}),
    "0.1-png": (DATA[0, 0], PAINT, {}),
    "0.2-hyperstack": (DATA.transpose(1, 0, 2, 3), None, {"axes": "CZYX", "spacing": VOXEL}),
    "0.2-channels": (DATA[:, 1], PAINT, {"axes": "ZYX", "spacing": VOXEL}),
    "0.2-dropped": (DATA, None, {"axes": "TTYX"}),
    "0.2-folder": (DATA[:, 0], None, {"axes": "TYX"}),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    metadata = {"axes": "ZCYX", "spacing": 2.0, "unit": "um"}
    tifffile.imwrite("stack.tif", DATA, imagej=True, resolution=(4, 4), metadata=metadata)
    PIL.Image.fromarray(DATA[0, 0].astype(np.uint8)).save("frame.png")
    Path("frames").mkdir()
    for number, frame in enumerate(DATA[:, 0]):
        tifffile.imwrite(f"frames/t{number}.tif", frame)


def upgraded(script):
    """Take the changelog's step for the scripts of 0.1."""
    call = rf"viewer.open\(('.*?'), plugin='{PLUGIN_NAME}', layer_type='image'"
    return re.sub(call, r"gr.open_layers(viewer, \1", script)


@pytest.mark.parametrize("script", sorted(SCRIPTS.iterdir()), ids=lambda path: path.stem)
def test_a_released_script_runs_as_it_did(script, viewer, plugins, monkeypatch):
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer)
    names, (pixels, mask, options) = {}, MEANT[script.stem]
    exec(upgraded(script.read_text("utf-8")), names)
    expected = gr.restore(pixels, mask, quality="fast", **options)
    assert_allclose(names["restored"].data, expected.image, atol=1e-3)
    assert not get_settings().plugins.extension2reader


def test_finding_the_plugin_leaves_npe2_as_it_is():
    script = (
        "import sys, npe2; from npe2 import io_utils; before = dict(vars(io_utils))\n"
        "npe2.PluginManager.instance().discover()\n"
        "print('napari_gmm_restore.plugin' in sys.modules)\n"
        "import napari_gmm_restore.plugin.layers.opening\n"
        "print(before == vars(io_utils))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["False", "True"], done.stderr


@pytest.mark.parametrize("name", ["frames", "stack.ome.zarr", "stack.tif", "frame.png"])
def test_what_napari_reads_itself_has_no_second_reader(plugins, name):
    write_image("stack.ome.zarr", ImageFile(DATA[:, 0], "ZYX", scale=VOXEL))
    readers = PluginManager.instance().iter_compatible_readers([name])
    assert {reader.plugin_name for reader in readers} == {"napari"}


@pytest.mark.parametrize("suffix", [s for f in FORMATS if f.package for s in f.suffixes])
def test_every_instruments_format_has_our_reader(plugins, suffix):
    readers = PluginManager.instance().iter_compatible_readers([f"a{suffix}"])
    assert PLUGIN_NAME in {reader.plugin_name for reader in readers}
