"""Telling the user when a fit is in doubt."""

import warnings

import torch

from pyrogp._program.supports import Model
from pyrogp._util.inputs import warn_at_user
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.results import ConvergenceWarning, Fit


def warn(warning: Warning) -> None:
    """Issue a warning from the user's own line."""
    warn_at_user(str(warning), type(warning))


def report(fit: Fit) -> Fit:
    """Warn of a fit's problems, if it has any, and return it."""
    if fit.problems:
        warn_at_user(" ".join(fit.problems), ConvergenceWarning)
    return fit


def padding_complaint(model: Model) -> str | None:
    """What a field has to say about its padding, in a model whose sites are fixed."""
    with warnings.catch_warnings(record=True) as caught, torch.no_grad(), torch.random.fork_rng([]):
        warnings.simplefilter("always", PaddingWarning)
        model()
    complaints = (str(warning.message) for warning in caught if warning.category is PaddingWarning)
    return next(complaints, None)
