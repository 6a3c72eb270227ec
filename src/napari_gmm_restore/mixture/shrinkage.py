"""Gaussian nuclear-norm shrinkage of stacks of similar patches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints


class LowRank(NamedTuple):
    """Classes of patches after shrinkage.

    Attributes
    ----------
    patches : (classes, longest, d)
    factors : (classes, d)
        What each singular value was multiplied by.
    signal : (classes, d)
        The variance left along each direction.
    directions : (classes, d, d)
        The right singular vectors, as columns.
    """

    patches: Floats
    factors: Floats
    signal: Floats
    directions: Floats


def shrink(stacks: Floats, counts: Ints, thresholds: Floats) -> LowRank:
    """Centre each stack, and turn its singular values s into ``sqrt(s**2 - count * threshold)``.

    Only the first ``count`` rows of a stack are its patches. Values that are too small become 0.
    """
    used = (np.arange(stacks.shape[1]) < counts[:, None])[:, :, None]
    means = np.sum(stacks, axis=1, where=used, keepdims=True, dtype=float) / counts[:, None, None]
    centred = (stacks - means) * used
    values, directions = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)
    values /= counts[:, None]
    signal = np.maximum(values - thresholds[:, None], 0)
    factors = np.sqrt(signal / np.maximum(values, 1e-30))
    filters = (directions * factors[:, None, :]) @ directions.transpose(0, 2, 1)
    return LowRank(centred @ filters + means, factors, signal, directions)


def rank_weights(factors: Floats, counts: Ints) -> Floats:
    """Return ``1 - rank / count``, and ``1 / count`` at full rank."""
    return np.asarray(np.maximum(counts - np.count_nonzero(factors, axis=1), 1) / counts)


def noise_weights(factors: Floats) -> Floats:
    """Return the inverse of the noise that passes: the rank, counting faint directions less."""
    return np.asarray(1 / (1 + np.sum(factors**2, axis=1)))
