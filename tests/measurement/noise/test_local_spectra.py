"""The estimator's mathematics, against slow and obvious versions."""

import numpy as np
import pytest
from scipy import ndimage, signal

from napari_gmm_restore.learned import files
from napari_gmm_restore.measurement.noise import estimation, local_spectra, separation
from napari_gmm_restore.measurement.noise.local_spectra import GRID, SIDE, SIZES, STRIDE

TAPS = np.array([[0.1, 0.5, 0.0], [0.2, 1.0, 0.3], [0.0, 0.3, 0.4]])
SPECTRUM = np.abs(np.fft.fft2(TAPS, (GRID, GRID))).ravel() ** 2


def test_the_bands_of_a_cell_add_up_to_its_windowed_spectrum():
    plane = np.random.default_rng(0).normal(5, 2, (40, 48)).astype(np.float32)
    window = np.outer(*[np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE) ** 2] * 2)
    cell = plane[2 * STRIDE : 2 * STRIDE + SIDE, STRIDE : STRIDE + SIDE]
    power = np.abs(np.fft.fft2(window * (cell - np.average(cell, weights=window)))) ** 2
    # The corner is a band of its own, far from the frequencies that the mean takes power from.
    corner = power[7:10, 7:10].mean() / np.sum(window**2)
    bands = local_spectra.band_power(plane)[2, 1]
    assert bands[local_spectra._CORNER] == pytest.approx(corner, rel=1e-4)
    fine = SIZES >= 1
    assert bands[fine] @ SIZES[fine] == pytest.approx(power.sum() / np.sum(window**2), rel=0.03)


def test_each_band_expects_its_mean_of_the_spectrum():
    white = np.random.default_rng(0).standard_normal((1024, 1024)).astype(np.float32)
    found = local_spectra.band_power(ndimage.convolve(white, TAPS))[4:-4, 4:-4].mean(axis=(0, 1))
    np.testing.assert_allclose(found, local_spectra.responses() @ SPECTRUM, rtol=0.06)


def test_exact_bands_give_the_correlation_of_their_filter():
    variance, table = estimation._lags(local_spectra.responses() @ SPECTRUM)
    expected = np.pad(signal.correlate(TAPS, TAPS), len(table) // 2 - 2)
    assert variance == pytest.approx(np.sum(TAPS**2), rel=0.01)
    np.testing.assert_allclose(table, expected / expected.max(), atol=0.02)


def test_scoring_converges_on_an_exact_law_and_field():
    rng = np.random.default_rng(0)
    plane = rng.normal(np.tile(np.linspace(0, 60, 40), (240, 6)), 1).astype(np.float32)
    nowhere = np.zeros(plane.shape, bool)
    cells = local_spectra.cells_of(plane, plane, ~nowhere, nowhere, (0, 0))
    readings = separation.readings_of(cells, plane.shape)[0]
    wanted = (20 + cells.intensity) * np.exp(cells.centre @ [1, -0.5] / 240)
    fit = separation.first_fit(readings, files.load_weights(files.path_of("noise")))
    fit = fit._replace(measured=wanted, precision=np.ones_like(wanted), stiffness=np.full(4, 1e-3))
    for _ in range(20):
        fit = separation.refitted(readings, fit)
    np.testing.assert_allclose(separation.levels(readings, fit), wanted, rtol=0.01)
