"""Compiling runs of small operations into C functions, which takes well under a second.

Each function takes a table of addresses, so its source depends on shapes alone and a library can be reused.
"""

import ctypes
import functools
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyrogp._tracing.compiler import build, has_vector_math
from pyrogp._tracing.fusion import Pass, Place, fuse
from pyrogp._tracing.loop import C_TYPES, Loop, loop_axes
from pyrogp._tracing.lowering import lower
from pyrogp._tracing.replay import Step
from pyrogp._tracing.tape import Call, storages

_INDEX_TYPE = "long long"
_ROUNDED = {torch.float64: "{}", torch.float32: "(float)({})", torch.bool: "({}) ? 1.0 : 0.0"}


def compile_steps(
    calls: Mapping[int, list[Call]], steps: Mapping[int, list[Step]], output: Tensor
) -> dict[int, list[Step]] | None:
    """The steps of each stage, with each run of small calls replaced by one C function.

    Only the ``output`` is sure to be written to memory. None if no compiler works.
    """
    changing = {key for stage in calls.values() for call in stage for key in call.writes}
    vector_math = has_vector_math()
    users = Counter(storages(output))
    runs = {}
    for mask, stage in calls.items():
        lowered = [lower(call, changing, vector_math) for call in stage]
        runs[mask] = _runs(lowered, steps[mask])
        for call, loops in zip(stage, lowered, strict=True):
            if loops is None:
                users.update(call.reads | call.writes)
        for item in runs[mask]:
            for found in item if isinstance(item, list) else []:
                users.update(storages([(loop.target, loop.sources) for loop in found.loops]))

    program = _Program(shared={key for key, count in users.items() if count > 1})
    plans = {  # A string names a C function.
        mask: [program.add_function(item) if isinstance(item, list) else item for item in items]
        for mask, items in runs.items()
    }
    library = build("\n".join(program.functions), vector_math)
    if library is None:
        return None
    addresses = (ctypes.c_void_p * len(program.table))(*(tensor.data_ptr() for tensor in program.table))
    addresses.tensors = program.table  # type: ignore[attr-defined]  # Indices live only here.

    def link(item: Step | str) -> Step:
        return functools.partial(library[item], addresses) if isinstance(item, str) else item

    return {mask: list(map(link, plan)) for mask, plan in plans.items()}


def _runs(lowered: Sequence[list[Loop] | None], steps: Sequence[Step]) -> list[Step | list[Pass]]:
    """A stage's steps, with passes in place of each run of calls that have loops."""
    items: list[Step | list[Pass]] = []
    pairs = zip(lowered, steps, strict=True)
    for has_loops, run in itertools.groupby(pairs, key=lambda pair: pair[0] is not None):
        if has_loops:
            items.append(fuse([loop for loops, _ in run for loop in loops or []]))
        else:
            items += [step for _, step in run]
    return items


def _offset(tensor: Tensor, axes: Sequence[int]) -> str:
    """The C expression for the current element's distance from the first."""
    terms = [f"{tensor.stride(axis)}L * i{axis}" for axis in axes if tensor.stride(axis)]
    return " + ".join(terms) or "0"


class _Program:
    """C functions, and the table of tensors that they address.

    Args:
        shared: The storages that more than one pass uses. Other values need never reach memory.
    """

    def __init__(self, shared: set[int]) -> None:
        self.functions: list[str] = []
        self.table: list[Tensor] = []
        self._shared = shared

    def add_function(self, passes: Sequence[Pass]) -> str:
        """Add a function that runs some passes in turn, and return its name."""
        name = f"run{len(self.functions)}"
        blocks = [self._fused(found) if found.length else self._block(*found.loops) for found in passes]
        body = "\n".join(itertools.chain.from_iterable(blocks))
        self.functions.append(f"void {name}(void **table) {{\n{body}\n}}")
        return name

    def _fused(self, found: Pass) -> list[str]:
        """The lines of one pass, which loads and stores each element at most once."""
        before: list[str] = []
        body: list[str] = []
        after: list[str] = []
        totals: list[str] = []
        values: dict[Place, str] = {}
        stores: dict[Place, Tensor] = {}

        def element(tensor: Tensor) -> str:
            name = f"t{len(self.table)}"
            before.append(self._declare(name, tensor))
            return f"{name}[{_offset(tensor, [0])}]"

        def load(tensor: Tensor) -> str:
            place = Place.of(tensor)
            if place not in values:
                values[place] = f"in{len(self.table)}"
                line = f"double {values[place]} = {element(tensor)};"
                (body if tensor.stride(0) else before).append(line)
            return values[place]

        for number, loop in enumerate(found.loops):
            name = f"v{number}"
            target = loop.target
            value = loop.expression.format(*map(load, loop.sources))
            if loop.accumulate and target.stride(0) == 0 and found.length != 1:
                totals.append(name)
                before.append(f"double {name} = 0;")
                body.append(f"{name} += {value};")
                after.append(f"{element(target)} += {name};")
                continue
            if loop.accumulate:
                value = f"{load(target)} + ({value})"
            body.append(f"double {name} = {_ROUNDED[target.dtype].format(value)};")
            place = Place.of(target)
            values[place] = name
            if place.storage in self._shared:
                stores[place] = target
        body += [f"{element(target)} = {values[place]};" for place, target in stores.items()]
        if found.length == 1:
            return ["{", *before, *body, "}"]
        pragma = "#pragma omp simd" + "".join(f" reduction(+:{name})" for name in totals)
        header = f"for (long i0 = 0; i0 < {found.length}; i0++) {{"
        return ["{", *before, pragma, header, *body, "}", *after, "}"]

    def _declare(self, name: str, tensor: Tensor) -> str:
        self.table.append(tensor)
        return f"{C_TYPES.get(tensor.dtype, _INDEX_TYPE)} *{name} = table[{len(self.table) - 1}];"

    def _block(self, loop: Loop) -> list[str]:
        """The lines of one loop nest. The target is t0, and the sources follow."""
        axes = loop_axes(loop)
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
