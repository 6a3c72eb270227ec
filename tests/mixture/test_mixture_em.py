"""EM: monotone, consistent, and equal to the published M-step."""

import numpy as np
import pytest

from napari_gmm_restore.mixture.em import (
    Constraints,
    expect,
    fit_mixture,
    improve,
    initial_mixture,
    signal_variances,
)
from napari_gmm_restore.mixture.gaussians import Mixture, NoisyMixture
from napari_gmm_restore.support.work import Work

SIZE = 6
WHITE = 0.25 * np.eye(SIZE)
CORRELATED = 0.25 * 0.5 ** abs(np.arange(SIZE)[:, None] - np.arange(SIZE))


def simulate(count, share, noise, centred=False):
    rng = np.random.default_rng(3)
    factors = rng.normal(size=(2, SIZE, 2)) * np.array([1, 2])[:, None, None]
    means = np.array([[-1.0], [2.5]]) * np.ones(SIZE) * (not centred)
    truth = Mixture(np.array([0.35, 0.65]), means, factors @ factors.mT)
    drawn = rng.choice(2, count, p=truth.weights)
    clean = means[drawn] + np.einsum("nij,nj->ni", factors[drawn], rng.normal(size=(count, 2)))
    noisy = clean + rng.multivariate_normal(np.zeros(SIZE), noise, count)
    known = rng.random(noisy.shape) < share
    return truth, (noisy * known).astype(np.float32), known


@pytest.mark.parametrize("share", [1.0, 0.75, 0.4])
@pytest.mark.parametrize(("noise", "centred"), [(WHITE, False), (CORRELATED, True)])
def test_em_never_lowers_the_likelihood(share, noise, centred):
    _, patches, known = simulate(600, share, noise, centred)
    family = Constraints(noise, 0.01 * np.eye(SIZE), centred)
    mixture = initial_mixture(patches, np.array_split(np.arange(600), 3), family, Work())
    history = []
    for _ in range(25):
        model = NoisyMixture(mixture, noise, Work())
        history.append(expect(model, patches, known, Work()).log_likelihood)
        mixture = improve(mixture, patches, known, family, [600], Work())
    assert np.diff(history).min() > -0.01  # rounding, on a total of thousands
    assert history[-1] > history[0] + 100


@pytest.mark.parametrize(("share", "noise"), [(1.0, WHITE), (0.75, CORRELATED), (0.5, WHITE)])
def test_known_mixture_is_recovered_from_noisy_incomplete_samples(share, noise):
    truth, patches, known = simulate(8000, share, noise)
    fitted = fit_mixture(patches, known, Constraints(noise, 0 * noise, False), 2, 80, Work())
    np.testing.assert_allclose(fitted.weights, truth.weights, atol=0.02)
    np.testing.assert_allclose(fitted.means, truth.means, atol=0.15)
    for found, wanted in zip(fitted.covariances, truth.covariances, strict=True):
        assert np.linalg.norm(found - wanted) < 0.08 * np.linalg.norm(wanted)


def test_covariance_is_the_clipped_sample_covariance():
    _, patches, _ = simulate(40, 1.0, WHITE)
    fitted = initial_mixture(
        patches, [np.arange(40)], Constraints(2 * WHITE, 0 * WHITE, False), Work()
    )
    values, vectors = np.linalg.eigh(np.cov(patches.T, bias=True))
    assert values[0] < 0.5
    expected = (vectors * np.maximum(values - 0.5, 0)) @ vectors.T
    np.testing.assert_allclose(fitted.covariances[0], expected, atol=1e-6)
    np.testing.assert_allclose(fitted.means[0], patches.mean(axis=0), atol=1e-5)


def test_debiased_variances_match_the_true_signal_along_sample_eigenvectors():
    rng = np.random.default_rng(0)
    signal = np.zeros(300)
    signal[:2] = 6, 2
    samples = rng.normal(size=(900, 300)) * np.sqrt(signal + 1)
    values, vectors = np.linalg.eigh(samples.T @ samples / 900)
    truth = signal @ vectors**2
    np.testing.assert_allclose(signal_variances(values, 1 / 3), truth, rtol=0.15, atol=0.1)
    assert abs(signal_variances(values, 0.0) - truth).max() > 1


def test_an_anchor_holds_a_component_in_proportion_to_its_strength():
    _, patches, known = simulate(300, 1.0, WHITE)
    anchor = Mixture(np.ones(1), np.zeros((1, SIZE)), 4 * np.eye(SIZE)[None])
    family = Constraints(WHITE, 0 * WHITE, True)
    moved = improve(anchor, patches, known, family, [300], Work(), anchor=(anchor, 100))
    expected = (patches.T @ patches + 100 * (anchor.covariances[0] + WHITE)) / 400 - WHITE
    np.testing.assert_allclose(moved.covariances[0], expected, atol=1e-3)
