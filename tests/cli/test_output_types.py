"""--dtype rounds and clips, but refuses a type that would ruin the image."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.inference.restorer import Restorer

FAST = ("--quality", "fast", "--workers", 1)
pytestmark = pytest.mark.parametrize("output", ["out.tif", "out.zarr"])


def between(values, low, high):
    return low + (high - low) * (values - values.min()) / np.ptp(values)


@pytest.mark.parametrize(
    ("low", "high", "asked", "told", "better"),
    [
        (1400, 3600, "uint8", "1400 to 3600", "uint16"),
        (-900, -100, "uint16", "-900 to -100", "int16"),
        (0, 1, "uint16", "0 to 1", "float32"),
        (1e9, 1e9 + 2, "float32", "1000000000 to 1000000002", "float64"),
    ],
)
def test_a_type_that_cannot_hold_the_image_is_refused_before_the_work(
    command, noisy_planes, monkeypatch, output, low, high, asked, told, better
):
    data = between(noisy_planes(dtype=float), low, high)
    tifffile.imwrite("in.tif", data)
    with monkeypatch.context() as patch:
        patch.delattr(Restorer, "fit")
        message = command("run", "in.tif", "-o", output, "--dtype", asked, status=1).err
    assert told in message and f"--dtype {better}" in message
    assert list(Path().iterdir()) == [Path("in.tif")]
    command("run", "in.tif", "-o", output, "--dtype", better, *FAST)
    assert np.corrcoef(read_image(output).data[:].ravel(), data.ravel())[0, 1] > 0.9


def test_one_channel_that_would_be_blank_is_enough(command, noisy_planes, output):
    data = noisy_planes((2, 32, 36), np.float32) * np.float32([[[1]], [[0.003]]])
    tifffile.imwrite("in.tif", data, imagej=True, metadata={"axes": "CYX"})
    assert "float32" in command("run", "in.tif", "-o", output, "--dtype", "uint8", status=1).err


@pytest.mark.parametrize("case", ["a bright fifth", "counts below one"])
def test_a_loss_that_only_the_result_shows_is_refused_too(command, noisy_planes, output, case):
    data, better = noisy_planes((2, 32, 36)), "uint16"
    data[:, :6] += 900
    if case == "counts below one":
        data, better = np.random.default_rng(0).poisson(0.2, data.shape).astype(np.uint8), "float32"
    tifffile.imwrite("in.tif", data)
    message = command("run", "in.tif", "-o", output, "--dtype", "uint8", *FAST, status=1).err
    assert f"--dtype {better}" in message and list(Path().iterdir()) == [Path("in.tif")]
    command("run", "in.tif", "-o", output, "--dtype", better, *FAST)


def test_a_few_clipped_values_are_counted(command, noisy_planes, output):
    data = noisy_planes((3, 32, 36))
    data[::2, 10:13, 20:23] += 400
    tifffile.imwrite("in.tif", data, photometric="minisblack")
    count = np.sum(gr.restore(data, quality="fast", noise=8, workers=1).image > 255.5)
    message = command("run", "in.tif", "-o", output, "--dtype", "uint8", "--sigma", 8, *FAST).err
    assert count == 18 and f"18 of its {data.size} values were clipped to fit uint8" in message
    assert np.sum(read_image(output).data[:] == 255) == count


def test_a_flat_field_may_keep_its_type(command, output):
    flat = np.random.default_rng(0).normal(100, 2, (32, 36))
    tifffile.imwrite("in.tif", np.rint(flat).astype(np.uint8))
    assert "clipped" not in command("run", "in.tif", "-o", output, "--dtype", "same", *FAST).err
    assert np.median(read_image(output).data[:]) == 100


def test_a_saturated_image_can_keep_its_type(command, output):
    rows, columns = np.indices((64, 64)) % 16 - 7.5
    light = 20 + 900 * np.exp(-(rows**2 + columns**2) / 8)
    data = np.random.default_rng(0).poisson(light).clip(0, 255).astype("u1")
    tifffile.imwrite("in.tif", data)
    assert "clipped" in command("run", "in.tif", "-o", output, "--dtype", "same", *FAST).err
    assert (read_image(output).data[:][light > 400] == 255).all()
