"""The base class of likelihoods."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from pyrogp._util.inputs import describe_rows
from pyrogp._util.priors import Prior

#: The names under which a likelihood's ``forward`` may ask for a known column of the table.
COLUMNS = ("trials",)


class Likelihood(ABC):
    """The distribution of an observation y given the value f of a Gaussian process at its row.

    A subclass defines :meth:`forward` and :meth:`signal`. The arguments of ``forward`` after ``f`` are the
    likelihood's parameters, and :meth:`priors` gives each a default prior. An argument named ``trials`` is
    instead the column of that name, and one named ``noise_scale`` can vary and take in known ``errors``.
    Calling a likelihood calls ``forward``, so it serves in a Pyro model of your own too.

    Attributes:
        in_units_of_y: Whether f is the centre of y, in the same units, so that the process's priors scale
            with the data. Otherwise f is taken to be on a log or logit scale.

    Example:
        >>> class WeibullLikelihood(Likelihood):
        ...     def forward(self, f, shape):
        ...         return dist.Weibull(f.exp(), shape)
        ...
        ...     def signal(self, f):
        ...         return f.exp()
        ...
        ...     def priors(self, y, scale):
        ...         return {"shape": dist.LogNormal(0.0, 1.0)}
        >>> WeibullLikelihood().parameters
        ('shape',)
    """

    in_units_of_y: ClassVar[bool] = False

    #: ``forward(self, f, ...)`` returns y's Pyro distribution, elementwise. The parameters broadcast to f.
    forward: Callable[..., TorchDistribution]

    def __call__(self, f: Tensor, **parameters: Tensor) -> TorchDistribution:
        """The distribution of y given f and the likelihood's parameters."""
        return self.forward(f, **parameters)

    @abstractmethod
    def signal(self, f: Tensor) -> Tensor:
        """What predictions report, such as a rate or a probability. It must rise with f."""

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        """A default prior for each parameter: a Pyro distribution or a fixed number.

        Args:
            y: The observations.
            scale: The spread of y if ``in_units_of_y``, and otherwise 1.
        """
        return {}

    def check(self, y: Tensor, trials: Tensor | None = None) -> None:
        """Raise a ``ValueError`` for impossible observations, where NaN is missing.

        The models also check y against the support of ``forward``, so this is only for a better message.
        """
        return

    def guess(self, y: Tensor, trials: Tensor | None = None) -> Tensor | None:
        """For each row, a finite f that would explain its y, from which priors and starts are set.

        With the default of None, the models search for the one value of f that best explains all rows.
        """
        return y if self.in_units_of_y else None

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        """The distribution function of y. If it raises ``NotImplementedError``, quantiles come from draws."""
        return self(f, **parameters).cdf(y)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters that have priors."""
        return tuple(name for name in arguments_of(self) if name not in COLUMNS)

    @property
    def is_gaussian(self) -> bool:
        """Whether y is f plus normal noise, so that a field can be integrated out exactly."""
        return False

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def arguments_of(likelihood: Likelihood) -> tuple[str, ...]:
    """The names that a likelihood's ``forward`` takes after f."""
    return _arguments_after_f(type(likelihood).forward)


@functools.cache
def _arguments_after_f(forward: Callable[..., TorchDistribution]) -> tuple[str, ...]:
    _self, _f, *rest = inspect.signature(forward).parameters.values()
    return tuple(item.name for item in rest if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD))


def refuse(impossible: Tensor, y: Tensor, wanted: str) -> None:
    """Name the observed rows that are impossible, if there are any."""
    impossible = impossible & ~y.isnan()
    if impossible.any():
        first = y[impossible][0].item()
        raise ValueError(
            f"y must hold {wanted}, but is {first} in {describe_rows(impossible)}. "
            "For data of another kind, choose another likelihood=."
        )


def scipy_special(name: str, *arguments: Tensor) -> Tensor:
    """Evaluate a function of ``scipy.special`` that PyTorch lacks."""
    import scipy.special

    arrays = [argument.numpy(force=True) for argument in arguments]
    return torch.from_numpy(getattr(scipy.special, name)(*arrays)).to(arguments[0].device)
