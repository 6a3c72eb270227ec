"""Progress callbacks for jobs that run in stages."""

from collections.abc import Callable
from typing import TypeAlias

Progress: TypeAlias = Callable[[float], object]


def silent(fraction: float) -> None:
    """Report to nobody."""


def stage(progress: Progress, start: float, end: float) -> Progress:
    """Return the callback of a stage that fills ``start`` to ``end`` of the whole."""
    return lambda fraction: progress(start + (end - start) * fraction)
