"""Gaussians for the patches of a hole, fitted to the pool of patches around them.

The pool includes patches of the hole itself, as filled so far. They tie each Gaussian to the
structure that the fill has already carried across.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ..kernels.precisions import group_gaussians
from ..support.arrays import Floats, Ints, Shape
from ..support.conventions import FILLED_WEIGHT

# Fitted. Weights follow the variance, or flat Gaussians would outweigh
# all others.
LEVEL_POWER = 0.7
# Fitted: white variance, in proportion and on the scale of 0 to 255.
WHITE_SHARE, RIDGE = 0.005, 1.0
# Fitted, for each value of a patch. A fill is weak evidence of its class.
TEMPERATURE = 0.09
# Choices: classes follow pattern more than brightness, and have patches small enough to fit.
_BRIGHTNESS_WEIGHT, CLASS_PATCH = 0.6, 7


class Patches(NamedTuple):
    """Rows of ``values``, of ``shape`` (samples, Z, Y, X); ``filled`` is 1 where not measured.

    ``corners`` are flat (Z, Y, X) indices into the block.
    """

    values: Floats
    filled: Floats
    corners: Ints
    shape: Shape


class Gaussians(NamedTuple):
    """``levels`` are the mean variances of a patch's values."""

    means: Floats
    precisions: Floats
    levels: Floats


class Energies(NamedTuple):
    """For each target, the energy ``change @ precision @ change / 2 - pull @ change``.

    ``weights`` say how much it counts in the fill; they leave the variance alone.
    """

    pulls: Floats
    precisions: Floats
    weights: Floats


@dataclass(frozen=True)
class HoleModel:
    """A prior as the gap solver needs it: ``fit(pool, targets)`` gives each target a Gaussian.

    The pool reaches ``window`` pixels beyond the targets.
    """

    fit: Callable[[Patches, Patches], Energies]
    patch_size: int
    window: int = 16


def of_nearest(count: int, pool: Patches, targets: Patches) -> Gaussians:
    """Fit each target's Gaussian to its nearest patches, ``count`` of them for 64 values."""
    level, (rows, size) = targets.values.mean(), pool.values.shape
    own, weights = targets.values - level, 1 - np.float32(1 - FILLED_WEIGHT) * targets.filled
    values, ones = pool.values - level, np.ones((rows, 1), np.float32)
    factors = weights, -2 * weights * own, np.sum(weights * own**2, axis=1, keepdims=True)
    distances = np.hstack(factors, dtype=np.float32) @ np.hstack([values**2, values, ones]).T
    count = min(round(count * (size / 64) ** 0.4), rows)
    return of_classes(pool, list(_smallest(distances, count)))


def _smallest(distances: Floats, count: int) -> Ints:
    """Return the places of each row's least ``distances``, which are overwritten.

    Their last bits give way to their place: numpy partitions values much faster than indices.
    """
    keys, bits = distances.view(np.int32), (1 << distances.shape[1].bit_length()) - 1
    keys &= ~bits
    keys |= np.arange(keys.shape[1], dtype=np.int32)
    keys.partition(count - 1, axis=1)
    return np.sort(keys[:, :count] & bits, axis=1)


def of_classes(pool: Patches, classes: Sequence[Ints]) -> Gaussians:
    """Fit a Gaussian to each class of rows."""
    members, counts = np.concatenate(classes), np.array([len(rows) for rows in classes])
    return Gaussians(*group_gaussians(pool.values, members, counts, WHITE_SHARE, RIDGE))


def patterns(values: Floats) -> Floats:
    """Return patches as points for k-means, in which brightness counts less than pattern."""
    dimming = np.float32(1 - _BRIGHTNESS_WEIGHT) * values.mean(axis=1, keepdims=True)
    return np.asarray(values - dimming)


def own_energies(gaussians: Gaussians, targets: Patches) -> tuple[Energies, Floats]:
    """Put each target under its own Gaussian; also return its squared Mahalanobis distance."""
    misfits = gaussians.means - targets.values
    pulls = (gaussians.precisions @ misfits[..., None])[..., 0]
    energies = Energies(pulls, gaussians.precisions, (gaussians.levels + 1) ** LEVEL_POWER)
    return energies, np.maximum(np.sum(pulls * misfits, axis=1), 0)


def in_groups(count: int, pool: Patches, targets: Patches) -> Energies:
    """Put each target under the Gaussian of its nearest patches."""
    return own_energies(of_nearest(count, pool, targets), targets)[0]


def log_densities(classes: Gaussians, values: Floats) -> tuple[Floats, Floats]:
    """Return each patch's log density under each class, and the pull of that class on it."""
    misfits = classes.means[:, None] - values
    pulls = misfits @ classes.precisions
    volumes = np.linalg.slogdet(classes.precisions)[1]
    return (volumes[:, None] - np.sum(pulls * misfits, axis=2)).T / 2, pulls


def mixed_energies(classes: Gaussians, targets: Patches) -> Energies:
    """Put each target under all classes, by their responsibility for it, as a step of EM does."""
    count, size = targets.values.shape
    scores, pulls = log_densities(classes, targets.values)
    shares = (
        scipy.special.softmax(scores / (TEMPERATURE * size), axis=1)
        * (classes.levels + 1) ** LEVEL_POWER
    )
    weights = shares.sum(axis=1)
    shares = (shares / weights[:, None]).astype(np.float32)
    shares[shares < 1e-6] = 0  # subnormal numbers are very slow
    precisions = shares @ classes.precisions.reshape(len(pulls), -1)
    pulled = np.einsum("nk,knd->nd", shares, pulls)
    return Energies(pulled, precisions.reshape(count, size, size), weights)
