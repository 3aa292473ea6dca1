"""Inducing points, for many rows or many inputs and any factorising likelihood."""

import importlib
from typing import TYPE_CHECKING

from pyrogp.sparse.conditional import Conditional, Marginals
from pyrogp.sparse.expected import Expected, ExpectedNormal, ExpectedPoisson
from pyrogp.sparse.inducing import optimize_inducing, select_inducing
from pyrogp.sparse.two_level import Mixtures, TwoLevel

if TYPE_CHECKING:
    from pyrogp.sparse.kernels import NonstationaryKernel
    from pyrogp.sparse.layer import SparseLayer
    from pyrogp.sparse.natural import NaturalGradient

__all__ = [
    "Conditional",
    "Expected",
    "ExpectedNormal",
    "ExpectedPoisson",
    "Marginals",
    "Mixtures",
    "NaturalGradient",
    "NonstationaryKernel",
    "SparseLayer",
    "TwoLevel",
    "optimize_inducing",
    "select_inducing",
]

#: The modules of the classes that need GPyTorch, which is loaded on first use.
_LAZY_MODULES = {"NaturalGradient": "natural", "NonstationaryKernel": "kernels", "SparseLayer": "layer"}


def __getattr__(name: str) -> type:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)
