"""Typed parameters: pydantic checks them, and the panel and the command build their options."""

from __future__ import annotations

import dataclasses
import inspect
import math
import re
from collections.abc import Sequence
from functools import cache
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np
from annotated_types import Interval
from pydantic import ConfigDict, TypeAdapter, ValidationError, with_config
from typing_extensions import TypedDict  # pydantic takes no other before Python 3.12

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


def check_workers(workers: Any) -> int:
    """Return the number of threads: by default, the cores that this process may use."""
    if workers is not None:
        return int(check_number("workers", workers, 1, MAX_WORKERS, whole=True))
    return default_workers()


def within(low: float, high: float | None = None) -> Interval:
    """Limit a number, as in ``Annotated[int, within(2, 16)]``."""
    return Interval(ge=low, le=high)


def check_fields(instance: Any, kind: type | None = None) -> None:
    """Check a frozen dataclass by the annotations of its ``kind``, and keep plain values."""
    adapter, names = _schema(kind or type(instance))
    values = {name: _plain(getattr(instance, name)) for name in names}
    try:
        vars(instance).update(adapter.validate_python(values, strict=True))
    except ValidationError as error:
        raise _refusal(error) from None


@cache
def _schema(kind: type) -> tuple[TypeAdapter[Any], list[str]]:
    hints = _hints(kind)
    config = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    entries = TypedDict(kind.__name__, hints)  # type: ignore[misc]
    return TypeAdapter(with_config(config)(entries)), list(hints)


def _hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _refusal(error: ValidationError, *place: str) -> Exception:
    """Word the first fault as one sentence that names the parameter."""
    fault = error.errors()[0]
    name, *indices = map(str, (*place, *fault["loc"]))
    rule = re.sub(r"^\w+ (?=should)|( after validation|, unable).*", "", fault["msg"])
    rule = rule.replace("valid integer", "whole number").replace("valid ", "")
    rule = rule.replace("Field required", "is needed")
    message = f"{name}{''.join(f'[{i}]' for i in indices)} {rule}, not {fault['input']!r:.80}."
    is_type = fault["type"].endswith(("_type", "instance_of"))
    return TypeError(message) if is_type else ValueError(message)


class Parameter(NamedTuple):
    """A field of a dataclass. ``kind`` is its type without None, and str if it has ``choices``."""

    name: str
    default: Any
    annotation: Any
    kind: type
    limits: tuple[float, float | None] | None
    choices: tuple[str, ...]
    help: str

    def parse(self, text: str) -> Any:
        """Return the value that a user has typed."""
        try:
            return TypeAdapter(self.annotation).validate_python(text.strip())
        except ValidationError as error:
            raise _refusal(error, self.name) from None


def parameters(kind: type) -> list[Parameter]:
    """Describe the fields of a dataclass, each with what the docstring says of it."""
    bare, found = get_type_hints(kind), []
    for name, annotation in _hints(kind).items():
        choices = get_args(bare[name]) if get_origin(bare[name]) is Literal else ()
        own = str if choices else (*get_args(bare[name]), bare[name])[0]
        rules = getattr(annotation, "__metadata__", ())
        limits: Any = next(((r.ge, r.le) for r in rules if isinstance(r, Interval)), None)
        entry = rf"^(?:\w+, )*{name}(?:, \w+)* : .*\n((?: +.*\n)+)"
        text = re.search(entry, f"{inspect.getdoc(kind)}\n", re.MULTILINE)
        words = " ".join(text[1].replace("`", "").split()) if text else ""
        found.append(Parameter(name, getattr(kind, name), annotation, own, limits, choices, words))
    return found


def known_entries(stored: Any, kind: type) -> dict[str, Any]:
    """Refuse misspelt entries, which would otherwise leave an option at its default."""
    if not isinstance(stored, dict):
        raise ValueError(f"The entries of {kind.__name__} must be a JSON object.")
    names = [field.name for field in dataclasses.fields(kind)]
    for name in stored:
        check_choice(f"An entry of {kind.__name__}", name, names)
    return stored


def positive(value: Any) -> float | None:
    """Return a stored size or wavelength. Writers mark an unknown one in many ways."""
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None
