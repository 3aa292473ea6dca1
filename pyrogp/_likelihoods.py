"""How observations that are not Gaussian depend on a latent field ``f``."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._inputs import describe_rows


@functools.cache
def gauss_hermite(order: int) -> tuple[tuple[float, float], ...]:
    """Pairs of node and weight for expectations under the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return tuple(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


def expectation(function: Callable[[Tensor], Tensor], loc: Tensor, scale: Tensor, order: int = 20) -> Tensor:
    """The mean of an elementwise function under normals, holding one node in memory at a time."""
    return torch.as_tensor(
        sum(weight * function(loc + scale * node) for node, weight in gauss_hermite(order))
    )


def _scipy(name: str, *args: Tensor) -> Tensor:
    import scipy.special

    return torch.from_numpy(getattr(scipy.special, name)(*(a.cpu().numpy() for a in args))).to(args[0].device)


class Likelihood:
    """Built from its ``parameters`` by name, which broadcast against ``f``.

    Attributes:
        parameters: For each, the log median and spread of its default log-normal prior.
    """

    parameters: ClassVar[dict[str, tuple[float, float]]] = {}

    def __init__(self, **values: Tensor) -> None:
        self.values = values

    def __call__(self, f: Tensor) -> Any:
        """The distribution of y given f."""
        raise NotImplementedError

    def signal(self, f: Tensor) -> Tensor:
        """What a user would call the signal. It rises with f."""
        raise NotImplementedError

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def check(y: Tensor) -> None:
        """Refuse impossible observations. NaN is missing."""
        raise NotImplementedError

    @staticmethod
    def guess(y: Tensor) -> Tensor:
        """A finite value of f that would explain y."""
        raise NotImplementedError

    def slopes(self, y: Tensor, f: Tensor) -> Tensor:
        """The first derivative in f of each log likelihood, and minus the second, stacked."""
        with torch.enable_grad():
            f = f.detach().requires_grad_()
            (first,) = torch.autograd.grad(self(f).log_prob(y).sum(), f, create_graph=True)
            return torch.stack([first.detach(), -torch.autograd.grad(first.sum(), f)[0]])


def _refuse(bad: Tensor, y: Tensor, kind: str) -> None:
    if (bad := bad & ~y.isnan()).any():
        raise ValueError(f"y must hold {kind}, but is {y[bad][0].item()} in {describe_rows(bad)}.")


class Poisson(Likelihood):
    """Counts with the rate exp(f)."""

    def __call__(self, f: Tensor) -> Any:
        return dist.Poisson(f.exp())

    def signal(self, f: Tensor) -> Tensor:
        return f.exp()

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return torch.special.gammaincc(y + 1, f.exp())

    @staticmethod
    def check(y: Tensor) -> None:
        _refuse((y < 0) | (y != y.round()), y, "counts")

    @staticmethod
    def guess(y: Tensor) -> Tensor:
        return (y + 0.5 * min(1.0, y.mean().item() + 1 / y.numel())).log()


class NegativeBinomial(Poisson):
    """Counts with the mean μ = exp(f) and the variance μ + μ² / concentration."""

    parameters = {"concentration": (math.log(5), 1.5)}

    def __call__(self, f: Tensor) -> Any:
        concentration = self.values["concentration"]
        return dist.NegativeBinomial(concentration, logits=f - concentration.log())

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        concentration = self.values["concentration"]
        return _scipy("betainc", concentration, y + 1, torch.sigmoid(concentration.log() - f))


class Bernoulli(Likelihood):
    """Labels that are 1 with the probability sigmoid(f)."""

    def __call__(self, f: Tensor) -> Any:
        return dist.Bernoulli(logits=f)

    def signal(self, f: Tensor) -> Tensor:
        return f.sigmoid()

    def cdf(self, y: Tensor, f: Tensor) -> Tensor:
        return torch.where(y >= 1, 1.0, torch.sigmoid(-f))

    @staticmethod
    def check(y: Tensor) -> None:
        _refuse((y != 0) & (y != 1), y, "the labels 0 and 1")

    @staticmethod
    def guess(y: Tensor) -> Tensor:
        return ((y + (y.sum() + 0.5) / (y.numel() + 1)) / 2).logit()


LIKELIHOODS: dict[str, type[Likelihood]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "bernoulli": Bernoulli,
}
