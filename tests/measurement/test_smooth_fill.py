import numpy as np
import pytest

from napari_gmm_restore.kernels.conjugate import conjugate_gradients
from napari_gmm_restore.measurement import holes
from napari_gmm_restore.measurement.holes import smooth_fill


def test_it_minimises_the_spline_energy():
    rng = np.random.default_rng(0)
    y, x = np.indices((14, 17))
    values = (100 + 50 * np.sin(y / 3) * np.cos(x / 4)).astype(np.float32)
    known = rng.random(values.shape) < 0.6
    dy, dx = (np.diff(np.eye(n), axis=0) for n in values.shape)
    stiffness = np.kron(dy.T @ dy, np.eye(17)) + np.kron(np.eye(14), dx.T @ dx)
    energy = stiffness @ stiffness + holes._TENSION * stiffness
    seen = known.ravel()
    exact = np.linalg.solve(energy[~seen][:, ~seen], -energy[~seen][:, seen] @ values[known])
    filled = smooth_fill(values[None, None], known[None, None])[0, 0]
    exact = exact.clip(values[known].min(), values[known].max())
    np.testing.assert_allclose(filled[~known], exact, atol=0.05)


def test_a_wide_hole_in_a_ramp_is_a_ramp():
    values = np.broadcast_to(np.arange(250, dtype=np.float32), (1, 1, 250, 250))
    known = np.ones(values.shape, bool)
    known[..., 20:230, 20:230] = False
    assert np.abs(smooth_fill(values, known) - values).max() < 4


def test_missing_slices_keep_the_detail_of_their_neighbours():
    pattern = np.random.default_rng(0).uniform(0, 200, (12, 12))
    values = (pattern + 10 * np.arange(6)[:, None, None])[None].astype(np.float32)
    known = np.ones(values.shape, bool)
    known[:, [2, 3, 5]] = False
    filled = smooth_fill(values, known, 4.0)
    np.testing.assert_allclose(filled[:, :5], values[:, :5], atol=1e-3)
    np.testing.assert_allclose(filled[:, 5], values[:, 4], atol=1e-3)


@pytest.mark.parametrize("seed", range(40))
def test_any_mask_gives_a_bounded_fill_that_ignores_hidden_values(seed):
    rng = np.random.default_rng(seed)
    shape = (rng.choice([1, 3]), rng.choice([1, 1, 2, 5]), *rng.choice([1, 2, 5, 31], 2))
    values = rng.uniform(0, 255, shape).astype(np.float32)
    known = rng.random(shape) < rng.choice([0, 0.1, 0.5, 1])
    known.flat[rng.integers(known.size)] = True
    filled = smooth_fill(values, known, 2.0)
    assert filled.dtype == np.float32
    np.testing.assert_array_equal(filled[known], values[known])
    assert values[known].min() - 1e-3 <= filled.min() <= filled.max() <= values[known].max() + 1e-3
    np.testing.assert_array_equal(filled, smooth_fill(np.where(known, values, np.nan), known, 2.0))


def test_conjugate_gradients_solve_a_system_and_stop_at_zero():
    rng = np.random.default_rng(0)
    factor, target = rng.normal(size=(20, 6)), rng.normal(size=6)
    matrix = factor.T @ factor
    solution = conjugate_gradients(lambda x: matrix @ x, target, 20, 1 / np.diag(matrix))
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, target), atol=1e-5)
    assert not conjugate_gradients(lambda x: matrix @ x, np.zeros(6), 5).any()
