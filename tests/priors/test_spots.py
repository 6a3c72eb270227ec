"""Faint spots keep their height, and an image without any grows none."""

import numpy as np
import pytest
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.priors import spots
from napari_gmm_restore.support.work import SERIAL


def field(shape, widths, score):
    """Return spots that an ideal filter sees at ``score`` sigmas of unit noise, and where."""
    rng, points = np.random.default_rng(0), np.zeros(shape)
    rows, columns = np.mgrid[10 : shape[-2] - 8 : 18, 10 : shape[-1] - 8 : 18].reshape(2, -1)
    slices = [rng.integers(3, depth - 3, len(rows)) for depth in shape[:-2]]
    at = (*slices, *(each + rng.integers(-3, 4, len(rows)) for each in (rows, columns)))
    points[at] = 1
    light = ndimage.gaussian_filter(points, widths)
    return light * score * np.sqrt(len(rows) / np.sum(light**2)), at


def unit_noise(shape):
    return np.random.default_rng(1).normal(size=shape)


def fitted(values, sigma=1):
    block = np.reshape(values, (1, -1, *values.shape[-2:])).astype(np.float32)
    measurement = Measurement(block, np.ones(block.shape, bool), (gr.NoiseModel(sigma),))
    return spots.Spots.fit([measurement], SERIAL)


@pytest.mark.parametrize("width", [0.7, 0.95, 1.3, 1.75])
def test_the_width_and_the_number_of_spots_are_learned(width):
    light, at = field((200, 200), width, 6)
    found = fitted(light + unit_noise(light.shape))
    assert 0.7 < found.width / width < 1.4  # one step of the ladder
    assert sum(found.rates) * light.size == pytest.approx(len(at[0]), rel=0.15)


@pytest.mark.parametrize(
    ("shape", "options"),
    [((160, 160), {}), ((160, 160), {"method": "linc"}), ((12, 96, 96), {"axes": "ZYX"})],
)
def test_faint_spots_keep_their_height_within_their_error_bars(shape, options):
    light, at = field(shape, 1.3, 5.8)
    result = gr.restore(50 + light + unit_noise(shape), quality="fast", **options)
    assert 0.72 < np.mean(result.image[at] - 50) / light[at].mean() < 1.1
    assert np.mean(abs(result.image - 50 - light)[at] < 1.96 * np.sqrt(result.variance[at])) > 0.8


@pytest.mark.parametrize("kind", ["noise", "sigma too low", "few counts", "filaments", "texture"])
def test_other_things_are_no_spots(kind):
    rng, (rows, columns) = np.random.default_rng(2), np.indices((200, 200))
    noise = unit_noise(rows.shape)
    values, sigma = {
        "noise": (noise, 1),
        "sigma too low": (noise, 0.8),
        "few counts": (rng.poisson(0.3, rows.shape), 0.3**0.5),
        "filaments": (noise + 2 * np.exp(-(((rows + 0.4 * columns) % 40 - 20) ** 2) / 5), 1),
        "texture": (noise + 6 * ndimage.gaussian_filter(rng.normal(size=rows.shape), 1.5), 1),
    }[kind]
    assert fitted(values, sigma) is None


@pytest.mark.parametrize("lags", [(), (0.5,)])
def test_the_filter_reads_a_spots_height_with_the_stated_variance(lags):
    spot = np.exp(-0.5 * (np.hypot(*(np.indices((61, 61)) - 30)) / 1.55) ** 2)
    heights = spots._heights(7 + 3 * spot[None, None], 1.55, 0)
    assert heights[0, 0, 30, 30] == pytest.approx(3, rel=0.01)
    noise = unit_noise((600, 601))
    noise = (noise[:, 1:] + noise[:, :-1]) / 2**0.5 if lags else noise
    expected = spots._passed(gr.NoiseModel(1, correlation_x=lags), 1.55, 0.0)
    assert spots._heights(noise[None, None], 1.55, 0).var() == pytest.approx(expected, rel=0.05)


def test_bright_sharp_spots_do_not_hide_the_faint_ones():
    light, at = field((200, 200), 1.3, 6)
    light[1::50, 1::50] += 300
    assert sum(fitted(light + unit_noise(light.shape)).rates) * light.size > 0.8 * len(at[0])


def test_spots_keep_their_light_beside_something_far_brighter():
    light, _ = field((160, 160), 1.2, 8)
    grain = 1 + 0.5 * ndimage.gaussian_filter(unit_noise((160, 64)), 0.7)
    counts = np.random.default_rng(2).poisson(np.hstack([20 + 4.5 * light, 6000 * grain]))
    law = gr.NoiseModel(curve=((10, 10), (60, 60), (1000, 2500), (15000, 68000)))
    beside = gr.restore(counts, noise=law, quality="fast").image
    alone = gr.restore(counts[:, :160], noise=gr.NoiseModel(gain=1), quality="fast").image
    near = np.nonzero(light[:, :128] > 0.15 * light.max())
    assert np.mean(beside[near] - 20) == pytest.approx(np.mean(alone[near] - 20), rel=0.12)
