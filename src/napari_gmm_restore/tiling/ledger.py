"""The findings of a lazy job, gathered as its tiles are computed."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import compute

from ..inference.report import Fault, Finding, Report, Verdict
from ..support.arrays import AnyArray, Array, Shape
from ..support.axes import Layout
from ..support.resources import cluster_client

_AT_ONCE = 256  # Choice: tiles whose flags may wait in memory.


class Ledger:
    """Warns once all tiles are in. The copies on a cluster's workers send theirs to the first."""

    def __init__(self, layout: Layout, count: int, token: str) -> None:
        self.tiles: dict[Shape, list[Finding]] = {}
        self._layout, self._count, self._topic = layout, count, f"findings-{token}"
        self._folder: Path | None = None
        self._due = {"warning": True}
        if (client := cluster_client()) is not None:
            client.subscribe_topic(self._topic, lambda event: self._take(event[1]))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"tiles": {}, "_due": {}}

    def keep_in(self, folder: Path) -> None:
        """Note each tile in a folder, which outlasts the job. The caller then does the warning."""
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._due = folder, {}

    def add(self, index: Shape, findings: list[Finding]) -> None:
        note = json.dumps([index, findings])
        if self._folder is not None:
            with suppress(FileNotFoundError):  # writing the tile itself will explain that
                (self._folder / "_".join(map(str, index))).write_text(note, "utf-8")
        elif not self._due and "distributed" in sys.modules:
            with suppress(ValueError):  # this is no worker
                sys.modules["distributed"].get_worker().log_event(self._topic, note)
        self._take(note)

    def read_notes(self) -> None:
        """Take in the notes of other processes, and of an interrupted run."""
        for path in self._folder.glob("*") if self._folder else ():
            with suppress(ValueError):  # its writer was killed
                self._take(path.read_text("utf-8"))

    def report(self) -> Report:
        """Return the report on the tiles so far."""
        return Report(self._layout, [each for own in list(self.tiles.values()) for each in own])

    def _take(self, note: str) -> None:
        index, findings = json.loads(note)
        own = [Finding(Fault(f), (tuple(a), tuple(b)), *rest) for f, (a, b), *rest in findings]
        self.tiles[tuple(index)] = own
        # Of several threads, only one can take the mark.
        if len(self.tiles) == self._count and self._due.pop("warning", False):
            self.report().verdict().warn()


@dataclass(frozen=True)
class LazyReport:
    """``faults`` are the flags of every pixel, and ``find`` reads one block of them."""

    ledger: Ledger
    faults: AnyArray
    find: Callable[[Shape, Array], list[Finding]]

    def verdict(self) -> Verdict:
        """Compute the tiles that the ledger has not heard of."""
        self.ledger.read_notes()
        seen = self.ledger.tiles
        unseen = [index for index in np.ndindex(self.faults.numblocks) if index not in seen]
        for start in range(0, len(unseen), _AT_ONCE):
            some = unseen[start : start + _AT_ONCE]
            blocks = compute(*(self.faults.blocks[index] for index in some))
            for index, block in zip(some, blocks, strict=True):
                self.ledger.add(index, self.find(index, block))
        return self.ledger.report().verdict()
