"""Axes that were enlarged by interpolation, and the way back to the samples that were measured."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy  # which loads a part only when it is used

from ..support.arrays import Floats

Matrix: TypeAlias = Any  # a sparse array

_SHORTEST = 6  # Choice: a shorter line shows no beat.
_LONGEST_STEP = 0.85  # Choice: in original samples: anything longer is hardly enlarged.
# Theory: bends have three times the power of steps in white noise, and less once it is
# interpolated.
_WHITE_BENDS = 2.7
# Theory: at the longest step, so many pixels depend on fewer samples than that, under any kernel.
_NEIGHBOURS = 32
_LEAST_BEAT = 30  # Choice: over the mean power; a pure beat has half the length.
_ROUNDING = 0.15  # Choice: a little over the variance of rounding to whole numbers.


@dataclass(frozen=True, eq=False)
class Enlargement:
    """``up`` interpolates the original samples, and ``down`` finds them by least squares."""

    up: Matrix
    down: Matrix


def may_be_enlarged(lines: Floats) -> bool:
    """Tell, from short (positions, lines) pieces, whether whole lines are worth reading."""
    if len(lines) < _SHORTEST:
        return False
    steps = np.diff(lines, axis=0)
    return bool(np.mean(np.diff(steps, axis=0) ** 2) < _WHITE_BENDS * np.mean(steps**2))


def find_enlargement(lines: Floats) -> Enlargement | None:
    """Find the grid and kernel that reproduce (positions, lines) to within rounding."""
    whole = (lines == lines.round()).all()
    lines = lines - lines.mean()
    energy = np.mean(np.diff(lines, 2, axis=0) ** 2, axis=1)
    limit = _ROUNDING if whole else 1e-5 * energy.mean()
    if not energy.any():
        return None
    if repeats := _repeats(lines):
        return repeats
    if energy.mean() < 8 * limit or _least_variance(lines) > 2 * limit:
        return None
    for positions in _grids(energy):
        for kernel in _KERNELS:
            basis = _basis(positions, kernel)
            # A smooth image fits any grid, and an enlarged one only its own.
            if (miss := _miss(basis, lines)) < limit and 4 * miss + limit < _miss(
                _basis(positions + 0.5, kernel), lines
            ):
                return _inverted(basis, _basis(np.arange(basis.shape[1], dtype=float), kernel))
    return None


def _least_variance(lines: Floats) -> float:
    """Interpolation leaves some combination of neighbouring pixels no variance but rounding's."""
    part = lines[max(len(lines) - _NEIGHBOURS, 0) // 2 :][:_NEIGHBOURS].astype(float)
    return float(np.linalg.eigvalsh(part @ part.T)[0] / part.shape[1])


def _repeats(lines: Floats) -> Enlargement | None:
    """Recognise repeated pixels: runs of equal lines, of one length give or take 1."""
    starts = np.append(True, (lines[1:] != lines[:-1]).any(axis=1))
    source = np.cumsum(starts) - 1
    lengths = np.bincount(source)
    if len(lengths) < _SHORTEST - 2 or len(lengths) > _LONGEST_STEP * len(lines):
        return None
    inner, typical = lengths[1:-1], np.median(lengths)
    if np.abs(inner - typical).max() > 1 or max(lengths[0], lengths[-1]) > typical + 1:
        return None
    up = scipy.sparse.csr_array((np.ones(len(lines)), (np.arange(len(lines)), source)))
    return Enlargement(up, scipy.sparse.csr_array(up.T / lengths[:, None]))


def _grids(energy: Floats) -> Iterator[Floats]:
    """Yield likely positions of the pixels among the original samples, by the beat of the bends."""
    length = len(energy) + 2
    beat = energy / np.maximum(scipy.ndimage.uniform_filter1d(energy, 17), 1e-9 * energy.mean()) - 1
    power = np.abs(np.fft.rfft(beat, 16 * length)) ** 2
    power[: 16 * length // 12] = 0
    if power.max() < min(length / 7, _LEAST_BEAT) * power.mean():
        return
    frequency, index = power.argmax() / (16 * length), np.arange(length)
    for step in dict.fromkeys((frequency, 1 - frequency)):
        if not 0 < step <= _LONGEST_STEP:
            continue
        for count in round(step * length) + np.array([0, 1, -1]):
            if 3 < count <= _LONGEST_STEP * length:
                yield index * (count - 1) / (length - 1)  # the corners coincide
                yield (index + 0.5) * count / length - 0.5  # the outer edges do
        factor = round(1 / step)
        if factor > 1 and abs(step - 1 / factor) < 1 / length:  # a crop, of any phase
            yield from ((index - half / 2) / factor for half in range(2 * factor))


def _spline(x: Floats) -> Floats:
    return np.asarray((np.maximum(2 - x, 0) ** 3 - 4 * np.maximum(1 - x, 0) ** 3) / 6)


def _bicubic(slope: float) -> Callable[[Floats], Floats]:
    return lambda x: np.where(
        x < 1, ((slope + 2) * x - slope - 3) * x**2 + 1, slope * (x - 1) * (x - 2) ** 2
    )


# Theory: the interpolations in use (Keys 1981 for the cubics).
_KERNELS = (lambda x: np.maximum(1 - x, 0), _spline, _bicubic(-0.5), _bicubic(-0.75))


def _basis(positions: Floats, kernel: Callable[[Floats], Floats]) -> Matrix:
    last = int(positions[-1] + 1e-9)
    nodes = np.floor(positions).astype(int)[:, None] + np.arange(-1, 3)
    weights = kernel(np.abs(positions[:, None] - nodes))
    places = np.repeat(np.arange(len(positions)), 4), nodes.clip(0, last).ravel()
    return scipy.sparse.csr_array((weights.ravel(), places), shape=(len(positions), last + 1))


def _miss(basis: Matrix, lines: Floats) -> float:
    """Return the variance that a basis leaves, but for the ends, which programs treat variously."""
    length, count = basis.shape
    left = lines - basis @ scipy.sparse.linalg.splu((basis.T @ basis).tocsc()).solve(
        basis.T @ lines
    )
    squares = np.sort(np.mean(left**2, axis=1))[: length - min(length // 6, 8 * length // count)]
    return float(squares.mean() * length / (length - count))


def _inverted(basis: Matrix, at_nodes: Matrix) -> Enlargement:
    fit = _solved(basis.T @ basis, basis.T)
    return Enlargement(_solved(at_nodes.T, basis.T).T.tocsr(), (at_nodes @ fit).tocsr())


def _solved(square: Matrix, right: Matrix) -> Matrix:
    """Solve a banded system, whose answer fades quickly away from the diagonal."""
    solver, right, parts = scipy.sparse.linalg.splu(square.tocsc()), right.tocsc(), []
    for start in range(0, right.shape[1], 256):
        part = solver.solve(right[:, start : start + 256].toarray())
        parts.append(scipy.sparse.csc_array(part * (np.abs(part) > 1e-10)))
    return scipy.sparse.hstack(parts)
