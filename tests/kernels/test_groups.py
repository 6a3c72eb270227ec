import numpy as np
import pytest
from scipy.fft import dctn
from scipy.linalg import sqrtm

from napari_gmm_restore.kernels.aggregation import Aggregator
from napari_gmm_restore.kernels.filtering import Filter, PatchNoise, filter_into
from napari_gmm_restore.kernels.geometry import PatchGrid
from napari_gmm_restore.kernels.grouping import Grouping
from napari_gmm_restore.kernels.lanes import padded
from napari_gmm_restore.kernels.matching import match_patches
from napari_gmm_restore.kernels.reduced import reduce_into
from napari_gmm_restore.support.work import Work

GRIDS = {
    "plane": PatchGrid((1, 1, 24, 41), (1, 5, 5)),
    "rgb": PatchGrid((3, 1, 20, 22), (1, 3, 4)),
    "volume": PatchGrid((1, 7, 12, 19), (2, 3, 3)),
}
grids = pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)


def block(grid, seed, scale=10):
    return np.random.default_rng(seed).normal(50, scale, grid.block).astype(np.float32)


def average(grid, corners, values, weights):
    places = (corners[..., None] + grid.offsets).ravel()
    weights = np.broadcast_to(weights, values.shape).ravel()
    size = np.prod(grid.block)
    sums = np.bincount(places, weights * values.ravel(), size)
    return (sums / np.bincount(places, weights, size)).reshape(grid.block)


@grids
def test_matches_are_the_nearest_patches_of_the_window(grid):
    guide, window = block(grid, 0), (min(3, grid.positions[0]), 7, 17)
    exemplars = grid.corners(4)
    places = np.array(np.unravel_index(grid.corners(), grid.block[1:])).T
    for exemplar, group in zip(
        exemplars, match_patches(guide, grid, exemplars, window, 11), strict=True
    ):
        own = np.array(np.unravel_index(exemplar, grid.block[1:]))
        first = np.clip(own - np.array(window) // 2, 0, np.subtract(grid.positions, window))
        near = grid.corners()[((places >= first) & (places < first + window)).all(axis=1)]
        distances = ((grid.gather(guide, near) - grid.gather(guide, exemplar)) ** 2).sum(axis=1)
        assert group[0] == exemplar
        assert sorted(group) == sorted(near[distances.argsort()[:11]])


def test_ties_give_distinct_patches():
    grid = GRIDS["plane"]
    groups = match_patches(np.ones(grid.block, np.float32), grid, grid.corners(5), (1, 9, 9), 20)
    assert all(len(set(group)) == 20 for group in groups)
    assert np.isin(groups, grid.corners()).all()


@pytest.mark.parametrize("grid", [*GRIDS.values(), PatchGrid((1, 1, 4, 30), (1, 2, 19))])
def test_aggregation_gives_weighted_moments(grid):
    rng, corners = np.random.default_rng(1), grid.corners(2)
    patches, weights, variances = rng.uniform(1, 9, (3, len(corners), grid.size))
    sums = Aggregator(grid, block(grid, 0, scale=1) - 45)
    sums.add(corners, patches, weights, variances)
    mean = average(grid, corners, patches, weights)
    spread = average(grid, corners, patches**2, weights) - mean**2
    expected = [mean, average(grid, corners, variances, weights), spread]
    np.testing.assert_allclose(sums.moments(), expected, atol=1e-4)


def test_pieces_hold_the_groups_of_the_whole_block():
    grid = PatchGrid((1, 1, 90, 101), (1, 4, 4))
    grouping, guide = Grouping(grid, 2, 16, 9), block(grid, 2)
    grouping.sweep(lambda *_: None, guide, guide, Work(), moments=False)
    numbers = np.arange(guide.size).reshape(grid.block)
    found = np.concatenate([p.crop(numbers).ravel()[p.groups] for p in grouping.pieces])
    whole = match_patches(guide, grid, grid.corners(2), grouping.search, 9)
    assert len(grouping.pieces) > 2
    np.testing.assert_array_equal(np.sort(found[found[:, 0].argsort()]), np.sort(whole))


def patch_noise(grid, gain, correlation):
    def row(value):
        return np.pad(np.full(grid.size, value, np.float32), (0, padded(grid.size) - grid.size))

    table = np.zeros((0, 0)) if correlation is None else correlation
    table = np.pad(table, (0, padded(len(table)) - len(table))).astype(np.float32)
    return PatchNoise(row(20), row(gain), row(10), table)


def run_filter(grid, groups, noisy, pilot, missing, noise, settings):
    sums = Aggregator(grid, noisy)
    filter_into(sums, groups, pilot, missing, noise, settings, np.ones_like(noise.base))
    return sums.moments()


@grids
@pytest.mark.parametrize("gain", [0, 0.7])
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("missing_share", [0, 0.6])
def test_wiener_filter_matches_its_equations(grid, gain, correlated, missing_share):
    noisy, pilot = block(grid, 3), block(grid, 4)
    gaps = (np.random.default_rng(5).random(grid.block) < missing_share).astype(np.float32)
    steps = np.arange(grid.size)
    correlation = (0.4 * correlated) ** abs(steps[:, None] - steps)
    groups = match_patches(pilot, grid, grid.corners(3), (1, 8, 8), 21)
    estimates, variances = np.empty((2, *groups.shape, grid.size))
    weights = np.empty((*groups.shape, 1))
    for g, corners in enumerate(groups):
        clean = grid.gather(pilot, corners).astype(float)
        mean, prior = clean.mean(axis=0), np.cov(clean.T, bias=True) + 2 * np.eye(grid.size)
        deviation = np.sqrt(20 + gain * (mean - 10))
        total = prior + deviation[:, None] * correlation * deviation
        for m, corner in enumerate(corners):
            seen = grid.gather(gaps, corner) == 0
            gains = prior[:, seen] @ np.linalg.inv(total[seen][:, seen])
            step = gains @ (grid.gather(noisy, corner) - mean)[seen]
            estimates[g, m], variances[g, m] = mean + step, np.diag(prior - gains @ prior[seen])
            weights[g, m] = np.exp(-0.05 / 2 * step @ np.linalg.solve(prior, step))

    noise = patch_noise(grid, gain, correlation if correlated else None)
    settings = Filter(ridge=2, outlier_decay=0.05)
    image, posterior, _ = run_filter(
        grid, groups, noisy, pilot, gaps if missing_share else None, noise, settings
    )
    np.testing.assert_allclose(image, average(grid, groups, estimates, weights), atol=0.05)
    if not correlated or not missing_share:
        # Observed entries of incomplete patches get the variance of a complete patch.
        exact = gaps > 0 if missing_share else gaps == 0
        expected = average(grid, groups, variances, weights)
        np.testing.assert_allclose(posterior[exact], expected[exact], rtol=0.01)


@grids
@pytest.mark.parametrize("own_pilot", [False, True])
@pytest.mark.parametrize("plain_noise", [False, True])
@pytest.mark.parametrize("cut", [0, 1.3, 1e6])
def test_reduced_filter_matches_its_equations(grid, own_pilot, plain_noise, cut):
    noisy = block(grid, 6, scale=5 if plain_noise else 7)
    pilot = noisy if own_pilot else block(grid, 7, scale=5 if plain_noise else 7)
    field = np.random.default_rng(8).uniform(0.5, 2, grid.block).astype(np.float32)
    steps, shape = np.arange(grid.size), (grid.block[0], *grid.patch)
    correlation = (0 if plain_noise else 0.3) ** abs(steps[:, None] - steps)
    cosines = dctn(np.eye(grid.size).reshape(-1, *shape), axes=(1, 2, 3, 4), norm="ortho")
    groups = match_patches(pilot, grid, grid.corners(3), (1, 8, 8), 30)
    estimates, variances = np.empty((2, *groups.shape, grid.size))
    weights = np.empty((len(groups), 1, 1))
    for g, corners in enumerate(groups):
        mean = grid.gather(pilot, corners).mean(axis=0, dtype=float)
        level = (20 + 0.7 * (mean - 10)) * grid.gather(field, corners).mean(axis=0)
        level = np.full(grid.size, 20.0) if plain_noise else level
        synthesis = cosines.reshape(grid.size, -1).T @ sqrtm(correlation) * np.sqrt(level)
        analysis = np.linalg.inv(synthesis)
        spectra = (grid.gather(pilot, corners) - mean) @ analysis
        energy = np.mean(spectra**2, axis=0)
        kept = (energy >= cut) | np.any(spectra**2 >= 8 * cut, axis=0)
        values, vectors = np.linalg.eigh(spectra[:, kept].T @ spectra[:, kept] / 30)
        edge = (1 + np.sqrt((grid.size + kept.sum()) / 60)) ** 2 if own_pilot else 1
        passed = step = values / (values + 0.8 * edge)
        if own_pilot:
            for _ in range(3):
                step = 3 * step**2 - 2 * step**3
            passed = step * (1 - 0.3 * (1 - passed))
        gain = (vectors * passed) @ vectors.T
        estimates[g] = mean + (grid.gather(noisy, corners) - mean) @ (
            analysis[:, kept] @ gain @ synthesis[kept]
        )
        dropped = energy[~kept].sum() / 0.8
        variances[g] = np.diag(synthesis[kept].T @ gain @ synthesis[kept])
        variances[g] += dropped / grid.size * level
        weights[g] = (1 + passed.sum() + dropped) ** -0.5

    sums = Aggregator(grid, noisy)
    noise = patch_noise(grid, 0, None) if plain_noise else patch_noise(grid, 0.7, correlation)
    reduce_into(
        sums,
        groups,
        None if own_pilot else pilot,
        noise,
        Filter(0.8, sharpening=3 * own_pilot, shrinkage=0.3, rank_decay=0.5, cut=cut),
        np.ones_like(noise.base),
        None if plain_noise else field,
    )
    image, posterior, _ = sums.moments()
    np.testing.assert_allclose(image, average(grid, groups, estimates, weights), atol=0.01)
    np.testing.assert_allclose(posterior, average(grid, groups, variances, weights), atol=0.01)


@grids
def test_cutting_nothing_gives_the_full_wiener_filter(grid):
    noisy, pilot, steps = block(grid, 3), block(grid, 4), np.arange(grid.size)
    noise = patch_noise(grid, 0.7, 0.4 ** abs(steps[:, None] - steps))
    groups = match_patches(pilot, grid, grid.corners(3), (1, 8, 8), 21)
    sums, settings = Aggregator(grid, noisy), Filter(0.7, rank_decay=0.5)
    reduce_into(sums, groups, pilot, noise, settings, np.ones_like(noise.base))
    expected = run_filter(grid, groups, noisy, pilot, None, noise, settings)
    np.testing.assert_allclose(sums.moments(), expected, atol=0.01)


@grids
@pytest.mark.parametrize("correlation", [0, 0.4])
def test_cutting_nothing_fills_gaps_as_the_full_filter_does(grid, correlation):
    noisy, pilot, steps = block(grid, 3), block(grid, 4), np.arange(grid.size)
    gaps = np.zeros(grid.block, np.float32)
    gaps[..., 4:9, 5:8] = 1
    noise = patch_noise(grid, 0.7, correlation ** abs(steps[:, None] - steps).astype(float))
    groups = match_patches(pilot, grid, grid.corners(3), (1, 8, 8), 21)
    sums, settings = Aggregator(grid, noisy + 300 * gaps), Filter(0.7, rank_decay=0.5)
    reduce_into(sums, groups, pilot, noise, settings, np.ones_like(noise.base), None, gaps)
    expected = run_filter(grid, groups, noisy, pilot, gaps, noise, settings)[0]
    np.testing.assert_allclose(sums.image(), expected, atol=0.3)


def test_listwise_deletion_ignores_the_guesses():
    grid = GRIDS["plane"]
    values, noise = block(grid, 7), patch_noise(grid, 0, None)
    gaps = (np.random.default_rng(8).random(grid.block) < 0.3).astype(np.float32)
    groups = match_patches(values, grid, grid.corners(3), (1, 8, 8), 30)
    first, second = (
        run_filter(grid, groups, values, values + shift * gaps, gaps, noise, Filter(listwise=True))
        for shift in (0, 40)
    )
    np.testing.assert_allclose(first[0], second[0], atol=0.01)
