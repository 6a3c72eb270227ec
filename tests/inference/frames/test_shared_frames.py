from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.inference import restorer
from napari_gmm_restore.inference.frames import merging
from napari_gmm_restore.inference.frames.neighbours import frames_around
from napari_gmm_restore.inference.frames.sharing import share

SIGMA = 20
FAST = {"quality": "fast", "noise": SIGMA}
SHARED = {"share_frames": True, **FAST}


def film(count=5, side=48, speed=1.0, seed=0):
    """A texture whose rows slide at different speeds."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(96, 96)), 1.3)
    rows, columns = np.indices((side, side)) + 20
    places = ([rows, columns + speed * t * np.sin(rows / 14)] for t in range(count))
    return np.array([100 + 40 / field.std() * ndimage.map_coordinates(field, p) for p in places])


def noisy(clean):
    return np.random.default_rng(1).normal(clean, SIGMA)


def gain(shared, alone, clean):
    return 10 * np.log10(np.mean((alone - clean) ** 2) / np.mean((shared - clean) ** 2))


def coverage(result, clean, where=...):
    return np.mean((abs(result.image - clean) <= 1.96 * np.sqrt(result.variance))[where])


@pytest.mark.parametrize("method", ["auto", "linc"])
def test_moving_frames_help_one_another(method):
    clean = film()
    shared, alone = (gr.restore(noisy(clean), method=method, **o) for o in (SHARED, FAST))
    assert gain(shared.image, alone.image, clean) > 2
    assert 0.88 < coverage(shared, clean) < 0.99


def test_nothing_crosses_a_cut():
    clean = np.array([film(1, seed=seed)[0] for seed in range(4)])
    shared, alone = (gr.restore(noisy(clean), **options).image for options in (SHARED, FAST))
    assert gain(shared, alone, clean) > -0.1


def test_a_flash_stays_in_its_frame():
    clean = film(speed=0)
    clean[2, 18:30, 18:30] += 80
    error = (gr.restore(noisy(clean), **SHARED).image - clean)[:, 20:28, 20:28].mean(axis=(1, 2))
    assert np.abs(error).max() < 8


def test_channels_are_kept_apart_wherever_the_time_axis_lies():
    channels = np.array([film(3, 32), film(3, 32, seed=1)])
    image = noisy(channels)
    both = gr.restore(image.transpose(2, 0, 3, 1), axes="YCXT", **SHARED).image
    second = gr.restore(image[1], axes="TYX", **SHARED).image
    np.testing.assert_allclose(both[:, 1].transpose(2, 0, 1), second, atol=1e-3)


@pytest.mark.parametrize("keep_known", [False, True])
def test_paint_and_dropped_frames_are_filled_from_other_frames(keep_known):
    clean, mask = film(6), np.zeros((6, 48, 48), bool)
    mask[1, 12:36, 12:36] = mask[4] = True
    image = np.where(mask, 1e4, noisy(clean))
    result = gr.restore(image, mask, keep_known=keep_known, **SHARED)
    for hole in (np.s_[1, 12:36, 12:36], np.s_[4]):
        assert np.sqrt(np.mean((result.image - clean)[hole] ** 2)) < 0.75 * SIGMA
        assert 0.85 < coverage(result, clean, hole) < 0.999
    assert np.array_equal(result.image[~mask], image[~mask]) == keep_known


def test_a_hole_in_a_clean_jumping_series_is_filled_exactly_in_place():
    scene = film(1, 64)[0]
    clean = np.array([scene[r : r + 56, c : c + 56] for r, c in ((0, 5), (7, 2), (1, 8), (4, 0))])
    mask = np.zeros(clean.shape, bool)
    mask[1, 18:38, 18:38] = True
    result = gr.restore(clean * ~mask, mask, noise=0, share_frames=True)
    assert np.std((result.image - clean)[mask]) < 3
    np.testing.assert_allclose(result.image[~mask], clean[~mask])


def test_an_unrelated_frame_does_not_fill_a_hole():
    clean = np.array([film(1, seed=seed)[0] for seed in (1, 0, 1)])
    mask = np.zeros(clean.shape, bool)
    mask[1, 16:32, 16:32] = True
    shared, alone = (gr.restore(clean, mask, noise=0, share_frames=s) for s in (True, False))
    np.testing.assert_allclose(shared.image, alone.image, atol=0.5)


def test_a_gap_longer_than_the_window_is_reported():
    image, mask = noisy(film(9, 16)), np.zeros((9, 16, 16), bool)
    mask[3:] = True
    with pytest.warns(UserWarning, match="no known pixels nearby"):
        result = gr.restore(image, mask, **SHARED)
    assert result.variance[-1].min() > result.variance[0].max()


def test_chunks_workers_and_units_change_nothing():
    image, mask = noisy(np.tile(film(6, 12), 48)), np.zeros((6, 12, 576), bool)
    mask[2, 4:9, 290:310] = mask[5] = True
    eager = gr.restore(image, mask, workers=2, **SHARED)
    for given in (da.from_array(image, (3, 7, 101)), zarr.array(image, chunks=(2, 12, 200))):
        lazy = gr.restore(given, da.from_array(mask, 200), **SHARED)
        outputs = da.compute(lazy.image[2::3], lazy.variance[2::3])
        np.testing.assert_array_equal(outputs, (eager.image[2::3], eager.variance[2::3]))
    small = image[:3, :, :32]
    scaled = gr.restore(8 * small + 512, **SHARED | {"noise": 8 * SIGMA}).image
    np.testing.assert_allclose((scaled - 512) / 8, gr.restore(small, **SHARED).image, atol=0.05)


def test_a_frame_reads_only_its_window():
    frames, read = noisy(film(40, 16, speed=0)), []

    def load(block_id=None):
        read.append(block_id[0])
        return frames[block_id[0]][None]

    image = da.map_blocks(load, chunks=((1,) * 40, (16,), (16,)), meta=np.empty((0, 0, 0)))
    result = gr.restore(image, noise=SIGMA, share_frames=True)
    read.clear()
    result.image[20].compute()
    assert sorted(read) == list(frames_around(20, 40))


@pytest.mark.parametrize(
    ("shape", "lack"), [((24, 24), "no time axis"), ((1, 24, 24), "one frame")]
)
def test_without_other_frames_the_result_is_plain_and_says_so(shape, lack):
    image = noisy(film(1, 24)).reshape(shape)
    with pytest.warns(UserWarning, match=lack):
        shared = gr.restore(image, **SHARED)
    np.testing.assert_array_equal(shared.image, gr.restore(image, **FAST).image)


def test_the_method_with_one_noise_level_refuses_by_name():
    with pytest.raises(ValueError, match="gmm cannot share frames"):
        gr.restore(film(2, 16), method="gmm", share_frames=True)


@pytest.mark.parametrize("rise", [0.1, -0.1])
def test_a_faint_change_of_thin_structures_keeps_its_size(rise):
    rows, columns = np.indices((64, 64))
    rings = abs(np.hypot(rows % 32 - 16, columns % 32 - 16) - 9) < 1.5
    clean = np.tile(30 + 150.0 * rings, (7, 1, 1))
    clean[3, rings] *= 1 + rise
    recorded, shared = noisy(clean), gr.restore(noisy(clean), **SHARED).image
    before, after = (np.diff(each[2:4, rings].mean(axis=1)) for each in (recorded, shared))
    assert after / before == pytest.approx(1, abs=0.12)


def test_a_fixed_pattern_is_not_averaged_into_the_picture():
    clean = ndimage.gaussian_filter(film(7, 64, speed=0), (0, 2, 2))
    recorded = noisy(clean) + np.random.default_rng(2).normal(0, 0.8 * SIGMA, (64, 64))
    shared, alone = (gr.restore(recorded, quality="fast", share_frames=s) for s in (True, False))
    assert gain(shared.image, alone.image, clean) > 0
    assert coverage(shared, clean) > 0.88


def test_a_frame_that_sharing_would_spoil_is_restored_alone(monkeypatch):
    def blind_mean(frames, *arguments):
        shared = share(frames, *arguments)
        mean = np.mean([frame.values for frame in frames.values()], axis=0)
        return shared._replace(measurement=replace(shared.measurement, values=mean))

    monkeypatch.setattr(restorer, "share", blind_mean)
    clean = 100 + np.random.default_rng(2).normal(0, 20, (3, 32, 32)).repeat(2, 1).repeat(2, 2)
    shared, alone = (gr.restore(noisy(clean), **options) for options in (SHARED, FAST))
    assert "each frame was restored alone" in shared.cautions[0]
    assert gain(shared.image, alone.image, clean) > -0.1


def test_copies_of_frames_with_correlated_noise_are_no_worse_than_one_each():
    clean = ndimage.gaussian_filter(film(6, 64, speed=0), (0, 2, 2))
    noise = ndimage.gaussian_filter(noisy(0 * clean[:2]), (0, 0.7, 0.7)).repeat(3, axis=0)
    shared, alone = (
        gr.restore(clean + noise, quality="fast", share_frames=s) for s in (True, False)
    )
    assert gain(shared.image, alone.image, clean) > 0.5


def test_a_hole_in_a_brighter_frame_is_filled_at_its_brightness():
    clean, mask = film(speed=0), np.zeros((5, 48, 48), bool)
    clean[2] += 50
    mask[2, 14:34, 14:34] = True
    error = (gr.restore(noisy(clean), mask, **SHARED).image - clean)[mask]
    assert abs(error.mean()) < 5
    assert error.std() < 0.6 * SIGMA


def test_the_variance_holds_the_doubt_of_moving_detail(monkeypatch):
    clean = film(7, speed=2)
    result = gr.restore(noisy(clean), **SHARED)
    monkeypatch.setattr(merging, "_VARIANCE_WEIGHTS", np.zeros(2, np.float32))
    without = gr.restore(noisy(clean), **SHARED)
    np.testing.assert_array_equal(without.image, result.image)
    assert result.variance.mean() > 1.1 * without.variance.mean()
    assert coverage(result, clean) > 0.93
