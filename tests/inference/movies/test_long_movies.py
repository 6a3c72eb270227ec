from functools import cache
from weakref import WeakSet

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

import napari_gmm_restore as gr
from napari_gmm_restore.formats.reading import read_image
from napari_gmm_restore.inference.movies import spans
from napari_gmm_restore.inference.restorer import Restorer
from napari_gmm_restore.runs.dask_blocks import BlockCall, run_blocks
from napari_gmm_restore.support import tiles

ROWS, COLUMNS = np.indices((32, 32))
CELLS = [np.hypot(ROWS - y, COLUMNS - x) < 4 for y, x in ((8, 9), (20, 8), (12, 22))]


def firing(frames=64, seed=0):
    rng = np.random.default_rng(seed)
    behind = 3 * np.exp(2 * ndimage.gaussian_filter(rng.normal(size=(32, 32)), 1.2))
    calcium = signal.lfilter([1], [1, -0.8], rng.random((frames, 3)) < 0.06, axis=0)
    shapes = ndimage.gaussian_filter(np.array(CELLS, float), 0.7, axes=(1, 2))
    return behind + np.tensordot(2 + 5 * calcium, shapes, 1)


def shots(clean):
    return np.random.default_rng(1).poisson(clean).astype("f4")


def shared(image, mask=None, axes="TYX", **options):
    return gr.restore(image, mask, axes=axes, share_frames=True, quality="fast", **options)


@cache
def plain():
    return shared(shots(firing()))


def error(image, clean, where=...):
    return np.sqrt(np.mean((np.asarray(image) - clean)[where] ** 2))


def coverage(result, clean, where=...):
    return np.mean((abs(result.image - clean) <= 1.96 * np.sqrt(result.variance))[where])


def test_a_movie_beats_any_blur_and_keeps_its_transients():
    clean, result = firing(), plain()
    blurs = (ndimage.gaussian_filter(shots(clean), (t, s, s)) for t in (1, 2, 4) for s in (0.5, 1))
    assert error(result.image, clean) < 0.6 * min(error(each, clean) for each in blurs)
    assert 0.9 < coverage(result, clean) < 0.995 and not result.cautions
    for cell in CELLS:
        trace, true = (each[:, cell].mean(axis=1) for each in (result.image, clean))
        assert np.polyfit(true, trace, 1)[0] == pytest.approx(1, abs=0.1)
    assert abs(result.shifts).max() < 0.15 and result.labels.shape == clean.shape


def test_a_shaking_movie_stays_on_its_grid_and_its_shifts_are_told():
    moves = np.random.default_rng(2).uniform(-2, 2, (64, 2))
    moved = zip(3 * firing(), moves, strict=True)
    clean = np.array([ndimage.shift(*pair, mode="mirror") for pair in moved])
    result = shared(shots(clean))
    assert error(result.image, clean) < 0.25 * error(shots(clean), clean)
    assert error(result.shifts, moves - moves[0]) < 0.25


def test_what_happens_once_is_kept_in_its_frame():
    event = np.zeros((64, 32, 32))
    event[30] = 12 * (np.hypot(ROWS - 25, COLUMNS - 24) < 3)
    noisy = shots(firing() + event)
    extra, where = shared(noisy).image - firing(), event[30] > 0
    assert extra[30, where].mean() > 0.75 * (noisy - firing())[30, where].mean()
    assert abs(extra[[29, 31]][:, where].mean()) < 1


def test_things_that_travel_lose_nothing_to_the_nearest_frames(monkeypatch):
    rng = np.random.default_rng(3)
    paths = rng.uniform(4, 28, (10, 2, 1, 1)) + rng.normal(0, 0.7, (48, 10, 2, 1, 1)).cumsum(0)
    clean = 2 + 12 * np.exp(-((paths - [ROWS, COLUMNS]) ** 2).sum(axis=2) / 4.5).sum(axis=1)
    result = shared(shots(clean))
    monkeypatch.setattr(spans, "SHORTEST", 49)
    nearest = shared(shots(clean))
    assert error(result.image, clean) < 1.01 * error(nearest.image, clean)
    assert nearest.shifts is None


def test_holes_and_dropped_frames_are_filled_from_the_movie():
    clean, mask = firing(), np.zeros((64, 32, 32), bool)
    mask[20:26, 4:12, 10:20] = True
    noisy = shots(clean) + 99 * mask
    noisy[[0, 40]] = np.nan
    with pytest.warns(match="NaN"):
        result = shared(noisy, mask)
    for where in (mask, np.isnan(noisy)):
        assert error(result.image, clean, where) < 0.6 and coverage(result, clean, where) > 0.88


def test_channels_and_slices_are_learned_apart_and_bleaching_is_followed():
    fading = np.exp(-np.arange(48) / 40)[:, None, None]
    clean = np.array([[k * fading * firing(48, z) for z in range(2)] for k in (2, 20)])
    clean = np.moveaxis(clean, 2, 1)[..., :24, :24]
    result = shared(noisy := shots(clean), axes="CTZYX")
    assert result.shifts.shape == (2, 48, 2)
    for image, true, given in zip(result.image, clean, noisy, strict=True):
        assert error(image, true) < 0.33 * error(given, true)
        np.testing.assert_allclose(image.mean((1, 2, 3)), true.mean((1, 2, 3)), rtol=0.06)


def test_stripes_go_before_and_a_blur_after():
    clean = 10 * firing(48)[:, :16]
    soft = ndimage.gaussian_filter(clean, (0, 1.3, 1.3))
    noisy = shots(soft) + np.random.default_rng(4).normal(0, 3, (48, 16, 1))
    result = shared(noisy, psf=gr.Psf.gaussian(1.3), stripes=True)
    assert error(result.image, clean) < 0.8 * error(soft, clean)


def test_every_route_gives_the_same_movie_without_seams(monkeypatch, command):
    monkeypatch.setattr(spans, "_VALUES", 0)
    monkeypatch.setattr(spans, "_LENGTHS", (48, 48))
    monkeypatch.setattr(tiles, "_PLANE_CORE", (1, 32, 24))
    monkeypatch.setattr(tiles, "_PLANE_HALO", (0, 4, 4))
    clean = firing()[:, :16]
    noisy = shots(clean)
    result, lazy = shared(noisy), shared(da.from_array(noisy, (7, 20, 20)))
    np.testing.assert_array_equal(lazy.shifts, result.shifts)
    tifffile.imwrite("a.tif", noisy, imagej=True, metadata={"axes": "TYX"})
    command("run", "a.tif", "-o", "b.ome.zarr", "--share-frames", "--quality", "fast")
    stored = read_image("b.ome.zarr")
    np.testing.assert_array_equal(np.squeeze(stored.data), result.image)
    np.testing.assert_array_equal(stored.record["shifts"], result.shifts)
    assert "Veraart" in command("info", "b.ome.zarr").out
    for seam in (np.s_[28:36], np.s_[..., 22:26]):
        assert error(result.image, clean, seam) < 1.3 * error(plain().image[:, :16], clean, seam)


def test_progress_runs_to_its_end_and_learning_can_be_cancelled():
    told = []
    shared(shots(firing(48))[:, :16, :16], progress=told.append, workers=1)
    assert told == sorted(told) and told[-2] > 0.97 and np.diff(told).max() < 0.2

    def cancel(done):
        if done > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        shared(shots(firing()), progress=cancel)


@pytest.mark.parametrize(("frames", "hinted"), [(47, False), (48, True)])
def test_the_command_points_out_sharing_for_a_long_series(command, frames, hinted):
    noisy = shots(firing(frames))[:, :16, :16]
    tifffile.imwrite("a.tif", noisy, imagej=True, metadata={"axes": "TYX"})
    said = command("run", "a.tif", "-o", "b.tif", "--quality", "fast")
    assert ("--share-frames" in said.out + said.err) == hinted


def test_a_streamed_job_stops_in_the_middle_of_learning(monkeypatch):
    lazy, learning, learned = shared(da.from_array(shots(firing()))).image, [], []
    learn = Restorer.learn

    def watched(*arguments):
        learning.append(True)
        learned.append(learn(*arguments))

    def cancel(_):
        if learning:
            raise KeyboardInterrupt

    monkeypatch.setattr(Restorer, "learn", watched)
    with pytest.raises(KeyboardInterrupt):
        run_blocks([BlockCall(np.sum, lazy, (0, 0, 0))], 1, cancel)
    assert not learned


def test_a_streamed_job_keeps_few_stretches_at_a_time(monkeypatch):
    monkeypatch.setattr(spans, "_VALUES", 0)
    monkeypatch.setattr(spans, "_LENGTHS", (50, 50))
    lazy, alive, counts = shared(da.zeros((1190, 8, 8)), noise=1).image, WeakSet(), []

    class Learned:
        pass

    def learn(*_):
        alive.add(stretch := Learned())
        counts.append(len(alive))
        return stretch

    monkeypatch.setattr(Restorer, "learn", learn)
    monkeypatch.setattr(Restorer, "restore", lambda *_: np.zeros((4, 1, 8, 8), "u2"))
    monkeypatch.setattr(Restorer, "findings", lambda *_: [])
    run_blocks([BlockCall(np.sum, lazy, (t, 0, 0)) for t in range(1190)], 1, lambda _: None)
    assert len(counts) == 24 and max(counts) <= 4
