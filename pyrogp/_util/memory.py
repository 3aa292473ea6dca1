"""Room for a result that is as large as all else in a process."""

import ctypes
import math
import sys

import torch
from torch import Tensor

_LARGE = 2**25  # In bytes. The GNU C library maps so much afresh, and does not return what was freed before.


def allocate(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """An empty tensor on the CPU. Before a large one is made, freed memory goes back to the system."""
    is_large = math.prod(shape) * dtype.itemsize >= _LARGE
    if is_large and sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
    return torch.empty(shape, dtype=dtype, device="cpu")
