"""Blind estimation of a noise model."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Flags, Floats
from .model import NoiseModel


def estimate_model(blocks: Sequence[Floats], known: Sequence[Flags]) -> NoiseModel:
    """Estimate the noise of one channel from 2-D planes or windows and their known pixels."""
    pairs = [np.diff(np.where(k, b, np.nan)).ravel() for b, k in zip(blocks, known, strict=True)]
    steps = np.abs(np.concatenate(pairs))
    steps = steps[np.isfinite(steps)]
    return NoiseModel(float(np.median(steps)) / 0.954 if steps.size else 0.0)
