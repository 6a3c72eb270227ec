import numpy as np
import pytest
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.inference.frames import motion, sharing
from napari_gmm_restore.inference.frames.motion import follow
from napari_gmm_restore.inference.frames.neighbours import WINDOW, frames_around
from napari_gmm_restore.inference.frames.series import Series
from napari_gmm_restore.inference.frames.sharing import share
from napari_gmm_restore.kernels import warping
from napari_gmm_restore.kernels.cells import CELL
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.support.work import Work


def texture(shape, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return 100 + 40 * field / field.std()


def measured(clean, sigmas, own):
    """Return noisy (Z, Y, X) frames as measurements, by their lag from frame ``own``."""
    rng, frames = np.random.default_rng(1), {}
    for index, (frame, sigma) in enumerate(zip(clean, np.resize(sigmas, len(clean)), strict=True)):
        values = rng.normal(frame, sigma)[None].astype(np.float32)
        frames[index - own] = Measurement(
            values, np.ones(values.shape, bool), (gr.NoiseModel(sigma),)
        )
    return frames


@pytest.mark.parametrize("count", [1, 2, WINDOW, 30])
def test_every_frame_lies_in_a_full_window(count):
    for index in range(count):
        window = frames_around(index, count)
        assert index in window and len(window) == min(count, WINDOW)
        assert window.start >= 0 and window.stop <= count


def test_warping_equals_scipys_interpolation():
    block = texture((2, 5, 19, 22))
    flow = np.random.default_rng(0).uniform(-0.6, 0.6, (3, 5, 5, 6))
    z, y, x = grid = np.indices(block.shape[1:])
    cells = [z, (y + 0.5) / 4 - 0.5, (x + 0.5) / 4 - 0.5]
    fine = np.array([ndimage.map_coordinates(f, cells, order=1, mode="nearest") for f in flow])
    places = grid + fine * np.array([1, 4, 4])[:, None, None, None]
    moved, inside = warping.warp(block, flow, 4, warping.LINEAR)
    expected = [ndimage.map_coordinates(b, places, order=1, mode="nearest") for b in block]
    np.testing.assert_allclose(moved, expected, atol=1.5)
    limits = np.array(block.shape[1:])[:, None, None, None] - 0.5
    margin = np.minimum(places + 0.5, limits - places).min(axis=0)
    assert inside[margin > 0.02].all() and not inside[margin < 0].any()


def test_half_a_pixel_leaves_noise_nearly_white():
    noise = np.random.default_rng(0).normal(size=(1, 1, 128, 128))
    flow = np.array([0, 0, 0.5]).reshape(3, 1, 1, 1)
    moved = warping.warp(noise, flow, 1, warping.SHARP)[0]
    assert np.mean(moved[..., 1:] * moved[..., :-1]) < 0.22 < 0.75 < moved.var()


def test_principal_axes_rebuild_their_matrices():
    roots = np.random.default_rng(0).normal(size=(2, 2, 50))
    matrices = np.einsum("ik...,jk...->ij...", roots, roots)
    values, axes = motion._principal(matrices)
    rebuilt = np.einsum("ik...,k...,jk...->ij...", axes, values, axes)
    np.testing.assert_allclose(rebuilt, matrices, atol=1e-9)


@pytest.mark.parametrize("slices", [1, 10])
def test_jumps_of_the_stage_are_found_to_a_fraction_of_a_pixel(slices):
    scene = texture((slices, 80, 80))
    shifts = np.random.default_rng(2).uniform(-1, 1, (5, 3)) * [slices > 1, 6, 6]
    clean = [ndimage.shift(scene, s, mode="nearest")[:, 12:-12, 12:-12] for s in shifts]
    flows = follow(Series.of(measured(clean, 15, 2)), Work())
    found = np.median(flows, axis=(2, 3, 4)) * [1, CELL, CELL]
    np.testing.assert_allclose(found, shifts - shifts[2], atol=0.2)


def test_a_still_scene_does_not_move_with_its_noise():
    flows = follow(Series.of(measured([texture((1, 64, 64))] * 7, 60, 3)), Work())
    assert np.sqrt(np.mean((CELL * flows) ** 2)) < 0.1


def test_frames_count_by_their_precision_and_the_field_says_what_is_left():
    clean, sigmas = texture((1, 80, 80)), np.array([10, 40, 20, 40, 10])
    merged = share(measured([clean] * 5, sigmas, 2), 1, Work()).measurement
    best, error = 1 / np.sum(1 / sigmas**2), np.mean((merged.values - clean) ** 2)
    assert best * 0.9 < error < best * 1.25
    assert 20**2 * merged.noise_field.mean() == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize(("strength", "own_share"), [(0, 1), (0.5, 1 / 2), (1, 1 / 5), (2, 1 / 5)])
def test_other_frames_weigh_the_square_of_a_low_strength(strength, own_share, monkeypatch):
    # On a blank scene the flow wanders with the noise, which is no matter of the weights.
    monkeypatch.setattr(sharing, "follow", lambda series, work: 0 * follow(series, work))
    frames = measured(np.full((5, 1, 48, 48), 100.0), 20, 2)
    merged = share(frames, strength, Work()).measurement.values
    slope = np.polyfit(frames[0].values.ravel(), merged.ravel(), 1)[0]
    assert slope == pytest.approx(own_share, abs=0.03)


def test_a_frame_beyond_a_cut_is_left_out_even_where_both_are_blank():
    clean = np.array([texture((1, 64, 64), seed) for seed in range(3)])
    clean[..., 32:] = 100
    frames = measured(clean, 20, 1)
    np.testing.assert_array_equal(share(frames, 1, Work()).measurement.values, frames[0].values)


def test_copies_of_a_frame_do_not_pass_for_less_noise():
    frames = measured([texture((1, 40, 40))] * 3, 20, 0)
    copies = share(dict.fromkeys(range(5), frames[0]), 1, Work()).measurement
    np.testing.assert_allclose(copies.noise_field, 1)
    doubled = share({lag: frames[lag // 2] for lag in range(6)}, 1, Work()).measurement
    assert 1 / 3 < doubled.noise_field.mean() < 0.45


def test_a_faint_transient_keeps_its_height_and_does_not_start_early():
    spots = np.zeros((1, 96, 96))
    spots[0, 16::32, 16::32] = 1
    distance = ndimage.distance_transform_edt(spots == 0)
    since = np.arange(11) - 5
    rise = 12 * (since >= 0) * np.exp(-since / 3)
    clean = 30 + (60 + rise)[:, None, None, None] * ndimage.gaussian_filter(1.0 * (distance < 7), 1)
    for own in (4, 5):
        frames = measured(clean, 14, own)
        change = share(frames, 1, Work()).measurement.values - frames[0].values
        assert abs(change[0][distance < 6].mean()) < 0.1 * 12


def test_a_jump_is_judged_on_what_both_frames_show_and_against_their_noise(monkeypatch):
    asked, frames = [], measured([texture((1, 64, 64))] * 2, 40, 0)
    frames[1].known[..., :32] = False
    monkeypatch.setattr(motion, "find_jump", lambda *given: asked.append(given) or np.zeros(3))
    follow(Series.of(frames), Work())
    ((template, frame, seen, _, left),) = asked
    assert seen[..., :16].max() == 0 and seen[..., 16:].min() == 1
    assert left == pytest.approx(np.mean((template - frame)[..., 16:] ** 2), rel=0.25)
