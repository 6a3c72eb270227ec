"""Classification, merging, splitting and shrinkage against plain numpy."""

import numpy as np
import pytest
from scipy.cluster.vq import kmeans2
from scipy.stats import multivariate_normal

from napari_gmm_restore.mixture.classes import (
    Classifier,
    merge_small,
    rank_weights,
    shrink,
    split_class,
)
from napari_gmm_restore.mixture.gaussians import Mixture, NoisyMixture
from napari_gmm_restore.mixture.prior import Prior
from napari_gmm_restore.support.work import Work


def test_each_pixel_gets_the_likeliest_component_of_the_patch_around_it():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(4, 9, 3))
    factors -= factors.mean(axis=1, keepdims=True)
    prior = Prior(np.array([0.1, 0.2, 0.3, 0.4]), factors @ factors.mT)
    image = rng.normal(50, 2, (1, 1, 7, 9)).astype(np.float32)
    labels = Classifier(prior, image.shape, 0.5, Work()).label(image, Work())[0]
    for y, x in np.ndindex(5, 7):
        patch = image[0, 0, y : y + 3, x : x + 3].ravel()
        densities = [
            multivariate_normal.logpdf(patch - patch.mean(), cov=covariance + 0.25 * np.eye(9))
            for covariance in prior.covariances
        ]
        assert labels[y + 1, x + 1] == 1 + np.argmax(np.log(prior.weights) + densities)


def test_ruling_components_out_by_their_peaks_changes_no_label():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(70, 6, 6)) * rng.lognormal(0, 1, (70, 1, 1))
    mixture = Mixture(rng.dirichlet(np.ones(70)), rng.normal(size=(70, 6)), factors @ factors.mT)
    model = NoisyMixture(mixture, np.eye(6), Work())
    patches = (rng.normal(size=(900, 6)) * rng.lognormal(0, 1.5, (900, 1))).astype(np.float32)
    expected = model.log_joint(patches).argmax(axis=1)
    assert len(set(expected)) > 20
    np.testing.assert_array_equal(model.likeliest(patches), expected)


def test_a_small_class_joins_the_nearest_large_one():
    covariances = np.array([np.diag(v) for v in ([9, 0], [8, 1], [0, 9], [1, 8])], float)
    model = NoisyMixture(
        Mixture(np.full(4, 0.25), np.zeros((4, 2)), covariances), np.eye(2), Work()
    )
    components = np.repeat([0, 1, 2, 3], [5, 1, 2, 6])
    assert merge_small(model, components, 4).tolist() == [0] * 6 + [3] * 8
    assert set(merge_small(model, components, 100)) == {3}


def test_bisection_finds_two_unequal_clusters():
    second = np.arange(100) < 30
    points = np.random.default_rng(0).normal(size=(100, 5)) + 6 * second[:, None]
    parts = sorted(map(sorted, split_class(points, 99)))
    assert parts == [list(range(30)), list(range(30, 100))]


def test_bisection_agrees_with_scipys_two_means():
    points = np.random.default_rng(1).normal(size=(200, 11))
    centred = points - points.mean(axis=0)
    upper = centred @ centred[np.linalg.norm(centred, axis=1).argmax()] > 0
    starts = np.array([points[~upper].mean(axis=0), points[upper].mean(axis=0)])
    theirs = kmeans2(points, starts, iter=3, minit="matrix")[1]
    ours = sorted(map(sorted, split_class(points, 199)))
    assert ours == sorted(np.flatnonzero(theirs == side).tolist() for side in (0, 1))


@pytest.mark.parametrize("spread", [0, 1])
def test_splitting_gives_a_partition_of_bounded_parts(spread):
    parts = split_class(spread * np.random.default_rng(0).standard_cauchy((1000, 4)), 40)
    assert sorted(np.concatenate(parts)) == list(range(1000))
    assert all(10 <= len(part) <= 40 for part in parts)


def test_shrinkage_matches_the_singular_value_decomposition():
    stacks = np.random.default_rng(0).normal(3, np.arange(1, 7), (3, 20, 6))
    counts, thresholds = np.array([20, 4, 1]), np.array([5.0, 2.0, 1.0])
    low = shrink(stacks, counts, thresholds)
    for index, (count, threshold) in enumerate(zip(counts, thresholds, strict=True)):
        stack = stacks[index, :count]
        left, values, right = np.linalg.svd(stack - stack.mean(axis=0), full_matrices=False)
        values = np.sqrt(np.maximum(values**2 - count * threshold, 0))
        expected = (left * values) @ right + stack.mean(axis=0)
        np.testing.assert_allclose(low.patches[index, :count], expected, atol=1e-5)
        weight = rank_weights(low.factors, counts)[index]
        assert weight == pytest.approx(1 - np.count_nonzero(values) / count)
