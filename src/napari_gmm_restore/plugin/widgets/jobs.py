"""Cancellable work off the GUI thread.

napari's generator workers stop only between yields, and lose a RuntimeError. The library reports
progress through a callback instead, so a job is a plain thread, which the window polls. It never
calls Qt: making Qt objects on such a thread, as superqt's decorators do, crashes PySide6.
"""

import logging
import re
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any, ClassVar

from qtpy.QtCore import QCoreApplication, QObject, QTimer

from ...support.progress import Progress

BAR_STEPS = 1000
_POLL_SECONDS = 0.02
_THREAD_PREFIX = "gmm-restore"
_log = logging.getLogger(__name__)


class _CancelledError(Exception):
    """Unwinds a job from its progress callback."""


class BackgroundTask(threading.Thread):
    """One call of ``function(progress)``, with its ``outcome`` and warnings."""

    def __init__(self, function: Callable[[Progress], Any], after: threading.Thread | None) -> None:
        super().__init__(name=f"{_THREAD_PREFIX} job")
        self._function, self._after = function, after
        self.outcome: Future[Any] = Future()
        self.warnings: list[str] = []
        self.cancelled, self.step, self.subject = False, 0, ""

    def run(self) -> None:
        """Wait for the job before, which may still be unwinding, then do the work."""
        try:
            if self._after is not None:
                self._after.join()
            self._report(0.0)
            self.outcome.set_result(self._function(self._report))
        except BaseException as error:
            if not isinstance(error, ValueError | TypeError | OSError | _CancelledError):
                _log.exception("The job failed.")
            self.outcome.set_exception(error)
        del self._function, self._after

    def _report(self, fraction: float) -> None:
        if self.cancelled or not threading.main_thread().is_alive():
            raise _CancelledError
        self.step = round(fraction * BAR_STEPS)


class _WarningRouter:
    """Hands warnings to the job that raised them; `catch_warnings` is not safe across threads."""

    jobs: ClassVar[set[BackgroundTask]] = set()

    def __init__(self, fallback: Callable[..., None]) -> None:
        self.fallback = fallback

    def __call__(self, message: Warning | str, category: type[Warning], *where: Any) -> None:
        thread = threading.current_thread()
        for_users = issubclass(category, UserWarning | RuntimeWarning)
        if not (for_users and thread.name.startswith(_THREAD_PREFIX)):
            self.fallback(message, category, *where)
            return
        for job in [thread] if isinstance(thread, BackgroundTask) else list(self.jobs):
            text = str(message)
            text = f"{job.subject}: {text}" if job.subject not in text else text
            if text not in job.warnings:
                job.warnings.append(text)

    @classmethod
    def watch(cls, job: BackgroundTask) -> None:
        # Entering this context makes Python forget which warnings it has shown once already.
        with warnings.catch_warnings():
            cls.jobs.add(job)
        cls.install()

    @classmethod
    def install(cls) -> None:
        if not isinstance(warnings.showwarning, cls):
            warnings.showwarning = cls(warnings.showwarning)  # type: ignore[assignment]

    @classmethod
    def release(cls, job: BackgroundTask) -> None:
        cls.jobs.discard(job)
        if not cls.jobs and isinstance(warnings.showwarning, cls):
            warnings.showwarning = warnings.showwarning.fallback


class Runner(QObject):
    """Runs one job at a time. A cancelled or replaced job is never heard of again."""

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._job: BackgroundTask | None = None
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)
        application: QCoreApplication | None = QCoreApplication.instance()
        if application is not None:
            application.aboutToQuit.connect(self.cancel)

    def start(
        self,
        function: Callable[[Progress], Any],
        finished: Callable[[BackgroundTask], None],
        progressed: Callable[[BackgroundTask], None] = lambda _: None,
    ) -> Future[Any]:
        """Replace the current job, if there is one. Both callbacks come on the window's thread."""
        self.cancel()
        job = self._job = BackgroundTask(function, after=self._job)
        self._finished, self._progressed = finished, progressed
        # The window can be destroyed with no event for its docks, and this object with it.
        self._on_destroyed = self.destroyed.connect(lambda: _abandon(job))
        _WarningRouter.watch(job)
        job.start()
        self._timer.start(round(1000 * _POLL_SECONDS))
        return job.outcome

    def cancel(self) -> None:
        """Drop the current job; its thread ends at its next progress report."""
        if self._job is not None and not self._job.cancelled:
            self._timer.stop()
            del self._finished, self._progressed  # which may hold deleted layers
            QObject.disconnect(self._on_destroyed)
            _abandon(self._job)

    def _poll(self) -> None:
        if (job := self._job) and job.is_alive():
            self._progressed(job)
        elif job:
            finished = self._finished
            self.cancel()
            finished(job)


def _abandon(job: BackgroundTask) -> None:
    job.cancelled = True
    _WarningRouter.release(job)


def announce(subject: str) -> None:
    """From within a job, name what it turns to. The panel shows that, also before its warnings."""
    if isinstance(thread := threading.current_thread(), BackgroundTask):
        thread.subject = subject


def wait_while(is_busy: Callable[[], bool], progress: Progress) -> None:
    """Hold a job up, but let it be cancelled."""
    while is_busy():
        time.sleep(_POLL_SECONDS)
        progress(0.0)


@cache
def start_compiling() -> threading.Thread:
    """Have the kernels compiled while the user looks around; once a process."""

    def compile_kernels() -> None:
        from ...kernels.warming import warm_up

        warm_up()

    # No daemon: one that is killed inside the compiler can crash the exit.
    compiler = threading.Thread(target=compile_kernels, name=f"{_THREAD_PREFIX} compiler")
    compiler.start()
    return compiler


def once_compiled(work: Callable[[Progress], Any]) -> Callable[[Progress], Any]:
    """Have a job wait for the compiler, which swaps the hook for warnings and would lose some."""
    compiler = start_compiling()

    def run(progress: Progress) -> Any:
        wait_while(compiler.is_alive, progress)
        _WarningRouter.install()
        return work(progress)

    return run


def explain(error: BaseException) -> str:
    """Return an error as a message for the panel."""
    if isinstance(error, ValueError | TypeError | OSError | MemoryError):
        # The library names the command's flags, where the panel has fields.
        return re.sub(r" \(--[a-z-]+\)", "", str(error)).replace(
            ", as spacing.", ", as 'Pixel µm'."
        )
    return f"Stopped by an unexpected {type(error).__name__}: {error}"
