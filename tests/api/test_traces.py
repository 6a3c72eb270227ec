import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.api.objects import motion
from napari_gmm_restore.api.objects.ratios import quotient

FAST = {"quality": "fast", "workers": 1}


def squares(side, step, width):
    y, x = np.indices((side, side))
    inside = (abs(y % step - step // 2) <= width // 2) & (abs(x % step - step // 2) <= width // 2)
    return ndimage.label(inside)[0]


def test_a_quotient_has_half_of_fiellers_interval():
    a, b, of_a, of_b, shared = 5.0, 3.0, 2.0, 1.0, 0.4
    tried = np.linspace(-5, 20, 250_001)
    fits = tried[(a - tried * b) ** 2 < 1.96**2 * (of_a - 2 * tried * shared + tried**2 * of_b)]
    ratio, error = quotient(*map(np.array, ([a, a], [b, 1.9], of_a, of_b, shared)))
    assert ratio[0] == a / b and 1.96 * error[0] == pytest.approx(np.ptp(fits) / 2, abs=1e-3)
    assert error[1] == np.inf


def test_changes_are_those_of_the_means_and_their_errors_hold():
    labels, factors = squares(60, 6, 3), np.array([1, 1, 1, 1, 1.5, 2, 0.5, 1])
    movie = np.random.default_rng(0).normal(20 * factors[:, None, None] * (labels > 0), 8)
    table = gr.measure_objects(movie, labels, baseline=3, interval=0.25, noise=8, **FAST)
    means = np.array([ndimage.mean(frame, labels, range(1, 101)) for frame in movie])
    np.testing.assert_allclose(table["change"], np.ravel(means / means[:3].mean(0) - 1), atol=1e-5)
    np.testing.assert_array_equal(table["time"], table["t"] / 4)
    scores = (table["change"] - factors[table["t"]] + 1) / table["change_error"]
    for frames in (table["t"] < 3, table["t"] >= 3):
        assert 0.92 < np.mean(abs(scores[frames]) < 1.96) < 0.98


@pytest.mark.parametrize("baseline", [2, (0, 2), slice(2), range(2), [1, 0], np.arange(2)])
def test_ways_to_name_a_baseline(baseline):
    movie = np.array([1.0, 3, 8])[:, None, None] * np.ones((8, 8))
    table = gr.measure_objects(movie, np.eye(8, dtype=int), baseline=baseline, noise=0.1)
    assert table["change"].tolist() == [-0.5, 0.5, 3] and "time" not in table


def test_ratios_of_dim_objects_hold_less_their_background():
    labels = squares(200, 8, 3)
    labels[:2] = 1000
    light = np.array([8, 4])[:, None, None] * (labels % 1000 > 0) + 100
    image = np.random.default_rng(0).normal(light, 4)
    options = {"axes": "CYX", "noise": 4, "background": 1000, **FAST}
    table = gr.measure_objects(image, labels, ratio=(0, 1), **options)
    above, below = table["net_mean"].reshape(2, -1)
    np.testing.assert_allclose(table["ratio"], np.tile(above / below, 2))
    assert 0.92 < np.mean(abs(table["ratio"] - 2) < 1.96 * table["ratio_error"]) < 0.98


def cells(seed=0):
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(rng.normal(size=(72, 72)), 2.5, mode="wrap")
    inside = light > 1.2 * light.std()
    inside[:10] = inside[-10:] = inside[:, :10] = inside[:, -10:] = False
    return ndimage.label(inside)[0]


def filmed(frames):
    return np.random.default_rng(0).normal(20 + 30 * (np.array(frames) > 0), 8)


@pytest.mark.parametrize("drawn_on", [0, 17])
def test_outlines_follow_the_specimen_from_the_frame_they_were_drawn_on(drawn_on, monkeypatch):
    monkeypatch.setattr(motion, "_RUN", 18)  # so that runs of frames are joined
    moves = np.random.default_rng(0).integers(-1, 2, (24, 2)) + np.arange(24)[:, None] // (4, -5)
    frames = [np.roll(cells(), move, (0, 1)) for move in moves]
    movie = filmed(frames)
    movie[:, ::9, ::7] = 4000
    table = gr.measure_objects(da.from_array(movie, 24), frames[drawn_on], noise=8, **FAST)
    shifts = np.transpose([table["shift_y"], table["shift_x"]])
    np.testing.assert_allclose(shifts, (moves - moves[drawn_on])[table["t"]], atol=0.2)
    assert table["total"].sum() / table["pixels"].sum() == pytest.approx(50, abs=1)


def test_fractions_of_a_pixel_leave_no_trace_in_bright_objects():
    rng, labels = np.random.default_rng(0), cells()
    light = ndimage.gaussian_filter(300.0 * (labels > 0), 1)
    moves = np.r_[[[0, 0]], rng.uniform(-2, 2, (15, 2))]
    movie = rng.normal([20 + ndimage.shift(light, move) for move in moves], 8)
    table = gr.measure_objects(movie, labels, baseline=16, noise=8, **FAST)
    assert np.mean(abs(table["change"]) < 1.96 * table["change_error"]) > 0.9
    np.testing.assert_allclose(
        table["x"].reshape(16, -1)[:, 0] - table["x"][0], moves[:, 1], atol=0.2
    )


def test_outlines_stay_if_asked_or_if_the_specimen_as_a_whole_does():
    labels, wanderer = cells(), np.zeros((8, 72, 72))
    for t, frame in enumerate(wanderer):
        frame[2:8, 10 + 2 * t : 16 + 2 * t] = 600
    jobs = [
        (filmed([np.roll(labels, t, 0) for t in range(8)]), {"follow_motion": False}),
        (filmed([labels] * 8), {}),
        (filmed([labels] * 8) + wanderer, {}),
        (filmed([cells(seed) for seed in range(8)]), {}),
    ]
    for movie, options in jobs:
        table = gr.measure_objects(movie, labels, noise=8, **FAST, **options)
        centres = ndimage.center_of_mass(labels > 0, labels, np.unique(labels)[1:])
        np.testing.assert_allclose(np.transpose([table["y"], table["x"]]), np.tile(centres, (8, 1)))
        assert "shift_y" not in table and "z" not in table


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ratio": (0, 0)}, "different"),
        ({"ratio": (0, 2)}, "from 0 to 1"),
        ({"ratio": "01"}, "numbers of two"),
        ({"baseline": 4}, "from 1 to 3"),
        ({"baseline": [3]}, "from 0 to 2"),
        ({"baseline": slice(5, 9)}, "none of the 3"),
        ({"interval": 0}, "interval"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gr.measure_objects(np.ones((3, 2, 8, 8)), np.eye(8, dtype=int), axes="TCYX", **options)
