"""The one kind of neural network here: two layers of rectified linear units, with a skip.

Training runs this very code, which therefore uses only what numpy and JAX share.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..support.arrays import Array
from .files import Weights

# Inputs by name. The last axis of each holds its values, and any before it count the examples.
Features = Mapping[str, Array]


def forward(weights: Weights, name: str, features: Features, shared: Features) -> tuple[Any, Any]:
    """Return the outputs and the hidden units. All examples have the ``shared`` features."""
    first = joined(features) @ weights[f"{name} in"]
    first += _layer(weights[f"{name} shared"], joined(shared))
    xp = first.__array_namespace__()
    first = xp.maximum(first, 0)
    hidden = xp.maximum(_layer(weights[f"{name} middle"], first), 0)
    hidden += weights[f"{name} skip"] * first
    return _layer(weights[f"{name} out"], hidden), hidden


def joined(features: Features) -> Any:
    """Put features side by side, in the order of their names."""
    parts = [features[name] for name in sorted(features)]
    return parts[0].__array_namespace__().concat(parts, axis=-1)


def _layer(matrix: Array, inputs: Array) -> Any:
    """The last row of a matrix is its constant term."""
    return inputs @ matrix[:-1] + matrix[-1]
