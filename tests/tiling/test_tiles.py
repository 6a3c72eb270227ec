import os
import signal
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import napari_gmm_restore as gr
from napari_gmm_restore.inference.restorer import Restorer
from napari_gmm_restore.support import tiles as grid
from napari_gmm_restore.support.axes import Layout

SIGMA = 10
FAST = {"quality": "fast"}


def scene(shape):
    rows, columns = np.indices(shape[-2:])
    return np.broadcast_to(100 + 50 * np.sin(rows / 6 + columns / 11), shape)


def noisy(shape):
    return (scene(shape) + np.random.default_rng(0).normal(0, SIGMA, shape)).astype(np.float32)


def assert_same(lazy, eager):
    outputs = dask.compute(lazy.image, lazy.variance, lazy.labels)
    for got, expected in zip(outputs, (eager.image, eager.variance, eager.labels), strict=True):
        np.testing.assert_array_equal(got, expected, strict=True)
    assert lazy.noise == eager.noise


@pytest.fixture
def restored_tiles(monkeypatch):
    tiles, original = [], Restorer._restore_part

    def counted(self, plan, tile, *rest):
        tiles.append(tile)
        return original(self, plan, tile, *rest)

    monkeypatch.setattr(Restorer, "_restore_part", counted)
    return tiles


@pytest.mark.parametrize(
    ("shape", "axes", "chunks"),
    [
        ((2, 40, 1200), "TYX", (2, 17, 333)),
        ((600, 30, 4), "YXS", (41, 30, 1)),
        ((50, 2, 12, 16), "ZCYX", (19, 2, 9, 5)),
    ],
)
def test_numpy_dask_and_zarr_agree(shape, axes, chunks):
    image = noisy(shape)
    plane = [length for length, letter in zip(shape, axes, strict=True) if letter in "YX"]
    mask = np.zeros(plane, bool)
    mask[8:11, 5:90] = True
    eager = gr.restore(image, mask, axes=axes, **FAST)
    lazy_mask = da.from_array(mask, chunks=29)
    assert_same(gr.restore(da.from_array(image, chunks), lazy_mask, axes=axes, **FAST), eager)
    stored = zarr.array(image, chunks=chunks)
    assert_same(gr.restore(stored, zarr.array(mask), axes=axes, **FAST), eager)


def test_outputs_are_lazy_and_share_one_computation(restored_tiles):
    result = gr.restore(da.from_array(noisy((3, 30, 600)), 50), **FAST)
    assert not restored_tiles
    dask.compute(result.image, result.variance, result.labels)
    assert len(restored_tiles) == 6
    result.image[1, :, :10].compute()
    assert len(restored_tiles) == 7


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_tiles_leave_no_seam(quality):
    image = noisy((96, 600))
    error = gr.restore(image, quality=quality).image - scene(image.shape)
    seam = grid.Tiling((1, *image.shape)).core_spans()[2][1].start
    steps = np.sqrt(np.mean(np.diff(error, axis=1) ** 2, axis=0))
    assert steps[seam - 1] < np.quantile(steps, 0.95)


def test_a_hole_wider_than_a_tile_is_filled_smoothly():
    clean = np.broadcast_to(np.linspace(50, 200, 1700), (48, 1700))
    mask = np.zeros(clean.shape, bool)
    mask[:, 300:1400] = True
    result = gr.restore(clean + noisy(clean.shape) - scene(clean.shape), mask, **FAST)
    assert np.abs(result.image - clean)[mask].max() < 40
    assert np.abs(np.diff(result.image[:, 320:1380], axis=1)).max() < 2
    assert result.variance[:, 850].min() > result.variance[:, 303].mean()


def test_keep_known_restores_only_around_the_paint(restored_tiles):
    image, mask = noisy((700, 700)), np.zeros((700, 700), bool)
    mask[340:380, 100:104] = mask[600:603, 500:530] = True
    result = gr.restore(image, mask, keep_known=True, **FAST)
    assert sum(grid.volume(tile.outer) for tile in restored_tiles) < 0.1 * image.size
    np.testing.assert_array_equal(result.image[~mask], image[~mask])
    assert np.std((result.image - scene(image.shape))[mask]) < SIGMA / 2


def test_nan_outside_the_sample_of_lazy_data_is_filled_and_reported():
    image = noisy((200, 24, 24))
    sampled = {window.plane[0] for window in grid.sample_windows(Layout(image.shape, "TYX"), 0)}
    plane = min(set(range(200)) - sampled)
    image[plane, 5, 5] = np.nan
    result = gr.restore(da.from_array(image, 50), **FAST)
    with pytest.warns(UserWarning, match="NaN"):
        assert np.isfinite(result.image[plane].compute()).all()


def test_no_thread_outlives_a_failure():
    def fail(done):
        if done > 0.5:
            raise RuntimeError("stop")

    with pytest.raises(RuntimeError, match="stop"):
        gr.restore(noisy((8, 64, 64)), workers=2, progress=fail, **FAST)
    assert not [t for t in threading.enumerate() if t.name.startswith("gmm-restore")]


def test_a_cluster_agrees_even_when_a_worker_is_killed():
    from distributed import Client, LocalCluster, as_completed, futures_of

    image = noisy((10, 40, 600))
    eager = gr.restore(image, share_frames=True, **FAST)
    with (
        LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        lazy = gr.restore(da.from_array(image, (4, 37, 211)), share_frames=True, **FAST)
        own_workers = client.run(os.getpid)
        outputs = client.persist([lazy.image, lazy.variance, lazy.labels])
        futures = futures_of(outputs)
        next(iter(as_completed(futures)))
        assert not all(future.done() for future in futures)
        os.kill(next(iter(own_workers.values())), signal.SIGTERM)
        assert_same(gr.Result(*outputs, lazy.noise), eager)
