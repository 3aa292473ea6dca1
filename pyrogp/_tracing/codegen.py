"""Compiling runs of small operations into C functions, which takes well under a second.

Each function takes a table of addresses, so its source depends on shapes alone and a library can be reused.
"""

import ctypes
import functools
import itertools
from collections.abc import Mapping, Sequence

from torch import Tensor

from pyrogp._tracing.compiler import build, has_vector_math
from pyrogp._tracing.loop import C_TYPES, Loop
from pyrogp._tracing.lowering import lower
from pyrogp._tracing.replay import Step
from pyrogp._tracing.tape import Call

_INDEX_TYPE = "long long"


def compile_steps(
    calls: Mapping[int, list[Call]], steps: Mapping[int, list[Step]]
) -> dict[int, list[Step]] | None:
    """The steps of each stage, with each run of small calls replaced by one C function.

    None if no compiler works.
    """
    changing = {key for stage in calls.values() for call in stage for key in call.writes}
    vector_math = has_vector_math()
    program = _Program()
    plans: dict[int, list[Step | str]] = {}  # A string names a C function.
    for mask, stage in calls.items():
        lowered = [lower(call, changing, vector_math) for call in stage]
        plans[mask] = _plan(lowered, steps[mask], program)

    library = build("\n".join(program.functions), vector_math)
    if library is None:
        return None
    addresses = (ctypes.c_void_p * len(program.table))(*(tensor.data_ptr() for tensor in program.table))
    addresses.tensors = program.table  # type: ignore[attr-defined]  # Indices live only here.

    def link(item: Step | str) -> Step:
        return functools.partial(library[item], addresses) if isinstance(item, str) else item

    return {mask: list(map(link, plan)) for mask, plan in plans.items()}


def _plan(
    lowered: Sequence[list[Loop] | None], steps: Sequence[Step], program: "_Program"
) -> list[Step | str]:
    """A stage's steps, with the name of a new C function for each run of calls that have loops."""
    plan: list[Step | str] = []
    pairs = zip(lowered, steps, strict=True)
    for has_loops, run in itertools.groupby(pairs, key=lambda pair: pair[0] is not None):
        if has_loops:
            plan.append(program.add_function([loop for loops, _ in run for loop in loops or []]))
        else:
            plan += [step for _, step in run]
    return plan


def _loop_axes(loop: Loop) -> list[int]:
    """The axes to loop over, from the outermost. Given a choice, the shortest stride is innermost."""
    axes = [axis for axis, size in enumerate(loop.shape) if size != 1]
    if loop.index is None:
        tensors = (loop.target, *loop.sources)
        axes.sort(key=lambda axis: max(tensor.stride(axis) for tensor in tensors), reverse=True)
    return axes


def _offset(tensor: Tensor, axes: Sequence[int]) -> str:
    """The C expression for the current element's distance from the first."""
    terms = [f"{tensor.stride(axis)}L * i{axis}" for axis in axes if tensor.stride(axis)]
    return " + ".join(terms) or "0"


class _Program:
    """C functions, and the table of tensors that they address."""

    def __init__(self) -> None:
        self.functions: list[str] = []
        self.table: list[Tensor] = []

    def add_function(self, loops: Sequence[Loop]) -> str:
        """Add a function that runs some loops in turn, and return its name."""
        name = f"run{len(self.functions)}"
        body = "\n".join(line for loop in loops for line in self._block(loop))
        self.functions.append(f"void {name}(void **table) {{\n{body}\n}}")
        return name

    def _declare(self, name: str, tensor: Tensor) -> str:
        self.table.append(tensor)
        return f"{C_TYPES.get(tensor.dtype, _INDEX_TYPE)} *{name} = table[{len(self.table) - 1}];"

    def _block(self, loop: Loop) -> list[str]:
        """The lines of one loop nest. The target is t0, and the sources follow."""
        axes = _loop_axes(loop)
        tensors = (loop.target, *loop.sources)
        declarations = [self._declare(f"t{k}", tensor) for k, tensor in enumerate(tensors)]
        offsets = [_offset(tensor, axes) for tensor in tensors if tensor is not loop.indexed]
        if loop.index is not None:
            declarations.append(self._declare("index", loop.index))
            offsets.insert(0 if loop.scatters else 1, f"index[{_offset(loop.index, axes)}]")
        elements = [f"t{k}[{offset}]" for k, offset in enumerate(offsets)]
        value = loop.expression.format(*(f"(double){element}" for element in elements[1:]))
        return ["{", *declarations, *_nest(loop, axes, elements[0], value), "}"]


def _nest(loop: Loop, axes: Sequence[int], target: str, value: str) -> list[str]:
    """The ``for`` statements around an assignment, with the innermost vectorised where that is safe."""
    headers = [f"for (long i{axis} = 0; i{axis} < {loop.shape[axis]}; i{axis}++)" for axis in axes]
    assignment = f"{target} += {value};" if loop.accumulate else f"{target} = {value};"
    if not axes or loop.scatters:  # An index may repeat.
        return [*headers, assignment]
    *outer, inner = headers
    if loop.accumulate and loop.target.stride(axes[-1]) == 0:
        summation = ["#pragma omp simd reduction(+:total)", inner, f"total += {value};"]
        return [*outer, "{ double total = 0;", *summation, f"{target} += total; }}"]
    return [*outer, "#pragma omp simd", inner, assignment]
