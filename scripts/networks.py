"""Fitting a `Network` by Adam."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from napari_gmm_restore.inference.solvers.network import Network
from napari_gmm_restore.kernels.cells import CELL

# Given the outputs for some cells and the numbers of these: the slopes of each cell's loss.
Slopes = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Training(NamedTuple):
    """Each image gives one value of the overall statistics: ``jitter`` keeps them from naming it.

    For the same reason single fits differ by chance, so several ``fits`` are averaged.
    """

    units: int
    steps: int
    batch: int
    rate: float
    decay: float
    jitter: float
    fits: int = 3


def by_cell(maps: np.ndarray) -> np.ndarray:
    """Rearrange (maps, ..., Y, X) as (cells, maps, pixels)."""
    cut = maps.reshape(len(maps), -1, CELL, maps.shape[-1] // CELL, CELL)
    return cut.transpose(1, 3, 0, 2, 4).reshape(-1, len(maps), CELL**2)


def summary(scores: Sequence[float]) -> str:
    least, low, middle, high = np.quantile(scores, [0, 0.1, 0.5, 0.9])
    return f"median {middle:.2f}, deciles {low:.2f} to {high:.2f}, least {least:.2f}"


def fit_network(
    local: np.ndarray,
    overall: np.ndarray,
    start: Sequence[float],
    gradients: Slopes,
    training: Training,
    rng: np.random.Generator,
) -> Network:
    """Return the mean of several fits. Statistics are (cells, ..., statistics)."""
    inputs, split = np.concatenate([local, overall], axis=-1), local.shape[-1]
    rows = inputs.reshape(-1, inputs.shape[-1])
    centre, width = rows.mean(axis=0, dtype=float), rows.std(axis=0, dtype=float) + 1e-3
    inputs = ((inputs - centre) / width).astype(np.float32)
    fits = [
        _fit_once(inputs, split, start, gradients, training, own)
        for own in rng.spawn(training.fits)
    ]
    first, middle, last = map(np.array, zip(*fits, strict=True))
    weights = np.vstack(first[..., :-1] / width)
    matrices = (
        weights[:, :split],
        np.column_stack([weights[:, split:], first[..., -1].ravel() - weights @ centre]),
        np.column_stack([block_diag(*middle[..., :-1]), middle[..., -1].ravel()]),
        np.column_stack([*last[..., :-1], last[..., -1].sum(axis=0)]) / training.fits,
    )
    return Network(*(np.ascontiguousarray(matrix, np.float32) for matrix in matrices))


def _fit_once(
    inputs: np.ndarray,
    split: int,
    start: Sequence[float],
    gradients: Slopes,
    training: Training,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    sizes = inputs.shape[-1], training.units, training.units, len(start)
    layers = [
        rng.normal(0, before**-0.5, (after, before + 1)).astype(np.float32)
        for before, after in pairwise(sizes)
    ]
    layers[-1][:] = 0
    layers[-1][:, -1] = start
    means, squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    for step in range(1, training.steps + 1):
        batch = rng.integers(len(inputs), size=training.batch)
        values = [inputs[batch].reshape(-1, sizes[0])]
        shared = values[0][:, split:]
        shared += training.jitter * rng.standard_normal(shared.shape, np.float32)
        for layer in layers:
            summed = values[-1] @ layer[:, :-1].T + layer[:, -1]
            values.append(summed if layer is layers[-1] else np.maximum(summed, 0))
        outputs = values.pop().reshape(len(batch), *inputs.shape[1:-1], -1)
        slope = gradients(outputs, batch).reshape(-1, len(start)) / training.batch
        rate = training.rate * min(step / 300, 1 - step / (training.steps + 1))
        for layer, mean, square in zip(layers[::-1], means[::-1], squares[::-1], strict=True):
            given = values.pop()
            gradient = np.hstack([slope.T @ given, slope.sum(axis=0)[:, None]])
            slope = (slope @ layer[:, :-1]) * (given > 0)
            mean += 0.1 * (gradient + 1e-12 - mean)
            square += max(0.003, 1 / step) * (gradient**2 + 1e-24 - square)
            layer[:, :-1] *= 1 - rate * training.decay
            layer -= rate * mean / (np.sqrt(square) + 1e-8)
    return layers
