"""The default pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..arrays import Floats
from ..work import Work
from .linc import Linc
from .protocol import Estimator, Observation

QUALITIES = ("fast", "balanced", "best")


@dataclass(frozen=True)
class Auto:
    quality: str

    def _prepare(self, samples: Sequence[Observation], work: Work) -> Estimator:
        return Linc(patch_size=6, iterations=(3, 6, 12)[QUALITIES.index(self.quality)])._prepare(
            samples, work
        )


def pilot(observation: Observation, work: Work) -> Floats:
    """Return a good first estimate of a block, denoised and filled."""
    return Linc()._estimate(observation, work).image
