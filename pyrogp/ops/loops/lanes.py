"""A Numba number type that holds ``WIDTH`` floats, so that scalar-looking code runs on SIMD registers.

A Vecchia block is too small to vectorise by itself, but blocks are independent: each takes one lane.
``stack(array)`` views a C array (a, b, WIDTH) as a matrix of such numbers. The view does not own the
memory, so take it only of an argument.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typeconv import Conversion
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from pyrogp.ops.loops import compiled

WIDTH = 16
intrinsic: Any = extending.intrinsic  # Callers leave out the first argument, which mypy cannot know.

# These exist only in compiled code.
Lanes: TypeAlias = Any
Stack: TypeAlias = Any

#: Writes an operation's instructions, given a builder and the operands.
Emit: TypeAlias = Callable[..., ir.Value]
#: What an intrinsic returns: its signature, and the function that writes its instructions.
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52


class _LanesType(types.Type):
    def can_convert_from(self, context: Context, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Float) else None


class _StackType(types.Type):
    pass


_LANES = _LanesType("lanes")
_STACK = _StackType("stack")
_INDEX = types.UniTuple(types.intp, 2)
_STACK_FIELDS = ir.LiteralStructType([_FLOATS.as_pointer(), ir.IntType(64)])  # The data, and a row's length.
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(_StackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _STACK_FIELDS))


@lower_cast(types.Float, _LanesType)
def _repeat(
    context: BaseContext, builder: ir.IRBuilder, source: types.Type, target: types.Type, value: ir.Value
) -> ir.Value:
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _lowering(emit: Emit) -> Callable[..., ir.Value]:
    """``emit`` with the arguments that Numba calls it with."""
    return lambda context, builder, signature, args: emit(builder, *args)


def _overload(functions: Sequence[object], signature: Signature, emit: Emit) -> None:
    """Give Python operators a meaning when one of their arguments has a type of ours."""

    class Typing(AbstractTemplate):
        def generic(self, args: Sequence[types.Type], keywords: object) -> Signature | None:
            ours = any(isinstance(arg, _LanesType | _StackType) for arg in args)
            if not ours or len(args) != len(signature.args):
                return None
            return signature if all(map(self.context.can_convert, args, signature.args)) else None

    for function in functions:
        infer_global(function)(type("Typing", (Typing,), {}))
        lower_builtin(function, *signature.args)(_lowering(emit))


def _arithmetic(instruction: str) -> Emit:
    return lambda builder, *args: getattr(builder, instruction)(*args, flags=["contract"])


def _address(builder: ir.IRBuilder, view: ir.Value, index: ir.Value) -> ir.Value:
    pointer, stride = cgutils.unpack_tuple(builder, view, 2)
    row, column = cgutils.unpack_tuple(builder, index, 2)
    return builder.gep(pointer, [builder.add(builder.mul(row, stride), column)])


def _load(builder: ir.IRBuilder, view: ir.Value, index: ir.Value) -> ir.Value:
    return builder.load(_address(builder, view, index), align=8)


def _store(builder: ir.IRBuilder, view: ir.Value, index: ir.Value, value: ir.Value) -> ir.Value:
    builder.store(value, _address(builder, view, index), align=8)
    return ir.IntType(8).as_pointer()(None)


def _root(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
    return builder.call(function, [value])


_BINARY = _LANES(_LANES, _LANES)
_overload((operator.add, operator.iadd), _BINARY, _arithmetic("fadd"))
_overload((operator.sub, operator.isub), _BINARY, _arithmetic("fsub"))
_overload((operator.mul, operator.imul), _BINARY, _arithmetic("fmul"))
_overload((operator.truediv,), _BINARY, _arithmetic("fdiv"))
_overload((operator.neg,), _LANES(_LANES), _arithmetic("fneg"))
_overload((math.sqrt,), _LANES(_LANES), _root)
_overload((operator.setitem,), types.none(_STACK, _INDEX, _LANES), _store)
_overload((operator.getitem,), _LANES(_STACK, _INDEX), _load)


@intrinsic
def stack(typing: Context, array: types.Array) -> Intrinsic:
    """View an array (a, b, WIDTH) as a matrix of lanes."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]) -> ir.Value:
        fields = context.make_array(array)(context, builder, args[0])
        pointer = builder.bitcast(fields.data, _FLOATS.as_pointer())
        return cgutils.make_anonymous_struct(builder, [pointer, builder.extract_value(fields.shape, 1)])

    return _STACK(array), emit


@intrinsic
def splat(typing: Context, value: types.Type) -> Intrinsic:
    """One float in every lane."""
    return _LANES(_LANES), _lowering(lambda builder, lanes: lanes)


@intrinsic
def if_above(
    typing: Context, value: types.Type, bound: types.Type, then: types.Type, otherwise: types.Type
) -> Intrinsic:
    """``then if value > bound else otherwise``, lane by lane."""

    def emit(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, *choices: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return _LANES(_LANES, _LANES, _LANES, _LANES), _lowering(emit)


@intrinsic
def _as_exponent(typing: Context, value: types.Type) -> Intrinsic:
    """2 to the power of the integer in the lowest bits of ``value``."""

    def emit(builder: ir.IRBuilder, lanes: ir.Value) -> ir.Value:
        biased = builder.add(builder.bitcast(lanes, _INTEGERS), _INTEGERS([_EXPONENT_BIAS] * WIDTH))
        return builder.bitcast(builder.shl(biased, _INTEGERS([_MANTISSA_BITS] * WIDTH)), _FLOATS)

    return _LANES(_LANES), _lowering(emit)


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper over lanes, for LLVM to inline."""
    return compiled(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # Adding it leaves a float's nearest integer in the lowest bits.
_LOG2_E = 1.4426950408889634
_LOG_TWO_HEAD = 0.6931471803691238  # Its product with a small whole number is exact.
_LOG_TWO_TAIL = 1.9082149292705877e-10
_C = tuple(1 / math.factorial(k) for k in range(13))  # The Taylor coefficients of exp.


@fused
def decay(z: Lanes) -> Lanes:
    """exp(-z) for z in [0, 700], to two units in the last place, as exp(r) halved a whole number of times."""
    shifted = _ROUNDER - z * _LOG2_E
    halvings = _ROUNDER - shifted
    r = (halvings * _LOG_TWO_HEAD - z) + halvings * _LOG_TWO_TAIL
    s = r * r
    even = _C[2] + s * (_C[4] + s * (_C[6] + s * (_C[8] + s * (_C[10] + s * _C[12]))))
    odd = _C[3] + s * (_C[5] + s * (_C[7] + s * (_C[9] + s * _C[11])))
    return (1.0 + (r + s * (even + r * odd))) * _as_exponent(shifted)
