"""Applying settings to a folder, for callers other than the command."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from ..formats.image import ImageFile
from ..support.progress import Progress, silent, stage
from ..support.storage import AnyPath, WriteError
from .planning import describe_in_doubt, describe_skipped, plan_batch
from .reporting import inspecting
from .settings import Request
from .store import stored_record


@dataclass(frozen=True)
class FolderReport:
    """The outputs that were written or found finished, and the inputs that gave none.

    ``in_doubt`` are those of the outputs that have cautions. ``results`` are earlier outputs that
    lay among the inputs, and were skipped. ``notes`` tell of the report's ``page``.
    """

    restored: list[Path] = field(default_factory=list)
    already_done: list[Path] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)
    skipped: list[Path] = field(default_factory=list)
    in_doubt: list[Path] = field(default_factory=list)
    results: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    page: Path | None = None

    def __str__(self) -> str:
        total = len(self.restored) + len(self.already_done) + len(self.failed)
        before = f"; {len(self.already_done)} had been done before" if self.already_done else ""
        lines = [f"Restored {len(self.restored)} of {total} images{before}."]
        lines += [f"{name} failed: {message}" for name, message in self.failed.items()]
        lines += describe_skipped(self.skipped, self.results)
        lines += self.notes
        if self.in_doubt:
            lines.append(describe_in_doubt(self.in_doubt))
        return "\n".join(lines)


def restore_folder(
    request: Request,
    folder: AnyPath,
    output: AnyPath,
    *,
    mask: Path | None = None,
    progress: Progress | None = None,
    announce: Callable[[str], object] | None = None,
) -> FolderReport:
    """Restore every image in a folder into ``output``. One that fails does not stop the rest.

    Raise from ``progress`` to cancel; the same call then resumes. ``announce`` is given the name
    of each image as its turn comes.
    """
    cancelled = []

    def watched(fraction: float) -> None:
        try:
            (progress or silent)(fraction)
        except Exception as error:
            cancelled.append(error)
            raise

    def opened(part: Progress, image: ImageFile) -> AbstractContextManager[Progress]:
        for remark in request.remarks(image):
            warnings.warn(remark, stacklevel=2)
        return nullcontext(part)

    plan = plan_batch(request, [Path(folder)], Path(output), mask=mask, progress=watched)
    report, total = FolderReport(skipped=plan.skipped, results=plan.results), len(plan.pairs)
    with inspecting(
        plan.report_folder, total, plan.request.inputs, report.notes.append
    ) as inspections:
        for count, (listed, target) in enumerate(plan.pairs):
            name = listed.label(short=True)
            if announce:
                announce(f"{count + 1}/{total} {name}")
            part = stage(watched, count / total, (count + 1) / total)
            try:
                done = plan.run(listed, target, inspections, partial(opened, part))
            except Exception as error:
                if cancelled:
                    raise
                report.failed[name] = inspections.add_failure(name, error)
                if isinstance(error, WriteError):  # a full disk fails all the rest
                    raise
            else:
                (report.already_done if done is None else report.restored).append(target)
                if stored_record(target).get("cautions"):
                    report.in_doubt.append(target)
    watched(1.0)
    return replace(report, page=inspections.page)
