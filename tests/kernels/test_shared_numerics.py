import numpy as np
import pytest

from napari_gmm_restore.kernels.binning import cell_sums, halved
from napari_gmm_restore.kernels.lanes import padded
from napari_gmm_restore.kernels.lucy import leap
from napari_gmm_restore.kernels.precisions import group_gaussians
from napari_gmm_restore.kernels.quadratic import quadratic_forms
from napari_gmm_restore.kernels.two_means import leanings


def test_cells_add_up_also_where_they_are_short():
    values = np.random.default_rng(0).normal(size=(2, 7, 9))
    plain = [[values[:, y : y + 3, x : x + 4].sum((1, 2)) for x in (0, 4, 8)] for y in (0, 3, 6)]
    np.testing.assert_allclose(cell_sums(values, (3, 4)), np.moveaxis(plain, -1, 0))
    assert cell_sums(np.ones((3, 3), bool), (3, 2)).tolist() == [[6, 3]]
    assert halved(np.array([1.0, 3, 8]), [0]).tolist() == [2, 8]


def test_a_leap_follows_its_formula():
    pulls, sizes, ahead, world = np.exp(np.random.default_rng(0).normal(0, 0.5, (4, 999))).astype(
        "f4"
    )
    factor = (pulls + 0.01) * sizes
    light = np.maximum(factor * ahead, 0.4)
    change = np.clip(light / world, 0.5, 2)
    expected = light * change ** (0.9 * np.where((factor > 1) == (change > 1), 1, 0.88))
    leap(pulls, sizes, np.full(999, 0.4, "f4"), ahead, world, np.array([0.01, 0.9, 0.12], "f4"))
    np.testing.assert_allclose([world, ahead], [light, expected], rtol=2e-6)


@pytest.mark.parametrize(("count", "size", "forms"), [(1, 1, 1), (70, 9, 5), (3, 37, 8)])
def test_quadratic_forms_agree_with_their_features(count, size, forms):
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(size)
    patches = rng.standard_normal((count, size), np.float32)
    features = np.column_stack([patches[:, first] * patches[:, second], patches, np.ones(count)])
    weights = rng.standard_normal((forms, features.shape[1]), np.float32)
    np.testing.assert_allclose(quadratic_forms(patches, weights), features @ weights.T, atol=2e-4)


@pytest.mark.parametrize("size", [1, 9, 37])
def test_group_gaussians_agree_with_numpy(size):
    rng, counts = np.random.default_rng(0), np.array([50, 1, 7])
    rows, members = rng.normal(100, 9, (60, size)).astype("f4"), rng.integers(0, 60, counts.sum())
    found = group_gaussians(rows, members, counts, 0.05, 1.0)
    for group, mean, precision, level in zip(
        np.split(rows[members], [50, 51]), *found, strict=True
    ):
        covariance = np.atleast_2d(np.cov(group, rowvar=False, bias=True)) * (len(group) > 1)
        covariance = np.broadcast_to(covariance, (size, size))
        assert level == pytest.approx(np.trace(covariance) / size, rel=1e-4)
        np.testing.assert_allclose(mean, group.mean(axis=0), rtol=1e-5)
        expected = np.linalg.inv(covariance + (0.05 * level + 1) * np.eye(size))
        np.testing.assert_allclose(precision, expected, atol=1e-4)


def test_leanings_tell_two_clusters_apart():
    points = np.random.default_rng(0).normal(size=(40, padded(5))).astype("f4")
    points[::4] += 9
    sides = leanings(points, np.arange(40, dtype=np.int64), 3) > 0
    assert (sides == sides[0]).tolist() == [row % 4 == 0 for row in range(40)]
