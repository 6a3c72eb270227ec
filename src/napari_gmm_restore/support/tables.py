"""Tables of measurements, and CSV files in which text stays text."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .storage import AnyPath, write_bytes

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH_ENDINGS = "uary|ruary|ch|il|e|y|ust|t|tember|ober|ember"
# What a spreadsheet would run or convert: "=A1", "007", "1-2", "TRUE", or the gene "SEPT2".
_NOT_READ_AS_TEXT = re.compile(
    rf"[\W\d]|(true|false)\s*$|({_MONTHS})({_MONTH_ENDINGS})?\W*\d[\W\d]*$", re.IGNORECASE
)
# Where lists are separated by semicolons, a spreadsheet starts a cell after each, even in quotes.
_FORMULA_WITHIN = re.compile(r'(?<=[;\t\r\n])(?=[ "]*[=+\-@])')


class Table(dict[str, Any]):
    """Equally long columns by name, as ``pandas.DataFrame`` takes them."""

    @classmethod
    def joined(cls, tables: Sequence[Mapping[str, Any]]) -> "Table":
        """Put tables below one another. The cells of a column that one lacks are empty."""
        names: list[str] = []
        for table in tables:
            for before, name in zip([None, *table], table, strict=False):
                if name not in names:
                    names.insert(0 if before is None else names.index(before) + 1, name)
        blanks = [np.full(len(next(iter(table.values()))), None) for table in tables]
        pairs = list(zip(tables, blanks, strict=True))
        return cls({n: np.concatenate([t.get(n, blank) for t, blank in pairs]) for n in names})

    @property
    def rows(self) -> int:
        return len(next(iter(self.values()), ()))

    def save(self, path: AnyPath, *, overwrite: bool = False) -> None:
        """Write a CSV file. Text that a spreadsheet would run or convert gains an apostrophe."""
        write_bytes(path, self.to_csv(), overwrite=overwrite)

    def to_csv(self) -> bytes:
        columns = [np.asarray(column).tolist() for column in self.values()]
        if len(set(map(len, columns))) > 1:
            raise ValueError("The columns of a table must be equally long.")
        file = io.StringIO()
        rows = (self.keys(), *zip(*columns, strict=True))
        csv.writer(file).writerows(map(_cell, row) for row in rows)
        text = file.getvalue()
        # Excel reads UTF-8 only after a byte order mark.
        return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def plus_minus(value: float, error: float) -> str:
    """Write a value to the digit that its error leaves meaningful, as in "123 ± 4"."""
    if not 0 < error < math.inf:
        return f"{value:.6g} ± {error:g}"
    place = math.floor(math.log10(error / 2))  # an error that starts with 1 gets two digits
    if abs(place) > 6:
        digits = max(math.floor(math.log10(abs(value) or error)) - place, 0)
        return f"{value:.{digits}e} ± {error:.1e}"
    return " ± ".join(f"{round(x, -place) + 0.0:.{max(-place, 0)}f}" for x in (value, error))


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return ("'" if _NOT_READ_AS_TEXT.match(value) else "") + _FORMULA_WITHIN.sub("'", value)
