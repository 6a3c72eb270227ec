"""The posterior and the E-step against dense float64 formulas."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from napari_gmm_restore.mixture import conditioning
from napari_gmm_restore.mixture.conditioning import batches, posterior, weigh
from napari_gmm_restore.mixture.em import expect
from napari_gmm_restore.mixture.gaussians import Mixture, NoisyMixture
from napari_gmm_restore.support.work import Work

CASES = pytest.mark.parametrize(("count", "size"), [(1, 4), (3, 9), (18, 21)])
SHARES = pytest.mark.parametrize("share", [1.0, 0.8, 0.3])


def problem(count, size, share, noise_level=1.0):
    """Singular covariances, correlated noise, and one patch with nothing known."""
    rng = np.random.default_rng(size)
    factors = rng.normal(size=(count, size, size // 2 if noise_level else 2 * size))
    mixture = Mixture(
        rng.dirichlet(np.full(count, 5)), rng.normal(size=(count, size)), factors @ factors.mT
    )
    noise = noise_level * 0.5 ** abs(np.arange(size)[:, None] - np.arange(size))
    patches = 2 * rng.normal(size=(12, size)).astype(np.float32)
    known = rng.random(patches.shape) < share
    known[0] = share == 1
    return NoisyMixture(mixture, noise, Work()), patches, known


def condition(model, patch, seen, covariances):
    """Return log joints, and each component's posterior of a vector with these covariances."""
    scores, means, spreads = [], [], []
    mixture = model.mixture
    for weight, mean, noisy, own in zip(
        mixture.weights, mixture.means, model.covariances, covariances, strict=True
    ):
        observed = noisy[np.ix_(seen, seen)]
        gain = own[:, seen] @ np.linalg.inv(observed)
        density = multivariate_normal.logpdf(patch[seen], mean[seen], observed) if seen.any() else 0
        scores.append(np.log(weight) + density)
        means.append(mean + gain @ (patch - mean)[seen])
        spreads.append(own - gain @ own[seen])
    return np.array(scores), np.array(means), np.array(spreads)


@CASES
@SHARES
@pytest.mark.parametrize("noise_level", [1.0, 0.0])
def test_posterior_matches_dense_formulas(count, size, share, noise_level, monkeypatch):
    monkeypatch.setattr(conditioning, "NEGLIGIBLE", 0)
    model, patches, known = problem(count, size, share, noise_level)
    result, evidence = posterior(model, patches, known), weigh(model, patches, known)
    for row, (patch, seen) in enumerate(zip(patches, known, strict=True)):
        scores, means, spreads = condition(model, patch, seen, model.mixture.covariances)
        weights = np.exp(scores - logsumexp(scores))
        mean = weights @ means
        variance = weights @ (means**2 + np.einsum("kii->ki", spreads)) - mean**2
        np.testing.assert_allclose(result.means[row], mean, atol=1e-3)
        np.testing.assert_allclose(result.variances[row], variance, atol=2e-3)
        assert evidence.log_likelihoods[row] == pytest.approx(logsumexp(scores), abs=1e-3)
        assert result.components[row] == scores.argmax()


@CASES
@SHARES
def test_expected_moments_match_dense_formulas(count, size, share, monkeypatch):
    monkeypatch.setattr(conditioning, "NEGLIGIBLE", 0)
    model, patches, known = problem(count, size, share)
    counts, sums, scatters = 0, 0, 0
    for patch, seen in zip(patches, known, strict=True):
        scores, means, spreads = condition(model, patch, seen, model.covariances)
        weights, shifts = np.exp(scores - logsumexp(scores)), means - model.mixture.means
        counts += weights
        sums += weights[:, None] * shifts
        scatters += weights[:, None, None] * (spreads + shifts[:, :, None] * shifts[:, None])
    moments = expect(model, patches, known, Work())
    np.testing.assert_allclose(moments.counts, counts, atol=1e-3)
    np.testing.assert_allclose(moments.sums, sums, atol=2e-3)
    np.testing.assert_allclose(moments.scatters, scatters, atol=1e-2)


@SHARES
def test_dropping_negligible_components_changes_little(share, monkeypatch):
    model, patches, known = problem(18, 21, share)
    pruned = posterior(model, patches, known)
    monkeypatch.setattr(conditioning, "NEGLIGIBLE", 0)
    exact = posterior(model, patches, known)
    assert np.max(abs(pruned.means - exact.means) / np.sqrt(exact.variances)) < 0.02


@pytest.mark.parametrize("share", [0.8, 0.3])
def test_guesses_under_the_mask_do_not_matter(share):
    model, patches, known = problem(3, 9, share)
    other = np.where(known, patches, np.float32(7))
    first, second = posterior(model, patches, known), posterior(model, other, known)
    np.testing.assert_allclose(first.means, second.means, atol=1e-3)


def test_batches_cover_every_patch_and_keep_complete_ones_apart():
    model = problem(3, 9, 1.0)[0]
    known = np.random.default_rng(0).random((9000, 9)) < 0.9
    cut = batches(model, known)
    assert sorted(np.concatenate(cut)) == list(range(9000))
    assert all(len(set(known[rows].all(axis=1))) == 1 for rows in cut)
