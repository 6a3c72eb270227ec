"""Computed PSFs against plane waves summed over the pupil, on voxels and on cells of several."""

import pickle

import numpy as np
import pytest
from pupil import middle, pupil_psf
from scipy import ndimage as ndi
from scipy.signal import fftconvolve

from napari_gmm_restore.api.psf import Psf
from napari_gmm_restore.api.psf_option import sampled_psfs
from napari_gmm_restore.support.axes import Layout

PLANE, VOLUME = Layout((200, 200), "YX"), Layout((60, 200, 200), "ZYX")
VOXEL, FOCI = (0.3, 0.1, 0.1), 0.3 * np.arange(-3, 4)
OIL = Psf.widefield(1.4, 520, 1.515)


def spread_of(psf, voxel=VOXEL):
    return sampled_psfs(psf, VOLUME, voxel)[0]


def on_pixels(fine):
    """Average points that lie five to a pixel."""
    return middle(ndi.uniform_filter(fine, (1, 5, 5)), 50, 50)[:, ::5, ::5]


def assert_alike(found, expected, within):
    np.testing.assert_allclose(
        found / found.sum(),
        expected / expected.sum(),
        rtol=0,
        atol=within * expected.max() / expected.sum(),
    )


@pytest.mark.parametrize(("na", "index"), [(1.4, 1.515), (0.9, 1.0)])
def test_widefield_is_the_sum_of_its_plane_waves(na, index):
    found = spread_of(Psf.widefield(na, 520, index))((3, 10, 10))
    assert_alike(found, on_pixels(pupil_psf(FOCI, 0.02, na, 0.52, index)), 0.01)


def test_confocal_is_excitation_times_detection_through_the_pinhole():
    distance = 0.02 * np.hypot(*np.ogrid[-30:31, -30:31])
    pinhole = np.clip((1.5 * 0.61 * 0.52 / 1.2 - distance) / 0.02 + 0.5, 0, 1)
    excited, emitted = (pupil_psf(FOCI, 0.02, 1.2, wave, 1.333) for wave in (0.47, 0.52))
    expected = on_pixels(excited * fftconvolve(emitted, pinhole[None], "same"))
    psf = Psf.confocal(1.2, 520, 1.333, excitation=470, pinhole=1.5)
    assert_alike(spread_of(psf)((3, 10, 10)), expected, 0.01)


def test_two_photon_is_the_square_of_the_excitation():
    expected = on_pixels(pupil_psf(FOCI, 0.02, 1.1, 0.92, 1.333) ** 2)
    assert_alike(spread_of(Psf.two_photon(1.1, 920, 1.333))((3, 10, 10)), expected, 0.01)


@pytest.mark.parametrize(("na", "index", "medium"), [(1.2, 1.515, 1.333), (1.1, 1.333, 1.47)])
def test_a_mounting_medium_aberrates_about_the_brightest_plane(na, index, medium):
    optics = (na, 0.52, index, medium, 8.0)
    foci = np.arange(6, 11, 0.02)
    best = foci[pupil_psf(foci, 0.15, *optics, size=96)[:, 48, 48].argmax()]
    spread = spread_of(Psf.widefield(na, 520, index, sample_index=medium, depth=8))
    found = spread((3, 10, 10))
    assert_alike(found, on_pixels(pupil_psf(best + FOCI, 0.02, *optics, size=640)), 0.03)
    assert found.argmax() == found.size // 2


@pytest.mark.parametrize(("index", "medium"), [(1.515, 1.333), (1.333, 1.515)])
def test_z_runs_into_the_sample(index, medium):
    axis = spread_of(Psf.widefield(1.2, 520, index, sample_index=medium, depth=40))((20, 0, 0))
    # In a thinner medium the outer rays come to a focus last, and leave a tail of deeper slices.
    assert (axis[26:].sum() > axis[:15].sum()) == (medium < index)


def test_no_ray_passes_the_critical_angle():
    found = spread_of(Psf.widefield(1.45, 520, 1.515, sample_index=1.333))((3, 10, 10))
    assert_alike(found, on_pixels(pupil_psf(FOCI, 0.02, 1.45, 0.52, 1.515, 1.333)), 0.01)


def test_a_matched_medium_changes_nothing():
    matched = Psf.widefield(1.4, 520, 1.515, sample_index=1.515, depth=30)
    np.testing.assert_allclose(matched.kernel(VOXEL), OIL.kernel(VOXEL), atol=1e-9)


def test_far_from_focus_the_light_follows_the_rays():
    far = spread_of(OIL, (60, 0.1, 0.1))((1, 75, 75), (1, 20, 20))
    radius = 2.0 * np.arange(76)
    rays = np.cos(np.arctan(radius / 60)) ** 3  # a point's light, falling on a plane
    # Ten micrometres at a time, over the fringes that the pupil's rim casts.
    found, expected = (row[5:50].reshape(9, 5).sum(axis=1) for row in (far[0, 75, 75:], rays))
    np.testing.assert_allclose(found / found.sum(), expected / expected.sum(), rtol=0.01)
    assert far[0].sum() == pytest.approx(far[1].sum(), rel=0.01)


def test_the_unit_is_the_kernel_and_widefield_light_goes_on_beyond_it():
    kernel, spread = OIL.kernel(VOXEL), pickle.loads(pickle.dumps(spread_of(OIL)))
    assert kernel.shape == (63, 157, 157)
    longer = spread((40, 90, 90))
    assert longer.dtype == kernel.dtype == np.float32
    np.testing.assert_allclose(middle(longer, 31, 78, 78), kernel, rtol=1e-3, atol=1e-9)
    slices = spread((40, 50, 50), (1, 8, 8)).sum(axis=(1, 2))
    np.testing.assert_allclose(slices, slices[40], rtol=0.005)


@pytest.mark.parametrize("voxel", [(0.1, 0.05, 0.05), (0.02, 0.02, 0.02)])
def test_the_unit_does_not_depend_on_the_voxels(voxel):
    def light_per_micrometre(voxel):
        return spread_of(OIL, voxel)((0, 50, 50), (1, 16, 16)).sum() / voxel[0]

    assert light_per_micrometre(voxel) == pytest.approx(light_per_micrometre(VOXEL), rel=0.02)


@pytest.mark.parametrize("cell", [(1, 3, 3), (2, 4, 8)])
@pytest.mark.parametrize(
    "psf", [OIL, Psf.confocal(1.4, 520, 1.515, sample_index=1.4, depth=5), Psf.gaussian(4)]
)
def test_a_cell_holds_the_light_of_its_voxels(psf, cell):
    spread = spread_of(psf, (0.3, 0.04, 0.04))
    found, expected = spread((2, 2, 1), cell), spread((8, 12, 12))
    for axis, (size, length) in enumerate(zip(cell, found.shape, strict=True)):
        halves = np.repeat(np.moveaxis(expected, axis, -1), 2, -1) / 2
        start = halves.shape[-1] // 2 - size * length
        cells = halves[..., start : start + 2 * size * length].reshape(
            *halves.shape[:2], length, -1
        )
        expected = np.moveaxis(cells.sum(axis=-1), -1, axis)
    np.testing.assert_allclose(found, expected, atol=0.03 * expected.max())
    assert found.sum() == pytest.approx(expected.sum(), rel=0.01)


@pytest.mark.parametrize("cell", [(1, 1, 1), (2, 8, 8)])
@pytest.mark.parametrize(
    ("psf", "layout"),
    [
        (OIL, PLANE),
        (Psf.confocal(1.4, 520, 1.515), VOLUME),
        (Psf.two_photon(1.2, 800, 1.333), VOLUME),
        (Psf.gaussian(2), VOLUME),
    ],
)
def test_a_psf_that_ends_sums_to_one(psf, layout, cell):
    light = sampled_psfs(psf, layout, VOXEL)[0]((500, 500, 500), cell)
    assert light.sum(dtype=float) == pytest.approx(1, abs=1e-3)
    assert (len(light) == 1) == (layout is PLANE)


def test_a_dim_rim_weakens_the_steepest_plane_waves():
    found = spread_of(Psf.widefield(1.4, 520, 1.515, rim_transmission=0.1))((3, 10, 10))
    assert_alike(found, on_pixels(pupil_psf(FOCI, 0.02, 1.4, 0.52, 1.515, rim=0.1)), 0.01)


def test_an_aberration_has_the_strehl_ratio_of_its_waves_and_a_mirror_image():
    ideal, deeper, mirrored = (
        spread_of(Psf.widefield(0.8, 520, 1.515, aberration=waves), (0.5, 0.03, 0.03))((4, 3, 3))
        for waves in (0, 0.06, -0.06)
    )
    assert deeper[4, 3, 3] / ideal[4, 3, 3] == pytest.approx(
        np.exp(-((0.12 * np.pi) ** 2)), abs=0.015
    )
    np.testing.assert_allclose(mirrored, deeper[::-1], atol=2e-3 * deeper.max())


def test_a_positive_aberration_is_that_of_a_thinner_medium():
    medium = spread_of(Psf.widefield(1.2, 520, 1.515, sample_index=1.36, depth=6))((6, 8, 8))
    kernels = {
        waves: spread_of(Psf.widefield(1.2, 520, 1.515, aberration=waves))((6, 8, 8))
        for waves in (-0.07, 0, 0.07)  # the path through that depth has an RMS of 0.071
    }
    likeness = [np.corrcoef(medium.flat, each.flat)[0, 1] for each in kernels.values()]
    assert likeness[2] > 0.995 > 0.985 > max(likeness[:2])
