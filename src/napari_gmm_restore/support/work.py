"""Threads, progress and cancellation for one job."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, TypeVar

from .blas import limit_this_thread, serial_blas

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_POLL_SECONDS = 0.05
_USUAL_STEPS = 12  # about half of those that denoising a tile takes
# What a Dask task calls as it goes, if its thread has set this. To cancel the task, it raises.
heartbeat: ContextVar[Callable[[float], object] | None] = ContextVar("heartbeat", default=None)


class _StoppedError(Exception):
    """Unwinds a pool thread after the job failed or was cancelled elsewhere."""


class _Meter:
    """Adds up progress from all threads and reports it on the thread that started the job."""

    def __init__(self, report: Callable[[float], object] | None = None) -> None:
        self._report = report
        self._owner = threading.get_ident()
        self.lock = threading.Lock()
        self._done = 0.0
        self.stopped = False

    def add(self, amount: float) -> None:
        if self.stopped:
            raise _StoppedError
        with self.lock:
            self._done = min(self._done + amount, 1.0)
        if self._report is not None and threading.get_ident() == self._owner:
            self._report(self._done)


@dataclass
class _Segment:
    """What is ``left`` of a part of the progress bar. It is half full after ``steps`` steps."""

    left: float = 1.0
    steps: float = _USUAL_STEPS


@dataclass(frozen=True)
class Work:
    """Where the pieces of a job run, and the segment of the progress bar that they fill.

    Only the code that schedules tiles and stages divides the bar. Within a `part`, each `map` or
    `step` moves it by less than the one before, so the numerics need not know how many there are.

    ``Work()`` is serial and silent. Every call may raise whatever the progress callback raises,
    which is how a job is cancelled, so long computations call in several times a second.
    """

    workers: int = 1
    _pool: ThreadPoolExecutor | None = None
    _meter: _Meter = field(default_factory=_Meter)
    _segment: _Segment = field(default_factory=_Segment)

    def part(self, share: float, steps: float = _USUAL_STEPS) -> Work:
        """Set aside a share of what is left of the bar. A ``with`` block fills it at its end."""
        return replace(self, _segment=_Segment(self._take(share), steps))

    def parts(self, count: int) -> list[Work]:
        """Divide what is left of the bar equally."""
        return [self.part(1 / left) for left in range(count, 0, -1)]

    def __enter__(self) -> Work:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            self._meter.add(self._take(1))

    def step(self, size: float = 1.0) -> None:
        """Record that a step, or this much of one, is done. The job may be cancelled here."""
        self._segment.steps += size
        self._meter.add(self._take(size / self._segment.steps))

    def check(self) -> None:
        """Let the job be cancelled here."""
        self._meter.add(0)

    def _take(self, share: float) -> float:
        with self._meter.lock:
            taken = share * self._segment.left
            self._segment.left -= taken
        return taken

    def serial(self) -> Work:
        """Return the same work without threads, for code that already runs on the pool."""
        return replace(self, workers=1, _pool=None)

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Apply ``function`` to all items, in parallel, as one step."""
        return list(self.stream(function, items))

    def together(self, *calls: Callable[[], Any]) -> list[Any]:
        """Make calls side by side. They must not use this work themselves."""
        return self.map(lambda call: call(), calls)

    def stream(
        self, function: Callable[[Item], Outcome], items: Iterable[Item]
    ) -> Iterator[Outcome]:
        """Like `map`, but yield each outcome, in order, as soon as it is ready."""
        pieces = list(items)
        if self._pool is None or len(pieces) < 2:
            outcomes: Iterator[Outcome] = map(function, pieces)
        else:
            futures = [self._pool.submit(function, piece) for piece in pieces][::-1]
            outcomes = (self._await(futures.pop()) for _ in pieces)
        for outcome in outcomes:
            self.step(1 / len(pieces))
            yield outcome

    def split(
        self, function: Callable[[Item, Work], Outcome], items: Iterable[Item], most: float = inf
    ) -> list[Outcome]:
        """Like `map`, for a function that may use threads itself.

        Threads go to the items when these keep all of them busy, and into each item otherwise, or
        if there are more threads than the ``most`` items that may run at once.
        """
        pieces = list(items)
        together = len(pieces) - len(pieces) % self.workers if self.workers <= most else 0
        across = self.map(lambda item: function(item, self.serial()), pieces[:together])
        return across + [function(item, self) for item in pieces[together:]]

    def _await(self, future: Future[Outcome]) -> Outcome:
        while not wait([future], _POLL_SECONDS).done:
            self.check()
        return future.result()


SERIAL = Work()


@contextmanager
def start_work(workers: int = 1, report: Callable[[float], object] | None = None) -> Iterator[Work]:
    """Open a job on ``workers`` threads. No thread outlives the block."""
    meter = _Meter(report)
    pool = ThreadPoolExecutor(workers, "gmm-restore", limit_this_thread) if workers > 1 else None
    with serial_blas():
        try:
            meter.add(0)
            yield Work(workers, pool, meter)
            meter.add(1)
        finally:
            meter.stopped = True
            if pool is not None:
                pool.shutdown(cancel_futures=True)
