import numpy as np
import pytest
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.api.objects import finding, spots
from napari_gmm_restore.api.objects.cells import _stand_out
from napari_gmm_restore.api.objects.pictures import Picture

FAST = {"quality": "fast", "workers": 1}


@pytest.fixture
def few_repeats(monkeypatch):
    monkeypatch.setattr(finding, "REPEATS", 2)


def balls(shape, centres, radius, steps=1):
    grid = np.moveaxis(np.indices(shape), 0, -1)
    return np.array([np.linalg.norm((grid - c) * steps, axis=-1) < radius for c in centres])


def lattice(side, step):
    places = np.mgrid[step // 2 : side : step, step // 2 : side : step].reshape(2, -1).T
    return places + np.random.default_rng(0).uniform(-1.5, 1.5, places.shape)


def counts(light, seed=0):
    return np.random.default_rng(seed).poisson(
        ndimage.gaussian_filter(light * 1.0, 0.8, axes=(-2, -1))
    )


@pytest.mark.usefixtures("few_repeats")
def test_touching_dim_and_hollow_cells_are_told_apart_under_uneven_light():
    centres = [(20, 20), (20, 37), (60, 25), (70, 70), (25, 80), (104, 40)]
    cells = balls((110, 100), centres, 10)
    light = np.max(cells * np.array([60, 50, 25, 60, 60, 60])[:, None, None], axis=0)
    light[balls(light.shape, centres[3:4], 3)[0]] = 5
    light[balls(light.shape, centres[4:5], 3)[0]] = 200
    found = gr.find_objects(counts(light + np.linspace(10, 50, 100)), spacing=(0.5, 0.5), **FAST)
    assert found.count == 6 and found.diameter == pytest.approx(20, rel=0.15)
    rows = found.labels[*np.transpose(centres)] - 1
    assert sorted(rows) == list(range(6))
    np.testing.assert_allclose(found.table["size"][rows], cells.sum(axis=(1, 2)) / 4, rtol=0.12)
    assert found.table["at_border"][rows].tolist() == [False] * 5 + [True]


@pytest.mark.usefixtures("few_repeats")
def test_one_very_bright_cell_hides_no_other_and_a_fibre_is_cut_off():
    cells = balls((120, 120), lattice(120, 24), 7)
    light = 5 + 20 * cells.any(axis=0) + 300 * cells[7]
    light[84, 84:108] = 25
    found = gr.find_objects(counts(light), **FAST)
    assert found.count == 25 and not found.labels[84, 96]


@pytest.mark.usefixtures("few_repeats")
@pytest.mark.parametrize("width", [1.3, 2.5])
def test_spots_of_four_sigma_are_counted_and_a_fibre_is_not(width):
    places, (y, x) = lattice(120, 20), np.indices((150, 120))
    light = sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / (2 * width**2)) for a, b in places)
    light += np.exp(-((y - 138) ** 2) / (2 * width**2))
    found = gr.find_objects(np.random.default_rng(0).normal(4 * light), kind="spots", **FAST)
    assert found.labels[*places.round().astype(int).T].all()
    assert found.count <= 1.03 * len(places) and not found.labels[130:].any()
    assert found.diameter == pytest.approx(2.355 * width, rel=0.2)


@pytest.mark.usefixtures("few_repeats")
@pytest.mark.parametrize(("kind", "radius"), [("cells", 7), ("spots", 2.5)])
def test_objects_above_one_another_are_two_in_a_volume(kind, radius):
    centres = [(3, 12, 12), (11, 12, 12), (7, 28, 28)]
    light = 5 + 40 * balls((15, 40, 40), centres, radius, (2, 1, 1)).any(axis=0)
    found = gr.find_objects(counts(light), kind=kind, axes="ZYX", spacing=(2, 1, 1), **FAST)
    places = np.transpose([found.table[axis] for axis in "zyx"])
    np.testing.assert_allclose(sorted(places.tolist()), sorted(centres), atol=0.7)


@pytest.mark.usefixtures("few_repeats")
@pytest.mark.parametrize("kind", finding.KINDS)
@pytest.mark.parametrize("name", ["counts", "vignette", "constant"])
def test_an_empty_field_has_no_objects(kind, name):
    dome = np.exp(-np.sum((np.indices((96, 96)) / 96 - 0.4) ** 2, axis=0))
    image = {"counts": counts(dome * 0 + 1), "vignette": counts(500 * dome), "constant": dome * 0}
    found = gr.find_objects(image[name], kind=kind, background="ring", **FAST)
    assert (found.count, found.count_error, found.table.rows) == (0, 0, 0)
    assert not found.labels.any() and {"size_error", "net_mean"} <= found.table.keys()


@pytest.mark.usefixtures("few_repeats")
def test_the_field_beside_a_blank_border_is_no_object():
    light = 5 + 20 * balls((96, 96), [(30, 50), (70, 70)], 7).any(axis=0)
    image = np.pad(1000 + counts(light), [(0, 20), (30, 0)])
    found = gr.find_objects(image, **FAST)
    np.testing.assert_allclose([found.table["y"], found.table["x"]], [[30, 70], [80, 100]], atol=1)


def test_errors_hold_between_captures_only_with_the_outlines():
    light = 10 + 8 * balls((160, 160), lattice(160, 20), 6).any(axis=0)
    images = [counts(light, seed) for seed in (1, 2)]
    found = [gr.find_objects(image, **FAST) for image in images]
    fixed = [gr.measure_objects(a, b.labels) for a, b in zip(images, found, strict=True)]
    rows = [each.labels[*lattice(160, 20).round().astype(int).T] - 1 for each in found]

    def agree(tables, value, error):
        a, b = ({name: t[name][own] for name in t} for t, own in zip(tables, rows, strict=True))
        return np.mean(abs(a[value] - b[value]) < 1.96 * np.hypot(a[error], b[error]))

    tables = [each.table for each in found]
    assert [each.count for each in found] == [64, 64] and tables[0]["found_share"].min() == 1
    assert agree(tables, "size", "size_error") > 0.88 < agree(tables, "total", "total_error")
    assert agree(fixed, "total", "total_error") < 0.8
    assert np.std(tables[0]["size"]) > 0.6 * np.mean(tables[0]["size_error"])
    np.testing.assert_array_equal(tables[0]["total"], fixed[0]["total"])
    assert (tables[0]["standard_error"] > fixed[0]["standard_error"]).all()
    assert (
        tables[0]["error_includes_outline"].all() and not fixed[0]["error_includes_outline"].any()
    )


def test_objects_at_the_threshold_are_found_again_about_half_of_the_time():
    places, (y, x) = lattice(96, 16), np.indices((96, 96))
    light = sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / 8) for a, b in places)
    image = np.random.default_rng(0).normal(20 * light)
    found = gr.find_objects(image, kind="spots", diameter=4.7, threshold=19, **FAST)
    assert 8 < found.count < 28 and 1.5 < found.count_error < 4.5
    assert 0.4 < found.table["found_share"].mean() < 0.9


@pytest.mark.usefixtures("few_repeats")
def test_a_threshold_outlines_cells_at_that_intensity():
    radius = np.hypot(*(np.indices((64, 64)) - 32))
    image = np.random.default_rng(0).normal(1000 + (200 - 10 * radius).clip(0), 2)
    found = gr.find_objects(image, threshold=1050, **FAST)
    assert found.table["pixels"] == pytest.approx([np.pi * 15**2], rel=0.03)


@pytest.mark.usefixtures("few_repeats")
def test_each_frame_is_counted_in_one_channel_and_measured_in_all():
    cells = balls((48, 64), [(14, 14), (30, 45), (35, 18)], 7)
    frames = [[cells[0] * 0, cells[:n].any(axis=0)] for n in (1, 3)]
    image = np.moveaxis(counts(10 + 40 * np.array(frames)), 1, -1)
    found = gr.find_objects(image, channel=1, axes="TYXC", **FAST)
    assert found.count.tolist() == [1, 3] and found.labels.shape == (2, 48, 64)
    assert np.unique(found.labels[1]).tolist() == [0, 2, 3, 4]
    assert found.table["t"].tolist() == [0] * 2 + [1] * 6
    np.testing.assert_allclose(found.table["mean"][found.table["c"] == 0], 10, atol=1)


@pytest.mark.usefixtures("few_repeats")
def test_a_baseline_finds_cells_in_the_mean_of_a_moving_movie():
    cells = balls((64, 64), [(16, 16), (40, 40), (18, 42)], 6)
    frames = [4 + 6 * (cells[0] * (1 + (t >= 6)) + cells[1:].any(axis=0)) for t in range(12)]
    movie = counts(np.array([np.roll(each, t, 0) for t, each in enumerate(frames)]))
    found = gr.find_objects(movie, baseline=6, background="ring", **FAST)
    assert found.count == 3 and found.labels.shape == (64, 64)
    own = found.table["label"] == found.labels[16, 16]
    np.testing.assert_allclose(found.table["y"][own], 16 + np.arange(12), atol=1.1)
    assert found.table["change"][own][6:].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "nuclei"}, "'cells', 'spots'"),
        ({"diameter": 0}, "diameter"),
        ({"threshold": np.nan}, "threshold"),
        ({"channel": 1}, "channel"),
        ({"background": 2}, "ring"),
        ({"baseline": 3}, "needs frames"),
        ({"radius": 3}, "'radius'"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gr.find_objects(np.zeros((16, 16)), progress=pytest.fail, **options)


@pytest.mark.usefixtures("few_repeats")
def test_a_clump_without_a_gap_is_split_and_a_nucleolus_splits_nothing():
    clump = [(22, 20), (22, 37), (36.8, 28.5)]
    centres = [*clump, (75, 20), (75, 38), (20, 75), (50, 75), (80, 75)]
    light = 5 + 60 * balls((100, 100), centres, 10).any(axis=0)
    light[balls(light.shape, [(75, 39)], 2.5)[0]] = 5
    found = gr.find_objects(counts(light), diameter=20, **FAST)
    assert sorted(found.labels[*np.transpose(centres).astype(int)]) == list(range(1, 9))
    assert found.count == 8


@pytest.mark.usefixtures("few_repeats")
def test_a_mottled_background_adds_no_cells():
    mottle = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(144, 144)), 2)
    cells = balls(mottle.shape, lattice(144, 24), 6).any(axis=0)
    light = 200 + 11 * mottle / mottle.std() + 80 * cells
    assert gr.find_objects(counts(10 * light), **FAST).count == pytest.approx(36, rel=0.03)


def test_a_label_that_others_enclose_must_stand_out_too():
    noise = np.random.default_rng(0).normal(size=(2, 1, 64, 64))
    labels = np.pad(
        np.pad(np.ones((1, 16, 16), int), [(0,), (8,), (8,)], constant_values=2),
        [(0,), (16,), (16,)],
    )
    for height, kept in ((0, False), (3, True)):
        values = 9 + noise[0] + height * (labels > 0)
        picture = Picture(values, values, np.ones(values.shape), noise[1], 1)
        assert _stand_out(labels, picture, 16)[1:].tolist() == [kept, kept]


def test_one_spot_more_or_less_does_not_tip_their_size(monkeypatch):
    def start(counts):
        found = (([0] * count, None) for count in counts)
        monkeypatch.setattr(spots, "_peaks", lambda *_: next(found))
        return spots.spot_widths(Picture(*np.ones((4, 1, 99, 99)), 1), None, None)[2]

    monkeypatch.setattr(spots, "_REFINEMENTS", 0)
    assert start([20, 101, 100]) == pytest.approx(start([20, 100, 101]), rel=0.03)
    assert start([100, 50, 20]) == pytest.approx(1.2, rel=0.03)
