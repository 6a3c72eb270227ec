import numpy as np
import pytest

from napari_gmm_restore.measurement.operators import Decimation, Mask

SHAPE = (2, 3, 11, 14)
KNOWN = np.random.default_rng(0).random(SHAPE) < 0.6


def test_a_mask_is_its_own_transpose():
    x, y = np.random.default_rng(1).normal(size=(2, *SHAPE))
    assert np.vdot(Mask(KNOWN).forward(x), y) == pytest.approx(np.vdot(x, Mask(KNOWN).adjoint(y)))
    assert Mask(KNOWN).forward(x).sum() == pytest.approx(x[KNOWN].sum())


@pytest.mark.parametrize("operator", [Decimation(1), Decimation(3, (2, 1))])
def test_the_adjoint_of_a_decimation_is_its_transpose(operator):
    rng = np.random.default_rng(1)
    x = rng.normal(size=SHAPE)
    y = rng.normal(size=operator.forward(x).shape)
    assert np.vdot(operator.forward(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y, SHAPE)))
    assert operator.forward(x)[0, 0, 0, 0] == x[0, 0, *operator.first]


def test_a_lattice_is_found_in_a_tile_that_starts_between_its_points():
    known = np.zeros(SHAPE, bool)
    known[..., 3::5, 1::5] = True
    known[0, 0, 3, :7] = False
    assert Decimation(5).through(known) == Decimation(5, (3, 1))
