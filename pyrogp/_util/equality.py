"""Whether two objects that were built separately hold the same values."""

import types
from collections.abc import Collection, Mapping

import numpy as np
import torch
from torch import Tensor

#: Deeper than any field's own attributes, and a stop for objects that refer to each other.
_MAX_DEPTH = 12


def same_attributes(first: object, second: object, ignored: Collection[str] = (), depth: int = 0) -> bool:
    """Whether two objects agree in the attributes that both have. One may have cached more than the other."""
    shared = (vars(first).keys() & vars(second).keys()) - set(ignored)
    return all(_same(vars(first)[name], vars(second)[name], depth + 1) for name in shared)


def _same(first: object, second: object, depth: int) -> bool:
    if first is second:
        return True
    if depth > _MAX_DEPTH or type(first) is not type(second):
        return False
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first, second)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return _same(list(first.items()), list(second.items()), depth + 1)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(_same(a, b, depth + 1) for a, b in pairs)
    if isinstance(first, types.FunctionType) and isinstance(second, types.FunctionType):
        return first.__code__ is second.__code__ and _same(_captured(first), _captured(second), depth + 1)
    if hasattr(first, "__array__"):
        return np.array_equal(np.asarray(first), np.asarray(second))
    if type(first).__eq__ is object.__eq__ and getattr(first, "__dict__", None):
        return same_attributes(first, second, depth=depth)
    return bool(first == second)


def _captured(function: types.FunctionType) -> list[object]:
    """The values that a function took from the place of its definition."""
    return [function.__defaults__, *(cell.cell_contents for cell in function.__closure__ or ())]
