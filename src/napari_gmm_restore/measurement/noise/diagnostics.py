"""What shows a user how well a noise model fits."""

import numpy as np

from ...arrays import Flags, Floats
from .periodograms import AREAS
from .sampling import take_sample
from .separation import readings_of, separate, stored_weights

_CURVE_SIDE, _POINTS = 1024, 16


class NoiseWarning(UserWarning):
    """The noise model, or a result, does not describe the image well."""


def variance_curve(plane: Floats, known: Flags) -> tuple[Floats, Floats]:
    """Return rising intensities and the noise variance measured at each, to plot beside a law.

    A noiseless or tiny image gives no points.
    """
    middle = tuple(
        slice(max(0, (n - _CURVE_SIDE) // 2), (n + _CURVE_SIDE) // 2) for n in plane.shape
    )
    sample = take_sample([plane[middle]], [known[middle]])
    if sample is None or sample.cells is None:
        return np.empty(0), np.empty(0)
    cells = readings_of(sample.cells, plane[middle].shape)[0]
    fit = separate(cells, stored_weights())
    own = fit.measured * np.exp(-cells.field @ fit.field) * (np.exp(fit.spectrum) @ AREAS)
    groups = np.array_split(sample.cells.intensity.argsort(), min(_POINTS, len(own) // 6))
    intensities, variances = (
        np.array([np.average(values[at], weights=fit.precision[at]) for at in groups], float)
        for values in (sample.cells.intensity, own)
    )
    return sample.origin + sample.unit * intensities, sample.unit**2 * variances
