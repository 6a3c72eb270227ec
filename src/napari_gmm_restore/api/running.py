"""The course of one job: undo later changes, fit, restore the tiles, and report."""

import math
from collections.abc import Collection

import numpy as np

from ..inference.fitting import noise_of
from ..inference.report import Report
from ..inference.representation import CHANGES, AsMeasured, undoable
from ..inference.restorer import Restorer
from ..inference.settings import Settings
from ..measurement.noise.model import NoiseModel, with_traits
from ..measurement.reader import Reader
from ..support.arrays import is_lazy
from ..support.resources import check_memory
from ..support.work import Work
from ..tiling.threads import computed_outputs
from .psf_option import Psfs, as_used
from .result import Result

_FITTING = 0.25  # of the progress bar, if the excerpts are all of the image


def run(given: Reader, settings: Settings, work: Work, psf: Psfs = None) -> Result:
    """Restore an image: on threads if it is in memory, and on Dask otherwise.

    ``psf`` is what the reader's blurs were made of.
    """
    layout, lazy = given.layout, is_lazy(given.image)
    dtype = np.dtype(np.float32 if np.can_cast(given.image.dtype, np.float32) else np.float64)
    if not lazy:
        needed = math.prod(layout.shape) * (2 * dtype.itemsize + 2)
        check_memory(needed, f"The result for an image of shape {layout.shape}")
    reader, excerpts, _ = measured = AsMeasured.of(given, undoable(given, settings))
    if not all(excerpt.is_squarable(np.float32) for excerpt in excerpts):
        dtype = np.dtype(np.float64)
    sampled = sum(block.values.size for excerpt in excerpts for block in excerpt.blocks)
    with work.part(_FITTING * min(sampled / math.prod(reader.layout.shape), 1)) as part:
        restorer, noise = Restorer.fit(reader, excerpts, measured.settings(settings), dtype, part)
    noise = with_traits(noise, *measured.traits)
    psf = as_used(psf, restorer.blurs[: layout.length("C")])
    if lazy:
        from ..tiling.graph import lazy_outputs

        outputs, growing = lazy_outputs(restorer, reader, layout, work.workers)
        return Result(*measured.again(outputs, noise.sigma), noise, growing, psf)
    outputs, findings = computed_outputs(restorer, reader, work)
    outputs, report = measured.again(outputs, noise.sigma), Report(layout, findings)
    report.summary().warn()
    return Result(*outputs, noise, report, psf)


def measured_noise(reader: Reader, traits: Collection[str] = CHANGES) -> NoiseModel:
    """Estimate the noise alone, before any of the changes that ``traits`` name."""
    measured = AsMeasured.of(reader, traits)
    return with_traits(noise_of(measured.reader, measured.excerpts), *measured.traits)
