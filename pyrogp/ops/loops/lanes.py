"""A Numba number type that holds ``WIDTH`` floats, so that scalar-looking code runs on SIMD registers.

A Vecchia block is too small to vectorise by itself, but blocks are independent: each takes one lane.
``stack(array)`` views a C array (a, b, WIDTH) as a matrix of such numbers. The view does not own the
memory, so take it only of an argument.
"""

import math
import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from pyrogp.ops.loops import compiled

WIDTH = 16
intrinsic: Any = extending.intrinsic  # Callers leave out the first argument, which mypy cannot know.
Lanes: TypeAlias = Any
Stack: TypeAlias = Any

_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float) else None


class _StackType(types.Type):
    pass


_LANES, _STACK, _INDEX = _LanesType("lanes"), _StackType("stack"), types.UniTuple(types.intp, 2)
_STACK_FIELDS = ir.LiteralStructType([_FLOATS.as_pointer(), ir.IntType(64)])
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(_StackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _STACK_FIELDS))


@lower_cast(types.Float, _LanesType)
def _repeat(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _overload(functions: tuple[Any, ...], signature: Any, emit: Any) -> None:
    """Give Python operators a meaning when one of their arguments has a type of ours."""

    class Typing(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            ours = any(isinstance(arg, _LanesType | _StackType) for arg in args)
            fits = len(args) == len(signature.args) and all(
                map(self.context.can_convert, args, signature.args)
            )
            return signature if ours and fits else None

    for function in functions:
        infer_global(function)(type("Typing", (Typing,), {}))
        lower_builtin(function, *signature.args)(lambda context, builder, _, args: emit(builder, *args))


def _arithmetic(instruction: str) -> Any:
    return lambda builder, *args: getattr(builder, instruction)(*args, flags=["contract"])


def _address(builder: Any, view: Any, index: Any) -> Any:
    pointer, stride = cgutils.unpack_tuple(builder, view, 2)
    row, column = cgutils.unpack_tuple(builder, index, 2)
    return builder.gep(pointer, [builder.add(builder.mul(row, stride), column)])


def _store(builder: Any, view: Any, index: Any, value: Any) -> Any:
    builder.store(value, _address(builder, view, index), align=8)
    return ir.IntType(8).as_pointer()(None)


def _root(builder: Any, value: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), [value]
    )


_BINARY = _LANES(_LANES, _LANES)
_overload((operator.add, operator.iadd), _BINARY, _arithmetic("fadd"))
_overload((operator.sub, operator.isub), _BINARY, _arithmetic("fsub"))
_overload((operator.mul, operator.imul), _BINARY, _arithmetic("fmul"))
_overload((operator.truediv,), _BINARY, _arithmetic("fdiv"))
_overload((operator.neg,), _LANES(_LANES), _arithmetic("fneg"))
_overload((math.sqrt,), _LANES(_LANES), _root)
_overload((operator.setitem,), types.none(_STACK, _INDEX, _LANES), _store)
_overload(
    (operator.getitem,),
    _LANES(_STACK, _INDEX),
    lambda builder, view, index: builder.load(_address(builder, view, index), align=8),
)


@intrinsic
def stack(typing: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields = context.make_array(array)(context, builder, args[0])
        pointer = builder.bitcast(fields.data, _FLOATS.as_pointer())
        return cgutils.make_anonymous_struct(builder, [pointer, builder.extract_value(fields.shape, 1)])

    return _STACK(array), emit


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One float in every lane."""
    return _LANES(_LANES), lambda context, builder, signature, args: args[0]


@intrinsic
def if_above(typing: Any, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """``then if value > bound else otherwise``, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args[:2]), *args[2:])

    return _LANES(*[_LANES] * 4), emit


@intrinsic
def _as_exponent(typing: Any, value: Any) -> Any:
    """2 to the power of the integer in the lowest bits of ``value``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        biased = builder.add(builder.bitcast(args[0], _INTEGERS), _INTEGERS([1023] * WIDTH))
        return builder.bitcast(builder.shl(biased, _INTEGERS([52] * WIDTH)), _FLOATS)

    return _LANES(_LANES), emit


def fused(function: Any) -> Any:
    """Compile a helper over lanes, for LLVM to inline."""
    return compiled(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


_ROUNDER = 1.5 * 2.0**52  # Adding it leaves a float's nearest integer in the lowest bits.
_C = tuple(1 / math.factorial(k) for k in range(13))


@fused
def decay(z: Lanes) -> Lanes:
    """exp(-z) for z in [0, 700], to two units in the last place."""
    shifted = _ROUNDER - z * 1.4426950408889634
    halvings = _ROUNDER - shifted
    r = (halvings * 0.6931471803691238 - z) + halvings * 1.9082149292705877e-10  # log 2, in two parts.
    s = r * r
    even = _C[2] + s * (_C[4] + s * (_C[6] + s * (_C[8] + s * (_C[10] + s * _C[12]))))
    odd = _C[3] + s * (_C[5] + s * (_C[7] + s * (_C[9] + s * _C[11])))
    return (1.0 + (r + s * (even + r * odd))) * _as_exponent(shifted)
