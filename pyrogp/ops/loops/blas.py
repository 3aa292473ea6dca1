"""SciPy's BLAS and LAPACK, for compiled loops. They take matrices in Fortran's order.

A routine is linked by name and not by address, so a loop that calls it can be cached on disk.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic
from threadpoolctl import ThreadpoolController

LOWER = np.uint8(ord("L"))
UPPER = np.uint8(ord("U"))
LEFT = np.uint8(ord("L"))
RIGHT = np.uint8(ord("R"))
PLAIN = np.uint8(ord("N"))
TRANSPOSED = np.uint8(ord("T"))
NON_UNIT = np.uint8(ord("N"))


def _by_reference(context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> ir.Value:
    """The address of an array's data, or of a copy of a scalar. Integers have 32 bits."""
    if isinstance(kind, types.Array):
        address = context.make_array(kind)(context, builder, value).data
    elif value.type == ir.IntType(64):
        address = cgutils.alloca_once_value(builder, builder.trunc(value, ir.IntType(32)))
    else:
        address = cgutils.alloca_once_value(builder, value)
    return builder.bitcast(address, cgutils.voidptr_t)


def _routine(library: str, name: str) -> Callable[..., None]:
    """A function of the routine's own arguments, which only compiled code can call."""
    symbol = f"pyrogp_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, packed: Sequence[ir.Value]
    ) -> ir.Value:
        arguments = zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True)
        addresses = [_by_reference(context, builder, kind, value) for kind, value in arguments]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), addresses)
        return context.get_dummy_value()

    def call(context: Context, *arguments: types.Type) -> tuple[Signature, Callable[..., ir.Value]]:
        return types.void(types.StarArgTuple.from_types(arguments)), emit

    return intrinsic(call)


gemm = _routine("blas", "dgemm")
symm = _routine("blas", "dsymm")
syrk = _routine("blas", "dsyrk")
trsm = _routine("blas", "dtrsm")
potrf = _routine("lapack", "dpotrf")

_POOLS = ThreadpoolController().select(user_api="blas").lib_controllers  # SciPy's is loaded by now.


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread. On a busy machine, sharing small blocks can take fifty times as long.

    Only a count above 1 is restored, so calls that overlap in several threads leave it as it was.
    """
    shared = [(pool, count) for pool in _POOLS if (count := pool.num_threads or 1) > 1]
    for pool, _ in shared:
        pool.set_num_threads(1)
    try:
        yield
    finally:
        for pool, count in shared:
            pool.set_num_threads(count)
