"""Weighted least squares, with an optional ridge."""

import numpy as np

from ..support.arrays import Floats


def ridge_fit(
    terms: Floats, values: Floats, weights: Floats, ridge: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Minimise ``sum(weights * (terms @ c - values)**2) + sum(ridge * c**2)`` over ``c``.

    Return ``c`` and its standard errors, if ``weights`` are the inverse variances of ``values``.
    """
    weighted = terms.T * weights
    inverse = np.linalg.pinv(weighted @ terms + ridge * np.eye(terms.shape[1]), rcond=1e-14)
    return inverse @ (weighted @ values), np.sqrt(np.abs(inverse.diagonal()))
