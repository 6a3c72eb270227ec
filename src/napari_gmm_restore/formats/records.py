"""The record that each output carries: what it holds, and from what and how it was made."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..api.psf_option import as_stated
from ..api.recipe import Recipe, to_plain
from ..inference.report import AuditSummary

KEY = "napari-gmm-restore"
VERSION = 4
_MOST_PLACES = 1000  # of replaced pixels, which a file lists
_LINE_START = f"{KEY} = "  # ImageJ lists lines of this form as image properties


def plain(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return a record in JSON's own types."""
    return dict(json.loads(json.dumps(dict(record), default=to_plain)))


def summary_entries(summary: AuditSummary) -> dict[str, Any]:
    """Return what a record keeps of an audit."""
    step = 1 + len(summary.replaced_at) // (_MOST_PLACES + 1)
    entries: dict[str, Any] = {"cautions": summary.cautions, "in_doubt": summary.boxes}
    if summary.replaced:
        entries |= {"replaced": summary.replaced, "replaced_at": summary.replaced_at[::step]}
    if summary.shifts:
        entries["shifts"] = summary.shifts
    if summary.mended:
        entries["mended"] = summary.mended
    return plain(entries)


def summary_in(record: Mapping[str, Any]) -> AuditSummary:
    """Undo `summary_entries`. Records before version 3 have none."""
    doubts = tuple(record.get("cautions", ())), record.get("in_doubt", ())
    replaced = record.get("replaced", 0), record.get("replaced_at", ())
    return AuditSummary(
        *doubts, *replaced, record.get("shifts", ()), tuple(record.get("mended", ()))
    )


def content_of(record: Mapping[str, Any]) -> str | None:
    """Return which layer of a restoration a file is, or None if it is of none."""
    return str(record.get("content", "image")) if record.get("recipe") else None


def recipe_in(record: Mapping[str, Any]) -> Recipe:
    """Return the settings of an output, less what was found in its input: others differ in that."""
    recipe = Recipe.from_json(json.dumps(record["recipe"]))
    # Before version 4, that option stood only beside the recipe.
    recipe = replace(recipe, hot_pixels=True) if record.get("hot_pixels") else recipe
    recipe = replace(recipe, psf=as_stated(recipe.psf, record.get("psf_fitted", ())))
    recipe = replace(recipe, spacing=None) if record.get("own_spacing") else recipe
    return replace(recipe, noise=None) if record.get("noise_estimated") is True else recipe


def source_entry(source: Path | None, target: Path) -> str | None:
    """Name an output's input by the way from the output's folder, which outlasts moving both."""
    if source is None:
        return None
    try:
        return Path(os.path.relpath(source.resolve(), target.resolve().parent)).as_posix()
    except ValueError:  # it is on another drive
        return source.resolve().as_posix()


def refusal_to_measure(name: str, record: Mapping[str, Any]) -> str:
    source = record.get("source") or "the recorded image that it was made from"
    return (
        f"{name} is the result of a restoration. Its noise is gone, so its error bars would be "
        f"far too small. Measure {source} instead."
    )


def second_restoration(name: str, record: Mapping[str, Any]) -> str:
    source = record.get("source") or "the recorded image"
    return (
        f"{name} was restored before, so a new variance leaves out the error of that. "
        f"Restore {source} instead."
    )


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
