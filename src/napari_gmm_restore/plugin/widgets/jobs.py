"""Cancellable work off the GUI thread.

napari's generator workers stop only between yields, and lose a RuntimeError. The library reports
progress through a callback instead, so a job is a plain thread that a timer watches.
"""

import logging
import threading
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, ClassVar

from qtpy.QtCore import QCoreApplication, QObject, QTimer, Signal  # type: ignore[attr-defined]

from ...support.progress import Progress, stage

_POLL_MILLISECONDS = 15
_THREAD_PREFIX = "gmm-restore"
_log = logging.getLogger(__name__)


class _CancelledError(Exception):
    """Unwinds a job from its progress callback."""


class BackgroundTask(threading.Thread):
    """One call of ``function(progress)``, with its value or error and its warnings."""

    def __init__(self, function: Callable[[Progress], Any], after: threading.Thread | None) -> None:
        super().__init__(name=f"{_THREAD_PREFIX} job")
        self._function = function
        self._after = after
        self.cancelled = False
        self.fraction = 0.0
        self.subject = ""
        self.value: Any = None
        self.error: BaseException | None = None
        self.warnings: list[str] = []

    def run(self) -> None:
        """Wait for the job before, which may still be unwinding, then do the work."""
        try:
            if self._after is not None:
                self._after.join()
            self._report(0.0)
            self.value = self._function(self._report)
        except _CancelledError:
            pass
        except BaseException as error:
            if not isinstance(error, ValueError | TypeError | OSError):
                _log.exception("The job failed.")
            self.error = error
        finally:
            del self._function, self._after

    def _report(self, fraction: float) -> None:
        if self.cancelled or not threading.main_thread().is_alive():
            raise _CancelledError
        self.fraction = fraction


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

    progressed = Signal(float, str)
    finished = Signal(object)

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._job: BackgroundTask | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        application: QCoreApplication | None = QCoreApplication.instance()
        if application is not None:
            application.aboutToQuit.connect(self.cancel)

    @property
    def is_busy(self) -> bool:
        """Whether `finished` is still to come."""
        return bool(self._timer.isActive())

    def start(self, function: Callable[[Progress], Any]) -> None:
        """Replace the current job, if there is one."""
        self.cancel()
        job = self._job = BackgroundTask(function, after=self._job)
        # The window can be destroyed with no event for its docks, and this object with it.
        self._on_destroyed = self.destroyed.connect(lambda: _abandon(job))
        _WarningRouter.watch(job)
        job.start()
        self._timer.start()

    def cancel(self) -> None:
        """Drop the current job; its thread ends at its next progress report."""
        if self._job is not None and self.is_busy:
            self._timer.stop()
            QObject.disconnect(self._on_destroyed)
            _abandon(self._job)

    def _poll(self) -> None:
        job = self._job
        if job is not None and job.is_alive():
            self.progressed.emit(job.fraction, job.subject)
        else:
            self.cancel()
            self._job = None
            self.finished.emit(job)


def _abandon(job: BackgroundTask) -> None:
    job.cancelled = True
    _WarningRouter.release(job)


def announce(subject: str) -> None:
    """From within a job, name what it turns to. The panel shows that, also before its warnings."""
    if isinstance(thread := threading.current_thread(), BackgroundTask):
        thread.subject = subject


def in_turn(jobs: Mapping[str, Callable[[Progress], Any]]) -> Callable[[Progress], list[Any]]:
    """Return one job that does several, each on an equal share of the progress bar."""

    def run(progress: Progress) -> list[Any]:
        values = []
        for done, (name, job) in enumerate(jobs.items()):
            announce(name if len(jobs) > 1 else "")
            values.append(job(stage(progress, done / len(jobs), (done + 1) / len(jobs))))
        return values

    return run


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
        while compiler.is_alive():
            compiler.join(_POLL_MILLISECONDS / 1000)
            progress(0.0)
        _WarningRouter.install()
        return work(progress)

    return run


def explain(error: BaseException) -> str:
    """Return an error as a message for the panel."""
    if isinstance(error, ValueError | TypeError | OSError | MemoryError):
        return str(error)
    return f"Stopped by an unexpected {type(error).__name__}: {error}"
