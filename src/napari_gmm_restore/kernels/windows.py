"""Weighing the Fourier coefficients of tapered windows, one window in each lane."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils

from ..support.arrays import Floats, Ints, Shape
from .butterflies import COMPLEX, Complex, Plan, transform
from .compiled import kernel
from .emitting import FLOATS, VECTOR, Indices, Memory, instruction, multiply_add
from .lanes import LANES, aligned_empty, load, load_splat, splat, store


class WindowIndex(NamedTuple):
    """Ties ``slots`` of windows to ``numbers`` in a vector. Each group of windows has a run."""

    slots: Ints
    numbers: Ints
    bounds: Ints

    @classmethod
    def of(cls, numbers: Ints) -> "WindowIndex":
        """Tie each place of (groups, Z, Y, X, `LANES`) to its number, unless that is negative."""
        rows = numbers.reshape(len(numbers), -1)
        slots = [np.flatnonzero(row >= 0) for row in rows]
        bounds = np.cumsum([0, *map(len, slots)], dtype=np.int64)
        return cls(np.concatenate(slots, dtype=np.int32), rows[rows >= 0].astype(np.int32), bounds)


class WindowFilter:
    """Removes each window's mean, tapers it, weighs its spectrum, and transposes those steps.

    The ``taper`` has an even length along X. Even and odd columns are transformed as one complex
    array, so each coefficient is mixed with that of the opposite frequency.
    """

    def __init__(self, taper: Floats) -> None:
        self._taper = np.ascontiguousarray(taper, np.float32).ravel()
        self._energy = self._taper**2 / np.sum(self._taper**2)
        packed: Shape = (*taper.shape[:2], taper.shape[2] // 2)
        self._plan = Plan.of(packed)
        z, y, x = np.ix_(*self._plan.frequencies)
        half = (*packed[:2], packed[2] + 1)
        self._low = np.ravel_multi_index((z, y, x), half).ravel()
        self._high = np.ravel_multi_index((-z, -y, packed[2] - x), half, "wrap").ravel()
        places = np.argsort(np.ravel_multi_index((z, y, x), packed), axis=None)
        opposite = places[np.ravel_multi_index((-z, -y, -x), packed, "wrap").ravel()]
        pairs = np.stack([np.arange(len(places)), opposite], axis=1, dtype=np.int64)
        self._pairs = COMPLEX * pairs[pairs[:, 0] <= opposite]
        angles = np.broadcast_to(np.pi * x / packed[2], packed).reshape(-1, 1).repeat(LANES, 1)
        self._sines, self._cosines = (wave(angles).astype(np.float32) for wave in (np.sin, np.cos))

    def factors(self, weights: Floats) -> Floats:
        """Prepare (groups, Z, Y, X // 2 + 1, `LANES`) weights, in the order of ``rfftn``."""
        rows = weights.reshape(len(weights), -1, LANES) / np.float32(self._taper.size)
        low, high = rows.take(self._low, 1), rows.take(self._high, 1)
        factors, gap = aligned_empty(len(rows), 2, *low.shape[1:]), low - high
        factors[:, 0], factors[:, 1] = low + high - gap * self._sines, gap * self._cosines
        return factors

    def __call__(self, factors: Floats, links: WindowIndex, values: Floats, out: Floats) -> None:
        """Filter windows, and add what comes out at the ``links`` to the vector ``out``.

        ``values`` are whole windows, or a vector like ``out`` for windows that are zero elsewhere.
        """
        window, whole = aligned_empty(factors[0].size), values.ndim > 1
        tables: Any = self._taper, self._energy, *self._plan[:2], self._pairs
        _filter(factors.ravel(), *links, values.ravel(), whole, out, window, *tables)


@kernel
def _filter(
    factors: Floats,
    slots: Ints,
    numbers: Ints,
    bounds: Ints,
    values: Floats,
    whole: bool,
    out: Floats,
    window: Floats,
    taper: Floats,
    energy: Floats,
    passes: Ints,
    twiddles: Floats,
    pairs: Ints,
) -> None:
    size = len(window)
    for group in range(len(bounds) - 1):
        first, start, stop = group * size, bounds[group], bounds[group + 1]
        for at in range(0, size, LANES):
            store(window, at, load(values, first + at) if whole else splat(0))
        _fetch(values, numbers, window, slots, start, start if whole else stop)
        mean = _dot(energy, window, len(taper))
        for at in range(len(taper)):
            store(window, at * LANES, (load(window, at * LANES) - mean) * load_splat(taper, at))
        transform(window, 0, size, passes, twiddles, False)
        _mix(window, pairs, factors, first, first + size // 2)
        transform(window, 0, size, passes, twiddles, True)
        mean = _dot(taper, window, len(taper))
        for at in range(len(taper)):
            value = load(window, at * LANES) * load_splat(taper, at)
            store(window, at * LANES, value - mean * load_splat(energy, at))
        _deposit(window, slots, out, numbers, start, stop)


def _follow(adding: bool) -> Any:
    """Make the instruction that copies or adds values along a run of links."""

    def emit(builder: Any, *operands: Any) -> None:
        source, origins, target, ends, start, stop = operands
        with cgutils.for_range(builder, stop, start) as loop:
            value = builder.load(source.element(origins.load(loop.index)))
            place = target.element(ends.load(loop.index))
            builder.store(builder.fadd(builder.load(place), value) if adding else value, place)

    return instruction(types.none, *[types.Array, Indices] * 2, types.intp, types.intp)(emit)


_fetch, _deposit = _follow(adding=False), _follow(adding=True)


@instruction(VECTOR, types.Array, types.Array, types.intp)
def _dot(builder: Any, weights: Memory, window: Memory, count: Any) -> Any:
    """Add up an even ``count`` of weighted vectors, in two sums that do not wait for each other."""
    index, sums = count.type, [cgutils.alloca_once_value(builder, FLOATS(None)) for _ in range(2)]
    with cgutils.for_range_slice(builder, index(0), count, index(2)) as (even, _):
        for at, running in zip((even, builder.add(even, index(1))), sums, strict=True):
            value = builder.load(window.at(builder.mul(at, index(LANES))), align=4)
            more = multiply_add(builder, weights.load_splat(at), value, builder.load(running))
            builder.store(more, running)
    return builder.fadd(*map(builder.load, sums))


@instruction(types.none, types.Array, Indices, types.Array, types.intp, types.intp)
def _mix(builder: Any, window: Memory, pairs: Indices, factors: Memory, *starts: Any) -> None:
    """Weigh each of a pair by its own factor, and add i times the other's conjugate by a second."""
    index = pairs.count.type
    with cgutils.for_range_slice(builder, index(0), pairs.count, index(2)) as (pair, _):
        places = pairs.load(pair), pairs.load(builder.add(pair, index(1)))
        values = [Complex.load(builder, window, place) for place in places]
        for place, value, other in zip(places, values, values[::-1], strict=True):
            at = builder.lshr(place, index(1))
            own, mixed = (builder.load(factors.at(builder.add(s, at)), align=4) for s in starts)
            swapped = Complex(builder, other.imag, other.real)
            value.scaled(own, swapped.scaled(mixed)).store(window, place)
