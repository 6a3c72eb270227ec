"""Checks of a noise model against an image."""

import numpy as np

from ..arrays import Flags, Floats
from .model import NoiseModel


def variance_curve(plane: Floats, known: Flags, model: NoiseModel) -> tuple[Floats, Floats]:
    """Return intensities and the noise variance measured at each, to plot beside the law."""
    values = np.where(known, plane, np.nan)
    levels, steps = (values[:, 1:] + values[:, :-1]).ravel() / 2, np.diff(values).ravel()
    order = np.argsort(levels)[: np.isfinite(levels).sum()]
    bins = [part for part in np.array_split(order, 16) if part.size]
    variances = [np.mean(steps[part] ** 2) / 2 for part in bins]
    return np.array([levels[part].mean() for part in bins]), np.array(variances)


def residual_warning(
    plane: Floats, restored: Floats, known: Flags, model: NoiseModel
) -> str | None:
    """Say how what was removed differs from the model's noise, or return None if it does not."""
    removed = np.sum((plane[known] - restored[known]) ** 2)
    if removed > 1.5 * np.sum(model.variance(restored[known])) > 0:
        return "More was removed than the noise model explains: look for lost detail."
    return None
