"""The vector type, and how a function that emits LLVM code becomes callable from kernels."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .target import TARGET

LANES = TARGET.lanes

FLOAT, INT = ir.FloatType(), ir.IntType(32)
FLOATS, INTS = ir.VectorType(FLOAT, LANES), ir.VectorType(INT, LANES)


class _VectorType(types.Type):
    pass


VECTOR = _VectorType(f"float32x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, FLOATS)  # type: ignore[no-untyped-call]


def instruction(returns: Any, *takes: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make ``emit(builder, *values)`` callable from kernels. An array arrives as its struct."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # Vectorised by hand already: unrolling and inlining would only lengthen compilation.
            builder.function.attributes.add("optsize")
            builder.function.attributes.add("noinline")
            operands: list[Any] = []
            for given, wanted, value in zip(
                signature.args[0], takes, cgutils.unpack_tuple(builder, values[0]), strict=True
            ):
                if wanted is types.Array:
                    operands.append(Memory(context, builder, given, value))
                elif wanted is Indices:
                    operands.append(Indices(context, builder, given, value))
                else:
                    operands.append(context.cast(builder, value, given, wanted))
            outcome = emit(builder, *operands)
            return context.get_dummy_value() if returns is types.none else outcome

        def define(_: Any, *given: Any) -> Any:
            for kind, wanted in zip(given, takes, strict=True):
                dtypes = (types.int32, types.int64) if wanted is Indices else (types.float32,)
                is_array = wanted in (types.Array, Indices)
                if is_array and (kind.dtype not in dtypes or kind.layout != "C"):
                    raise TypeError(f"{emit.__name__} needs a C-contiguous {dtypes[-1]} array")
            return returns(types.StarArgTuple.from_types(given)), generate

        define.__name__, define.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(define)

    return decorate


class Memory:
    def __init__(self, context: Any, builder: Any, array_type: Any, value: Any) -> None:
        self._context, self._builder = context, builder
        self._array = context.make_array(array_type)(context, builder, value)

    def at(self, index: Any, count: Any = None) -> Any:
        builder = self._builder
        if config.BOUNDSCHECK:  # type: ignore[attr-defined]
            last = builder.add(index, builder.sub(count or index.type(LANES), index.type(1)))
            for end in (index, last):
                cgutils.do_boundscheck(self._context, builder, end, self._array.nitems)
        return builder.bitcast(builder.gep(self._array.data, [index]), FLOATS.as_pointer())

    def element(self, index: Any) -> Any:
        return self._builder.bitcast(self.at(index, index.type(1)), FLOAT.as_pointer())

    def load_splat(self, index: Any) -> Any:
        return repeat(self._builder, self._builder.load(self.element(index)))


class Indices:
    def __init__(self, context: Any, builder: Any, array_type: Any, value: Any) -> None:
        self._builder, self._array = (
            builder,
            context.make_array(array_type)(context, builder, value),
        )
        self.count = self._array.nitems

    def load(self, index: Any) -> Any:
        builder = self._builder
        return builder.sext(builder.load(builder.gep(self._array.data, [index])), index.type)


def call(builder: Any, name: str, returns: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(returns, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return call(builder, f"llvm.fmuladd.v{LANES}f32", FLOATS, a, b, c)


def repeat(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(empty, value, INT(0)), empty, INTS(None))


def _define_operator(function: Callable[..., Any], name: str) -> None:
    type_callable(function)(lambda _: lambda a, b: VECTOR if a == b == VECTOR else None)
    lower_builtin(function, VECTOR, VECTOR)(
        lambda _context, builder, _signature, operands: getattr(builder, name)(*operands)
    )


for _plain, _in_place, _name in (
    (operator.add, operator.iadd, "fadd"),
    (operator.sub, operator.isub, "fsub"),
    (operator.mul, operator.imul, "fmul"),
    (operator.truediv, operator.itruediv, "fdiv"),
):
    _define_operator(_plain, _name)
    _define_operator(_in_place, _name)
