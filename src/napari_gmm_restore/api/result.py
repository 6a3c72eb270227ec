"""What a restoration returns."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..inference.report import AuditSummary
from ..measurement.noise.model import NoiseModel
from ..support.arrays import AnyArray, Floats
from .psf_option import Psfs


class Audited(Protocol):
    """A report on a job, which for a lazy one is still growing."""

    def summary(self) -> AuditSummary: ...


@dataclass(frozen=True, eq=False)
class Result:
    """The outputs of `restore` and `zoom`: numpy arrays, or Dask arrays for lazy input.

    Attributes
    ----------
    image
        The restored image, in the input's units. float32, or float64 for input that float32
        cannot hold.
    variance
        The expected squared error of each value of ``image``.
    labels
        The uint16 patch cluster of each pixel, from 1. It has no RGB axis.
    noise
        The noise model that was used.
    psf
        The `Psf` that was used, with any aberration that was fitted, or None. It is a tuple if the
        channels differ. Passing it as ``psf`` repeats the result.
    cautions
        Sentences that say what is in doubt and where; none if the result explains the data.
    mended
        Sentences that say what else the audit has found and put right. They raise no warning.
    replaced
        The number of pixels that were taken for outliers, and filled.
    shifts
        For a long movie whose frames were shared: how many pixels the specimen has moved along Y
        and X since the first frame. It has the image's T and C axes, then these two. Else None.
    """

    image: AnyArray
    variance: AnyArray
    labels: AnyArray
    noise: NoiseModel
    _report: Audited = field(default=AuditSummary(), repr=False)
    psf: Psfs = None

    @property
    def cautions(self) -> tuple[str, ...]:
        """Each is also raised as a warning: for lazy input, once its last tile is computed.

        Reading them before that computes the other tiles.
        """
        return self._report.summary().cautions

    @property
    def mended(self) -> tuple[str, ...]:
        """For lazy input, reading them computes the tiles that have not been."""
        return self._report.summary().mended

    @property
    def replaced(self) -> int:
        """For lazy input, reading it computes the tiles that have not been."""
        return self._report.summary().replaced

    @property
    def shifts(self) -> Floats | None:
        """For lazy input, reading them computes the tiles that have not been."""
        return np.array(shifts) if (shifts := self._report.summary().shifts) else None
