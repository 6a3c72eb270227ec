"""Messages and progress bars. They go to standard error, which leaves the output to results."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer
from rich.console import Console

from ..support.progress import Progress, silent
from ..support.storage import WriteError

# What bad input and a failing disk raise. Anything else is a bug, and keeps its traceback.
EXPECTED_ERRORS = (ValueError, TypeError, OSError, MemoryError)
# The library's advice, in the command's terms.
_FLAGS = {
    "ask to overwrite it": "add --overwrite",
    "ask to invert it": "add --invert-mask",
    "leave out the inversion": "leave out --invert-mask",
    "(noise=None)": "(--sigma auto)",
    "and measure the noise there": "and pass it as --background",
    "the stripes option": "--stripes",
    "Try Share frames": "Try --share-frames",
    ", as spacing.": " (--spacing Z Y X).",
}

_console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


def printable(text: str) -> str:
    """Spell out control characters, with which a file's name could command the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda c: ascii(c[0])[1:-1], text)


def say(text: str) -> None:
    _console.print(printable(text))


def describe(error: BaseException | str) -> str:
    if isinstance(error, OSError) and error.strerror and not isinstance(error, WriteError):
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    text = str(error) or type(error).__name__
    if isinstance(error, MemoryError) and not isinstance(error, ValueError):  # it was not foreseen
        return "The memory ran out. Allow more, lower --workers, or write to OME-Zarr."
    for words, flag in _FLAGS.items():
        text = text.replace(words, flag)
    return text


@contextmanager
def reporting(label: str | None = None, source: Path | None = None) -> Iterator[None]:
    """Show warnings and expected errors as plain lines, each once. An error ends the command."""
    shown = set()

    def tell(kind: str, problem: BaseException | str) -> None:
        text = describe(problem).removeprefix(f"{source}: ")
        is_placed = label is None or f" {label}" in f" {text}" or isinstance(problem, WriteError)
        if text not in shown:
            shown.add(text)
            say(f"{kind}: {text}" if is_placed else f"{kind}: {label}: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: tell("Warning", message)
        try:
            yield
        except EXPECTED_ERRORS as error:
            tell("Error", error)
            raise typer.Exit(1) from error


@contextmanager
def progress_bar(title: str) -> Iterator[Progress]:
    if not _console.is_terminal:
        yield silent
        return
    from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeRemainingColumn
    from rich.progress import Progress as Bars

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    with Bars(*columns, console=_console, transient=True) as bars:
        task = bars.add_task(printable(title), total=1)
        yield lambda fraction: bars.update(task, completed=fraction)
