"""Saving a table of objects, with the counts that belong beside it."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..api.objects.finding import FoundObjects
from ..support.axes import axis_names
from ..support.storage import NO_INPUTS, Inputs, claim
from ..support.tables import Table
from .store import tagged

_COUNTS_HEADER = re.compile(rb"(\xef\xbb\xbf)?((file|image|t\d*),)*count,count_error,diameter\r\n")


def counts_table(found: FoundObjects) -> Table:
    """Return a row for each frame that was searched."""
    counts = np.asarray(found.count)
    frames = np.indices(counts.shape).reshape(counts.ndim, counts.size)
    columns = dict(zip(axis_names("T" * counts.ndim), frames, strict=True))
    columns |= {"count": counts.ravel(), "count_error": np.ravel(found.count_error)}
    return Table(columns, diameter=np.full(counts.size, found.diameter))


def counts_path(table: Path) -> Path:
    return tagged(table, "counts")


@contextmanager
def saving_tables(
    path: Path, with_counts: bool, *, overwrite: bool, inputs: Inputs = NO_INPUTS
) -> Iterator[Callable[[Sequence[Table]], None]]:
    """Claim the files, and yield what writes the objects and any counts to them.

    Replacing a table replaces or removes its own counts, and never another file of that name.
    """
    counts = counts_path(path)
    outputs = [path, counts] if with_counts else [path]
    with claim(outputs, beside=[counts], overwrite=overwrite, inputs=inputs) as held:

        def check() -> bool:
            held.check(path)
            is_own = path.is_file() and _holds_counts(counts)
            if with_counts and counts.exists() and not is_own:
                raise FileExistsError(
                    f"{counts} exists, and is not the counts of {path.name}. "
                    "Move it, or give the table another name."
                )
            return is_own

        def save(tables: Sequence[Table]) -> None:
            stale = [counts] if check() and not with_counts else []
            held.write(dict(zip(outputs, map(Table.to_csv, tables), strict=True)), stale)

        check()
        yield save


def _holds_counts(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(_COUNTS_HEADER.fullmatch(file.readline(200)))
