"""Checks of a noise model against an image."""

import numpy as np

from ...arrays import Flags, Floats
from .defects import hot_pixels
from .model import NoiseModel, is_noiseless
from .periodograms import AREAS
from .sampling import take_sample
from .separation import readings_of, separate, stored_weights

_CURVE_SIDE, _POINTS = 1024, 16
_LEAST_PIXELS = 400
_LEAST_SEEN = 0.6
_MOST_REMOVED = 1.35
_MOST_EXTRA_CORRELATION = 0.2
_MOST_IMBALANCE = 3.0
TEXTURE_WARNING = (
    "One frame cannot tell this image's fine texture from noise, so some noise may be left in: "
    "mark a background without specimen and measure the noise there, or restore repeated frames "
    "as a series."
)


class NoiseWarning(UserWarning):
    """The noise model does not describe the image well."""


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


def residual_warning(
    plane: Floats, restored: Floats, known: Flags, model: NoiseModel, field: Floats | float = 1.0
) -> str | None:
    """Say how what was removed differs from the model's noise, or return None if it does not."""
    if is_noiseless(model):
        return None
    plane, restored = np.asarray(plane, dtype=float), np.asarray(restored, dtype=float)
    usable = known & np.isfinite(plane) & np.isfinite(restored)
    plane, restored = np.where(usable, plane, np.nan), np.where(usable, restored, np.nan)
    removed = plane - restored
    expected = model.variance(restored) * field
    # Padding and saturated areas have no noise to remove.
    varies = np.diff(plane, axis=0, append=np.nan) != 0
    varies |= np.diff(plane, axis=1, append=np.nan) != 0
    varies |= np.abs(removed) > 0.05 * np.sqrt(expected)
    usable = usable & varies & ~hot_pixels(plane)
    if np.count_nonzero(usable) < _LEAST_PIXELS or not expected[usable].any():
        return None
    # The floor keeps dark pixels, where the law nears zero, from outweighing the rest.
    expected = np.maximum(expected, 0.1 * expected[usable].mean())
    standard = np.where(usable, removed / np.sqrt(expected), np.nan)
    return (
        _level_warning(float(np.sum(removed[usable] ** 2) / np.sum(expected[usable])))
        or _correlation_warning(standard, model)
        or _strength_warning(np.where(usable, plane, np.nan), expected, model)
        or _balance_warning(standard[usable], restored[usable], model)
    )


def _level_warning(ratio: float) -> str | None:
    if ratio > _MOST_REMOVED:
        return (
            f"What was removed has {ratio:.1f} times the noise model's variance: "
            "look at the residual for lost detail."
        )
    return None


def _strength_warning(plane: Floats, expected: Floats, model: NoiseModel) -> str | None:
    # Removing little is no fault, for fine detail calls for it. Varying too little is.
    squares = np.diff(plane) ** 2 / 2
    paired = np.isfinite(squares)
    unshared = 1 - (model.correlation_x[0] if model.correlation_x else 0)
    if squares[paired].sum() < _LEAST_SEEN * unshared * expected[:, 1:][paired].sum():
        return (
            "The image varies less than the noise model's noise alone would: "
            "the model is too strong, and detail may be lost."
        )
    return None


def _correlation_warning(standard: Floats, model: NoiseModel) -> str | None:
    power = np.nanmean(standard**2)
    for values, lags in ((standard, model.correlation_y), (standard.T, model.correlation_x)):
        products = values[1:] * values[:-1]
        products = products[np.isfinite(products)]
        if products.size < _LEAST_PIXELS:
            continue
        found, stated = products.mean() / power, lags[0] if lags else 0.0
        if found > stated + _MOST_EXTRA_CORRELATION:
            return (
                f"Neighbours in what was removed correlate by {found:.2f}, against the noise "
                f"model's {stated:.2f}: the noise is more correlated, or structure was removed."
            )
    return None


def _balance_warning(standard: Floats, intensities: Floats, model: NoiseModel) -> str | None:
    low, high = np.quantile(intensities, [0.25, 0.75])
    dark, bright = (np.mean(standard[at] ** 2) for at in (intensities <= low, intensities >= high))
    if not model.gain and bright > _MOST_IMBALANCE * dark:
        return (
            "Far more was removed from bright areas than from dark ones: "
            "the noise grows with intensity, and the model has no gain."
        )
    return None
