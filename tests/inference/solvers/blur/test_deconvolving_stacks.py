"""Widefield stacks that see part of a larger world, through a PSF that is made independently."""

import pickle
import threading

import dask.array as da
import numpy as np
import pytest
from pupil import middle, pupil_psf
from scipy import ndimage as ndi
from scipy.signal import fftconvolve

import napari_gmm_restore as gr
from napari_gmm_restore.inference import restorer
from napari_gmm_restore.inference.solvers.blur.deblurrer import Deblurrer
from napari_gmm_restore.support import tiles

OFFSET = 200
KERNEL = middle(pupil_psf(0.35 * np.arange(-14, 15), 0.16, 1.1, 0.52, 1.333, size=160), 60, 60)
KERNEL /= KERNEL.sum()
OPTIONS = {"axes": "ZYX", "spacing": (0.35, 0.16, 0.16), "psf": KERNEL, "quality": "fast"}
# Tiles sample the noise elsewhere, and a thin stack shows a level of no light that is photons off.
TYPED = OPTIONS | {"noise": gr.NoiseModel(gain=1, offset=OFFSET, read_noise=1.5)}


def body(shape, centre, radii, seed=0):
    """A mottled ellipsoid."""
    places = np.ogrid[tuple(map(slice, shape))]
    inside = sum(((p - c) / r) ** 2 for p, c, r in zip(places, centre, radii, strict=True)) < 1
    grain = ndi.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), (0.8, 2, 2))
    return ndi.gaussian_filter(1.0 * inside, 0.7) * np.exp(0.4 * grain / grain.std())


def recorded(world, stack=...):
    rng, light = np.random.default_rng(1), fftconvolve(world, KERNEL, "same")[stack].clip(0)
    return OFFSET + rng.poisson(light) + rng.normal(0, 1.5, light.shape)


def error(image, clean):
    return np.mean((image - clean) ** 2)


def test_a_cell_gets_back_the_light_that_left_the_stack():
    clean = 1500 * body((12, 40, 40), (6, 20, 20), (3.5, 12, 12))
    noisy = recorded(clean)
    assert (noisy - OFFSET).sum() < 0.55 * clean.sum()
    result = gr.restore(noisy, **OPTIONS)
    found, bright = result.image - OFFSET, clean > 0.15 * clean.max()
    assert found.sum() == pytest.approx(clean.sum(), rel=0.1)
    assert error(found, clean) < 0.1 * error(noisy - OFFSET, clean)
    assert 0.85 < np.mean((abs(found - clean) <= 1.96 * np.sqrt(result.variance))[bright]) < 0.995


def test_haze_from_a_cell_above_the_stack_is_removed_or_in_doubt():
    shape, stack = (20, 40, 40), np.s_[8:]
    world = 3000 * body(shape, (3, 20, 20), (3, 12, 12)) + 600 * body(
        shape, (15, 20, 20), (2, 8, 8)
    )
    noisy = recorded(world, stack)
    found = gr.restore(noisy, **TYPED)
    clean = OFFSET + world[stack]
    assert error(found.image, clean) < 0.2 * error(noisy, clean)
    assert np.mean(abs(found.image - clean) <= 1.96 * np.sqrt(found.variance)) > 0.9


@pytest.fixture(scope="module")
def long_stack():
    """A bright cell, whose haze falls on a dim one in another tile. Also deconvolved whole."""
    shape = (8, 24, 168)
    clean = 6000 * body(shape, (2, 12, 30), (2, 10, 25)) + 500 * body(
        shape, (5, 12, 90), (2, 9, 40)
    )
    noisy = recorded(clean)
    return clean + OFFSET, noisy, gr.restore(noisy, **TYPED).image


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "_BLURRED_CORE", (64, 96, 96))


def test_tiles_share_the_haze_and_leave_no_seam_on_numpy_or_dask(long_stack, small_tiles):
    clean, noisy, whole = long_stack
    seen = [0.0]
    tiled = gr.restore(noisy, progress=seen.append, workers=1, **TYPED).image
    for part in (np.s_[..., 80:88], np.s_[..., 88:130]):
        assert error(tiled[part], whole[part]) < 0.03 * error(whole[part], clean[part])
        assert (tiled - OFFSET)[part].sum() == pytest.approx((whole - OFFSET)[part].sum(), rel=0.03)
    assert 0 <= np.diff(seen).min() <= np.diff(seen).max() < 0.15
    assert seen[-2] > 0.9
    lazy = gr.restore(da.from_array(noisy, 50), **TYPED).image
    np.testing.assert_array_equal(lazy.compute(), tiled)


def test_a_volume_that_is_mostly_masked_runs_in_tiles(long_stack, small_tiles):
    clean, noisy, _ = long_stack
    with pytest.warns(UserWarning, match="no known pixels nearby"):
        found = gr.restore(noisy, np.arange(168) > np.full(noisy.shape, 34), **OPTIONS).image
    near = np.s_[..., :24]
    assert error(found[near], clean[near]) < 0.25 * error(noisy[near], clean[near])


def test_the_graph_can_be_sent_to_a_cluster(long_stack, small_tiles):
    lazy = gr.restore(da.from_array(long_stack[1], 50), **TYPED).image[..., 100:]
    sent = pickle.loads(pickle.dumps(lazy))
    assert sent.mean().compute() == pytest.approx(long_stack[2][..., 100:].mean(), rel=0.02)


@pytest.mark.parametrize("lazy", [False, True])
def test_large_tiles_take_turns(long_stack, small_tiles, monkeypatch, lazy):
    monkeypatch.setattr(restorer, "_BLURRED_VALUES", 1)
    alone, overlapped = threading.Lock(), []

    def solve(self, psf, measurement, first, place, work):
        overlapped.append(not alone.acquire(blocking=False))
        threading.Event().wait(0.3)
        if not overlapped[-1]:
            alone.release()
        return first

    monkeypatch.setattr(Deblurrer, "solve", solve)
    noisy = da.from_array(long_stack[1]) if lazy else long_stack[1]
    da.compute(gr.restore(noisy, workers=2, **OPTIONS).image, num_workers=2)
    assert overlapped == [False, False]


def test_moving_the_field_of_view_does_not_change_the_detail():
    noisy = recorded(3000 * body((10, 50, 50), (5, 25, 25), (3, 15, 18)))
    first = gr.restore(noisy[:, :-2, :-2], **OPTIONS).image[:, 2:, 2:]
    second = gr.restore(noisy[:, 2:, 2:], **OPTIONS).image[:, :-2, :-2]

    def fine(image):
        return (image - ndi.gaussian_filter(image, (0, 2, 2)))[:, 6:-6, 6:-6]

    assert fine(first - second).std() < 0.1 * fine(first).std()
