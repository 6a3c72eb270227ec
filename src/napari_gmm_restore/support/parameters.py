"""Declared, range-checked parameters, from which the panel and the command build their options."""

from __future__ import annotations

import dataclasses
import inspect
import math
import re
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from .resources import default_workers

MAX_PATCH_SIZE = 16
MAX_WINDOW = 128
MAX_GROUP_SIZE = 256
MAX_COMPONENTS = 500
MAX_ITERATIONS = 200
MAX_ZOOM = 8
MAX_STRENGTH = 10
MAX_WORKERS = 1024


def check_number(name: str, value: Any, low: float, high: float, *, whole: bool = False) -> Any:
    """Return ``value`` as a plain number, or refuse it with a message that names it."""
    kind = "a whole number" if whole else "a number"
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Integral if whole else Real):
        raise TypeError(f"{name} must be {kind}, not {value!r}.")
    number = int(value) if whole and isinstance(value, Integral) else float(value)
    if not low <= number <= high or abs(number) == math.inf:
        span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        raise ValueError(f"{name} must be {kind} {span}, not {number!r}.")
    return number


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return ``value`` if it is one of ``choices``, or refuse it with the list."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_switch(name: str, value: Any) -> bool | None:
    """Check a flag that may also be None, to leave the choice to the program."""
    return None if value is None else check_flag(name, value)


def check_flag(name: str, value: Any) -> bool:
    """Return ``value`` as a plain bool, or refuse it."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_workers(workers: Any) -> int:
    """Return the number of threads: by default, the cores that this process may use."""
    if workers is not None:
        return int(check_number("workers", workers, 1, MAX_WORKERS, whole=True))
    return default_workers()


def parameter(
    default: Any, kind: type, limits: tuple[float, float] | None = None, choices: Sequence[str] = ()
) -> Any:
    """Declare a dataclass field. A default of None means that the method chooses the value."""
    metadata = {"kind": kind, "limits": limits, "choices": choices}
    return dataclasses.field(default=default, metadata=metadata)


def description(method: type, name: str) -> str:
    """Return what a class's docstring says of one of its parameters, as plain text."""
    entry = rf"^(?:\w+, )*{name}(?:, \w+)* : .*\n((?: +.*\n)+)"
    found = re.search(entry, inspect.getdoc(method) or "", re.MULTILINE)
    return " ".join(found[1].replace("`", "").split()) if found else ""


def check_parameters(instance: Any) -> None:
    """Check every declared field of a frozen dataclass, and store it as a plain value."""
    for field in dataclasses.fields(instance):
        value, kind = getattr(instance, field.name), field.metadata["kind"]
        if value is None and field.default is None:
            continue
        if kind is bool:
            value = check_flag(field.name, value)
        elif kind is str:
            value = check_choice(field.name, value, field.metadata["choices"])
        elif kind in (int, float):
            value = check_number(field.name, value, *field.metadata["limits"], whole=kind is int)
        elif not isinstance(value, kind):
            raise TypeError(f"{field.name} must be a {kind.__name__}, not {value!r}.")
        object.__setattr__(instance, field.name, value)


def known_entries(stored: Any, kind: type) -> dict[str, Any]:
    """Refuse misspelt entries, which would otherwise leave an option at its default."""
    if not isinstance(stored, dict):
        raise ValueError(f"The entries of {kind.__name__} must be a JSON object.")
    names = [field.name for field in dataclasses.fields(kind)]
    for name in stored:
        check_choice(f"An entry of {kind.__name__}", name, names)
    return stored


def check_list(name: str, values: Any, limit: int) -> tuple[Any, ...]:
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if not isinstance(values, list | tuple):
        raise TypeError(f"{name} must be a list or a tuple, not {values!r}.")
    if len(values) > limit:
        raise ValueError(f"{name} takes at most {limit} entries, not {len(values)}.")
    return tuple(values)


def positive(value: Any) -> float | None:
    """Return a stored size or wavelength. Writers mark an unknown one in many ways."""
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None
