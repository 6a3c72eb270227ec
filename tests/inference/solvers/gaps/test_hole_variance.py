import numpy as np
import pytest
from skimage import data

from napari_gmm_restore.inference.solvers.gaps.variance import hole_variance
from napari_gmm_restore.measurement.holes import painted_values, smooth_fill
from napari_gmm_restore.priors.kriging import fill_painted, fill_scattered
from napari_gmm_restore.support.work import Work


def restored(clean, known):
    start = fill_scattered(smooth_fill(clean, known), known, 1.0, Work())
    return fill_painted(start, painted_values(known), 1.0, 0, Work())


@pytest.mark.parametrize("picture", [data.camera, data.coins, data.grass])
@pytest.mark.parametrize("width", [0, 5, 15])
def test_intervals_cover_the_truth(picture, width):
    clean = picture()[None, None, 100:260, 160:320].astype(np.float32)
    y, x = np.indices(clean.shape)[2:]
    known = (y + x // 3) % 60 >= width if width else np.random.default_rng(0).random(y.shape) < 0.5
    filled = restored(clean, known)
    variance = hole_variance(filled, known, 1.0)
    assert not variance[known].any()
    assert 0.85 < np.mean((filled - clean)[~known] ** 2 < 1.96**2 * variance[~known]) < 0.99


def test_variance_rises_into_a_hole():
    clean = data.grass()[None, None, :128, :128].astype(np.float32)
    radius = np.hypot(*(np.indices(clean.shape)[2:] - 64))
    known = radius > 30
    variance = hole_variance(restored(clean, known), known, 1.0)
    rings = [variance[(radius > r - 1) & (radius <= r)].mean() for r in (30, 28, 24, 8)]
    assert rings == sorted(rings)


@pytest.mark.parametrize("seed", range(30))
def test_it_is_finite_and_positive_in_any_hole(seed):
    rng = np.random.default_rng(seed)
    shape = (rng.choice([1, 3]), rng.choice([1, 2, 6]), *rng.choice([1, 2, 5, 33], 2))
    image = (rng.choice([0, 50, 1e8]) * rng.normal(size=shape)).astype(np.float32)
    known = rng.random(shape) < rng.choice([0, 0.1, 0.9, 1])
    variance = hole_variance(image, known, rng.choice([0.01, 1, 100]))
    assert variance.dtype == np.float32
    assert np.isfinite(variance).all()
    np.testing.assert_array_equal(variance > 0, ~known)
