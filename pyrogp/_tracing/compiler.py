"""Building C source into a loaded library, with the compiler that ``$CC`` names, or else cc."""

import ctypes
import functools
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

_FLAGS = [
    "-O1",  # Higher levels take longer to compile than they save.
    "-ftree-vectorize",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=off",
    "-shared",
    "-fPIC",
]

# Unlike fmax and fmin, these pass NaN on, as PyTorch does.
_HEADER = """#include <math.h>
static inline double larger(double a, double b) { return a > b || a != a ? a : b; }
static inline double smaller(double a, double b) { return a < b || a != a ? a : b; }
"""

# glibc's vectorised functions, which err by a few units in the last place.
_VECTOR_MATH = """__attribute__((simd("notinbranch"))) double exp(double);
__attribute__((simd("notinbranch"))) double log(double);
__attribute__((simd("notinbranch"))) double log1p(double);
__attribute__((simd("notinbranch"))) double expm1(double);
"""
_PROBE = """void probe(double *x) {
#pragma omp simd
for (int i = 0; i < 64; i++) x[i] = expm1(exp(log(log1p(x[i])))); }"""


def build(source: str, vector_math: bool) -> ctypes.CDLL | None:
    """The library of some C functions, or None if it cannot be built."""
    header = _HEADER + _VECTOR_MATH if vector_math else _HEADER
    return _build_with(os.environ.get("CC") or "cc", header + source)


def has_compiler() -> bool:
    """Whether anything can be built."""
    return build(_PROBE, vector_math=False) is not None


def has_vector_math() -> bool:
    """Whether the C library has vectorised exponentials and logarithms."""
    return sys.platform == "linux" and build(_PROBE, vector_math=True) is not None


def _command(compiler: str) -> list[str]:
    """The program and flags in ``$CC``. A backslash escapes only if a shell would then find the program."""
    if shutil.which(compiler):  # A bare path, which may hold spaces.
        return [compiler]
    words = shlex.shlex(compiler, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    if os.name == "nt" or not shutil.which(next(iter(shlex.split(compiler)), "")):
        words.escape = ""
    return list(words)


@functools.lru_cache(maxsize=32)
def _build_with(compiler: str, source: str) -> ctypes.CDLL | None:
    """Nothing is kept on disk, and a folder that cannot be written is like a missing compiler."""
    try:
        with tempfile.TemporaryDirectory(prefix="pyrogp-", ignore_cleanup_errors=True) as folder:
            code = Path(folder, "tape.c")
            library = Path(folder, "tape.so")
            code.write_text(source)
            command = [*_command(compiler), *_FLAGS, str(code), "-o", str(library), "-lm"]
            tuned = subprocess.run([*command, "-march=native"], capture_output=True)
            if tuned.returncode != 0:  # Not every compiler knows that flag.
                subprocess.run(command, check=True, capture_output=True)
            return ctypes.CDLL(str(library))
    except (OSError, ValueError, subprocess.SubprocessError):
        return None
