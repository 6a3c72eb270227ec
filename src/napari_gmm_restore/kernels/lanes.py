"""Explicit SIMD for kernels: vectors of `LANES` float32 values, one register of the target.

numba's auto-vectoriser gives up on short rows and does not keep a matrix tile in registers.
These intrinsics emit LLVM vector instructions directly. Vectors support ``+ - * /``. Arrays are
C-contiguous float32, addressed by flat index.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from ..support.arrays import Floats, Shape
from .emitting import (
    FLOAT,
    FLOATS,
    INT,
    INTS,
    VECTOR,
    Memory,
    call,
    instruction,
    multiply_add,
    repeat,
)
from .target import TARGET

LANES = TARGET.lanes
# Patches move in runs of at most this many values: longer ones would always straddle cache lines.
RUN = min(LANES, 8)
_CACHE_LINE = 16


@register_jitable
def padded(count: int) -> int:
    """Round up to whole vectors."""
    return (count + LANES - 1) & -LANES


def aligned_zeros(*shape: int) -> Floats:
    """Return float32 zeros that start on a cache line, so that no vector straddles two."""
    return _aligned(np.zeros, shape)


def aligned_empty(*shape: int) -> Floats:
    return _aligned(np.empty, shape)


def _aligned(make: Callable[..., Floats], shape: Shape) -> Floats:
    size = math.prod(shape)
    memory = make(size + _CACHE_LINE, np.float32)
    start = -(memory.ctypes.data // 4) % _CACHE_LINE
    return memory[start : start + size].reshape(shape)


def _first_lanes(builder: Any, count: Any) -> Any:
    limit = repeat(builder, builder.trunc(count, INT))
    return builder.icmp_signed("<", INTS(list(range(LANES))), limit)


@instruction(VECTOR, types.float32)
def splat(builder: Any, value: Any) -> Any:
    """Put one number in every lane."""
    return repeat(builder, value)


@instruction(VECTOR, types.Array, types.intp)
def load(builder: Any, array: Memory, index: Any) -> Any:
    return builder.load(array.at(index), align=4)


@instruction(VECTOR, types.Array, types.intp)
def load_splat(builder: Any, array: Memory, index: Any) -> Any:
    """Put one element in every lane, without numba's test for a negative index."""
    return array.load_splat(index)


@instruction(types.none, types.Array, types.intp, VECTOR)
def store(builder: Any, array: Memory, index: Any, vector: Any) -> None:
    builder.store(vector, array.at(index), align=4)


def _part(builder: Any, array: Memory, index: Any, lanes: int) -> Any:
    pointer = ir.VectorType(FLOAT, lanes).as_pointer()
    return builder.bitcast(array.at(index, index.type(lanes)), pointer)


def _load_first(builder: Any, array: Memory, index: Any, count: Any) -> Any:
    operands = array.at(index, count), INT(4), _first_lanes(builder, count), FLOATS(None)
    return call(builder, f"llvm.masked.load.v{LANES}f32.p0", FLOATS, *operands)


def _store_first(builder: Any, array: Memory, index: Any, count: Any, vector: Any) -> None:
    operands = vector, array.at(index, count), INT(4), _first_lanes(builder, count)
    call(builder, f"llvm.masked.store.v{LANES}f32.p0", ir.VoidType(), *operands)


# Load or store ``count`` lanes; the others load as zero. Without AVX-512 these are slow.
load_first = instruction(VECTOR, types.Array, types.intp, types.intp)(_load_first)
store_first = instruction(types.none, types.Array, types.intp, types.intp, VECTOR)(_store_first)


def _by_count(builder: Any, count: Any) -> Iterator[bool]:
    """Emit the loop's body for whole vectors, and then for partial ones that are not empty."""
    with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES))) as (whole, less):
        with whole:
            yield True
        with less, builder.if_then(builder.icmp_signed(">", count, count.type(0))):
            yield False


@instruction(VECTOR, types.Array, types.intp, types.intp)
def load_up_to(builder: Any, array: Memory, index: Any, count: Any) -> Any:
    """Like `load_first`, for any ``count``, and fast for a whole vector."""
    vector = cgutils.alloca_once_value(builder, FLOATS(None))
    for whole in _by_count(builder, count):
        if whole:
            builder.store(builder.load(array.at(index), align=4), vector)
        else:
            builder.store(_load_first(builder, array, index, count), vector)
    return builder.load(vector)


@instruction(types.none, types.Array, types.intp, types.intp, VECTOR)
def store_up_to(builder: Any, array: Memory, index: Any, count: Any, vector: Any) -> None:
    """Like `store_first`, for any ``count``, and fast for a whole vector."""
    for whole in _by_count(builder, count):
        if whole:
            builder.store(vector, array.at(index), align=4)
        else:
            _store_first(builder, array, index, count, vector)


@instruction(types.none, types.Array, types.intp, types.intp, types.boolean, VECTOR)
def add_first(builder: Any, array: Memory, index: Any, count: Any, whole: Any, vector: Any) -> None:
    """Add a run that is zero after ``count`` lanes; ``whole`` says that `RUN` values fit."""
    with builder.if_else(whole, likely=True) as (fits, overruns):
        with fits:
            place, lanes = _part(builder, array, index, RUN), ir.VectorType(INT, RUN)
            run = builder.shuffle_vector(vector, vector, lanes(list(range(RUN))))
            builder.store(builder.fadd(builder.load(place, align=4), run), place, align=4)
        with overruns:
            summed = builder.fadd(_load_first(builder, array, index, count), vector)
            _store_first(builder, array, index, count, summed)


@instruction(types.none, types.Array, types.intp, types.Array, types.intp)
def take_four(builder: Any, source: Memory, index: Any, target: Memory, place: Any) -> None:
    """Move four values, and leave zeros behind."""
    old = _part(builder, source, index, 4)
    builder.store(builder.load(old, align=4), _part(builder, target, place, 4), align=4)
    builder.store(ir.VectorType(FLOAT, 4)(None), old, align=4)


@instruction(types.none, types.Array, types.intp, types.Array, types.intp)
def copy_run(builder: Any, source: Memory, index: Any, target: Memory, place: Any) -> None:
    """Copy `RUN` values."""
    run = builder.load(_part(builder, source, index, RUN), align=4)
    builder.store(run, _part(builder, target, place, RUN), align=4)


@instruction(types.none, types.Array, types.intp, types.Array, types.intp)
def copy_one(builder: Any, source: Memory, index: Any, target: Memory, place: Any) -> None:
    """Copy one value, without numba's tests for negative indices."""
    builder.store(builder.load(source.element(index)), target.element(place))


@instruction(VECTOR, types.intp, VECTOR, VECTOR)
def choose_first(builder: Any, count: Any, head: Any, tail: Any) -> Any:
    """Take ``count`` lanes from ``head`` and the others from ``tail``."""
    return builder.select(_first_lanes(builder, count), head, tail)


@instruction(VECTOR, VECTOR, VECTOR, VECTOR)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``."""
    return multiply_add(builder, a, b, c)


@instruction(VECTOR, VECTOR)
def sqrt(builder: Any, vector: Any) -> Any:
    return call(builder, f"llvm.sqrt.v{LANES}f32", FLOATS, vector)


@instruction(VECTOR, VECTOR, VECTOR)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """Return the larger of each pair, and ``b`` where ``a`` is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@instruction(types.float32, VECTOR)
def total(builder: Any, vector: Any) -> Any:
    """Add the lanes up."""
    for half in (LANES >> shift for shift in range(1, LANES.bit_length())):
        turned = INTS([(lane + half) % LANES for lane in range(LANES)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, turned))
    return builder.extract_element(vector, INT(0))


@instruction(types.int64, VECTOR, VECTOR)
def bits_below(builder: Any, a: Any, b: Any) -> Any:
    """Return an integer with a bit set for each lane where ``a < b``."""
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


@instruction(VECTOR, VECTOR, VECTOR)
def is_below(builder: Any, a: Any, b: Any) -> Any:
    """Return 1 in each lane where ``a < b``, and 0 in the others."""
    return builder.select(builder.fcmp_ordered("<", a, b), FLOATS([1.0] * LANES), FLOATS(None))


@instruction(types.int64, types.int64)
def lowest_bit(builder: Any, bits: Any) -> Any:
    return builder.cttz(bits, ir.IntType(1)(0))
