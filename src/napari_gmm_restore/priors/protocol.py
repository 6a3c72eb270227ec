"""A prior: given a noisy measurement, a better estimate and its variance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from ..measurement.observed import Measurement
from ..mixture.pooled import HoleModel
from ..support.arrays import Array, Floats
from ..support.work import Work


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's answer for one block, in the measurement's units.

    Attributes
    ----------
    image : (samples, Z, Y, X) float32
    posterior : (samples, Z, Y, X) float32
        The model's own posterior variance, averaged over the patches that cover each value.
    spread : (samples, Z, Y, X) float32
        The variance between those patches' estimates of the value.
    labels : (Z, Y, X) uint16, optional
        Mixture components, from 1. Methods without a mixture get texture classes instead.
    """

    image: Floats
    posterior: Floats
    spread: Floats
    labels: Array | None = None


Estimator: TypeAlias = Callable[[Measurement, Work], Estimate]


class Capabilities(NamedTuple):
    """What a method can do besides estimating, which is all that solvers ask of it.

    Attributes
    ----------
    hole_model
        Returns its model for painted holes, given a block that holds a first fill.
    blended
        Whether the network of the blend was fitted to its estimates.
    uneven_noise
        Whether it follows noise whose level changes from pixel to pixel.
    """

    hole_model: Callable[[Floats, Work], HoleModel] | None = None
    blended: bool = False
    uneven_noise: bool = True


class Method(Protocol):
    """A frozen dataclass of parameters."""

    @property
    def _capabilities(self) -> Capabilities: ...

    def _prepare(self, samples: Sequence[Measurement], work: Work) -> Estimator:
        """Fit whatever all blocks of an image share, and return a picklable estimator."""
        ...
