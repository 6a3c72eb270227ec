"""Noise measured where the user marks that there is no specimen."""

import json

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.measurement.noise import planes
from napari_gmm_restore.measurement.noise.model import field_at


def grainy(shape, box, sigma=5.0):
    """Return noise under stronger, pixel-fine texture everywhere but in a box, and that box."""
    rng, empty = np.random.default_rng(0), np.zeros(shape[-2:], bool)
    empty[box] = True
    return 200 + sigma * rng.normal(size=shape) + rng.normal(0, 20, shape) * ~empty, empty


def sigma_at_200(model):
    return float(np.sqrt(model.variance(200)))


def test_the_background_tells_noise_from_texture():
    image, empty = grainy((128, 128), np.s_[10:74, 50:114])
    assert sigma_at_200(gr.estimate_noise(image, background=empty)) == pytest.approx(5, rel=0.1)


def test_the_windows_of_a_large_lazy_image_include_the_background(monkeypatch):
    seen = {}

    def record(windows, known, repeats, **places):
        seen.update(places, windows=windows)
        return gr.NoiseModel(1)

    monkeypatch.setattr(planes, "estimate_model", record)
    image, empty = grainy((700, 2300), np.s_[660:, 2250:2290])
    gr.estimate_noise(da.from_array(image, chunks=512), background=da.from_array(empty))
    assert seen["frame"] == (700, 2300)
    assert sum(map(np.count_nonzero, seen["empty"])) == 40 * 40
    for window, (top, left), marks in zip(
        seen["windows"], seen["corners"], seen["empty"], strict=True
    ):
        np.testing.assert_array_equal(window, image[top : top + 128, left : left + 128])
        np.testing.assert_array_equal(marks, empty[top : top + 128, left : left + 128])


def test_one_marked_frame_serves_a_long_series():
    image, empty = grainy((90, 64, 64), np.s_[8:56, 8:56])
    marks = np.zeros(image.shape, bool)
    marks[37] = empty
    found = gr.estimate_noise(image, axes="TYX", background=marks)
    model = found.planes[0] if found.planes else found
    factor = field_at(model, empty.shape, range(16, 48), range(16, 48)).mean()
    assert sigma_at_200(model) * np.sqrt(factor) == pytest.approx(5, rel=0.1)


def test_each_group_of_planes_is_measured_on_its_background():
    weak, empty = grainy((96, 96), np.s_[:, :48])
    image = np.array([weak, 200 + 3 * (weak[::-1] - 200)])
    model = gr.estimate_noise(image, axes="TYX", background=empty)
    assert list(map(sigma_at_200, model.planes)) == pytest.approx([5, 15], rel=0.1)


def test_an_enlarged_image_is_measured_on_its_original_grid():
    image, empty = grainy((96, 96), np.s_[:56, 30:86])
    large, marks = (each.repeat(2, 0).repeat(2, 1) for each in (image, empty))
    model = gr.estimate_noise(large, background=marks)
    assert "enlarged" in model.traits
    assert model.sigma == pytest.approx(gr.estimate_noise(image, background=empty).sigma)


@pytest.mark.parametrize("box", [np.s_[:0], np.s_[:24, :24], np.s_[:15], np.s_[60:, 60:]])
def test_too_little_background_is_refused(box):
    image, empty = grainy((96, 96), box)
    image[70:, 70:] = np.nan
    with pytest.raises(ValueError, match="background is empty or too small"):
        gr.estimate_noise(np.nan_to_num(image), np.isnan(image), background=empty)


def test_a_background_of_another_shape_is_named():
    with pytest.raises(ValueError, match=r"background has shape \(40, 40\)"):
        gr.estimate_noise(np.zeros((48, 48)), background=np.ones((40, 40)))


def test_the_flag_measures_each_image_and_records_the_model(command):
    image, empty = grainy((64, 64), np.s_[:, :48])
    tifffile.imwrite("a.tif", image)
    tifffile.imwrite("empty.tif", empty.astype(np.uint8))
    model, flag = gr.estimate_noise(image, background=empty), ("--background", "empty.tif")
    output = command("noise", ".", *flag, "--json")
    assert (json.loads(output.out)["sigma"], output.err) == (model.sigma, "")

    run = ("run", ".", "-o", "out", "--quality", "fast", *flag)
    command(*run)
    written = read_image("out/a.tif")
    assert gr.Recipe.from_json(json.dumps(written.record["recipe"])).noise == model
    assert "already done" in command(*run).err
    tifffile.imwrite("empty.tif", ndimage.binary_erosion(empty).astype(np.uint8))
    assert "--overwrite" in command(*run, status=1).err
    assert "only one of" in command(*run, "--sigma", 3, status=1).err

    zoom = ("zoom", "a.tif", "-o", "large.tif", "--factor", 1, *flag)
    assert "--sigma auto" in command(*zoom, status=1).err
    command(*zoom, "--sigma", "auto")
    measured = gr.estimate_noise(image, background=tifffile.imread("empty.tif"))
    assert read_image("large.tif").record["noise"]["read_noise"] == measured.read_noise
