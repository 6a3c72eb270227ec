"""Mean intensities of objects, their standard errors, and the CSV."""

import csv
import warnings

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import ndimage

import napari_gmm_restore as gr
from napari_gmm_restore.support.tables import Table

FAST = {"quality": "fast", "workers": 1}


def squares(side, step=8, size=4):
    y, x = np.indices((side, side))
    inside = (y % step < size) & (x % step < size)
    return inside * (1 + y // step * (side // step) + x // step)


def test_the_error_is_that_of_the_full_covariance_matrix():
    rng = np.random.default_rng(0)
    image, labels = rng.uniform(50, 200, (2, 12, 14)), rng.choice([0, 3, 2**40], (2, 12, 14))
    lags_y, lags_x = [0.3], [0.4, 0.1]
    noise = gr.NoiseModel(3, gain=2, offset=10, correlation_y=lags_y, correlation_x=lags_x)
    table = gr.measure_objects(image, labels, axes="ZYX", noise=noise, **FAST)
    assert table["label"].tolist() == [3, 2**40]
    for row, label in enumerate(table["label"]):
        values = image[labels == label]
        z, y, x = (abs(at[:, None] - at) for at in np.nonzero(labels == label))
        linked = (z == 0) * np.r_[1, lags_y, [0] * 12][y] * np.r_[1, lags_x, [0] * 12][x]
        spread = np.sqrt(9 + 2 * (values - 10))
        expected = np.sqrt(spread @ linked @ spread + 2**2) / len(values)
        assert table["pixels"][row] == len(values)
        assert table["mean"][row] == pytest.approx(values.mean())
        assert table["standard_error"][row] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", ["white", "shot", "correlated"])
def test_intervals_hold_faint_spots_and_are_as_wide_as_the_raw_scatter(kind):
    rng, labels = np.random.default_rng(1), squares(256, step=20)
    clean = 20 + ndimage.gaussian_filter(
        rng.uniform(5, 40, labels.max() + 1)[labels] * (labels > 0), 1
    )
    frames = rng.normal(size=(20, *clean.shape))
    if kind == "correlated":
        frames = ndimage.gaussian_filter(frames, (0, 0.7, 0.7), mode="wrap")
    frames = clean + 12 * frames / frames.std()
    if kind == "shot":
        frames = 4.0 * rng.poisson(clean / 4, frames.shape)
    table = gr.measure_objects(frames[0], labels, **FAST)
    truth = ndimage.mean(clean, labels, table["label"])
    scatter = np.std([ndimage.mean(frame, labels, table["label"]) - truth for frame in frames])
    assert np.mean(abs(table["mean"] - truth) < 1.96 * table["standard_error"]) > 0.9
    assert table["standard_error"].mean() < 1.1 * scatter


@pytest.mark.parametrize(
    ("gain", "blur", "sign"), [(0, 0, 1), (0, 1.2, 1), (2, 0, -1), (2, 1.2, 1)]
)
def test_shot_noise_is_found_in_bright_spots_and_only_if_it_is_there(gain, blur, sign):
    rng, labels = np.random.default_rng(0), np.roll(squares(200, step=20, size=6), 6, (0, 1))
    clean = 20 + ndimage.gaussian_filter(600.0 * (labels > 0), blur)
    variance = 40 + gain * (clean - 20)
    image = sign * rng.normal(clean, np.sqrt(variance))
    table = gr.measure_objects(image, labels, **FAST)
    assert np.allclose(
        table["standard_error"], np.sqrt(variance[labels == 1].mean()) / 6, rtol=0.12
    )


def test_lazy_labels_and_masks_give_the_same_table():
    image, labels = np.random.default_rng(0).normal(100, 4, (64, 64)), squares(64, step=32)
    mask = np.eye(64, dtype=np.uint8)
    table = gr.measure_objects(image, labels, mask, **FAST)
    lazy = gr.measure_objects(image, da.from_array(labels, chunks=16), zarr.array(mask), **FAST)
    assert all(np.allclose(lazy[name], table[name]) for name in table)


@pytest.mark.parametrize("lazy", [False, True])
def test_each_plane_and_channel_has_its_own_row_and_noise(lazy):
    image = np.random.default_rng(0).normal(100, 2, (16, 16, 2, 3))
    noise = gr.NoiseModel(channels=[gr.NoiseModel(2), gr.NoiseModel(8)])
    given = da.from_array(image, chunks=8) if lazy else image
    table = gr.measure_objects(given, squares(16), axes="YXCT", noise=noise, names={2: "b"}, **FAST)
    assert list(table)[:4] == ["label", "name", "c", "t"]
    assert table["name"].tolist() == ["", "b", "", ""] * 6
    rows = zip(table["label"], table["c"], table["t"], strict=True)
    assert np.allclose(table["mean"], [image[squares(16) == n, c, t].mean() for n, c, t in rows])
    assert np.allclose(table["standard_error"], np.array([2, 8])[table["c"]] / 4)


def test_colours_are_measured_apart_and_alpha_is_not():
    image = np.random.default_rng(0).normal([10, 50, 90, 255], [1, 1, 1, 0], (16, 16, 4))
    table = gr.measure_objects(image, squares(16) > 0, noise=1, **FAST)
    assert table["s"].tolist() == [0, 1, 2]
    assert np.allclose(table["mean"], [10, 50, 90], atol=0.5)


def test_paint_is_filled_flagged_and_widens_the_error():
    image, labels = np.random.default_rng(0).normal(100, 4, (32, 32)), squares(32)
    mask = np.zeros(image.shape, bool)
    mask[8:10, 8:12] = mask[8:11, 16:20] = mask[16:20, 8:12] = True
    image[mask] = 1e4
    table = gr.measure_objects(image, labels, mask, noise=4, **FAST)
    assert table["painted_share"][[0, 5, 6, 9]].tolist() == [0, 0.5, 0.75, 1]
    assert table["label"][table["mostly_painted"]].tolist() == [7, 10]
    assert (abs(table["mean"] - 100) < 3 * table["standard_error"]).all()
    assert table["standard_error"][5] > 4 / 8**0.5


def test_strength_and_blur_do_not_change_the_table():
    image, labels = np.random.default_rng(0).normal(100, 4, (16, 16)), squares(16)
    recipe = gr.Recipe(noise=4, strength=0.5, variance="posterior", quality="fast")
    with pytest.warns(UserWarning, match="with their blur"):
        table = gr.measure_objects(image, labels, **recipe.options() | {"psf": np.ones((3, 3))})
    assert np.allclose(table["mean"], ndimage.mean(image, labels, table["label"]))
    assert np.allclose(table["standard_error"], 1)


def test_progress_rises_to_one_and_no_objects_give_no_rows():
    seen = []
    image = np.random.default_rng(0).normal(size=(2, 16, 16))
    table = gr.measure_objects(image, np.zeros((16, 16)), noise=1, progress=seen.append, **FAST)
    assert {len(column) for column in table.values()} == {0}
    assert seen == sorted(seen) and seen[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("labels", "message"),
    [(np.ones((5, 5), int), "labels has shape"), (np.full((16, 16), 0.5), "whole numbers")],
)
def test_bad_labels_are_refused_by_name(labels, message):
    with pytest.raises(ValueError, match=message):
        gr.measure_objects(np.ones((16, 16)), labels, noise=1, **FAST)


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    plain = ["cell 1", 'a,"b"\nc', "Kern µ", "marker 2", ""]
    risky = [
        "=1+1",
        "+a",
        "-a",
        "@a",
        "\t=a",
        " =a",
        "007",
        "1-2",
        "1E5",
        "SEPT2",
        "March 1",
        "TRUE",
    ]
    names = [*plain, *risky, "a;=1+1"]
    table = Table(name=np.array(names), mean=np.full(len(names), -1 / 3))
    table.save(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    stored = [row["name"] for row in rows]
    assert stored[: len(plain)] == plain
    assert all(name.startswith("'") for name in stored[len(plain) : -1])
    assert stored[-1] == "a;'=1+1"
    assert {float(row["mean"]) for row in rows} == {-1 / 3}
    with pytest.raises(FileExistsError):
        table.save(tmp_path / "a.csv")


def test_each_slice_of_each_frame_has_its_own_correlation():
    planes = [gr.NoiseModel(2, correlation_x=[link]) for link in (0, 0.1, 0.3, 0.4)]
    image = np.random.default_rng(0).normal(100, 2, (2, 2, 16, 16))
    noise = gr.NoiseModel(planes=planes)
    table = gr.measure_objects(image, squares(16) == 1, axes="TZYX", noise=noise, **FAST)
    # 32 pixels, with 12 pairs of neighbours in each slice.
    expected = [2 * np.sqrt(32 + 2 * 12 * links) / 32 for links in (0.1, 0.7)]
    assert np.allclose(table["standard_error"], expected)


@pytest.mark.parametrize("asked", [False, True])
def test_stripes_count_in_the_error(asked):
    rng = np.random.default_rng(0)
    image = rng.normal(100, 5, (160, 160)) + rng.normal(0, 5, (160, 1))
    table = gr.measure_objects(image, squares(160, step=40, size=10), stripes=asked, **FAST)
    assert np.allclose(table["standard_error"], np.sqrt(25 / 100 + 25 / 10), rtol=0.2)


def test_an_enlarged_image_is_warned_of():
    image = np.kron(np.random.default_rng(0).normal(100, 5, (64, 64)), np.ones((2, 2)))
    with pytest.warns(UserWarning, match="too small"):
        gr.measure_objects(image, squares(128, step=32, size=8), **FAST)


def told_by(image, labels, **options):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        table = gr.measure_objects(image, labels, **options)
    return table, " ".join(str(each.message) for each in told)


@pytest.fixture
def two_spots():
    labels = np.zeros((96, 96), int)
    labels[10:20, 10:20], labels[50:60, 40:50] = 1, 2
    return np.random.default_rng(0).poisson(40 + 60 * (labels > 0)), labels


@pytest.mark.parametrize(("dtype", "ceiling"), [("u1", 255), ("u2", 4095), ("f4", 300)])
def test_saturated_objects_are_counted_and_told(two_spots, dtype, ceiling):
    image, labels = two_spots
    image[50:53, 40:50] = ceiling
    table, told = told_by(image.astype(dtype), labels)
    assert table["saturated_share"].tolist() == [0, 0.3]
    assert "Saturated pixels lie in 1 of" in told


def test_only_an_image_as_recorded_with_its_own_noise_goes_unwarned(two_spots):
    image, labels = two_spots
    assert told_by(image, labels)[1] == told_by(image, labels, noise=gr.NoiseModel(gain=1))[1] == ""
    assert "smoothed" in told_by(ndimage.gaussian_filter(image * 1.0, 0.7), labels)[1]
    assert "as it was recorded" in told_by(gr.restore(image, quality="fast").image, labels)[1]
    for sigma in (2, 15):
        assert "check the model" in told_by(image, labels, noise=sigma)[1]
