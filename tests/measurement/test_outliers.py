"""Hot pixels, cosmic rays and broken lines go; sharp things that light made stay."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from scipy.special import ndtr

import napari_gmm_restore as gr
from napari_gmm_restore.measurement.pixels import median_of_rows

Y, X = np.indices((96, 96))
CLEAN = 140 + 12 * np.sin(X / 9) * np.cos(Y / 13)
SIGMA = 4
ONLY_OUTLIERS = {"keep_known": True, "hot_pixels": True}


def noisy(clean=CLEAN, seed=0):
    return clean + np.random.default_rng(seed).normal(0, SIGMA, np.shape(clean))


def fast(image, *mask, **options):
    return gr.restore(image, *mask, quality="fast", **options)


def replaced(result):
    flags = np.zeros(result.image.shape, bool)
    for place in result._report.summary().replaced_at:
        flags[tuple(place)] = True
    assert flags.sum() == result.replaced
    return flags


def covered(result, clean):
    return np.abs(result.image - clean) <= 1.96 * np.sqrt(result.variance)


def spots(width):
    """Gaussians of 10 to 150 sigma in all, anywhere within their pixels, integrated over those."""
    rng, edges = np.random.default_rng(3), np.arange(97)
    centres = np.mgrid[8:96:16, 8:96:16].reshape(2, -1).T + rng.random((36, 2))
    down, across = (np.diff(ndtr((edges - c[:, None]) / width)) for c in centres.T)
    return np.einsum("n,ny,nx->yx", SIGMA * np.geomspace(10, 150, 36), down, across)


STEPS = np.arange(14)
DEFECTS = {
    "hot": ([0, 20, 50, 95], [0, 95, 41, 30]),
    "pair": ([30, 30], [40, 41]),
    "block": ([30, 30, 31, 31], [40, 41, 40, 41]),
    "diagonal track": (20 + STEPS, 30 + STEPS),
    "staircase track": (20 + STEPS // 2, 30 + (STEPS + 1) // 2),
    "column": (np.arange(96), np.full(96, 33)),
    "half a column": (np.arange(40, 96), np.full(56, 33)),
}


def test_a_stuck_column_is_found_among_offsets_as_large_as_its_own():
    image = noisy() + np.random.default_rng(1).normal(0, 2 * SIGMA, 96)
    image[:, 33] = 130
    np.testing.assert_array_equal(replaced(fast(image)), X == 33)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", DEFECTS)
def test_each_kind_of_outlier_is_replaced_and_nothing_else(kind, sign):
    damage, at = np.zeros(CLEAN.shape), DEFECTS[kind]
    damage[at] = sign * np.random.default_rng(1).uniform(300, 1500, len(at[0]))
    result = fast(noisy() + damage)
    np.testing.assert_array_equal(replaced(result), damage != 0)
    assert abs(result.image - CLEAN).max() < 1.5 * SIGMA and result.cautions == ()


def test_outliers_of_both_signs_side_by_side_do_not_upset_the_noise_estimate():
    rng = np.random.default_rng(1)
    hit = rng.random(CLEAN.shape) < 0.02
    result = fast(np.where(hit, rng.choice([0, 255], hit.shape), noisy()))
    assert replaced(result)[hit].all() and result.replaced < 1.05 * hit.sum()
    assert result.noise.sigma == pytest.approx(SIGMA, rel=0.06)
    assert covered(result, CLEAN)[hit].mean() > 0.9


def test_charge_that_leaks_from_a_hit_goes_with_it():
    hits = np.zeros(CLEAN.shape)
    hits[20::25, 20::25] = 4000
    result = fast(noisy() + ndimage.gaussian_filter(hits, 0.35))
    assert abs(result.image - CLEAN).max() < 1.5 * SIGMA


def test_an_outlier_among_gaps_is_found_and_what_is_under_paint_is_not_counted():
    image, mask = noisy(), np.zeros(CLEAN.shape, bool)
    image[[40, 70], [40, 70]], mask[[39, 41, 40, 40, 70], [40, 40, 39, 41, 70]] = 3000, True
    assert np.argwhere(replaced(fast(image, mask))).tolist() == [[40, 40]]


@pytest.mark.parametrize("width", [0.35, 0.5, 0.8])
def test_spots_under_coarse_pixels_stay_while_hot_pixels_go(width):
    light, hot = spots(width), np.zeros(CLEAN.shape)
    hot[16::16, 16::16] = 200 * SIGMA
    result, lit = gr.restore(noisy(CLEAN + light) + hot), light > 2
    assert replaced(result)[hot > 0].all() and result.replaced <= np.count_nonzero(hot) + 2
    assert (result.image - CLEAN)[lit].sum() == pytest.approx(light[lit].sum(), rel=0.07)


@pytest.mark.parametrize("kind", ["emccd", "sparse counts", "grain", "sigma typed too low"])
def test_heavy_tails_and_grain_are_no_outliers(kind):
    rng, shape = np.random.default_rng(2), (200, 200)
    image = {
        "emccd": 50 * rng.gamma(rng.poisson(0.06, shape)) + rng.normal(300, 8, shape),
        "sparse counts": rng.poisson(5e-4, shape) * rng.choice([1, 1, 1, 2], shape),
        "grain": noisy(CLEAN + 90 * ndimage.gaussian_filter(rng.normal(size=Y.shape), 0.7)),
        "sigma typed too low": noisy(),
    }[kind]
    noise = SIGMA / 5 if kind == "sigma typed too low" else None
    assert fast(image, noise=noise, **ONLY_OUTLIERS).replaced == 0


@pytest.mark.parametrize(
    "kind", ["lettering", "marker", "frame of a bar", "grating", "row of spots"]
)
def test_what_was_drawn_or_ruled_stays(kind):
    image = noisy()
    if kind == "lettering":
        strokes = (Y >= 20) & (Y < 29) & (X >= 12) & (X < 72) & ((X + Y // 3) % 4 == 0)
        image[strokes] = np.random.default_rng(1).uniform(300, 500, strokes.sum())
    elif kind == "marker":
        image[40:43, 40:43] += 400
    elif kind == "frame of a bar":
        image[80], image[81:] = 0, 255
    elif kind == "row of spots":
        points = 3000.0 * ((Y % 6 == 3) & (X == 40))
        image += ndimage.gaussian_filter(points, 0.45)
    else:
        image[:, 4::12] += 200
    assert fast(image, noise=SIGMA, **ONLY_OUTLIERS).replaced == 0


@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_other_planes_show_pixels_that_are_too_faintly_warm_for_one(axes):
    warm = np.zeros((64, 64), bool)
    warm[5::11, 7::13] = True
    stack = noisy(np.tile(CLEAN[:64, :64], (8, 1, 1))) + 4 * SIGMA * warm
    assert fast(stack[0], noise=SIGMA, **ONLY_OUTLIERS).replaced < warm.sum() / 2
    found = replaced(fast(stack, noise=SIGMA, axes=axes))
    assert found[:, warm].mean() > 0.9 and not found[:, ~warm].any()


def test_cells_of_one_pixel_keep_transients_that_last_some_frames():
    clean = np.full((24, 32, 32), 100.0)
    for number, (row, column) in enumerate(np.mgrid[4:32:8, 4:32:8].reshape(2, -1).T):
        clean[number : number + 4, row, column] += 25 * SIGMA * 0.8 ** np.arange(4)
    movie = noisy(clean)
    movie[20, 16, 16] = 300 * SIGMA
    assert np.argwhere(replaced(fast(movie, noise=SIGMA, **ONLY_OUTLIERS))).tolist() == [
        [20, 16, 16]
    ]


@pytest.fixture
def spoilt():
    image = noisy()
    image[[20, 60], [30, 70]] = 4000
    return image


@pytest.mark.parametrize("options", [{"hot_pixels": False}, {"keep_known": True}, {"strength": 0}])
def test_an_outlier_that_is_left_comes_back_with_its_error(spoilt, options):
    result = fast(spoilt, **options)
    assert result.replaced == 0 and result.image[20, 30] == 4000
    assert np.sqrt(result.variance[20, 30]) == pytest.approx(4000 - CLEAN[20, 30], rel=0.01)


def test_keep_known_changes_outliers_alone_when_asked(spoilt):
    result = fast(spoilt, **ONLY_OUTLIERS)
    assert np.argwhere(result.image != spoilt).tolist() == [[20, 30], [60, 70]]
    assert abs(result.image - CLEAN)[20, 30] < SIGMA and result.replaced == 2


def test_no_solver_makes_a_spot_of_an_outlier(spoilt):
    part = spoilt[:48, :48]
    results = [
        fast(part, psf=gr.Psf.gaussian(1.5)),
        fast(np.array([part, noisy(seed=1)[:48, :48]]), share_frames=True),
        gr.zoom(part, 2, noise=None),
    ]
    assert [(each.replaced, each.image.max() < 165) for each in results] == [(1, True)] * 3


def test_objects_are_measured_without_outliers_unless_they_are_to_stay(spoilt):
    labels = (abs(Y - 20) < 4) & (abs(X - 30) < 4)
    table, raw = (gr.measure_objects(spoilt, labels, hot_pixels=each) for each in (None, False))
    assert table["mean"] == pytest.approx(CLEAN[labels].mean(), abs=3 * SIGMA / 7)
    assert raw["mean"] == pytest.approx(spoilt[labels].mean())


def test_lazy_tiles_replace_and_count_the_same():
    image = noisy(np.tile(CLEAN[:36], (1, 7)))
    image[18, 5::37] = image[10, 334:338] = 900
    whole, lazy = (fast(each) for each in (image, da.from_array(image, chunks=100)))
    np.testing.assert_array_equal(lazy.image, whole.image)
    np.testing.assert_array_equal(replaced(lazy), image == 900)
    assert lazy.replaced == whole.replaced


def test_the_median_of_rows_is_numpys():
    rng = np.random.default_rng(0)
    rows = np.where(rng.random((50, 12)) < 0.3, np.nan, rng.normal(size=(50, 12)))
    np.testing.assert_allclose(median_of_rows(rows), np.nanmedian(rows, axis=1))


def test_a_track_between_bright_filaments_is_no_lettering():
    filaments = 600 * np.exp(-((abs(X - 48) - 8) ** 2) / 3)
    image = noisy(CLEAN + filaments)
    image[40:44, 48] += [900, 1500, 700, 1100]
    assert fast(image, noise=SIGMA, **ONLY_OUTLIERS).replaced == 4
