"""The record that each output carries: what it holds, and from what and how it was made."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..api.recipe import to_plain
from ..inference.report import Verdict
from ..support.arrays import AnyArray

KEY = "napari-gmm-restore"
VERSION = 3
_LINE_START = f"{KEY} = "  # ImageJ lists lines of this form as image properties


def plain(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return a record in JSON's own types."""
    return dict(json.loads(json.dumps(dict(record), default=to_plain)))


def verdict_entries(verdict: Verdict) -> dict[str, Any]:
    """Return what a record, or a layer's metadata, keeps of an audit."""
    return plain({"cautions": verdict.cautions, "in_doubt": verdict.boxes})


def verdict_in(record: Mapping[str, Any]) -> Verdict:
    """Undo `verdict_entries`. Records before version 3 have none."""
    return Verdict(tuple(record.get("cautions", ())), record.get("in_doubt", ()))


def checked(record: Any) -> dict[str, Any]:
    """Return a stored record, or an empty one if it is damaged or of an unknown version."""
    known = isinstance(record, dict) and record.get("version") in range(1, VERSION + 1)
    return dict(record) if known else {}


def join_notes(notes: str, record: Mapping[str, Any]) -> str:
    """Append a record to a file's free text, as one line."""
    lines = [notes] if notes else []
    return "\n".join([*lines, _LINE_START + json.dumps(dict(record))] if record else lines)


def split_notes(text: str) -> tuple[str, dict[str, Any]]:
    """Part a file's free text from its latest record. Earlier ones stay in the text."""
    notes, found, rest = text.rpartition(_LINE_START)
    if found:
        line, _, later = rest.partition("\n")
        try:
            if record := checked(json.loads(line)):
                return (notes + later).strip("\n"), record
        except (ValueError, RecursionError):
            pass
    return text, {}


def digest(*values: Any) -> str:
    """Return a fingerprint of JSON values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def pixel_digest(block: AnyArray) -> str:
    """Return a fingerprint of an array's values."""
    return hashlib.sha256(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data).hexdigest()
