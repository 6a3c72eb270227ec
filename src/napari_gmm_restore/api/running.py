"""The course of one job: undo later changes, fit, restore the tiles, and report."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..inference.fitting import noise_of
from ..inference.report import Finding, Report
from ..inference.representation import CHANGES, AsMeasured, undoable
from ..inference.restorer import Outputs, Restorer
from ..inference.settings import Settings
from ..measurement.noise.model import NoiseModel, with_traits
from ..measurement.reader import Reader
from ..support.arrays import is_lazy
from ..support.axes import Layout
from ..support.resources import check_memory
from ..support.work import SERIAL, Work
from ..tiling.threads import computed_outputs
from .psf_option import Psfs, as_used
from .result import Audited, Result

_FITTING = 0.25  # of the progress bar, if the excerpts are all of the image


@dataclass(frozen=True, eq=False)
class FittedJob:
    """An image with all that its tiles share, and the noise and PSF that were found."""

    layout: Layout
    measured: AsMeasured
    restorer: Restorer
    noise: NoiseModel
    psf: Psfs

    @classmethod
    def of(cls, given: Reader, settings: Settings, work: Work, psf: Psfs) -> FittedJob:
        dtype = _result_type(given)
        reader, excerpts, _ = measured = AsMeasured.of(given, undoable(given, settings))
        if not all(excerpt.is_squarable(np.float32) for excerpt in excerpts):
            dtype = np.dtype(np.float64)
        sampled = sum(block.values.size for excerpt in excerpts for block in excerpt.blocks)
        settings = measured.settings(settings)
        with work.part(_FITTING * min(sampled / math.prod(reader.layout.shape), 1)) as part:
            restorer, noise = Restorer.fit(reader, excerpts, settings, dtype, part)
        psf = as_used(psf, restorer.blurs[: given.layout.length("C")])
        return cls(given.layout, measured, restorer, with_traits(noise, *measured.traits), psf)

    def result(self, outputs: Outputs, findings: Sequence[Finding]) -> Result:
        return self.with_report(outputs, Report(self.layout, findings))

    def with_report(self, outputs: Outputs, report: Audited) -> Result:
        return Result(*self.measured.again(outputs, self.noise.sigma), self.noise, report, self.psf)


def run(given: Reader, settings: Settings, work: Work, psf: Psfs = None) -> Result:
    """Restore an image: on threads if it is in memory, and on Dask otherwise.

    ``psf`` is what the reader's blurs were made of.
    """
    layout, lazy = given.layout, is_lazy(given.image)
    if not lazy:
        needed = math.prod(layout.shape) * (2 * _result_type(given).itemsize + 2)
        check_memory(needed, f"The result for an image of shape {layout.shape}")
    job = FittedJob.of(given, settings, work, psf)
    reader = job.measured.reader
    if lazy:
        from ..tiling.graph import lazy_outputs

        return job.with_report(*lazy_outputs(job.restorer, reader, layout, work.workers))
    result = job.result(*computed_outputs(job.restorer, reader, work))
    result._report.summary().warn()
    return result


def _result_type(given: Reader) -> np.dtype[Any]:
    return np.dtype(np.float32 if np.can_cast(given.image.dtype, np.float32) else np.float64)


def measured_noise(
    reader: Reader, traits: Collection[str] = CHANGES, work: Work = SERIAL
) -> NoiseModel:
    """Estimate the noise alone, before any of the changes that ``traits`` name."""
    measured = AsMeasured.of(reader, traits)
    return with_traits(noise_of(measured.reader, measured.excerpts, work), *measured.traits)
