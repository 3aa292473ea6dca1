"""Compiling runs of small operations into C functions, which takes well under a second."""

import ctypes
import functools
import itertools
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

from torch import Tensor

from pyrogp.infer.tracing.lowering import C_TYPES, Loop, lower
from pyrogp.infer.tracing.record import Call
from pyrogp.infer.tracing.replay import Step

_FLAGS = [
    "-O1",
    "-ftree-vectorize",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-ffp-contract=off",
    "-shared",
    "-fPIC",
]
_HEADER = """#include <math.h>
static inline double larger(double a, double b) { return a > b || a != a ? a : b; }
static inline double smaller(double a, double b) { return a < b || a != a ? a : b; }
"""


def _statement(loop: Loop, table: list[Tensor]) -> str:
    """One loop nest. Addresses come from a table, so that the source depends on shapes alone."""
    tensors, lines = (loop.target, *loop.sources), ["{"]
    axes = [axis for axis, size in enumerate(loop.target.shape) if size != 1]
    axes.sort(key=lambda axis: -tensors[-1 if loop.accumulate else 0].stride()[axis])
    elements = []
    for k, tensor in enumerate(tensors):
        lines.append(f"{C_TYPES[tensor.dtype]} *t{k} = table[{len(table)}];")
        table.append(tensor)
        offset = " + ".join(f"{tensor.stride(axis)}L * i{axis}" for axis in axes if tensor.stride(axis))
        elements.append(f"t{k}[{offset or 0}]")
    value = loop.expression.format(*(f"(double){element}" for element in elements[1:]))
    headers = [f"for (long i{axis} = 0; i{axis} < {loop.target.shape[axis]}; i{axis}++)" for axis in axes]
    if axes and loop.accumulate and loop.target.stride(axes[-1]) == 0:
        inner = ["{ double total = 0;", "#pragma omp simd reduction(+:total)", headers.pop()]
        return "\n".join([*lines, *headers, *inner, f"total += {value}; {elements[0]} += total; }} }}"])
    if axes:
        headers.insert(-1, "#pragma omp simd")
    return "\n".join([*lines, *headers, f"{elements[0]} {'+=' if loop.accumulate else '='} {value}; }}"])


@functools.lru_cache(maxsize=32)
def _build(source: str, compiler: str) -> ctypes.CDLL | None:
    try:
        with tempfile.TemporaryDirectory(prefix="pyrogp-", ignore_cleanup_errors=True) as folder:
            code, library = Path(folder, "tape.c"), Path(folder, "tape.so")
            code.write_text(source)
            command = [*shlex.split(compiler), *_FLAGS, str(code), "-o", str(library), "-lm"]
            if subprocess.run([*command, "-march=native"], capture_output=True).returncode:
                subprocess.run(command, check=True, capture_output=True)
            return ctypes.CDLL(str(library))
    except (OSError, subprocess.SubprocessError):
        return None


def compile_steps(calls: list[Call], steps: list[Step]) -> list[Step] | None:
    """Replace each run of small calls by one C function. None if no compiler (``$CC`` or cc) works."""
    table: list[Tensor] = []
    functions: list[str] = []
    plan: list[Step | str] = []
    lowered = zip(map(lower, calls), steps, strict=True)
    for small, run in itertools.groupby(lowered, key=lambda pair: pair[0] is not None):
        if small:
            plan.append(f"run{len(functions)}")
            body = "\n".join(_statement(loop, table) for loops, _ in run for loop in loops or [])
            functions.append(f"void {plan[-1]}(void **table) {{\n{body}\n}}")
        else:
            plan += [step for _, step in run]
    library = _build(_HEADER + "\n".join(functions), os.environ.get("CC", "cc"))
    if library is None:
        return None
    addresses = (ctypes.c_void_p * len(table))(*(tensor.data_ptr() for tensor in table))
    return [functools.partial(library[item], addresses) if isinstance(item, str) else item for item in plan]
