"""Arrays as users bring them: computed kernels stay whole, and beads are cleaned or refused."""

from functools import cache

import numpy as np
import pytest
from pupil import middle, pupil_psf
from scipy import fft
from scipy import ndimage as ndi

from napari_gmm_restore.api.psf import Psf
from napari_gmm_restore.measurement.optics import haze

SHAPE = (61, 67)


def spot(centre, sigma=1.8, shape=SHAPE):
    return np.exp(-0.5 * sum(((np.indices(shape).T - centre) / sigma).T ** 2))


def camera(light):
    rng = np.random.default_rng(0)
    return 100 + rng.poisson(np.maximum(light, 0) + 4) + rng.normal(0, 2, light.shape)


def centred(kernel, shape):
    before = np.array(shape) // 2 - np.array(kernel.shape) // 2
    return np.pad(kernel / kernel.sum(), np.transpose([before, shape - before - kernel.shape]))


def difference(found, expected):
    shape = np.maximum(found.shape, expected.shape) | 1
    return centred(found, shape) - centred(expected, shape)


def transfer_error(psf, expected):
    """The most by which the contrast of any wave comes out wrong, as a share of the light."""
    return abs(fft.rfftn(difference(psf.kernel(), expected))).max()


@cache
def widefield(focus=12.0, coma=0.0):
    return pupil_psf(0.3 * (np.arange(25) - focus), 0.1, 1.1, 0.52, 1.515, size=192, coma=coma)


def stack_of(beads, size, peak, power=1):
    """Beads are (z, y, x, brightness). A power of 2 sections as a closed pinhole does."""
    light = np.zeros((25, size, size))
    for z, y, x, brightness in beads:
        waves = ndi.fourier_shift(
            fft.rfft2(widefield(z) ** power, (384, 384)), (0, y - 96, x - 96), 384
        )
        light += brightness * fft.irfft2(waves)[:, :size, :size]
    return light * peak / widefield().max() ** power


BEAD, TRUTH = 1500 * spot((30.3, 32.6)), spot(10, shape=(21, 21))
COMPUTED = {
    "widefield": lambda: middle(widefield(), 50, 50),
    "cropped": lambda: middle(widefield(), 4, 7, 7),
    "coma, even": lambda: widefield(coma=0.2)[1:, 64:128, 64:128],
    "plane with coma": lambda: middle(widefield(coma=0.2)[12], 20, 20),
    "spherical": lambda: middle(
        Psf.widefield(1.3, 520, 1.515, sample_index=1.35, depth=15).kernel((0.3, 0.1, 0.1)), 30, 30
    ),
    "box": lambda: np.ones((20, 20)),
    "ring": lambda: 1.0 * (abs(np.hypot(*np.ogrid[-9:10, -9:10]) - 8.5) < 1),
    "two lobes": lambda: spot((26, 26)) + 0.97 * spot((34, 40)),
    "rough": lambda: np.random.default_rng(1).random((11, 11)),
}


@pytest.mark.parametrize("name", COMPUTED)
def test_a_computed_kernel_is_only_scaled(name):
    kernel = COMPUTED[name]()
    psf = Psf(7 * kernel)
    assert abs(difference(psf.kernel(), kernel)).sum() < 1e-3
    assert psf.beads == ()


@pytest.mark.parametrize("name", ["widefield", "coma, even", "plane with coma"])
def test_a_kernel_may_be_wrapped_around_the_corner(name):
    kernel = COMPUTED[name]()
    assert Psf(fft.ifftshift(kernel)) == Psf(kernel)


def with_hot_pixels(image):
    image[(4, 35, 50), (9, 38, 20)] = 9000
    return image


UNTIDY = {
    "neighbour": camera(BEAD + 1100 * spot((20, 43))),
    "slope": camera(BEAD + np.linspace(0, 200, SHAPE[1])),
    "mound": camera(BEAD + 60 * spot((25, 40), 35)),
    "aside": camera(1500 * spot((9.5, 55.2))),
    "wrapped": np.roll(camera(BEAD), (-30, 30), (0, 1)),
    "hot pixels": with_hot_pixels(camera(BEAD)),
    "cropped": camera(BEAD)[23:38, 26:41],
    "subtracted": camera(BEAD) - 104,
    "clipped": np.maximum(camera(BEAD) - 104, 0),
    "counts": np.random.default_rng(0).poisson(BEAD + 900 * spot((12, 12))),
}


@pytest.mark.parametrize("name", UNTIDY)
def test_an_untidy_bead_gives_its_own_shape(name):
    assert transfer_error(Psf(UNTIDY[name]), TRUTH) < 0.03


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (camera(0 * BEAD), "no bead in it"),
        (np.minimum(camera(BEAD), 1023), "1 saturated"),
        (camera(1500 * spot((1, 30))), "1 cut by the border"),
        (1500 * spot((1, 30)), "1 cut by the border"),
        (camera(BEAD * spot(0, 2, (9,))[:, None, None]), "1 cut by the border"),
        (camera(BEAD + 1200 * spot((30, 37))), "too close to another"),
        (camera(BEAD + 1200 * spot((30, 41))), "2 too close to another"),
        (camera(BEAD * (spot(8, 2, (30,)) + spot(20, 2, (30,)))[:, None, None]), "too close"),
        (camera(ndi.gaussian_filter(500.0 * (spot(30, 9) > 0.5), 1.5)), "not a bead"),
        (camera(5000 * ndi.gaussian_filter(camera(0 * BEAD) - 104, 2)), "specimen"),
        (camera(BEAD + 150 * (1 + np.sin(np.arange(SHAPE[1]) / 9))), "looks like a specimen"),
        (camera(BEAD + 50 * (1 + np.sin(np.arange(SHAPE[1]) / 4))), "looks like a specimen"),
    ],
)
@pytest.mark.parametrize("make", [Psf, Psf.from_beads])
def test_what_is_no_lone_bead_is_refused_by_name(make, image, cause):
    with pytest.raises(ValueError, match=cause):
        make(image)


def test_a_long_bead_may_be_two():
    with pytest.warns(UserWarning, match="times as long as it is wide"):
        Psf(camera(1500 * spot(30, (1.8, 2.8))))


def test_the_lone_beads_of_a_field_are_aligned_and_the_others_named():
    rng, shape = np.random.default_rng(0), (150, 230)
    lone = [rng.uniform(-4, 4, 2) + np.array([y, x]) for y in (20, 60) for x in range(20, 230, 38)]
    light = sum(rng.uniform(300, 600) * spot(place, shape=shape) for place in lone)
    others = [(110, 30, 9), (110, 80, 1), (110, 88, 1), (149, 120, 1)]
    others += [(110, 160, 1), (112, 162, 1), (109, 163, 1)]
    light += sum(500 * bright * spot((y, x), shape=shape) for y, x, bright in others)
    psf = Psf.from_beads(np.minimum(camera(light + 40 * spot(60, 150, shape)), 2047), (0.1, 0.1))
    assert transfer_error(psf, TRUTH) < 0.015
    used = np.array([bead.position for bead in psf.beads if bead.left_out is None])
    assert len(used) == len(lone)
    assert max(np.hypot(*(used - place).T).min() for place in lone) < 0.15
    others = sorted((b for b in psf.beads if b.left_out), key=lambda bead: bead.position[1])
    assert [bead.left_out for bead in others] == [
        "saturated",
        "too close to another",
        "too close to another",
        "cut by the border",
        "a clump or not a bead",
    ]
    assert (psf.kind, psf.voxel_size) == ("measured", (0.1, 0.1))


@pytest.mark.parametrize(
    ("beads", "error"),
    [
        ([(12.25, 48.3, 47.6, 1)], 0.03),
        # The cones of these overlap almost wholly, and the last is saturated.
        ([(12, 48.3, 47.6, 1), (13, 25, 70, 0.8), (12, 75, 30, 1.2), (12, 20, 20, 5)], 0.05),
    ],
    ids=["alone", "among others"],
)
def test_a_widefield_bead_keeps_haze_that_is_far_below_the_noise(beads, error):
    psf = Psf(np.minimum(camera(stack_of(beads, 97, 1500)), 4095))
    kernel = middle(psf.kernel(), 11, 40, 40)
    expected = middle(widefield(), 11, 40, 40)
    assert 1500 * np.median(expected[0]) / expected.max() < 2  # the noise is 2.8
    np.testing.assert_allclose(
        kernel.sum(axis=(1, 2)) / kernel.sum(), expected.sum(axis=(1, 2)) / expected.sum(), rtol=0.1
    )
    assert abs(fft.rfftn(difference(kernel, expected))).max() < error


def test_noise_does_not_pass_for_haze_around_a_sectioned_bead():
    kernel = Psf(camera(stack_of([(12, 48, 48, 1)], 97, 500, power=2))).kernel()
    expected = widefield() ** 2
    assert kernel.max() == pytest.approx(expected.max() / expected.sum(), rel=0.15)


def test_a_haze_that_is_fitted_on_thinned_pixels_keeps_its_inner_rings(monkeypatch):
    monkeypatch.setattr(haze, "_MOST_PAIRS", 300)
    centre = np.array([[0, 30.0, 33.0]])
    radius = np.hypot(*(np.indices((64, 64)) - centre[0, 1:, None, None]))
    light = np.maximum(20 - radius, 0)[None] ** 2
    fit = haze.Haze(100 + light, radius > 4, centre, np.ones(1), haze.Cone(24, 0))
    window, found = fit.of_spot(0)
    inner = ((radius > 4) & (radius < 7))[None][window]
    np.testing.assert_allclose(found[inner], light[window][inner], rtol=0.01)
    np.testing.assert_allclose(fit.background, 100, atol=0.3)
