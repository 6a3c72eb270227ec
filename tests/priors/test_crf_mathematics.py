import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from napari_gmm_restore.kernels.aggregation import Aggregator
from napari_gmm_restore.kernels.geometry import PatchGrid
from napari_gmm_restore.kernels.grouping import Grouping
from napari_gmm_restore.kernels.scaled import (
    GAMMA_SHAPE,
    ORIGIN,
    RIDGE,
    SCALE_STEP,
    Penalties,
    best_root,
    filter_owned,
)
from napari_gmm_restore.measurement.noise.model import NoiseModel
from napari_gmm_restore.measurement.observed import Measurement
from napari_gmm_restore.priors.crf import assign_patches
from napari_gmm_restore.priors.rounds import patch_noise
from napari_gmm_restore.support.work import Work


def numeric_scale(patch, mean, covariance):
    """Minimise the negative log of normal(patch; sqrt(v) mean, v covariance) gamma(v)."""

    def cost(log_scale):
        scale = np.exp(log_scale)
        offset = patch - np.sqrt(scale) * mean
        normal = offset @ np.linalg.solve(scale * covariance, offset) + len(patch) * log_scale
        return normal / 2 + (1 - GAMMA_SHAPE) * log_scale + GAMMA_SHAPE * scale

    return np.exp(minimize_scalar(cost, bounds=(-12, 12), options={"xatol": 1e-9}).x)


@pytest.mark.parametrize("seed", range(30))
def test_the_scale_is_the_numeric_minimum(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(9, 12))
    covariance = factor @ factor.T
    mean = rng.choice([0, 1, 300]) * rng.normal(size=9)
    patch = rng.choice([-1, 0.5, 2]) * mean + rng.choice([0.2, 3, 50]) * rng.normal(size=9)
    score = np.linalg.solve(covariance, patch)
    root = best_root(score @ mean, score @ patch, 9)
    assert root**2 == pytest.approx(numeric_scale(patch, mean, covariance), rel=1e-4)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("share_missing", [0, 0.4])
@pytest.mark.parametrize(
    "model", [NoiseModel(6.0), NoiseModel(3.0, gain=0.5, correlation_x=(0.4,))], ids=str
)
def test_the_patch_update_matches_the_dense_formula(scaled, share_missing, model):
    rng = np.random.default_rng(0)
    count, shape = 20, (1, 1, 3, 60)  # side by side, so that each estimate can be read back
    pilot = rng.normal(40, 30, shape).astype(np.float32)
    target = (pilot + rng.normal(0, 6, shape)).astype(np.float32)
    missing = rng.random(shape) < share_missing
    grid, corners = PatchGrid(shape, (1, 3, 3)), 3 * np.arange(count)
    measurement = Measurement(target, ~missing, (model,))
    owned, penalties = np.arange(count) % 4 > 0, Penalties(0.8, 5.0, anchor=1e-3)
    sums = Aggregator(grid, target)
    noise = patch_noise(measurement, grid)
    gaps = missing.astype(np.float32)
    filter_owned(sums, corners[None], owned[None], pilot, gaps, noise, penalties, scaled=scaled)
    estimates = grid.gather(sums.image(), corners)

    patches, data = grid.gather(pilot, corners).astype(float), grid.gather(target, corners)
    mean, covariance = patches.mean(axis=0), np.cov(patches.T, bias=True)
    deviation = np.sqrt(0.8 * model.variance(mean) + (5.0 if share_missing else 0))
    correlation = measurement.noise_correlation(grid)
    errors = np.outer(deviation, deviation) * (np.eye(9) if correlation is None else correlation)
    np.testing.assert_array_equal(estimates[~owned], data[~owned])
    for member in np.flatnonzero(owned):
        scale = (
            numeric_scale(patches[member] - ORIGIN, mean - ORIGIN, covariance + RIDGE * np.eye(9))
            if scaled
            else 1
        )
        rounded = SCALE_STEP ** round(np.log(scale) / np.log(SCALE_STEP))
        prior = np.linalg.inv(rounded * covariance + RIDGE * np.eye(9))
        hidden = grid.gather(missing, corners)[member]
        evidence = np.linalg.inv(errors + np.diag(hidden / penalties.anchor))
        exact = np.linalg.solve(
            prior + evidence,
            prior @ (ORIGIN + np.sqrt(scale) * (mean - ORIGIN)) + evidence @ data[member],
        )
        np.testing.assert_allclose(estimates[member], exact, atol=0.02)


@pytest.mark.parametrize("shape", [(1, 1, 90, 80), (3, 6, 20, 20)])
def test_every_grouped_patch_belongs_to_exactly_one_group(shape):
    image = np.random.default_rng(0).uniform(0, 255, shape).astype(np.float32)
    grouping = Grouping(PatchGrid.fitting(shape, 4), 2, 12, 10)
    owned = assign_patches(grouping, image, [0], Work())
    numbers = np.arange(image.size).reshape(shape)
    members = {piece: piece.crop(numbers).ravel()[piece.groups] for piece in grouping.pieces}
    everyone = np.concatenate([group.ravel() for group in members.values()])
    chosen = np.concatenate([group[owned[piece]] for piece, group in members.items()])
    assert len(members) > 1 or shape[1] > 1
    np.testing.assert_array_equal(np.sort(chosen), np.unique(everyone))
