"""Inducing points, for many rows or many inputs and any factorising likelihood."""

import importlib
from typing import TYPE_CHECKING, Any

from pyrogp.sparse.conditional import Conditional, TwoLevel
from pyrogp.sparse.expected import Expected, ExpectedNormal, ExpectedPoisson
from pyrogp.sparse.inducing import optimize_inducing, select_inducing

if TYPE_CHECKING:
    from pyrogp.sparse.kernels import NonstationaryKernel
    from pyrogp.sparse.layer import SparseLayer

__all__ = [
    "Conditional",
    "Expected",
    "ExpectedNormal",
    "ExpectedPoisson",
    "NonstationaryKernel",
    "SparseLayer",
    "TwoLevel",
    "optimize_inducing",
    "select_inducing",
]


def __getattr__(name: str) -> Any:
    """GPyTorch is loaded on first use."""
    if name not in (modules := {"NonstationaryKernel": "kernels", "SparseLayer": "layer"}):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{modules[name]}"), name)
