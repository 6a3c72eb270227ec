"""The default's check of itself: a blend of the estimate, the input and nothing, ring by ring.

Without the estimate this is a plain linear filter, and without both the ring is empty. A small
fitted function turns the terms of the risk into the weights of least expected error, and into
that error. scripts/fit_blend.py fits it on simulations.
"""

from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...denoising.protocol import Estimate
from ...kernels.cells import weighted_sum
from ...measurement.observed import Measurement
from ...work import Work
from ..rule import stored_rule
from .bands import RINGS
from .risk import RiskTerms

RULE_FILE = Path(__file__).with_name("blend_rule.npz")
# The change of each candidate's weight: the estimate's start at 1, and the others at 0.
LOWEST = np.array([-1.05] * RINGS + [-0.3] * (RINGS + 2), np.float32)[:, None]
HIGHEST = np.array([0.4] * RINGS + [1.0] * (RINGS + 1) + [2.0], np.float32)[:, None]
LOG_FACTORS = (-9.0, 4.0)


def blend(
    measurement: Measurement, estimate: Estimate, effort: int, work: Work
) -> tuple[Floats, Floats]:
    """Return the checked image and its expected squared error. No progress is reported."""
    work = work.share(0)
    terms = RiskTerms.of(measurement, estimate, effort, work)
    outputs = stored_rule(RULE_FILE).on_cells(terms.local, terms.overall, work)
    changes, logs = np.split(outputs, [len(terms.candidates)])
    weights = np.clip(changes.reshape(len(changes), -1), LOWEST, HIGHEST)
    weights = weights.reshape(changes.shape) * terms.freedom
    weights[:RINGS] = np.maximum(weights[:RINGS], -1)
    box = tuple(map(slice, estimate.image.shape))
    sums = (weights, terms.candidates), (np.exp(np.clip(logs, *LOG_FACTORS)), terms.patterns)
    change, variance = work.map(lambda pair: weighted_sum(*pair)[box], sums)
    return estimate.image + change, variance
