"""The blur and the Richardson-Lucy steps, against slow and obvious versions."""

import pickle

import numpy as np
import pytest
from pupil import middle, pupil_psf
from scipy import ndimage as ndi
from scipy.signal import fftconvolve

from napari_gmm_restore.inference.solvers.blur.lucy import RichardsonLucy
from napari_gmm_restore.measurement.operators import Blur, Convolution
from napari_gmm_restore.measurement.optics.focus import SampledPsf
from napari_gmm_restore.support.work import Work

SHAPES = [((1, 12, 9), (1, 5, 3)), ((5, 8, 7), (3, 3, 5)), ((2, 4, 3), (3, 7, 5))]
SHAPES += [((3, 9, 8), (1, 5, 5))]


def blur_of(kernel):
    return Blur.of(SampledPsf((kernel / kernel.sum()).astype(np.float32)))


@pytest.fixture(scope="module")
def hazy():
    foci = 0.3 * np.arange(-24, 25)
    kernel = middle(pupil_psf(foci, 0.12, 1.1, 0.52, 1.515, size=192), 80, 80)
    return kernel / kernel.sum()


def assert_adjoint(convolution, space):
    rng = np.random.default_rng(0)
    world, block = (rng.random(shape, np.float32) ** 8 for shape in (convolution.shape, space))
    assert np.vdot(convolution.forward(world), block) == pytest.approx(
        np.vdot(world, convolution.adjoint(block)), rel=1e-4
    )


@pytest.mark.parametrize(("space", "lengths"), SHAPES)
def test_the_block_sees_a_larger_world_and_nothing_wraps_around(space, lengths):
    rng = np.random.default_rng(0)
    kernel = rng.random(lengths)
    convolution = Convolution(blur_of(kernel), space)
    world = rng.random(convolution.shape, np.float32)
    expected = ndi.convolve(world, kernel / kernel.sum(), mode="constant", cval=np.nan)
    np.testing.assert_allclose(convolution.forward(world), expected[convolution.inside], atol=1e-5)
    assert_adjoint(convolution, space)


def test_core_and_haze_add_up_to_a_kernel_that_joins_any_two_voxels(hazy):
    psf, space = blur_of(hazy), (12, 50, 45)
    assert psf.haze_share > 0.3
    convolution = Convolution(psf, space)
    world = np.zeros(convolution.shape, np.float32)
    world[tuple(np.random.default_rng(0).integers(world.shape, size=(40, 3)).T)] = 1
    expected = fftconvolve(world, hazy, "same")[convolution.inside]
    found = convolution.forward(world)
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)
    assert found.sum() == pytest.approx(expected.sum(), rel=0.005)
    assert_adjoint(convolution, space)


def test_a_binned_blur_gives_the_means_of_cells(hazy):
    coarse = Convolution(blur_of(hazy).binned((2, 4, 4)), (6, 12, 12))
    world = ndi.gaussian_filter(np.random.default_rng(0).random(coarse.shape) ** 30, 1)
    fine = fftconvolve(np.kron(world, np.ones((2, 4, 4))), hazy, "same")
    depth, rows, columns = coarse.shape
    expected = fine.reshape(depth, 2, rows, 4, columns, 4).mean(axis=(1, 3, 5))[coarse.inside]
    found = pickle.loads(pickle.dumps(coarse)).forward(world.astype(np.float32))
    np.testing.assert_allclose(found, expected, rtol=0.05)


def test_the_widths_are_those_of_a_gaussian():
    kernel = ndi.gaussian_filter(np.pad([[[1.0]]], 14), (1.2, 2.5, 2.5))
    assert blur_of(kernel).widths == pytest.approx((1.2, 2.5), rel=0.01)


def test_the_steps_are_weighted_richardson_lucy_with_momentum():
    rng, space = np.random.default_rng(3), (1, 8, 7)
    convolution = Convolution(blur_of(rng.random((1, 3, 3))), space)
    units = np.eye(np.prod(convolution.shape), dtype=np.float32).reshape(-1, *convolution.shape)
    matrix = np.array([convolution.forward(unit).ravel() for unit in units], float).T
    light, weights, haze = rng.uniform(0.5, 2, (3, *space)).astype(np.float32)
    light += haze
    lucy = RichardsonLucy(convolution, light, weights, 1.0, haze)
    lucy.run(6, Work())

    light, weights, haze = light.ravel(), weights.ravel(), haze.ravel()
    world = ahead = np.ones(matrix.shape[1])
    inertia = 1e-3 * weights.mean()
    for step in range(6):
        pull = matrix.T @ (weights * light / (matrix @ ahead + haze))
        factor = (pull + inertia) / (matrix.T @ weights + inertia)
        last, world = world, ahead * factor
        kept = np.where((factor > 1) == (world > last), 1, 0.88)
        ahead = world * np.clip(world / last, 0.5, 2) ** (kept * step / (step + 3))
    np.testing.assert_allclose(lucy.world.ravel(), world, rtol=2e-3)


def test_light_beyond_the_border_is_put_there():
    kernel = ndi.gaussian_filter(np.pad([[1.0]], 8), 2)[None]
    convolution = Convolution(blur_of(kernel), (1, 24, 24))
    world = np.ones(convolution.shape, np.float32)
    world[:, : convolution.inside[1].start] = 20
    light = convolution.forward(world)
    lucy = RichardsonLucy(convolution, light, np.ones_like(light), 1.0)
    lucy.run(128, Work())
    assert light[0, :3].mean() > 5
    assert lucy.world[convolution.inside][0, :3].mean() < 2.5
