"""Compiling runs of small operations into C functions, which takes well under a second."""

import ctypes
import functools
import itertools
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from torch import Tensor

from pyrogp._engine.tracing.lowering import C_TYPES, Loop, lower
from pyrogp._engine.tracing.record import Call
from pyrogp._engine.tracing.replay import Step

_FLAGS = [
    "-O1",
    "-ftree-vectorize",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=off",
    "-shared",
    "-fPIC",
]
_HEADER = """#include <math.h>
static inline double larger(double a, double b) { return a > b || a != a ? a : b; }
static inline double smaller(double a, double b) { return a < b || a != a ? a : b; }
"""


# glibc's vectorised functions, which err by a few units in the last place.
_VECTOR_MATH = "".join(
    f'__attribute__((simd("notinbranch"))) double {f}(double);\n' for f in ("exp", "log", "log1p")
)
_PROBE = """void probe(double *x) {
#pragma omp simd
for (int i = 0; i < 64; i++) x[i] = exp(log(log1p(x[i]))); }"""


def _statement(loop: Loop, table: list[Tensor]) -> str:
    """One loop nest. Addresses come from a table, so that the source depends on shapes alone."""
    tensors, lines = (loop.target, *loop.sources), ["{"]
    shape, addressed = loop.target.shape if loop.index is None else loop.index.shape, int(not loop.accumulate)
    axes = [axis for axis, size in enumerate(shape) if size != 1]
    if loop.index is None:
        axes.sort(key=lambda axis: -max(tensor.stride()[axis] for tensor in tensors))

    def element(name: str, tensor: Tensor, through: str = "") -> str:
        lines.append(f"{C_TYPES.get(tensor.dtype, 'long long')} *{name} = table[{len(table)}];")
        table.append(tensor)
        terms = [through] if through else [f"{tensor.stride(k)}L * i{k}" for k in axes if tensor.stride(k)]
        return f"{name}[{' + '.join(terms) or 0}]"

    through = "" if loop.index is None else element("index", loop.index)
    elements = [element(f"t{k}", tensor, through * (k == addressed)) for k, tensor in enumerate(tensors)]
    value = loop.expression.format(*(f"(double){element}" for element in elements[1:]))
    headers = [f"for (long i{axis} = 0; i{axis} < {shape[axis]}; i{axis}++)" for axis in axes]
    scatters = loop.accumulate and loop.index is not None
    if axes and loop.accumulate and not scatters and loop.target.stride(axes[-1]) == 0:
        inner = ["{ double total = 0;", "#pragma omp simd reduction(+:total)", headers.pop()]
        return "\n".join([*lines, *headers, *inner, f"total += {value}; {elements[0]} += total; }} }}"])
    if axes and not scatters:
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


def compile_steps(
    calls: Mapping[int, list[Call]], steps: Mapping[int, list[Step]]
) -> dict[int, list[Step]] | None:
    """In each stage, replace each run of small calls by one C function.

    None if no compiler (``$CC`` or cc) works.
    """
    table: list[Tensor] = []
    functions: list[str] = []
    plans: dict[int, list[Step | str]] = {stage: [] for stage in calls}
    compiler = os.environ.get("CC", "cc")
    changing = set().union(*(call.writes for stage in calls.values() for call in stage))
    vector_math = sys.platform == "linux" and _build(_HEADER + _VECTOR_MATH + _PROBE, compiler) is not None
    for stage, plan in plans.items():
        lowered = zip(
            (lower(call, changing, vector_math) for call in calls[stage]), steps[stage], strict=True
        )
        for small, run in itertools.groupby(lowered, key=lambda pair: pair[0] is not None):
            if small:
                plan.append(f"run{len(functions)}")
                body = "\n".join(_statement(loop, table) for loops, _ in run for loop in loops or [])
                functions.append(f"void {plan[-1]}(void **table) {{\n{body}\n}}")
            else:
                plan += [step for _, step in run]
    library = _build(_HEADER + _VECTOR_MATH * vector_math + "\n".join(functions), compiler)
    if library is None:
        return None
    addresses = (ctypes.c_void_p * len(table))(*(tensor.data_ptr() for tensor in table))
    addresses.tensors = table  # type: ignore[attr-defined]  # Indices live only here.
    return {
        stage: [
            functools.partial(library[item], addresses) if isinstance(item, str) else item for item in plan
        ]
        for stage, plan in plans.items()
    }
