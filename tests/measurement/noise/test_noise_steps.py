"""Noise whose strength jumps between amplifiers or stitched tiles."""

import numpy as np
import pytest
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.noise.model import field_at
from napari_gmm_restore.measurement.noise.steps import NoiseSteps


def errors(shape, strength, texture=0):
    """Return the log of the estimated variance over the true one, at each pixel."""
    rng = np.random.default_rng(0)
    light = 100 + 600 * ndimage.gaussian_filter(rng.normal(size=shape), 6) + texture
    variance = strength * light.clip(10)
    model = gr.estimate_noise(rng.normal(light, np.sqrt(variance)))
    return np.log(model.variance(light) * field_at(model, shape, *map(range, shape)) / variance)


@pytest.mark.parametrize(
    ("shape", "row", "column", "tiles"),
    [
        ((200, 256), 0, 150, [[0, 0], [1, 4]]),
        ((256, 256), 100, 128, [[1, 3], [2.5, 0.8]]),
        ((1100, 900), 550, 0, [[0, 1], [0, 2]]),  # the windows of its excerpt miss the step
    ],
)
def test_the_noise_is_right_on_both_sides_of_a_step(shape, row, column, tiles):
    y, x = np.indices(shape)
    found = errors(shape, np.array(tiles)[1 * (y >= row), 1 * (x >= column)])
    apart = np.minimum(abs(y - row), abs(x - column)) / max(shape)
    assert np.quantile(abs(found[(apart > 0.025) & (apart < 0.06)]), 0.95) < 0.17


def test_the_straight_edge_of_a_texture_is_no_step():
    y, x = np.indices((256, 256))
    grain = 60 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=y.shape), 0.8)
    assert np.quantile(abs(errors(y.shape, 4 ** (y / 256), grain * (x > 128))), 0.95) < 0.25


def test_steps_multiply_a_field():
    steps = NoiseSteps(np.array([]), np.array([99.5]), np.log([[1, 4]]))
    model = steps.added_to(gr.NoiseModel(1, field=((1.0,), (2.0,))), (50, 200))
    np.testing.assert_allclose(field_at(model, (50, 200), [0, 49], [90, 110]), [[1, 4], [2, 8]])
