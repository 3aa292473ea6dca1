"""The compiled loops behind the operators. Imported on first use, since Numba is slow to load.

A loop takes its operator's arguments as contiguous NumPy arrays, then the arrays that it must fill.
Its adjoint takes the arguments, the outputs, the outputs' gradients, then the gradients to fill.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from pyrogp.ops.loops.cache import enable_cache

Array = np.ndarray


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile without the GIL and with IEEE division, cached on disk where a folder is writable."""
    options.setdefault("fastmath", {"contract"})
    options.update(nogil=True, error_model="numpy")
    dispatcher = numba.njit(**options)(function)
    enable_cache(dispatcher)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper into its callers."""
    return compiled(function, inline="always")
