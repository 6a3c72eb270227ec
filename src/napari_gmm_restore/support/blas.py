"""Holds BLAS to one thread during jobs: it would crowd the pool, and round differently.

Some libraries have a limit for each thread. Others have one for the process, which threadpoolctl
lets only the thread that set it change. Jobs overlap and end on any thread, so that limit belongs
to a thread of its own, from the first job's start to the last job's end.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    # Modules name scipy's parts only where they use them, so that bad input is refused sooner.
    # They load here: before threads race for them, and so that scipy's own BLAS is found.
    for part in ("fft", "ndimage", "special"):
        import_module(f"scipy.{part}")

    return ThreadpoolController().select(user_api="blas")


def limit_this_thread() -> Any:
    """Set the limit. Used as a context manager, the result lifts it again."""
    return _controller().limit(limits=1)


class _ProcessLimit:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs = 0

    def __enter__(self) -> None:
        _controller()  # its errors belong on this thread
        with self._lock:
            if self._jobs == 0:
                self._held, self._ended = threading.Event(), threading.Event()
                self._holder = threading.Thread(target=self._hold, daemon=True)
                self._holder.start()
                self._held.wait()
            self._jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._jobs -= 1
            if self._jobs == 0:
                self._ended.set()
                self._holder.join()

    def _hold(self) -> None:
        try:
            with limit_this_thread():
                self._held.set()
                self._ended.wait()
        finally:
            self._held.set()


_PROCESS_LIMIT = _ProcessLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    with _PROCESS_LIMIT, limit_this_thread():
        yield
