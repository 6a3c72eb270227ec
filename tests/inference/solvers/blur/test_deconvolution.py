"""``restore(psf=...)`` on small scenes whose truth is known."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage as ndi
from scipy.signal import fftconvolve
from skimage.data import camera
from skimage.restoration import richardson_lucy

import napari_gmm_restore as gr
from napari_gmm_restore.support import tiles

KERNEL = gr.Psf.gaussian(1.5).kernel()
SHOT = gr.NoiseModel(gain=1)


def cells(shape, seed=0):
    """Bright ridges and plateaus over a dim background."""
    field = ndi.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 4)
    field /= field.std()
    return 10 + 200 * np.exp(-((field / 0.25) ** 2)) + 80 * (field > 0.8)


def imaged(world, kernel=KERNEL):
    """Return the truth and the counts of a field of view that is cut from a larger world."""
    clean = world[
        tuple(
            slice(n // 2, length - n // 2)
            for n, length in zip(kernel.shape, world.shape, strict=True)
        )
    ]
    return clean, np.random.default_rng(1).poisson(fftconvolve(world, kernel, "valid")).astype(
        float
    )


def error(image, clean):
    return np.mean((image - clean) ** 2)


CLEAN, NOISY = imaged(cells((76, 76)))


@pytest.fixture(scope="module")
def plain():
    return gr.restore(NOISY, psf=KERNEL)


def test_it_beats_richardson_lucy_keeps_the_light_and_covers_the_truth(plain):
    padded = np.pad(NOISY, 12, "symmetric")
    peers = (richardson_lucy(padded, KERNEL, n, clip=False)[12:-12, 12:-12] for n in (4, 8, 16, 32))
    assert error(plain.image, CLEAN) < 0.95 * min(error(peer, CLEAN) for peer in peers)
    assert plain.image.sum() == pytest.approx(NOISY.sum(), rel=0.01)
    assert 0.85 < np.mean(abs(plain.image - CLEAN) <= 1.96 * np.sqrt(plain.variance)) < 0.995
    assert plain.variance.mean() > 5 * gr.restore(NOISY).variance.mean()


def test_borders_do_not_ring():
    clean, noisy = imaged(np.add.outer(np.linspace(200, 2000, 60), np.linspace(0, 1000, 60)))
    assert error(gr.restore(noisy, psf=KERNEL, noise=SHOT).image[:3], clean[:3]) < 0.5 * error(
        noisy[:3], clean[:3]
    )


def test_the_result_follows_the_units(plain):
    scaled = gr.restore(3 * NOISY + 500, psf=7 * KERNEL)
    assert error((scaled.image - 500) / 3, plain.image) < 0.002 * error(plain.image, CLEAN)
    assert scaled.variance.mean() == pytest.approx(9 * plain.variance.mean(), rel=0.02)


def test_each_channel_has_its_own_kernel_which_may_be_lopsided():
    tail = np.zeros((13, 13))
    tail[6:, 6:] = np.outer(0.6 ** np.arange(7), 0.4 ** np.arange(7))
    kernels = [tail / tail.sum(), tail[::-1, ::-1] / tail.sum()]
    clean, noisy = np.swapaxes([imaged(cells((60, 60)), kernel) for kernel in kernels], 0, 1)
    result = gr.restore(noisy, axes="CYX", psf=kernels, noise=SHOT, quality="fast")
    for channel in zip(result.image, noisy, clean, strict=True):
        assert error(channel[0], channel[2]) < 0.35 * error(*channel[1:])


@pytest.mark.parametrize("method", ["gmm", "linc", "crf", "pglr"])
def test_the_named_method_is_the_one_that_is_used(method):
    clean, noisy, options = CLEAN[:40, :40], NOISY[:40, :40], {"psf": KERNEL, "noise": SHOT}
    result = gr.restore(noisy, method=method, variance="posterior", **options)
    assert error(result.image, clean) < 0.6 * error(noisy, clean)
    assert 0.2 < error(result.image, clean) / result.variance.mean() < 2
    # Blurred again, the result is that method's own estimate of the data, and no other's.
    shown = fftconvolve(result.image, KERNEL, "valid")
    own, other = (
        gr.restore(noisy, method=each, noise=SHOT).image[6:-6, 6:-6] for each in (method, "auto")
    )
    default = fftconvolve(gr.restore(noisy, **options).image, KERNEL, "valid")
    passed = (ndi.gaussian_filter(each, 1.5).flat for each in (shown - default, own - other))
    assert np.corrcoef(*passed)[0, 1] > 0.3


def test_masked_values_have_no_say_and_a_larger_variance(plain):
    mask = np.zeros(NOISY.shape, bool)
    mask[30:35, 8:56] = True
    result = gr.restore(np.where(mask, 1e4, NOISY), mask, psf=KERNEL)
    assert error(result.image[~mask], CLEAN[~mask]) < 1.3 * error(plain.image[~mask], CLEAN[~mask])
    assert error(result.image[mask], CLEAN[mask]) < CLEAN.var()
    assert result.variance[mask].mean() > 1.2 * plain.variance[mask].mean()


def test_noiseless_data_is_sharpened_further(plain):
    blurred = fftconvolve(cells((76, 76)), KERNEL, "valid")
    result = gr.restore(blurred, psf=KERNEL, noise=0)
    assert error(result.image, CLEAN) < 0.9 * error(plain.image, CLEAN)
    assert result.variance.min() > 0


def test_a_larger_strength_is_smoother(plain):
    strong = gr.restore(NOISY, psf=KERNEL, strength=3).image
    assert ndi.laplace(strong).std() < 0.9 * ndi.laplace(plain.image).std()


def test_colours_are_deconvolved_together():
    clean, noisy = np.moveaxis([imaged(cells((52, 52), seed)) for seed in range(3)], 0, -1)
    result = gr.restore(noisy, psf=KERNEL, quality="fast")
    assert error(result.image, clean) < 0.6 * error(noisy, clean)


@pytest.mark.parametrize("noise", [None, 2])
@pytest.mark.parametrize("shape", [(1, 1), (2, 30), (20, 20), (3, 5, 5)])
def test_a_constant_image_stays_constant(shape, noise):
    axes = "ZYX"[-len(shape) :]
    result = gr.restore(np.full(shape, 7.0), axes=axes, noise=noise, psf=gr.Psf.gaussian(2))
    np.testing.assert_allclose(result.image, 7, atol=1e-3)
    assert np.isfinite(result.variance).all()


def test_bright_points_are_gathered_without_an_alarm_or_negative_light():
    clean, noisy = imaged(5 + 3e4 * (np.random.default_rng(0).random((76, 76)) < 0.004))
    result = gr.restore(noisy, psf=KERNEL, noise=SHOT, quality="fast").image
    assert result.max() > 3 * noisy.max()
    assert result.min() > -1
    assert result.sum() == pytest.approx(clean.sum(), rel=0.02)


def test_very_bright_points_leave_no_moat_and_no_distant_error_bars(plain):
    points = np.zeros((76, 76))
    points[22, 24] = 3e5
    _, noisy = imaged(cells((76, 76)) + points)
    result, apart = gr.restore(noisy, psf=KERNEL), ndi.distance_transform_edt(points == 0)
    ring, far = ((apart > 3) & (apart <= 7))[6:-6, 6:-6], (apart > 20)[6:-6, 6:-6]
    assert result.image[ring].mean() == pytest.approx(CLEAN[ring].mean(), rel=0.25)
    assert result.variance[far].mean() == pytest.approx(plain.variance[far].mean(), rel=0.5)


@pytest.mark.parametrize("padding", [0, 4000])
def test_padding_is_not_data(padding):
    wedge = np.add.outer(-0.3 * np.arange(64), np.arange(64)) < 10
    padded = np.where(wedge, padding, 500 + NOISY)
    rim = ~wedge & ndi.binary_dilation(wedge, iterations=8)
    found, masked = (gr.restore(padded, mask, psf=KERNEL).image for mask in (None, wedge))
    assert error(found[rim] - 500, CLEAN[rim]) < 1.15 * error(masked[rim] - 500, CLEAN[rim])
    np.testing.assert_allclose(found[wedge], padding, atol=0.01)


def test_a_psf_far_too_wide_is_reported():
    with pytest.warns(UserWarning, match="PSF does not seem to fit"):
        gr.restore(NOISY, psf=gr.Psf.gaussian(5), quality="fast")


def test_a_psf_half_too_wide_is_told_and_its_errors_are_covered():
    clean, noisy = imaged(cells((140, 140)))
    right, wide = (gr.restore(noisy, psf=gr.Psf.gaussian(s), quality="fast") for s in (1.5, 2.25))
    assert right.cautions == ()
    assert "PSF is too wide" in wide.cautions[0]
    assert np.mean(abs(wide.image - clean) <= 1.96 * np.sqrt(wide.variance)) > 0.9


@pytest.mark.parametrize(("name", "value"), [("keep_known", True), ("strength", 0)])
def test_options_that_keep_pixels_are_refused(name, value):
    with pytest.raises(ValueError, match=name):
        gr.restore(NOISY, psf=KERNEL, **{name: value})


def test_tiles_leave_no_seam_on_numpy_or_dask(monkeypatch):
    clean, noisy = imaged(camera()[120:172, 100:352] + 10.0)
    options = {"psf": KERNEL, "noise": SHOT, "quality": "fast"}
    whole = gr.restore(noisy, **options).image
    monkeypatch.setattr(tiles, "_PLANE_CORE", (1, 120, 120))
    tiled = gr.restore(noisy, **options).image
    seam = np.s_[:, 116:124]
    assert error(tiled[seam], whole[seam]) < 0.05 * error(whole[seam], clean[seam])
    lazy = gr.restore(da.from_array(noisy, 50), **options).image
    np.testing.assert_array_equal(lazy.compute(), tiled)


def test_progress_rises_in_small_steps_and_cancels():
    seen = [0.0]
    gr.restore(NOISY, psf=KERNEL, workers=1, progress=seen.append)
    assert 0 <= np.diff(seen).min() <= np.diff(seen).max() < 0.35
    assert seen[-2] > 0.9

    def cancel(done):
        if done > 0.7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gr.restore(NOISY, psf=KERNEL, progress=cancel)


def test_beads_on_a_black_ground_are_gathered_into_their_own_pixels():
    rng, points = np.random.default_rng(0), np.zeros((64, 64))
    points[(14, 20, 45, 50), (15, 48, 20, 44)] = 2e4
    recorded = rng.poisson(ndi.gaussian_filter(points + 0.02, 2)) + rng.normal(100, 3, points.shape)
    light = gr.restore(recorded, psf=gr.Psf.gaussian(2)).image - 100
    assert light[points > 0].mean() > 0.75 * 2e4
    assert light.sum() == pytest.approx(points.sum(), rel=0.02)
