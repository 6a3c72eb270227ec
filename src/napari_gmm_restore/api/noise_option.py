"""Noise models as users type and store them."""

import math
from dataclasses import fields
from typing import Any

from ..measurement.noise.model import NoiseModel
from ..support.parameters import check_number, known_entries

_PARTS = ("channels", "planes")
_OPTIONAL = (*_PARTS, "curve", "traits", "correlation_xy", "field", "field_shape", "unresolved")


def check_noise(noise: Any, channels: int) -> tuple[NoiseModel, ...] | None:
    """Return one model for each channel, or None if they are to be estimated."""
    if noise is None:
        return None
    if not isinstance(noise, NoiseModel):
        try:
            noise = NoiseModel(check_number("noise (sigma)", noise, 0, math.inf))
        except TypeError:
            raise TypeError(
                f"noise must be one number (sigma), a NoiseModel, or None to estimate it, not "
                f"{noise!r}. For a sigma in each channel, use NoiseModel(channels=...)."
            ) from None
    if noise.channels and len(noise.channels) != channels:
        raise ValueError(
            f"noise describes {len(noise.channels)} channels, but the image has {channels}. "
            "Check axes, or pass one of noise.channels."
        )
    return tuple(noise.channels) or (noise,) * channels


def noise_to_plain(model: NoiseModel) -> dict[str, Any]:
    """Describe a model in JSON's types."""
    values = {field.name: getattr(model, field.name) for field in fields(model)}
    # Entries that version 1 lacks are written only where they say something.
    values = {name: value for name, value in values.items() if value or name not in _OPTIONAL}
    for name in _PARTS:
        if name in values:
            first: dict[NoiseModel, int] = {}
            # A plane like an earlier one is written as that one's index.
            parts = [
                first[part]
                if name == "planes" and first.setdefault(part, index) < index
                else noise_to_plain(part)
                for index, part in enumerate(values[name])
            ]
            return {name: parts} | {key: values[key] for key in ("traits",) if key in values}
    return values


def noise_from_plain(stored: Any) -> NoiseModel:
    entries = dict(known_entries(stored, NoiseModel))
    for name in _PARTS:
        if isinstance(entries.get(name), list):
            parts: list[NoiseModel] = []
            for part in entries[name]:
                repeated = name == "planes" and type(part) is int and 0 <= part < len(parts)
                parts.append(parts[part] if repeated else noise_from_plain(part))
            entries[name] = parts
    return NoiseModel(**entries)
