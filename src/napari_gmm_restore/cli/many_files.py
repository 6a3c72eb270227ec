"""Going through the command's images, and telling how each one went."""

import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import typer

from ..formats.image import ImageFile
from ..formats.records import summary_in
from ..kernels.compiled import is_compiled
from ..runs.listing import ListedImage, list_sources
from ..runs.planning import (
    BatchPlan,
    describe_in_doubt,
    describe_skipped,
    find_sources,
    without_results,
)
from ..runs.reporting import inspecting
from ..runs.store import stored_record
from ..runs.summary import particulars
from ..support.progress import Progress
from .terminal import describe, progress_bar, reporting, say


def process(plan: BatchPlan, scheduler: str | None = None) -> None:
    """A failing image is named, and the others still finish."""
    request, turns = plan.request, enumerate(target for _, target in plan.pairs)
    in_doubt: list[Path] = []
    for line in describe_skipped(plan.skipped, plan.results):
        say(line)
    if not is_compiled():
        say("The first run after installing compiles the kernels, which takes a moment.")

    def process_one(listed: ListedImage) -> None:
        start, (count, target) = time.perf_counter(), next(turns)
        name, place = listed.label(short=True), f"{count + 1}/{len(plan.pairs)} "

        def opened(image: ImageFile) -> AbstractContextManager[Progress]:
            if request.stated_axes(image) is None:
                note_guess(image)
            for remark in request.remarks(image):
                say(f"{listed.label()}: {remark}")
            return progress_bar(name if plan.single else place + name)

        try:
            done = plan.run(listed, target, inspections, opened, lazy=scheduler is not None)
        except Exception as error:
            inspections.add_failure(name, error)
            raise
        summary = summary_in(stored_record(target)) if done is None else done.run.summary
        if summary.cautions:
            in_doubt.append(target)
        if done is None:
            say(f"{target}: already done.")
            summary.warn()
            return
        line = f"{target}: {time.perf_counter() - start:.1f} s, {done.run.noise}."
        say(" ".join([line, *map(describe, particulars(done.run))]))
        if request.optics is not None and done.run.recipe.psf is not None:
            say(f"{target}: deconvolved with {done.run.recipe.psf!r}.")
        for path in done.removed:
            say(f"{path}: removed, since it belonged to the image that was replaced.")

    try:
        with (
            inspecting(plan.report_folder, len(plan.pairs), request.inputs, say) as inspections,
            _connected(scheduler),
        ):
            for_each([listed for listed, _ in plan.pairs], process_one)
    except KeyboardInterrupt:
        say("Interrupted. The same command goes on from here.")
        raise
    finally:
        if in_doubt and not plan.single:
            say(describe_in_doubt(in_doubt))


def listed_images(
    inputs: Sequence[Path],
    choice: str | None = None,
    stack: str | None = None,
    accessories: Sequence[Path] = (),
    *,
    recorded: bool = False,
) -> list[ListedImage]:
    """With ``recorded``, this package's own outputs in the folders are skipped."""
    sources, skipped = find_sources(inputs, accessories)
    sources, results = without_results(sources, inputs) if recorded or stack else (sources, [])
    for line in describe_skipped(skipped, results):
        say(line)
    return list(list_sources(sources, choice, stack))


def note_guess(image: ImageFile) -> None:
    if image.guessed:
        example = image.letters.replace("Q", "T", image.letters.count("Q") - 1).replace("Q", "Z")
        say(
            f"{image.path} does not name its axes, so it is taken plane by plane ({image.axes}). "
            f"If it is a volume or has channels, say so with --axes, such as --axes {example}."
        )


def for_each(images: Sequence[ListedImage], action: Callable[[ListedImage], None]) -> None:
    """Go through all images, naming those that fail; if any did, end the command."""
    failed = []
    for listed in images:
        try:
            with reporting(listed.label(), listed.source):
                action(listed)
        except typer.Exit:
            failed.append(listed.label(short=True))
        except Exception:  # a decoder's own error, a lost worker or a bug
            say(f"Error: {listed.label()}: {traceback.format_exc()}")
            failed.append(listed.label(short=True))
    if failed and len(images) > 1:
        say(f"{len(failed)} of {len(images)} images failed: {', '.join(failed)}")
    if failed:
        raise typer.Exit(1)


@contextmanager
def _connected(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs the package 'distributed'. Install it.") from None
    with Client(address):
        yield
