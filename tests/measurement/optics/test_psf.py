"""Point spread functions: their widths, beads as they come, voxel sizes and storage."""

import json
import math

import numpy as np
import pytest
from scipy import ndimage as ndi
from scipy.signal import peak_widths

import napari_gmm_restore as gr
from napari_gmm_restore.api.psf import Psf
from napari_gmm_restore.api.psf_option import (
    checked_psf,
    psf_from_plain,
    psf_to_plain,
    sampled_psfs,
)
from napari_gmm_restore.support.axes import Layout

PLANE, VOLUME = Layout((200, 200), "YX"), Layout((60, 200, 200), "ZYX")


def kernel_for(psf, layout, spacing):
    return sampled_psfs(checked_psf(psf), layout, spacing)[0](tuple(n - 1 for n in layout.space))


def half_widths(kernel):
    centre = np.array(kernel.shape) // 2
    lines = [kernel[(*centre[:a], slice(None), *centre[a + 1 :])] for a in range(kernel.ndim)]
    return np.array([peak_widths(line, [len(line) // 2])[0][0] for line in lines])


def moments(kernel):
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1).T - np.array(kernel.shape) // 2
    mean = kernel.ravel() @ places
    return mean, np.sqrt(kernel.ravel() @ (places - mean) ** 2)


def spot(shape, centre, sigma):
    return np.exp(-0.5 * sum(((np.indices(shape).T - centre) / sigma).T ** 2))


@pytest.mark.parametrize(("na", "index"), [(0.5, 1.0), (1.0, 1.515)])
def test_widefield_has_the_textbook_widths(na, index):
    lateral, axial = 0.51 * 0.52 / na, 0.88 * 0.52 / (index - np.sqrt(index**2 - na**2))
    voxel = (axial / 4, lateral / 4, lateral / 4)
    kernel = Psf.widefield(na, 520, index, voxel).kernel()
    assert half_widths(kernel) == pytest.approx(4, rel=0.1)  # polarisation widens it
    light = kernel.sum(axis=(1, 2))[len(kernel) // 2 :]
    assert light[8] == pytest.approx(light[0], rel=0.05)


def test_a_closed_pinhole_narrows_by_root_two_and_an_open_one_does_not():
    optics = (0.8, 520, 1.333, (0.3, 0.06, 0.06))
    wide = half_widths(Psf.widefield(*optics).kernel())
    closed, opened = (Psf.confocal(*optics, excitation=520, pinhole=p) for p in (0.1, 3))
    assert half_widths(closed.kernel()) / wide == pytest.approx(0.72, abs=0.04)
    assert half_widths(opened.kernel()) / wide == pytest.approx(1, abs=0.06)


def test_a_gaussian_has_its_sigma_along_each_axis():
    assert moments(Psf.gaussian((1, 2, 3)).kernel())[1] == pytest.approx([1, 2, 3], rel=0.01)
    assert moments(kernel_for(Psf.gaussian(2), VOLUME, None))[1] == pytest.approx(2, rel=0.01)
    assert len(kernel_for(Psf.gaussian(2), PLANE, None)) == 1


@pytest.mark.parametrize("shape", [(40, 50), (24, 40, 36)])
@pytest.mark.parametrize("noisy", [False, True])
def test_a_bead_is_cleaned_and_centred(shape, noisy):
    bead = 100 + 3000 * spot(shape, np.array(shape) / 2 - 4.4, 2)
    mean, sigma = moments(Psf(np.random.default_rng(0).poisson(bead) if noisy else bead).kernel())
    assert mean == pytest.approx(0, abs=0.1)
    assert sigma == pytest.approx(2, rel=0.04)


def test_kernels_are_taken_as_they_are():
    tail, streak = np.zeros((2, 9, 9))
    tail[4:, 4:], streak[4, 4:] = np.outer(0.6 ** np.arange(5), 0.4 ** np.arange(5)), 1
    optical = Psf.widefield(1.2, 520, 1.333, (0.3, 0.1, 0.1)).kernel()[8:-8, 45:-45, 45:-45]
    random = np.random.default_rng(0).random((7, 7))
    for given in (
        tail,
        streak,
        np.ones((5, 5)),
        np.ones((4, 4)),
        spot((7, 7), 3, 2),
        optical,
        random,
    ):
        point = np.pad(np.ones((1,) * given.ndim), max(given.shape) // 2 + 1)
        given = given / given.sum()
        places = np.argwhere(point)[0]
        expected, found = (np.zeros(point.shape) for _ in range(2))
        for out, kernel in ((expected, given), (found, Psf(given).kernel())):
            corner = places - np.array(kernel.shape) // 2
            out[tuple(map(slice, corner, corner + kernel.shape))] = kernel
        np.testing.assert_allclose(found, expected, atol=1e-3 * given.max())


def test_a_shifted_kernel_is_centred_with_a_message():
    with pytest.warns(UserWarning, match="5.0 pixels from the centre"):
        kernel = Psf(spot((31, 31), (18, 11), 1.5)).kernel()
    assert moments(kernel)[0] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("unit", [1, 1000, 1e-6])
def test_other_voxels_resample_the_psf_in_any_metric_unit(unit):
    psf = Psf(spot((25, 33, 33), (12, 16, 16), (3, 4, 4)), (0.1, 0.05, 0.05))
    with pytest.warns(UserWarning, match="resampled .* 0.2 x 0.1 x 0.1 µm"):
        kernel = kernel_for(psf, VOLUME, np.multiply((0.2, 0.1, 0.1), unit))
    assert moments(kernel)[1] == pytest.approx([1.5, 2, 2], rel=0.03)
    for same in (np.multiply(psf.voxel_size, unit), (2, 1, 1), None):
        np.testing.assert_allclose(kernel_for(psf, VOLUME, same), psf.kernel(), atol=1e-6)


def test_optics_take_the_voxel_size_from_spacing():
    bare, sized = Psf.widefield(1, 500, 1.333), Psf.widefield(1, 500, 1.333, (0.1, 0.1))
    np.testing.assert_array_equal(
        kernel_for(bare, PLANE, (1, 0.1, 0.1)), kernel_for(sized, PLANE, None)
    )
    for spacing in (None, (300, 100, 100)):
        with pytest.raises(ValueError, match="micrometres"):
            kernel_for(bare, PLANE, spacing)


def test_a_psf_larger_than_the_image_is_cut_and_its_light_is_lost():
    kernel = kernel_for(Psf.gaussian(10), Layout((12, 100), "YX"), None)
    assert kernel.shape[1] == 23
    assert kernel.sum() == pytest.approx(math.erf(11.5 / 10 / math.sqrt(2)), abs=1e-3)


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.zeros((5, 5)), "psf is empty"),
        (np.zeros((0, 5)), "psf is empty"),
        ([], "psf is empty"),
        (np.full((5, 5), np.nan), "psf is not finite"),
        (np.ones((3, 3, 3)), "psf has more axes than the image"),
        (Psf.gaussian((1, 1, 1)), "psf has more axes than the image"),
        (np.ones((3, 3, 3, 3)), "psf has 4 axes"),
        (2.0, "Psf.gaussian"),
        ("bead.tif", "psf must be"),
        ([Psf.gaussian(1)] * 2, "psf lists 2 PSFs"),
    ],
)
def test_bad_psfs_are_refused_by_name(psf, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sampled_psfs(checked_psf(psf), PLANE, None)


def test_recipes_hold_every_kind():
    measured = Psf(7 + ndi.gaussian_filter(np.pad([[900.0]], 9), 1), (0.1, 0.1))
    kinds = (
        measured,
        Psf.gaussian((1, 2)),
        Psf.widefield(1, 500, 1.4),
        Psf.confocal(1, 500, 1.4, (1, 1)),
        Psf.confocal(1, 500, 1.4, sample_index=1.33, depth=20),
        Psf.two_photon(1, 900, 1.33),
    )
    for psf in (*kinds, kinds):
        assert gr.Recipe.from_json(gr.Recipe(psf=psf).to_json()).psf == psf
    stored = json.loads(json.dumps(psf_to_plain(measured)))
    for damage in ({"kernel": stored["kernel"][8:]}, {"shape": [3, 3]}):
        with pytest.raises(ValueError, match="damaged"):
            psf_from_plain(stored | damage)


def test_pixels_far_larger_than_the_focus_are_no_wrong_unit():
    kernel = gr.Psf.widefield(1.4, 520, 1.515, (1.0, 1.0)).kernel()
    assert 0.85 < kernel.max() < 0.95
