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
# What a Dask task calls as it goes, if its thread has set this. To cancel the task, it raises.
heartbeat: ContextVar[Callable[[float], object] | None] = ContextVar("heartbeat", default=None)


class _StoppedError(Exception):
    """Unwinds a pool thread after the job failed or was cancelled elsewhere."""


class _Meter:
    """Adds up progress from all threads and reports it on the thread that started the job."""

    def __init__(self, report: Callable[[float], object] | None = None) -> None:
        self._report = report
        self._owner = threading.get_ident()
        self._lock = threading.Lock()
        self._done = 0.0
        self.stopped = False

    def add(self, amount: float) -> None:
        if self.stopped:
            raise _StoppedError
        with self._lock:
            self._done = min(self._done + amount, 1.0)
        if self._report is not None and threading.get_ident() == self._owner:
            self._report(self._done)


@dataclass(frozen=True)
class Work:
    """A share of a job: where to run its pieces, and how much of the progress bar they fill.

    ``Work()`` is serial and silent. Every call may raise whatever the progress callback raises,
    which is how a job is cancelled, so long computations call in several times a second.
    """

    workers: int = 1
    _pool: ThreadPoolExecutor | None = None
    _meter: _Meter = field(default_factory=_Meter)
    _size: float = 1.0

    def share(self, fraction: float) -> Work:
        """Return the part of this work that fills ``fraction`` of its progress."""
        return replace(self, _size=self._size * fraction)

    def serial(self) -> Work:
        """Return the same work without threads, for code that already runs on the pool."""
        return replace(self, workers=1, _pool=None)

    def advance(self, fraction: float = 1.0) -> None:
        """Record that a further ``fraction`` of this work is done."""
        self._meter.add(self._size * fraction)

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Apply ``function`` to all items, in parallel; this completes the work."""
        return list(self.stream(function, items))

    def together(self, *calls: Callable[[], Any]) -> list[Any]:
        """Make calls side by side, with no progress. They must not use this work themselves."""
        return self.share(0).map(lambda call: call(), calls)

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
            self.advance(1 / len(pieces))
            yield outcome

    def split(
        self, function: Callable[[Item, Work], Outcome], items: Iterable[Item], most: float = inf
    ) -> list[Outcome]:
        """Give each item an equal share of this work, which ``function`` completes.

        Threads go to the items when these keep all of them busy, and into each item otherwise, or
        if there are more threads than the ``most`` items that may run at once.
        """
        pieces = list(items)
        each = self.share(1 / max(len(pieces), 1))
        together = len(pieces) - len(pieces) % self.workers if self.workers <= most else 0
        across = self.share(0).map(lambda item: function(item, each.serial()), pieces[:together])
        return across + [function(item, each) for item in pieces[together:]]

    def _await(self, future: Future[Outcome]) -> Outcome:
        while not wait([future], _POLL_SECONDS).done:
            self.advance(0)
        return future.result()


SERIAL = Work()


@contextmanager
def start_work(workers: int = 1, report: Callable[[float], object] | None = None) -> Iterator[Work]:
    """Open a job on ``workers`` threads. No thread outlives the block."""
    meter = _Meter(report)
    pool = ThreadPoolExecutor(workers, "gmm-restore", limit_this_thread) if workers > 1 else None
    with serial_blas():
        try:
            work = Work(workers, pool, meter)
            work.advance(0)
            yield work
            work.advance(1)
        finally:
            meter.stopped = True
            if pool is not None:
                pool.shutdown(cancel_futures=True)
