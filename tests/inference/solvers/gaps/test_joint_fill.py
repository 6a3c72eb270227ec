"""The solver of a hole under patch Gaussians, against dense linear algebra."""

import numpy as np
import pytest

from napari_gmm_restore.inference.solvers.gaps import joint
from napari_gmm_restore.kernels.geometry import PatchGrid
from napari_gmm_restore.measurement.operators import Mask
from napari_gmm_restore.mixture import pooled


@pytest.fixture
def system():
    rng, grid = np.random.default_rng(0), PatchGrid((1, 1, 9, 9), (1, 3, 3))
    free = np.zeros(grid.block, bool)
    free[..., 3:6, 2:6] = True
    places = grid.corners()[:, None] + grid.offsets
    factors = rng.normal(size=(len(places), 9, 20))
    parts = rng.normal(size=places.shape), factors @ factors.transpose(0, 2, 1)
    energies = pooled.Energies(*map(np.float32, (*parts, rng.uniform(1, 3, len(places)))))
    return joint.System(Mask(~free), places, 1 - free.ravel()[places].mean(axis=1), energies)


def assembled(system, pulls, precisions):
    picks = np.eye(81)[system.places][..., ~system.held.known.ravel()]
    matrix = np.einsum("nia,nij,njb->ab", picks, precisions, picks)
    return matrix, np.einsum("nia,ni->a", picks, pulls)


def test_the_change_minimises_the_weighted_energy(system):
    pulls, precisions, weights = system.energies
    weights = weights * (system.known_shares + 0.1)
    matrix, pull = assembled(system, weights[:, None] * pulls, weights[:, None, None] * precisions)
    change = system.change()
    np.testing.assert_allclose(change[~system.held.known], np.linalg.solve(matrix, pull), atol=1e-5)
    assert not change[system.held.known].any()


def test_sampling_finds_the_diagonal_of_the_inverse(system):
    pulls, precisions, _ = system.energies
    sums = precisions.sum(axis=2)
    freed = sums / sums.sum(axis=1, keepdims=True)
    matrix, pull = assembled(
        system,
        pulls - freed * pulls.sum(axis=1, keepdims=True),
        precisions - freed[:, :, None] * sums[:, None],
    )
    exact = (
        joint._PREDICTIVE * 9 * np.linalg.inv(matrix).diagonal()
        + np.linalg.solve(matrix, pull) ** 2
    )
    np.testing.assert_allclose(system.squared_error(2000)[~system.held.known], exact, rtol=0.12)


def patches(values):
    values = np.float32(values)
    return pooled.Patches(values, np.zeros_like(values), np.arange(len(values)), (1, 1, 8, 8))


def test_a_group_is_the_nearest_patches():
    values = np.random.default_rng(0).normal(100, 20, (300, 64))
    group = values[np.argsort(((values - values[7]) ** 2).sum(axis=1))[:150]]
    fitted = pooled.of_nearest(150, patches(values), patches(values[[7]]))
    np.testing.assert_allclose(fitted.means[0], group.mean(axis=0), atol=1e-3)
    plain = np.cov(group.T, bias=True)
    assert fitted.levels[0] == pytest.approx(plain.diagonal().mean(), rel=1e-4)
    np.testing.assert_allclose(np.linalg.inv(fitted.precisions[0]), plain, atol=0.06 * plain.max())


def test_a_patch_is_pulled_to_the_class_that_explains_it():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(400, 64)) + 50 * (np.arange(400) >= 200)[:, None] * (
        np.arange(64) % 2
    )
    classes = pooled.of_classes(patches(values), np.split(np.arange(400), 2))
    pulls, precisions, _ = pooled.mixed_energies(classes, patches(values[[0, -1]]))
    reached = values[[0, -1]] + np.linalg.solve(precisions, pulls[..., None])[..., 0]
    np.testing.assert_allclose(reached, classes.means, atol=1e-2)
