"""Local weights for the members of an ensemble.

Which estimate is right depends on the surroundings: how much detail they hold, how far the members
disagree, and what was removed. A small fitted function turns those into weights. It only moves a
pixel along differences that are capped at the noise's deviation, so it draws nothing of its own.
scripts/fit_mixing.py fits it.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..kernels.smoothing import blur
from ..measurement.noise.spectrum import coarse_power
from ..measurement.observed import Measurement
from ..support.arrays import Floats
from ..support.work import Work

RULE_FILE = Path(__file__).with_name("mixing_rule.npz")
_REACHES = (1.0, 3.0)
_STRONGEST_CORRELATION = 1.2  # as in the fit: the sum of the lags along both axes


class Choices(NamedTuple):
    """For the pixels of one plane, a column each: the ways to move, and what decides among them."""

    moves: Floats
    statistics: Floats


class MixingRule(NamedTuple):
    """One layer of tanh units."""

    inner: Floats
    outer: Floats

    def change(self, choices: Choices) -> Floats:
        weights = self.outer @ np.tanh(self.inner @ choices.statistics)
        return np.asarray(np.einsum("ij,ij->j", weights, choices.moves))


@cache
def _fitted_rule() -> MixingRule:
    with np.load(RULE_FILE) as stored:
        return MixingRule(**stored)


def mix(measurement: Measurement, mean: Floats, members: Sequence[Floats], work: Work) -> Floats:
    changes = []
    for choices in list_choices(measurement, mean, members):
        changes.append(_fitted_rule().change(choices))
        work.advance(len(changes[-1]) / mean.size)
    return np.asarray(mean + np.reshape(changes, mean.shape))


def list_choices(
    measurement: Measurement, mean: Floats, members: Sequence[Floats]
) -> Iterator[Choices]:
    """Yield the planes of a block in C order."""
    deviations = np.sqrt(measurement.noise_variance(mean) + np.float32(0.01 * measurement.sigma**2))
    samples, slices = mean.shape[:2]
    for sample, z in np.ndindex(samples, slices):
        at, model = np.s_[sample : sample + 1, z : z + 1], measurement.noise[sample]
        image, deviation, known = mean[at], deviations[at], measurement.known[at]
        apart = [_capped((member[at] - image) / deviation) for member in members]
        removed = 0.6 * _capped((measurement.values[at] - image) / deviation / 3) * known
        details = [_capped((image - blur(image, width)) / deviation) for width in (0.7, 1.5)]
        moves = [*apart, removed, *(blur(each, 1.0) for each in (*apart, removed)), *details]

        energies = details[0] ** 2, details[1] ** 2, np.mean(np.square(apart), axis=0)
        statistics = [np.log(blur(e, r) + 1e-3) / 2 + 1.5 for e in energies for r in _REACHES]
        statistics += [r * np.log(blur(removed**2, r) / 0.03 + 0.05) for r in _REACHES]
        statistics += [
            10 * blur(removed * move, 2.5) / np.sqrt(blur(move**2, 2.5) + 1e-4)
            for move in (*apart[:4], details[0])
        ]
        # The second is the larger only where the axes do not show all of the correlation.
        lags = max(sum(model.correlation_y + model.correlation_x), coarse_power(model) ** 0.5 - 1)
        overall = min(max(lags, 0), _STRONGEST_CORRELATION), slices > 1, samples > 1, 1
        statistics += [np.full_like(image, value) for value in overall]
        # The rule knows nothing of gaps, so it fades out among them.
        scale = deviation if known.all() else deviation * blur(1.0 * known, _REACHES[1]) ** 4
        yield Choices(
            np.array(moves, np.float32).reshape(len(moves), -1) * scale.ravel(),
            np.array(statistics, np.float32).reshape(len(statistics), -1),
        )


def _capped(values: Floats) -> Floats:
    return np.asarray(values / np.sqrt(1 + values**2))
