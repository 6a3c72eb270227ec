"""The course of objects over time, from their table."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats
from ..support.tables import Table

# The columns of each value and of its error, by their title.
ESTIMATES = {
    "Mean": ("mean", "standard_error"),
    "Net": ("net_mean", "net_error"),
    "Total": ("total", "total_error"),
    "Change": ("change", "change_error"),
    "Ratio": ("ratio", "ratio_error"),
}


class Trace(NamedTuple):
    name: str
    times: Floats
    values: Floats
    errors: Floats


def _frame_columns(table: Table) -> list[str]:
    """Name the T axes that have several frames. Time runs along the last."""
    names = (name for name in table if name.rstrip("0123456789") == "t")
    return [name for name in names if table[name].any()]


def has_traces(table: Table) -> bool:
    """Tell whether any object was measured in several frames."""
    if not (frames := _frame_columns(table)):
        return False
    pairs = np.unique([table["label"], table[frames[-1]]], axis=1)
    return bool(pairs.shape[1] > len(np.unique(table["label"])))


def time_title(table: Table) -> str:
    return "Time, s" if "time" in table else "Frame"


def traces_of(table: Table, rows: Sequence[int], title: str, most: int) -> Iterator[Trace]:
    """Yield one of the `ESTIMATES` for the objects of some rows, each in its own channel."""
    *series, frame = _frame_columns(table)
    channels = [name for name in ("c", "s") if name in table and table[name].any()]
    keys = ["label", *series, *([] if title == "Ratio" else channels)]
    chosen = np.transpose([table[key][rows] for key in keys])
    for first in np.sort(np.unique(chosen, axis=0, return_index=True)[1])[:most]:
        row = {name: column[rows[first]] for name, column in table.items()}
        own = np.all([table[key] == row[key] for key in ("label", *series, *channels)], axis=0)
        words = [str(row.get("name") or row["label"])]
        words += [
            str(row.get("channel", "") if k == "c" else "") or f"{k} {row[k]}" for k in keys[1:]
        ]
        columns = (table[name][own] for name in ESTIMATES[title])
        yield Trace(", ".join(words), table.get("time", table[frame])[own], *columns)
