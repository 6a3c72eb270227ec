"""Restorations of imagined further captures, whose scatter is the error of any measurement."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..inference.recapturing import Capture, Scene
from ..inference.restorer import Outputs, Restorer
from ..inference.settings import Settings
from ..kernels.warming import compiling_beside
from ..measurement.reader import Reader
from ..support.arrays import Floats, is_lazy
from ..support.parameters import check_number, check_workers
from ..support.progress import Progress, stage
from ..support.resources import check_memory
from ..support.work import Work, start_work
from ..tiling.threads import computed_outputs
from .checks import check_progress
from .recipe import Recipe
from .restoring import checked_job, recipe_of
from .result import Result
from .running import FittedJob

Finding = TypeVar("Finding")

_MOST_REPEATS = 100_000
_FIRST_RUN = 2  # its share of the progress bar, in repeats
_BYTES_A_VALUE = 64  # the scene, a capture, and the outputs of two restorations
# A choice: so many values are restored at once. Small images are quicker with a thread each.
_VALUES_AT_ONCE = 2**22


def repeats(image: Any, mask: Any = None, *, count: int = 12, **options: Any) -> Iterator[Result]:
    """Restore imagined further captures of an image, one by one.

    Each is the denoised image with fresh noise of the fitted model, restored as the image itself
    is. So the scatter of any measurement between them is its standard error.

    Parameters
    ----------
    image, mask
        As in `restore`. They must fit in memory, and lazy ones are read.
    count : int
        The number of captures. With 12, expect 95 % of values within 2.2 standard deviations.
    **options
        Those of `restore`. ``progress`` covers all repeats, and ``seed`` chooses their noise.

    Yields
    ------
    Result
        One for each capture. Only the cautions of the image itself are raised as warnings.

    Notes
    -----
    Take their scatter, never their mean: repeats lack the detail that was lost in the noise. The
    scatter tells how well a number repeats, and not how accurate it is. The default method
    denoises them with its quickest filters at any ``quality``, as those scatter alike.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.random.default_rng(0).normal(100, 10, (64, 64))
    >>> means = [each.image.mean() for each in repeats(image, quality="fast")]
    >>> bool(0.5 < np.std(means, ddof=1) / (10 / 64) < 1.5)
    True
    """
    count = int(check_number("count", count, 1, _MOST_REPEATS, whole=True))
    workers = check_workers(options.pop("workers", None))
    report = check_progress(options.pop("progress", None))
    recipe = recipe_of("repeats", options)
    reader, settings = checked_job(image, mask, recipe)
    check_room(reader)

    def results() -> Iterator[Result]:
        first = _FIRST_RUN / (count + _FIRST_RUN)
        repeater = Repeater.of(reader, settings, recipe, workers, stage(report, 0, first))
        yield from repeater.each(count, lambda result, *_: result, stage(report, first, 1))

    return results()


def check_room(reader: Reader) -> None:
    needed, remedy = _BYTES_A_VALUE * math.prod(reader.layout.shape), "Take a crop or fewer frames."
    check_memory(needed, f"Repeating an image of shape {reader.layout.shape}", remedy)


@dataclass(frozen=True, eq=False)
class Repeater:
    """A fitted job with its scene, and the image's own ``result``."""

    job: FittedJob
    scene: Scene
    result: Result
    workers: int

    @classmethod
    def of(
        cls,
        given: Reader,
        settings: Settings,
        recipe: Recipe,
        workers: int,
        report: Progress,
    ) -> Repeater:
        if is_lazy(given.image):
            mask = None if given.mask is None else np.asarray(given.mask)
            given = replace(given, image=np.asarray(given.image), mask=mask)
        only_denoises = not (given.operators or settings.keep_known or settings.stripes is False)
        with start_work(workers, report) as work, compiling_beside(workers):
            job = FittedJob.of(given, settings, work, recipe.psf)
            reader, restorer = job.measured.reader, job.restorer
            is_denoised = only_denoises and settings.strength == 1
            with work.part(0.95 if is_denoised else 0.7) as part:
                outputs, findings = computed_outputs(restorer, reader, part)
            result, denoised = job.result(outputs, findings), outputs.image
            result._report.summary().warn()
            if not is_denoised:
                with work.part(0.9) as part:
                    reader, restorer = _denoising(job, part)
                    denoised = computed_outputs(restorer, reader, part)[0].image
            return cls(job, Scene.of(restorer, reader, denoised, work), result, workers)

    def each(
        self, count: int, function: Callable[[Result, Capture, Work], Finding], report: Progress
    ) -> Iterator[Finding]:
        """Yield what a function, which may run on any thread, makes of each repeat."""
        job, reader = self.job, self.job.measured.reader
        restorer = job.restorer.for_other_captures()

        def repeat(pair: tuple[np.random.Generator, Work], threads: Work) -> Finding:
            rng, part = pair
            with part if threads.workers > 1 else part.serial() as work:
                capture = self.scene.capture(rng, work)
                found = computed_outputs(restorer, replace(reader, image=capture.stored), work)
                return function(job.result(*found), capture, work)

        generators = np.random.default_rng(restorer.settings.seed).spawn(count)
        fitting = _VALUES_AT_ONCE // math.prod(reader.layout.shape)
        at_once = self.workers if fitting >= self.workers else 1
        for start in range(0, count, at_once):
            own = generators[start : start + at_once]
            progress = stage(report, start / count, (start + len(own)) / count)
            # No thread may run, and no limit on BLAS hold, while the caller has a result.
            with start_work(self.workers, progress) as work:
                found = work.split(repeat, zip(own, work.parts(len(own)), strict=True))
            yield from found

    def as_given(self, values: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Take arrays of the scene back through any colour table or enlargement."""
        labels = self.job.measured.reader.layout.without_samples(np.zeros(values.shape, bool))
        return self.job.measured.again(Outputs(values, variance, labels), self.job.noise.sigma)[:2]


def _denoising(job: FittedJob, work: Work) -> tuple[Reader, Restorer]:
    """Fit what removes all of a job's noise, and none of its blur."""
    settings, reader = job.restorer.settings, replace(job.measured.reader, operators=())
    plain = replace(
        settings,
        noise=job.noise.channels or (job.noise,),
        keep_known=False,
        strength=1.0,
        hot_pixels=settings.replaces_outliers,
        stripes=settings.stripes or None,
    )
    excerpts = [replace(each, operator=None) for each in job.measured.excerpts]
    with work.part(0.2) as part:
        return reader, Restorer.fit(reader, excerpts, plain, job.restorer.dtype, part)[0]
