import numpy as np
import pytest

from napari_gmm_restore.kernels.jacobi import eigen


@pytest.mark.parametrize(
    ("rows", "size", "signal"), [(60, 36, 1), (20, 49, 1e3), (9, 1, 1), (5, 6, 30), (80, 70, 30)]
)
def test_small_eigenvalues_are_resolved_beside_large_ones(rows, size, signal):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(19, rows, size))
    points += signal * rng.normal(size=(19, rows, 3)) @ rng.normal(size=(19, 3, size))
    matrices = points.swapaxes(1, 2) @ points / rows
    values, vectors = eigen(matrices)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrices), 1e-4, 1e-4)
    np.testing.assert_allclose(vectors.swapaxes(1, 2) @ vectors - np.eye(size), 0, atol=1e-4)
    along = np.einsum("nik,nij,njk->nk", vectors, matrices, vectors)
    np.testing.assert_allclose(along, values, 1e-3, 1e-3)


def test_empty_and_diagonal_matrices_keep_their_axes():
    values, vectors = eigen(np.array([np.zeros((3, 3)), np.diag([2.0, 2.0, 5.0])]))
    np.testing.assert_allclose(values, [[0, 0, 0], [2, 2, 5]], atol=1e-6)
    np.testing.assert_allclose(vectors, [np.eye(3)] * 2, atol=1e-6)
