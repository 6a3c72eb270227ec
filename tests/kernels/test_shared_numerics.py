import numpy as np
from scipy.cluster.vq import kmeans2

from napari_gmm_restore.kernels.binning import cell_sums, halved
from napari_gmm_restore.mixture.classes import k_means, nearest


def test_cells_add_up_also_where_they_are_short():
    values = np.random.default_rng(0).normal(size=(2, 7, 9))
    plain = [[values[:, y : y + 3, x : x + 4].sum((1, 2)) for x in (0, 4, 8)] for y in (0, 3, 6)]
    np.testing.assert_allclose(cell_sums(values, (3, 4)), np.moveaxis(plain, -1, 0))
    assert cell_sums(np.ones((3, 3), bool), (3, 2)).tolist() == [[6, 3]]
    assert halved(np.array([1.0, 3, 8]), [0]).tolist() == [2, 8]


def test_k_means_agrees_with_scipy():
    points = np.random.default_rng(0).normal(size=(200, 3))
    theirs, _ = kmeans2(points, points[:4], iter=5, minit="matrix")
    np.testing.assert_allclose(k_means(points, nearest(points, points[:4]), 5), theirs)
