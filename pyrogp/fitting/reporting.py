"""Telling the user when a fit is in doubt."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch

from pyrogp.geometry.grid import PaddingWarning
from pyrogp.results import ConvergenceWarning, Fit


def warn(warning: Warning) -> None:
    """Point the warning at the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pyrogp."):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)


def report(fit: Fit) -> Fit:
    if fit.problems:
        warn(ConvergenceWarning(" ".join(fit.problems)))
    return fit


def padding_complaint(model: Callable[[], Any]) -> str | None:
    """What a field has to say about its padding, in a model whose sites are fixed."""
    with warnings.catch_warnings(record=True) as caught, torch.no_grad(), torch.random.fork_rng([]):
        warnings.simplefilter("always", PaddingWarning)
        model()
    return next((str(warning.message) for warning in caught if warning.category is PaddingWarning), None)
