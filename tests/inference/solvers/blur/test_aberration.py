"""Stacks through flawed objectives, made by plane waves, for which only the ideal is stated."""

import json
from functools import cache

import numpy as np
import pytest
import tifffile
from pupil import middle, pupil_psf
from scipy import ndimage as ndi
from scipy.signal import fftconvolve

import napari_gmm_restore as gr
from napari_gmm_restore.api.psf_option import as_stated, describe_fit, which_fitted
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.formats.records import recipe_in

LENS, VOXEL = (1.1, 520, 1.515), (0.45, 0.2, 0.2)
OPTIONS = {"spacing": VOXEL, "quality": "fast", "noise": gr.NoiseModel(gain=1)}
_Z, _Y, _X = np.ogrid[-9:9, -16:16, -16:16]
_GRAIN = ndi.gaussian_filter(np.random.default_rng(0).standard_normal((18, 32, 32)), 1)
CLEAN = 8000 * np.exp(5 * _GRAIN) * ((_Z / 3) ** 2 + (np.hypot(_Y, _X) / 9) ** 2 < 1)
POINTS = np.zeros(CLEAN.shape)
POINTS[[7, 9, 10, 8], [8, 11, 22, 23], [9, 22, 8, 21]] = 1e5


@cache
def recorded(depth=0, rim=1.0, points=False):
    medium = 1.34 if depth else None
    foci = VOXEL[0] * np.arange(-17, 18) + depth * 1.2
    kernel = middle(pupil_psf(foci, 0.1, 1.1, 0.52, 1.515, medium, depth, 256, rim=rim), 64, 64)
    kernel = ndi.convolve(kernel, np.outer([1, 2, 1], [1, 2, 1])[None])[:, ::2, ::2]
    light = fftconvolve(POINTS if points else CLEAN, kernel / kernel.sum(), "same").clip(0)
    return np.random.default_rng(1).poisson(light + 1).astype(np.float32)


def likeness(image):
    moved = (ndi.shift(image, (by, 0, 0), order=1) for by in np.arange(-3, 3.1, 0.25))
    return max(np.corrcoef(each.flat, CLEAN.flat)[0, 1] for each in moved)


def test_each_channel_finds_its_own_flaws_and_they_repeat_the_result():
    image = np.array([recorded(), recorded(16), recorded(16)[::-1], recorded(rim=0.1)])
    result = gr.restore(image, axes="CZYX", psf=gr.Psf.widefield(*LENS), **OPTIONS)
    ideal, deep, flipped, dim = (each.parameters for each in result.psf)
    assert (ideal["aberration"], ideal["rim_transmission"]) == (0, 1)
    # The path through that depth, less its defocus, has an RMS of 0.115 waves.
    assert deep["aberration"] == pytest.approx(0.115, abs=0.035)
    assert flipped["aberration"] == pytest.approx(-deep["aberration"], abs=0.02)
    assert abs(dim["aberration"]) < 0.04 and 0.05 < dim["rim_transmission"] < 0.2
    again, unfitted = (
        gr.restore(image[1], axes="ZYX", psf=psf, **OPTIONS)
        for psf in (result.psf[1], gr.Psf.widefield(*LENS, depth=0))
    )
    np.testing.assert_allclose(again.image, result.image[1], rtol=1e-4, atol=0.1)
    assert unfitted.psf == gr.Psf.widefield(*LENS, depth=0)
    assert 1 - likeness(again.image) < 0.7 * (1 - likeness(unfitted.image))


@pytest.mark.parametrize(("depth", "points"), [(45, False), (45, True), (0, True)])
def test_a_strong_aberration_is_found_and_points_between_cells_do_not_hide_it(depth, points):
    image = recorded(depth, points=points)
    found = gr.restore(image, axes="ZYX", psf=gr.Psf.widefield(*LENS), **OPTIONS).psf.parameters
    assert found["aberration"] == pytest.approx(0.115 * depth / 16, rel=0.25)
    assert found["rim_transmission"] == 1


def test_the_command_says_and_records_what_it_found(command):
    tifffile.imwrite("a.tif", recorded(16), imagej=True, metadata={"axes": "ZYX"})
    optics = "--optics", "widefield", "--na", 1.1, "--wavelength", 520, "--refractive-index", 1.515
    said = command("run", "a.tif", "-o", "b.tif", "--quality", "fast", "--spacing", *VOXEL, *optics)
    record = read_image("b.tif").record
    waves = gr.Recipe.from_json(json.dumps(record["recipe"])).psf.parameters["aberration"]
    assert waves > 0.07 and f"shows {waves} waves" in " ".join((said.out + said.err).split())
    assert f"spherical aberration {waves} waves" in " ".join(command("info", "b.tif").out.split())
    assert recipe_in(record).psf == gr.Psf.widefield(*LENS)


def test_planes_and_other_psfs_come_back_as_stated():
    plane, stated = recorded()[9], gr.Psf.widefield(*LENS)
    assert gr.restore(plane, psf=stated, **OPTIONS).psf == stated
    assert gr.restore(plane, psf=gr.Psf.gaussian(1), **OPTIONS).psf == gr.Psf.gaussian(1)
    assert gr.restore(plane, **OPTIONS).psf is None
    assert gr.restore(recorded()[7:11], axes="ZYX", psf=stated, **OPTIONS).psf == stated


def test_a_confocal_stack_is_not_said_to_show_its_rim():
    stated = gr.Psf.confocal(*LENS)
    found = gr.restore(recorded()[3:15], axes="ZYX", psf=stated, **OPTIONS).psf.parameters
    assert found.keys() - stated.parameters.keys() == {"aberration"}


def test_only_what_was_fitted_is_told_and_taken_out_again():
    own = gr.Psf.widefield(*LENS, aberration=0.3)
    stated = gr.Psf.widefield(*LENS), own, None
    used = gr.Psf.widefield(*LENS, aberration=0, rim_transmission=1), own, None
    assert describe_fit(stated, used) == "Channel 0 shows no aberration."
    assert as_stated(used, which_fitted(stated, used)) == stated
