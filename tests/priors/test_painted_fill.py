import numpy as np
import pytest

from napari_gmm_restore.measurement.holes import painted_part, painted_values, smooth_fill
from napari_gmm_restore.priors.kriging import cover, fill_painted, fill_scattered
from napari_gmm_restore.support.work import Work, start_work


def filled_in(image, known, z_step, work, effort):
    return fill_painted(image, painted_values(known), z_step, effort, work)


def stripes(shape=(1, 1, 64, 64)):
    sample, z, y, x = np.indices(shape)
    return (128 + 80 * np.sin(0.9 * x + 0.4 * y + 0.8 * z + sample)).astype(np.float32)


def band(shape, width):
    known = np.ones(shape, bool)
    known[..., 28 : 28 + width, 10:54] = False
    return known


def error(a, b, known):
    return np.sqrt(np.mean((a - b)[~known] ** 2))


@pytest.mark.parametrize(
    ("shape", "extent"), [((1, 1, 13, 9), (1, 8, 8)), ((2, 3, 7, 6), (4, 4, 4))]
)
def test_windows_give_a_symmetric_operator_that_ignores_brightness(shape, extent):
    rng = np.random.default_rng(0)
    unknown = rng.random(shape) < 0.3
    (windows,) = cover(unknown, extent, 2)
    block = np.zeros(shape, np.float32)
    block[unknown] = rng.normal(size=unknown.sum())
    factors, force, _ = windows.fit(block + 5, 0.1)
    np.testing.assert_allclose(force, windows.force(factors, block[unknown]), atol=1e-4)
    matrix = np.array([windows.force(factors, e) for e in np.eye(unknown.sum(), dtype="f4")])
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-4 * matrix.max())
    assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize(
    ("samples", "width", "effort"), [(1, 1, 0), (1, 7, 0), (1, 7, 1), (1, 7, 2), (3, 7, 0)]
)
def test_stripes_continue_through_a_stroke(samples, width, effort):
    clean = stripes((samples, 1, 64, 64))
    known = band(clean.shape, width)
    start = smooth_fill(clean, known)
    filled = filled_in(start, known, 1.0, Work(), effort)
    assert error(filled, clean, known) < 0.2 * error(start, clean, known)
    np.testing.assert_array_equal(filled[known], clean[known])


def test_a_missing_slice_beats_the_mean_of_its_neighbours():
    clean = stripes((1, 12, 24, 24))
    known = np.ones(clean.shape, bool)
    known[:, 6] = False
    start = smooth_fill(clean, known)
    filled = filled_in(start, known, 1.0, Work(), 1)
    assert error(filled, clean, known) < 0.6 * error(start, clean, known)


def test_the_middle_of_a_wide_hole_has_no_texture():
    clean = stripes((1, 1, 128, 128))
    known = np.ones(clean.shape, bool)
    known[..., 20:108, 20:108] = False
    filled = filled_in(clean, known, 1.0, Work(), 0)
    assert np.abs(np.diff(filled[..., 56:72, 56:72])).max() < 1


@pytest.mark.parametrize("share", [0.02, 0.1, 0.2, 0.5, 0.9])
def test_scattered_pixels_are_not_paint_but_a_blob_among_them_is(share):
    missing = np.random.default_rng(0).random((1, 128, 128)) < share
    assert not painted_part(missing).any()
    missing[:, 40:60, 40:60] = True
    painted = painted_part(missing)
    assert painted[:, 40:60, 40:60].all()
    assert painted.sum() < 700


@pytest.mark.parametrize("factor", [2, 3, 8])
def test_a_zoom_lattice_is_left_to_the_method(factor):
    known = np.zeros((1, 1, 64, 64), bool)
    known[..., ::factor, ::factor] = True
    np.testing.assert_array_equal(filled_in(stripes(), known, 1.0, Work(), 1), stripes())


def test_the_scattered_start_recovers_stripes():
    clean = stripes()
    known = np.random.default_rng(0).random(clean.shape) < 0.3
    start = smooth_fill(clean, known)
    filled = fill_scattered(start, known, 1.0, Work())
    assert error(filled, clean, known) < 0.4 * error(start, clean, known)
    np.testing.assert_array_equal(filled[known], clean[known])


def test_threads_change_nothing():
    clean = stripes((1, 1, 64, 400))
    known = np.ones(clean.shape, bool)
    known[..., 20:25, :] = known[..., 45:50, :] = False
    with start_work(2) as work:
        threaded = filled_in(clean, known, 1.0, work, 0)
    np.testing.assert_array_equal(threaded, filled_in(clean, known, 1.0, Work(), 0))


@pytest.mark.parametrize("seed", range(30))
def test_any_block_gives_a_bounded_fill(seed):
    rng = np.random.default_rng(seed)
    shape = (rng.choice([1, 3]), rng.choice([1, 1, 2, 3]), *rng.choice([1, 3, 5, 24], 2))
    values = (100 + rng.choice([0, 50, 1e6]) * rng.normal(size=shape)).astype(np.float32)
    known = np.ones(shape, bool)
    known[tuple(slice(rng.integers(n // 2 + 1), None) for n in shape)] = False
    known.flat[0] = True
    start = smooth_fill(values, known)
    for filled in (
        filled_in(start, known, 3.0, Work(), 0),
        fill_scattered(start, known, 3, Work()),
    ):
        assert filled.dtype == np.float32
        assert start.min() <= filled.min() <= filled.max() <= start.max()
        np.testing.assert_array_equal(filled[known], values[known])


def test_a_lone_square_of_four_pixels_is_paint_and_a_pair_is_not():
    known = np.ones((1, 1, 40, 40), bool)
    known[..., 5:7, 5:7] = known[..., 30, 20:22] = False
    assert np.argwhere(painted_values(known)[0, 0]).tolist() == [[5, 5], [5, 6], [6, 5], [6, 6]]
