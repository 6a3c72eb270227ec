"""The default method: a pipeline of the project's Gaussian patch models, in three presets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np

from ..measurement.observed import Measurement
from ..support.work import Work
from .annealing import ANNEALINGS, started
from .pglr import PgLr
from .pipeline import BALANCED, BEST, FAST, run_preset, with_coarse_scales
from .protocol import Capabilities, Estimate, Estimator
from .rounds import Round, run_rounds

Quality = Literal["fast", "balanced", "best"]
QUALITIES: tuple[Quality, ...] = get_args(Quality)


@dataclass(frozen=True)
class Ensemble:
    """Estimates whose errors differ.

    ``wide`` and ``large`` continue from the pilot, and ``small`` starts afresh. ``weights`` are
    theirs and that of an estimate by image-wide classes. Each of ``polishes`` starts from the mean.
    """

    wide: tuple[Round, ...]
    large: tuple[Round, ...]
    small: tuple[Round, ...]
    weights: tuple[float, ...]
    polishes: tuple[Round, ...]


# Fitted.
ENSEMBLE = Ensemble(
    wide=(Round(6, 120, 0.27, strength=0.9, cut=0.3, step=4, window=96, flatten=0.7),),
    large=(Round(10, 32, strength=0.7, cut=0.003, step=4, shift=2, window=48),),
    small=(
        Round(4, 32, 1.0, strength=0.9, step=3, window=16),
        Round(4, 32, 0.55, step=3, shift=1, flatten=0.6),
        Round(6, 60, 0.35, cut=0.3, step=3, window=48, flatten=0.6),
        Round(6, 60, 0.2, cut=0.3, step=4, shift=2, window=48, flatten=0.6),
    ),
    weights=(0.25, 0.15, 0.25, 0.35),
    polishes=(
        Round(3, 12, strength=1.1, cut=0.003, step=2, window=64),
        Round(9, 24, strength=0.8, cut=0.003, step=3, shift=1, window=64, flatten=0.6),
    ),
)


def prepare_by_class(samples: Sequence[Measurement], work: Work) -> Estimator:
    # Choice: PgLr's defaults, cut down to the ensemble's time.
    method = PgLr(iterations=3, class_size=120, strength=0.67, coarse_scales=False)
    return method._prepare(samples, work)


def run_ensemble(by_class: Estimator, measurement: Measurement, work: Work) -> Estimate:
    """Average several estimates. The variances are the pilot's: it errs in the same places."""
    if measurement.noiseless:
        return run_preset(BEST, measurement, work)
    measurement = started(ANNEALINGS["best"], measurement, work)
    pilot = run_rounds(BEST.rounds, measurement, work)
    members = [
        run_rounds(ENSEMBLE.wide, measurement, work, pilot.image).image,
        run_rounds(ENSEMBLE.large, measurement, work, pilot.image).image,
        run_rounds(ENSEMBLE.small, measurement, work).image,
        by_class(measurement, work).image,
    ]
    mean = np.average(members, axis=0, weights=np.array(ENSEMBLE.weights, np.float32))
    polished = [each.sweep(measurement, mean, work, False).image() for each in ENSEMBLE.polishes]
    fine = replace(pilot, image=(mean + np.mean(polished, axis=0)) / 2)
    return with_coarse_scales(BEST, measurement, fine, work)


@dataclass(frozen=True)
class Auto:
    quality: str

    @property
    def _capabilities(self) -> Capabilities:
        return Capabilities(blended=True)

    def _prepare(self, samples: Sequence[Measurement], work: Work) -> Estimator:
        if self.quality == "best":
            return partial(run_ensemble, prepare_by_class(samples, work))
        return partial(run_preset, FAST if self.quality == "fast" else BALANCED)
