"""Survey an image, then restore its tiles: on threads if it is in memory, on Dask otherwise."""

import math
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..axes import Layout
from ..checks import check_memory, is_lazy
from ..inference.excerpt import Excerpt
from ..inference.gaps.guide import find_guides
from ..inference.report import Report
from ..inference.restorer import Outputs, Restorer
from ..inference.settings import Settings
from ..inference.survey import Survey, noise_of
from ..measurement.noise.diagnostics import NoiseWarning
from ..measurement.noise.model import NoiseModel, with_traits
from ..measurement.reader import Reader
from ..result import Result
from ..work import Work
from .representation import Coloured, Enlarged
from .threads import computed_outputs

_CHANGES = (Coloured, Enlarged)
_TRAITS = frozenset(kind.trait for kind in _CHANGES)


class _Job(NamedTuple):
    """``layout`` is that of the image as the user gave it."""

    layout: Layout
    dtype: np.dtype[Any]
    work: Work


def run(reader: Reader, settings: Settings, work: Work) -> Result:
    layout = reader.layout
    dtype = np.dtype(np.float32 if np.can_cast(reader.image.dtype, np.float32) else np.float64)
    if not is_lazy(reader.image):
        needed = math.prod(layout.shape) * (2 * dtype.itemsize + 2)
        check_memory(needed, f"The result for an image of shape {layout.shape}")
    traits = _TRAITS if settings.noise is None else _TRAITS & set(settings.noise[0].traits)
    result = _restore(reader, settings, traits, _Job(layout, dtype, work))
    if not is_lazy(reader.image):
        result._report.verdict().warn()
    return result


def survey_noise(reader: Reader, traits: Collection[str] = _TRAITS) -> NoiseModel:
    """Estimate the noise alone."""
    excerpts = [Excerpt.of(reader, channel) for channel in range(reader.layout.length("C"))]
    if change := _find_change(reader, excerpts, traits):
        return with_traits(
            survey_noise(change.measured(), {*traits} - {change.trait}), change.trait
        )
    return noise_of(reader, excerpts)


def _restore(reader: Reader, settings: Settings, traits: Collection[str], job: _Job) -> Result:
    """``traits`` name the changes to look for, and to undo for the time of the restoration."""
    channels = range(reader.layout.length("C"))
    excerpts = [Excerpt.of(reader, channel, settings.reach) for channel in channels]
    exact = settings.keep_known or not settings.strength or settings.zoom > 1
    possible = () if exact else {*traits} - ({Enlarged.trait} if settings.blurs else set())
    if change := _find_change(reader, excerpts, possible):
        inner = change.measured()
        typed = settings.noise and settings.noise[: len(channels) * inner.layout.samples]
        settings = replace(settings, noise=typed, z_step=settings.z_step * change.z_stretch)
        found = _restore(inner, settings, {*traits} - {change.trait}, job)
        outputs = Outputs(found.image, found.variance, found.labels)
        image, variance, labels = change.again(outputs, inner, found.noise.sigma)
        noise = with_traits(found.noise, change.trait)
        return Result(
            image.astype(job.dtype), variance.astype(job.dtype), labels, noise, found._report
        )
    if traits and settings.noise is not None:
        warnings.warn(
            "The noise model describes this image before it was enlarged or coloured, which cannot "
            "be undone here, so the noise was estimated afresh.",
            NoiseWarning,
            stacklevel=2,
        )
        settings = replace(settings, noise=None)
    return _restore_tiles(reader, excerpts, settings, job)


def _find_change(
    reader: Reader, excerpts: list[Excerpt], traits: Collection[str]
) -> Coloured | Enlarged | None:
    found = (kind.find(reader, excerpts) for kind in _CHANGES if kind.trait in traits)
    return next(filter(None, found), None)


def _restore_tiles(
    reader: Reader, excerpts: list[Excerpt], settings: Settings, job: _Job
) -> Result:
    lazy, work = is_lazy(reader.image), job.work
    # Searching lazy data for NaN would read all of it, so that waits for a sign of any.
    suspect = any(block.non_finite for excerpt in excerpts for block in excerpt.blocks)
    read_values = suspect or (reader.image.dtype.kind == "f" and not lazy)
    guides = find_guides(reader, settings, read_values, work)
    survey, share_left = Survey.fit(reader, excerpts, settings, work)
    restorer = Restorer(reader.layout, job.dtype, settings, survey, guides, read_values)
    if lazy:
        from .graph import lazy_outputs

        outputs, report = lazy_outputs(restorer, reader, job.layout)
        return Result(*outputs, survey.noise, report)
    outputs, findings = computed_outputs(restorer, reader, work.share(share_left))
    return Result(*outputs, survey.noise, Report(job.layout, findings))
