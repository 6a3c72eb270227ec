"""The parts of the blur solver, each against slow numpy."""

import numpy as np
import pytest

import napari_gmm_restore as gr
from napari_gmm_restore.inference.solvers.blur import stopping
from napari_gmm_restore.inference.solvers.blur.data import BlurData, LightLevels
from napari_gmm_restore.inference.solvers.blur.deblurrer import _RingingFloor
from napari_gmm_restore.inference.solvers.blur.roughness import Roughness, _posterior_tables
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.measurement.operators import Blur
from napari_gmm_restore.measurement.optics.focus import SampledPsf
from napari_gmm_restore.support.tiles import whole
from napari_gmm_restore.support.work import SERIAL

Y, X = np.indices((48, 48))
PSF = Blur.of(SampledPsf(gr.Psf.gaussian(1.5).kernel()[None]))


def evidence_of(light, model):
    values = np.float32(light).reshape(1, -1, *np.shape(light)[-2:])
    measurement = Measurement(values, np.ones(values.shape, bool), (model,))
    return BlurData.of(measurement, values, [LightLevels(0, values.mean())])[0]


@pytest.mark.parametrize(("lag", "power"), [(0.4, 1.8), (-0.4, 1)])
def test_noise_counts_by_its_coarse_power_but_never_as_less_than_white(lag, power):
    noise = evidence_of(50 + X, gr.NoiseModel(10, correlation_x=(lag,))).noise
    np.testing.assert_allclose(noise, 100 * power, rtol=0.04)


def test_beside_a_bright_point_the_light_is_held_at_that_of_its_surroundings():
    point = np.exp(-((Y - 24) ** 2 + (X - 24) ** 2) / (2 * 1.5**2))
    ringing_floor = _RingingFloor(PSF, evidence_of(40 + 1e4 * point, gr.NoiseModel(2)))
    (floor,) = ringing_floor.floor(np.float32(30 + 1e5 * point**4)[None])
    assert floor[24, 29] == pytest.approx(30, rel=0.08)
    assert not floor[:8].any()


def penalty_of(light, psf=PSF):
    evidence = evidence_of(light, gr.NoiseModel(gain=1))
    light = evidence.denoised
    return Roughness(psf, evidence, np.ones_like(light), whole(light.shape)).penalty(light, SERIAL)


@pytest.mark.parametrize("shape", [(1, 9, 11), (5, 6, 7), (2, 3, 1)])
def test_the_pull_is_the_gradient_of_the_weighted_differences_inside_the_block(shape):
    light = np.random.default_rng(0).uniform(50, 150, shape).astype(np.float32)
    penalty = penalty_of(light, Blur.of(SampledPsf(gr.Psf.gaussian((1, 1, 1)).kernel())))
    margin, roots = (penalty.weights.shape[2] - light.size) // 2, np.sqrt(light, dtype=float)
    directions = (0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 1, -1), (1, 0, 0)
    stencils, gradient = ({0: -1, 1: 1}, {-1: -1, 0: 3, 1: -3, 2: 1}), np.zeros(shape)
    for direction, weights in zip(directions, penalty.weights[..., margin:-margin], strict=True):
        for stencil, own in zip(stencils, weights.reshape(2, *shape), strict=True):
            for at in np.ndindex(shape):
                taps = {tuple(at + k * np.array(direction)): c for k, c in stencil.items()}
                inside = all(0 <= i < n for tap in taps for i, n in zip(tap, shape, strict=True))
                assert (own[at] > 0) == inside
                for tap, c in taps.items() if inside else ():
                    gradient[tap] += own[at] * c * sum(roots[t] * k for t, k in taps.items())
    pulls = np.full(shape, 10, np.float32)
    penalty.pull(light, pulls, SERIAL)
    np.testing.assert_allclose(pulls, 10 + penalty.curvature - gradient / (2 * roots), atol=1e-4)


def test_the_penalty_is_light_across_detail_and_heavy_along_it():
    weights = penalty_of(100 + 80 * np.sin(X / 1.5)).weights
    across, along = np.median(weights[:2, 1], axis=1)
    assert along > 10 * across > 0


def test_the_curvature_bounds_that_of_the_penalty_however_uneven_the_weights():
    light = np.float32(np.where(np.random.default_rng(0).random((10, 10)) < 0.03, 1e4, 5))
    penalty, columns = penalty_of(light), []
    for nudge in np.eye(100, dtype=np.float32).reshape(-1, 1, 10, 10):
        roots, pulls = 1 + nudge, np.full(nudge.shape, 1e3, np.float32)
        penalty.pull(roots**2, pulls, SERIAL)
        columns.append(np.ravel(2 * roots * (1e3 + penalty.curvature - pulls)))
    largest = np.linalg.eigvals(columns / (4 * penalty.curvature.ravel())).real.max()
    assert 0.7 < largest < 1.001


def test_without_a_blur_or_a_penalty_all_is_determined_and_keeps_its_noise():
    shares, errors = np.exp(_posterior_tables(np.ones((1, 1, 1)), ((0, 0, 1),)))
    assert (shares[0], errors[0]) == pytest.approx((1, 1))
    halved = np.exp(_posterior_tables(np.full((1, 1, 1), 0.5), ((0, 0, 1),))[1])
    assert halved[0] == pytest.approx(4)


@pytest.mark.parametrize(
    ("powers", "stage"),
    [
        ((50, 9, 2, 0.9), 3),  # it reaches the noise
        ((0.9, 0.8, 0.95, 1), 3),  # it never left it
        ((1e5, 1e4, 1e3, 1e2), 3),  # it is still falling
        ((10, 10, 10, 10), 0),  # nothing was explained
    ],
)
def test_steps_are_kept_unless_the_residual_stays_above_the_noise(powers, stage):
    stages, powers = np.float32([[0], [1], [2], [3]]), np.float32(powers)[:, None]
    assert stopping.stopped(stages, powers) == pytest.approx(stage)


def test_the_stop_lies_between_stages_where_the_residual_passes_the_hidden_error():
    last = stopping.NOISE_ALONE + 2
    limit = stopping.NOISE_ALONE + 2 * stopping.HIDDEN
    powers = np.float32([1e4 * limit, 2 * limit, limit / 2, last, last])[:, None]
    stages = np.float32(range(5))[:, None]
    assert stopping.stopped(stages, powers) == pytest.approx(1.5)
    assert stopping.stopped(stages, powers, earliest=2.25) == pytest.approx(2.25)
