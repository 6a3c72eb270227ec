"""The report of a folder run: a table, and a page that needs nothing else."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from .. import __version__
from ..formats.image import ImageFile
from ..formats.mask_files import percent
from ..support.storage import Inputs, claim
from ..support.tables import Table
from .inspection import Inspection, ranked
from .run import Run
from .store import load

_NAME = re.compile(r"report(-\d+)?\.(csv|html)")
# The page starts with a digest of its table, by which a later run knows both for its own.
_START = "<!DOCTYPE html>\n<!-- napari-gmm-restore report {} -->\n"
_SHARES = ("clipped", "replaced", "filled", "blank")
_MOST_NAMED = 5

Ranking = Sequence[tuple[Inspection, list[str]]]


@dataclass
class Inspections:
    """The files of a run so far. Without a ``folder`` to report into, none is looked at."""

    folder: Path | None
    files: list[Inspection] = field(default_factory=list)
    page: Path | None = None

    def add(self, name: str, source: ImageFile, target: Path, run: Run | None) -> None:
        """Look at a file that is done. Its output is read, unless its ``run`` is in memory."""
        if self.folder is None:
            return
        if run is None or not isinstance(run.image.data, np.ndarray):
            run = load(target, others=())
        self.files.append(Inspection.of(name, target.name, source, run))

    def add_failure(self, name: str, error: Exception) -> str:
        """Note why a file failed, and return that."""
        self.files.append(Inspection(name, str(error) or type(error).__name__))
        return self.files[-1].failure


@contextmanager
def inspecting(
    folder: Path | None, total: int, inputs: Inputs, say: Callable[[str], object]
) -> Iterator[Inspections]:
    """Collect a run's ``total`` files, and report on them at its end, also if it is cut short."""
    inspections = Inspections(folder)
    try:
        yield inspections
    finally:
        if folder is not None and inspections.files:
            ranking = ranked(inspections.files)
            try:
                inspections.page = write_report(ranking, total, folder, inputs)
                say(_summary(inspections.page, ranking))
            except OSError as error:  # the images are done, and the next run writes it
                say(f"The report was not written: {error}")


def _summary(page: Path, ranking: Ranking) -> str:
    odd = [
        f"{f.name} ({reasons[0].partition(':')[0].lower()})" for f, reasons in ranking if reasons
    ]
    more = f" and {len(odd) - _MOST_NAMED} more" if odd[_MOST_NAMED:] else ""
    return f"The report is {page}." + (
        f" Look at {', '.join(odd[:_MOST_NAMED])}{more}." if odd else ""
    )


def is_report(path: Path) -> bool:
    """Tell whether a file is the page or the table of a report, whose table nobody has edited."""
    page, table = path.with_suffix(".html"), path.with_suffix(".csv")
    if not (_NAME.fullmatch(path.name) and page.is_file()):
        return False
    start = _start(table.read_bytes()) if table.is_file() else _START.partition("{")[0].encode()
    with page.open("rb") as file:
        return file.read(len(start)) == start


def _start(table: bytes) -> bytes:
    return _START.format(hashlib.sha256(table).hexdigest()).encode()


def write_report(ranking: Ranking, total: int, folder: Path, inputs: Inputs) -> Path:
    """Replace an earlier report, or take the first name that is free. Return the page."""
    for number in count(1):
        page = folder / f"report{f'-{number}' if number > 1 else ''}.html"
        table = page.with_suffix(".csv")
        if is_report(page) or not (page.exists() or table.exists()):
            break
    content = _table(ranking).to_csv()
    contents = {table: content, page: _start(content) + _page(ranking, total)}
    with claim(contents, overwrite=True, inputs=inputs) as held:
        held.write(contents)
    return page


def _table(ranking: Ranking) -> Table:
    rows = []
    for file, reasons in ranking:
        row: dict[str, Any] = {"file": file.name, "differs": bool(reasons)}
        row |= {"reason": ". ".join(reasons), "output": file.output}
        for name in ("noise", "signal", "sharpness"):
            values = [getattr(channel, name) for channel in file.channels]
            row[name] = float(np.mean(values)) if values else None
            row |= {f"{name}_c{c}": value for c, value in enumerate(values) if values[1:]}
        row |= {f"{name}_share": getattr(file, name) for name in _SHARES}
        row["cautions"] = " ".join(file.cautions)
        rows.append({name: np.array([_cell(value)], object) for name, value in row.items()})
    return Table.joined(rows)


def _cell(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return None if math.isnan(value) else float(f"{value:.5g}")


def _page(ranking: Ranking, total: int) -> bytes:
    import jinja2  # slow to import, and most runs are of one file

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"share": _share, "number": _number, "link": _link}
    template = Path(__file__).with_name("report.html.jinja").read_text("utf-8")
    page = environment.from_string(template).render(
        ranking=ranking, total=total, version=__version__
    )
    return page.encode("utf-8", "backslashreplace")


def _share(share: float) -> str:
    return "?" if math.isnan(share) else percent(share) if share else "0"


def _number(value: float) -> str:
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def _link(name: str) -> str:
    return "./" + quote(name, errors="surrogateescape")
