"""The innermost loops, emitted with as many running sums as the target has registers for."""

from functools import partial
from typing import Any

from numba import types
from numba.core import cgutils

from .emitting import FLOATS, VECTOR, Indices, Memory, instruction, multiply_add
from .lanes import LANES
from .target import TARGET

TILE_ROWS = 4
# Each vector of a tile's width takes a register for every row and one for the operand. Four of
# them already keep every known processor's multipliers busy.
TILE_VECTORS = min((TARGET.registers - 1) // (TILE_ROWS + 1), 4)
STRIPS = 8

_ARRAY, _INDEX = types.Array, types.intp


def _running_sums(builder: Any, count: int) -> list[Any]:
    return [cgutils.alloca_once_value(builder, FLOATS(None)) for _ in range(count)]


def _add_product(builder: Any, running: Any, a: Any, b: Any) -> None:
    builder.store(multiply_add(builder, a, b, builder.load(running)), running)


def _stepped(builder: Any, first: Any, steps: int, stride: Any) -> Any:
    return builder.add(first, builder.mul(first.type(steps), stride))


@instruction(types.none, _ARRAY, *[_INDEX] * 3, _ARRAY, _INDEX, _ARRAY, *[_INDEX] * 4)
def multiply_tile(
    builder: Any,
    a: Memory,
    left: Any,
    down: Any,
    across: Any,
    b: Memory,
    right: Any,
    out: Memory,
    target: Any,
    width: Any,
    inner: Any,
    vectors: Any,
) -> None:
    """Write `TILE_ROWS` by ``vectors`` of a matrix product.

    The operands start at ``left``, ``right`` and ``target``. ``a`` has the strides ``down`` and
    ``across``, and the others have rows of length ``width``.
    """
    lanes = width.type(LANES)
    for count in range(1, TILE_VECTORS + 1):
        with builder.if_then(builder.icmp_signed("==", vectors, vectors.type(count))):
            tile = [_running_sums(builder, count) for _ in range(TILE_ROWS)]
            with cgutils.for_range(builder, inner) as loop:
                in_a = builder.add(left, builder.mul(loop.index, across))
                in_b = builder.add(right, builder.mul(loop.index, width))
                places = [_stepped(builder, in_b, index, lanes) for index in range(count)]
                operands = [builder.load(b.at(place), align=4) for place in places]
                for row, sums in enumerate(tile):
                    factor = a.load_splat(_stepped(builder, in_a, row, down))
                    for running, operand in zip(sums, operands, strict=True):
                        _add_product(builder, running, factor, operand)
            for row, sums in enumerate(tile):
                for index, running in enumerate(sums):
                    place = _stepped(builder, _stepped(builder, target, row, width), index, lanes)
                    builder.store(builder.load(running), out.at(place), align=4)


@instruction(types.none, _ARRAY, *[_INDEX] * 4, _ARRAY)
def eliminate(
    builder: Any, matrix: Memory, width: Any, rows: Any, columns: Any, first: Any, factors: Memory
) -> None:
    """From every other row, take the four rows from ``first`` on, times its four ``factors``."""
    index, lanes = width.type, width.type(LANES)

    def strips(start: Any, stop: Any, count: int) -> None:
        with cgutils.for_range_slice(builder, start, stop, index(count * LANES)) as (column, _):

            def places(row: Any) -> list[Any]:
                left = builder.add(builder.mul(row, width), column)
                return [matrix.at(_stepped(builder, left, at, lanes)) for at in range(count)]

            own = (places(builder.add(first, index(at))) for at in range(4))
            pivots = [[builder.load(place, align=4) for place in row] for row in own]
            with cgutils.for_range(builder, builder.sub(rows, index(4))) as loop:
                beyond = builder.icmp_signed(">=", loop.index, first)
                row = builder.add(loop.index, builder.select(beyond, index(4), index(0)))
                targets = places(row)
                values = [builder.load(place, align=4) for place in targets]
                for at, pivot in enumerate(pivots):
                    factor = builder.fneg(factors.load_splat(_stepped(builder, index(at), 4, row)))
                    values = list(map(partial(multiply_add, builder, factor), pivot, values))
                for place, value in zip(targets, values, strict=True):
                    builder.store(value, place, align=4)

    pairs = builder.and_(columns, index(-2 * LANES))
    strips(index(0), pairs, 2)
    strips(pairs, columns, 1)


@instruction(types.none, _ARRAY, Indices, _INDEX, _INDEX, Indices, _INDEX, _ARRAY)
def measure_strips(
    builder: Any,
    guide: Memory,
    offsets: Indices,
    exemplar: Any,
    origin: Any,
    strips: Indices,
    first: Any,
    distances: Memory,
) -> None:
    """Write the exemplar's squared distances to `STRIPS` vectors of neighbouring patches."""
    numbers = [builder.add(first, first.type(index)) for index in range(STRIPS)]
    corners = [builder.add(origin, strips.load(number)) for number in numbers]
    sums = _running_sums(builder, STRIPS)
    with cgutils.for_range(builder, offsets.count) as loop:
        offset = offsets.load(loop.index)
        own = guide.load_splat(builder.add(exemplar, offset))
        for running, corner in zip(sums, corners, strict=True):
            other = builder.load(guide.at(builder.add(corner, offset)), align=4)
            difference = builder.fsub(own, other)
            _add_product(builder, running, difference, difference)
    for running, number in zip(sums, numbers, strict=True):
        place = builder.mul(number, number.type(LANES))
        builder.store(builder.load(running), distances.at(place), align=4)


@instruction(VECTOR, _ARRAY, _INDEX, _INDEX, _INDEX)
def lane_products(builder: Any, values: Memory, first: Any, second: Any, length: Any) -> Any:
    """Return the sum in each lane of the products of two runs of whole vectors."""
    # The sums take turns, so that none waits for its own last term.
    sums, zero = _running_sums(builder, 4), length.type(0)
    with cgutils.for_range_slice(builder, zero, length, length.type(LANES)) as (at, _):
        a, b = (builder.load(values.at(builder.add(run, at)), align=4) for run in (first, second))
        oldest, *others = map(builder.load, sums)
        newest = multiply_add(builder, a, b, oldest)
        for running, value in zip(sums, [*others, newest], strict=True):
            builder.store(value, running)
    a, b, c, d = map(builder.load, sums)
    return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))
