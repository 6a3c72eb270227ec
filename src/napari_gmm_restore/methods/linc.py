"""LINC: one Gaussian for each exemplar's nearest patches (Niknejad, Rabbani, Babaie-Zadeh 2015)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..parameters import (
    MAX_GROUP_SIZE,
    MAX_ITERATIONS,
    MAX_PATCH_SIZE,
    MAX_WINDOW,
    check_parameters,
    parameter,
)
from ..patches.filtering import Filter
from ..patches.grouping import Grouping
from ..work import Work
from .groupwise import filter_sweep, patch_noise
from .protocol import Estimate, Estimator, Observation

_RIDGE = 0.1  # the paper's delta


@dataclass(frozen=True)
class Linc:
    """Linear estimation with neighbourhood clustering."""

    patch_size: int = parameter(8, int, "Side of a patch.", limits=(2, MAX_PATCH_SIZE))
    group_size: int = parameter(37, int, "Patches in a group.", limits=(2, MAX_GROUP_SIZE))
    window: int = parameter(32, int, "Side of the search window.", limits=(2, MAX_WINDOW))
    step: int = parameter(5, int, "Distance between exemplars.", limits=(1, MAX_PATCH_SIZE))
    iterations: int = parameter(12, int, "Rounds.", limits=(1, MAX_ITERATIONS))

    def __post_init__(self) -> None:
        check_parameters(self)

    @classmethod
    def paper(cls) -> Linc:
        """Return the published settings."""
        return cls()

    def _prepare(self, samples: Sequence[Observation], work: Work) -> Estimator:
        work.advance()
        return self._estimate

    def _estimate(self, observation: Observation, work: Work) -> Estimate:
        grouping = Grouping(
            observation.grid(self.patch_size), self.step, self.window, self.group_size
        )
        missing = (~observation.known).astype(np.float32)
        image = observation.values
        for index in range(self.iterations):
            last = index == self.iterations - 1
            extra = 120 * 0.6**index * missing.mean()
            sums = filter_sweep(
                grouping,
                observation.values,
                patch_noise(observation, grouping.grid, extra),
                Filter(ridge=_RIDGE, outlier_decay=0.015),
                work.share(1 / self.iterations),
                guide=image,
                pilot=image,
                missing=missing,
                moments=last,
            )
            image = sums.image()
        return Estimate(*sums.moments())


ZOOMING = Linc()
