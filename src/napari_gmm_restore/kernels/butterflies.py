"""The fast Fourier transform, in place, of one array in each lane.

A complex vector is a vector of real parts followed by one of imaginary parts. The spectrum stays
in the order that the butterflies leave it in, which a product of spectra does not mind.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils

from ..support.arrays import Floats, Ints, Shape
from .compiled import kernel
from .emitting import FLOATS, LANES, Memory, instruction, multiply_add

COMPLEX = 2 * LANES  # floats in a complex vector
_RADICES = (4, 2, 3, 5, 7)


class Plan(NamedTuple):
    """A row of ``passes`` holds a radix, two strides in floats, and where its ``twiddles`` start.

    ``frequencies`` says, for each axis, which one ends up at each place.
    """

    passes: Ints
    twiddles: Floats
    frequencies: Sequence[Ints]

    @classmethod
    def of(cls, lengths: Shape, run: int = 1) -> Plan:
        """Transform all axes of ``lengths``, whose items are runs of complex vectors."""
        passes, twiddles, frequencies = [], [np.zeros(0, complex)], []
        for axis, length in enumerate(lengths):
            item, order = COMPLEX * run * math.prod(lengths[axis + 1 :]), np.zeros(1, np.int64)
            while length > 1:
                radix = next((radix for radix in _RADICES if length % radix == 0), None)
                if radix is None:
                    raise ValueError(f"{lengths} has a prime factor above {max(_RADICES)}.")
                passes.append((radix, item * length // radix, item, 2 * sum(map(len, twiddles))))
                turns = np.outer(np.arange(length // radix), np.arange(1, radix)) / length
                twiddles.append(np.exp(-2j * np.pi * turns.ravel()))
                order, length = np.add.outer(order, len(order) * np.arange(radix)), length // radix
                order = order.ravel()
            frequencies.append(order)
        table = np.concatenate(twiddles).astype(np.complex64).view(np.float32)
        return cls(np.array(passes, np.int64).reshape(-1, 4), table, frequencies)


@kernel
def transform(
    data: Floats, start: int, size: int, passes: Ints, twiddles: Floats, back: bool
) -> None:
    """Transform ``size`` floats from ``start`` on. Going ``back`` does not divide by the length."""
    for count in range(len(passes)):
        at = len(passes) - 1 - count if back else count
        radix, leg, item = passes[at, 0], passes[at, 1], passes[at, 2]
        _butterflies(data, start, start + size, radix, leg, item, twiddles, passes[at, 3], back)


@dataclass(frozen=True)
class Complex:
    """A complex vector in registers, whose arithmetic emits instructions."""

    builder: Any
    real: Any
    imag: Any

    @classmethod
    def load(cls, builder: Any, array: Memory, index: Any, apart: Any = None) -> Complex:
        """The imaginary parts lie ``apart`` from the real ones, or else right after them."""
        places = index, builder.add(index, apart or index.type(LANES))
        return cls(builder, *(builder.load(array.at(place), align=4) for place in places))

    def store(self, array: Memory, index: Any, apart: Any = None) -> None:
        self.builder.store(self.real, array.at(index), align=4)
        place = self.builder.add(index, apart or index.type(LANES))
        self.builder.store(self.imag, array.at(place), align=4)

    def __add__(self, other: Complex) -> Complex:
        add = self.builder.fadd
        return Complex(self.builder, add(self.real, other.real), add(self.imag, other.imag))

    def __sub__(self, other: Complex) -> Complex:
        sub = self.builder.fsub
        return Complex(self.builder, sub(self.real, other.real), sub(self.imag, other.imag))

    def __mul__(self, other: Complex) -> Complex:
        builder, turned = self.builder, self.scaled(other.imag)
        # Not `fneg`, which would be moved onto the twiddles, and take a register for each.
        straight = builder.fmul(self.real, other.real, flags=["contract"])
        real = builder.fsub(straight, turned.imag, flags=["contract"])
        return Complex(builder, real, multiply_add(builder, self.imag, other.real, turned.real))

    def scaled(self, factors: Any, plus: Complex | None = None) -> Complex:
        """Multiply by a real vector, and add ``plus``."""
        builder = self.builder
        if plus is None:
            return Complex(builder, *(builder.fmul(p, factors) for p in (self.real, self.imag)))
        pairs = (self.real, plus.real), (self.imag, plus.imag)
        return Complex(builder, *(multiply_add(builder, p, factors, more) for p, more in pairs))

    def times_i(self) -> Complex:
        return Complex(self.builder, self.builder.fneg(self.imag), self.real)

    def conjugate(self) -> Complex:
        return Complex(self.builder, self.real, self.builder.fneg(self.imag))


def _small_transform(values: list[Complex]) -> list[Complex]:
    first, count = values[0], len(values)
    if count == 2:
        return [first + values[1], first - values[1]]
    if count == 4:
        (a, b), (c, d) = _small_transform(values[::2]), _small_transform(values[1::2])
        return [a + c, b - d.times_i(), a - c, b + d.times_i()]
    # An odd length: opposite values share their cosines and sines, as do opposite frequencies.
    half = range(1, count // 2 + 1)
    sums, gaps = [values[n] + values[-n] for n in half], [values[n] - values[-n] for n in half]
    out = [sum(sums, first)] * count
    for k in half:
        even, odd = first, None
        for n, both, gap in zip(half, sums, gaps, strict=True):
            angle = 2 * math.pi * n * k / count
            even = both.scaled(FLOATS([math.cos(angle)] * LANES), even)
            odd = gap.scaled(FLOATS([math.sin(angle)] * LANES), odd)
        assert odd is not None
        out[k], out[-k] = even - odd.times_i(), even + odd.times_i()
    return out


@instruction(types.none, types.Array, *[types.intp] * 5, types.Array, types.intp, types.boolean)
def _butterflies(
    builder: Any,
    data: Memory,
    start: Any,
    end: Any,
    radix: Any,
    leg: Any,
    item: Any,
    twiddles: Memory,
    table: Any,
    back: Any,
) -> None:
    """Make one pass, whose butterflies join complex vectors that lie ``leg`` floats apart."""
    index, add = start.type, builder.add
    # With real and imaginary parts swapped, a transform is its own conjugate.
    start = add(start, builder.select(back, index(LANES), index(0)))
    apart = builder.select(back, index(-LANES), index(LANES))

    def steps(first: Any, length: Any, step: Any) -> Any:
        return cgutils.for_range_slice(builder, first, add(first, length), step)

    def emit(count: int, turn_first: bool) -> None:
        blocks = cgutils.for_range_slice(builder, start, end, builder.mul(leg, index(count)))
        with blocks as (block, _), steps(block, leg, item) as (run, number):
            row = add(table, builder.mul(number, index(2 * count - 2)))
            parts = [twiddles.load_splat(add(row, index(at))) for at in range(2 * count - 2)]
            turns = [Complex(builder, *parts[at : at + 2]) for at in range(0, len(parts), 2)]

            def turned(values: list[Complex]) -> list[Complex]:
                return [values[0], *(v * turn for v, turn in zip(values[1:], turns, strict=True))]

            with steps(run, item, index(COMPLEX)) as (at, _):
                places = [add(at, builder.mul(leg, index(n))) for n in range(count)]
                values = [Complex.load(builder, data, place, apart) for place in places]
                first, then = (turned, _small_transform)[:: 1 if turn_first else -1]
                for place, value in zip(places, then(first(values)), strict=True):
                    value.store(data, place, apart)

    for count in _RADICES:
        with (
            builder.if_then(builder.icmp_signed("==", radix, index(count))),
            builder.if_else(back) as ways,
        ):
            for way, turn_first in zip(ways, (True, False), strict=True):
                with way:
                    emit(count, turn_first)
