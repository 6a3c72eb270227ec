"""The findings of a lazy job, gathered as its tiles are computed."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask.base import compute
from dask.delayed import Delayed

from ..inference.report import AuditSummary, Fault, Finding, Report
from ..support.arrays import Shape
from ..support.axes import Layout
from ..support.resources import cluster_client


class FindingsLog:
    """Warns once all tiles are in. The copies on a cluster's workers send theirs to the first."""

    def __init__(self, layout: Layout, count: int, token: str) -> None:
        self.tiles: dict[Shape, list[Finding]] = {}
        self._layout, self._count, self._topic = layout, count, f"findings-{token}"
        self._folder: Path | None = None
        self._due = {"warning": True}
        if (client := cluster_client()) is not None:
            client.subscribe_topic(self._topic, lambda event: self.take(event[1]))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"tiles": {}, "_due": {}}

    def keep_in(self, folder: Path) -> None:
        """Note each tile in a folder, which outlasts the job. The caller then does the warning."""
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._due = folder, {}

    def add(self, index: Shape, findings: list[Finding]) -> str:
        """Return the note that is made of a tile's findings."""
        note = json.dumps([index, findings])
        if self._folder is not None:
            with suppress(FileNotFoundError):  # writing the tile itself will explain that
                (self._folder / "_".join(map(str, index))).write_text(note, "utf-8")
        elif not self._due and "distributed" in sys.modules:
            with suppress(ValueError):  # this is no worker
                sys.modules["distributed"].get_worker().log_event(self._topic, note)
        self.take(note)
        return note

    def read_notes(self) -> None:
        """Take in the notes of other processes, and of an interrupted run."""
        for path in self._folder.glob("*") if self._folder else ():
            with suppress(ValueError):  # its writer was killed
                self.take(path.read_text("utf-8"))

    def report(self) -> Report:
        """Return the report on the tiles so far."""
        return Report(self._layout, [each for own in list(self.tiles.values()) for each in own])

    def take(self, note: str) -> None:
        index, findings = json.loads(note)
        own = [Finding(Fault(f), (tuple(a), tuple(b)), *rest) for f, (a, b), *rest in findings]
        self.tiles[tuple(index)] = own
        # Of several threads, only one can take the mark.
        if len(self.tiles) == self._count and self._due.pop("warning", False):
            self.report().summary().warn()


@dataclass(frozen=True)
class LazyReport:
    """``notes`` has a Dask task for each tile, which gives the note of its findings."""

    log: FindingsLog
    notes: Mapping[Shape, Delayed]

    def summary(self) -> AuditSummary:
        """Compute the tiles that the log has not heard of."""
        self.log.read_notes()
        for note in compute(*(self.notes[i] for i in self.notes if i not in self.log.tiles)):
            self.log.take(note)
        return self.log.report().summary()
