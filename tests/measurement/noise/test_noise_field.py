"""Typed models with a field, diagonal correlation or an unresolved part, from end to end."""

import json
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

import napari_gmm_restore as gr
from napari_gmm_restore.api.recipe import python_arguments
from napari_gmm_restore.measurement.noise.model import NoiseWarning
from napari_gmm_restore.measurement.noise.spectrum import with_lags

KNOTS = np.linspace(-1, 1, 9)
GRID = (1 + 2 * ((KNOTS[:, None] + 0.4) ** 2 + KNOTS**2)) ** 2
GRID /= GRID.mean()
VIGNETTED = gr.NoiseModel(15, field=GRID)
CLEAN = data.camera()[::2, ::2][40:136, 70:166].astype(float)
SLANT = np.eye(3) / np.sqrt(3)
SLANTED = with_lags(gr.NoiseModel(15), signal.correlate2d(SLANT, SLANT))


def field(shape):
    return np.exp(ndimage.zoom(np.log(GRID), np.divide(shape[-2:], 9), order=1))


def vignetted(clean):
    return clean + 15 * np.sqrt(field(clean.shape)) * np.random.default_rng(0).normal(
        size=clean.shape
    )


def error(image, clean=CLEAN):
    return np.mean((image - clean) ** 2)


@pytest.mark.parametrize("method", ["auto", "linc", "crf", "gmm", "pglr"])
def test_every_method_follows_the_field(method):
    options = {"method": method, "quality": "fast", "variance": "posterior"}
    told = gr.restore(vignetted(CLEAN), noise=VIGNETTED, **options)
    even = gr.restore(vignetted(CLEAN), noise=15, **options)
    assert error(told.image) < 0.9 * error(even.image)


def filtered_and_restored(taps):
    taps = taps / np.linalg.norm(taps)
    noise = ndimage.convolve(np.random.default_rng(0).normal(0, 15, CLEAN.shape), taps, mode="wrap")
    model = with_lags(gr.NoiseModel(15), signal.correlate2d(taps, taps))
    return gr.restore(CLEAN + noise, noise=model)


def test_diagonal_noise_is_removed_as_well_as_noise_along_rows():
    slanted, level = map(filtered_and_restored, (SLANT, np.ones((1, 3))))
    assert error(slanted.image) < error(level.image)
    assert slanted.variance.mean() == pytest.approx(error(slanted.image), rel=0.2)


def test_noise_without_coarse_frequencies_is_no_harder_than_white():
    point = np.pad([[1.0]], 6)
    fine, white = map(filtered_and_restored, (point - ndimage.gaussian_filter(point, 2), point))
    assert error(fine.image) < 1.05 * error(white.image)
    assert fine.variance.mean() == pytest.approx(error(fine.image), rel=0.2)


def test_tiles_planes_and_lazy_arrays_get_their_part_of_the_field():
    planes = [replace(VIGNETTED, unresolved=0.5), gr.NoiseModel(3), VIGNETTED]
    shape = (27, 630)
    expected = np.array([1.5 * 225 * field(shape), np.full(shape, 9), 225 * field(shape)])
    image = np.random.default_rng(0).normal(100, np.sqrt(expected))
    for axes, array in (("TYX", image), ("ZYX", da.from_array(image, chunks=100))):
        kept = gr.restore(array, noise=gr.NoiseModel(planes=planes), axes=axes, keep_known=True)
        np.testing.assert_allclose(kept.variance, expected)


def test_the_variance_of_tiles_and_of_their_fills_follows_the_field():
    flat = np.full((36, 630), 100.0)
    image, mask = vignetted(flat), np.zeros(flat.shape, bool)
    mask[14:20, 10:16] = mask[14:20, 312:318] = True
    whole = gr.restore(image, mask, noise=VIGNETTED, quality="fast")
    lazy = gr.restore(da.from_array(image, chunks=200), mask, noise=VIGNETTED, quality="fast")
    np.testing.assert_array_equal(lazy.image, whole.image)
    removed = (image - whole.image) ** 2 / (225 * field(flat.shape))
    for part in np.split(np.where(mask, 1, removed), 6, axis=1):
        assert part.mean() == pytest.approx(1, abs=0.1)
    assert whole.variance[16, 12] > 2 * whole.variance[16, 315]


@pytest.mark.parametrize("method", ["auto", "linc"])
def test_what_is_unresolved_adds_to_the_variance_alone(method):
    image = vignetted(CLEAN[:45, :45])
    plain, doubtful = (
        gr.restore(image, noise=replace(VIGNETTED, unresolved=share), method=method)
        for share in (0, 0.3)
    )
    np.testing.assert_array_equal(doubtful.image, plain.image)
    added = doubtful.variance - plain.variance
    np.testing.assert_allclose(added, 0.3 * 225 * field(image.shape), rtol=1e-4)


@pytest.mark.parametrize("task", ["frames", "psf", "zoom"])
def test_the_variance_of_the_other_solvers_follows_the_field(task):
    clean = ndimage.gaussian_filter(CLEAN[:54, :54], 4)
    model = replace(VIGNETTED, field_shape=(54, 54))
    if task == "zoom":
        variance = gr.zoom(vignetted(clean), 2, noise=model).variance[::2, ::2]
    elif task == "psf":
        variance = gr.restore(vignetted(clean), noise=model, psf=gr.Psf.gaussian(1)).variance
    else:
        film = vignetted(np.array([clean] * 3))
        variance = gr.restore(film, noise=model, quality="fast", share_frames=True).variance[1]
    noisiest, calmest = field(clean.shape) > 1.5, field(clean.shape) < 0.5
    assert variance[noisiest].mean() > 2 * variance[calmest].mean()


def test_a_field_for_other_planes_is_dropped():
    image, model = vignetted(CLEAN[:27, :36]), replace(VIGNETTED, field_shape=(96, 96))
    with pytest.warns(NoiseWarning, match=r"\(96, 96\), not \(27, 36\), so it was dropped"):
        kept = gr.restore(image, noise=model, keep_known=True)
    assert kept.noise == gr.NoiseModel(15)
    np.testing.assert_allclose(kept.variance, 225)


def test_a_stored_or_copied_model_repeats_the_run():
    model = replace(SLANTED, field=GRID, field_shape=(36, 36), unresolved=0.1)
    noise = ndimage.convolve(vignetted(np.zeros((36, 36))), SLANT)
    first = gr.restore(100 + noise, noise=model, quality="fast")
    stored = gr.Recipe.from_json(gr.Recipe(noise=first.noise, quality="fast").to_json())
    again = gr.restore(100 + noise, **eval(f"dict({python_arguments(stored)})", {"gr": gr}))
    np.testing.assert_array_equal([again.image, again.variance], [first.image, first.variance])
    series = gr.Recipe(noise=gr.NoiseModel(planes=[model, SLANTED] * 1000))
    text = python_arguments(series)
    assert text.count("field_shape") == 1
    assert eval(f"dict({text})", {"gr": gr})["noise"] == series.noise
    assert json.loads(series.to_json())["noise"]["planes"][2:5] == [0, 1, 0]


def test_error_bars_are_those_of_the_full_covariance():
    labels = np.zeros((27, 36), int)
    labels[:6, :9], labels[20:, 30:], labels[8:11, 9:12] = 1, 2, 2
    labels[np.arange(10, 22), np.arange(14, 26)] = 3
    model = replace(SLANTED, field=GRID, unresolved=0.2)
    found = gr.measure_objects(vignetted(np.zeros(labels.shape)), labels, noise=model)
    for label, standard_error in zip(found["label"], found["standard_error"], strict=True):
        weights = (labels == label) * 15 * np.sqrt(field(labels.shape)) / np.sum(labels == label)
        blur = ndimage.gaussian_filter(np.pad([[1.0]], 8), 1.5)
        own, hidden = (
            np.sum(signal.convolve2d(weights, taps / np.linalg.norm(taps)) ** 2)
            for taps in (SLANT, blur)
        )
        assert standard_error == pytest.approx(np.sqrt(own + 0.2 * hidden), rel=1e-3)
