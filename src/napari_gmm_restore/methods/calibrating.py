"""Calibration of a method's variance."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..arrays import Floats
from ..work import Work
from .protocol import Estimate, Estimator, Observation


@dataclass(frozen=True)
class ErrorModel:
    def variance(self, observation: Observation, estimate: Estimate) -> Floats:
        return 3 * (estimate.posterior + estimate.spread)


def fit_error_model(
    estimator: Estimator,
    observations: Sequence[Observation],
    estimates: Sequence[Estimate],
    work: Work,
) -> ErrorModel:
    work.advance()
    return ErrorModel()
