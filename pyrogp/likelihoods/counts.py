"""Likelihoods of counts, whose mean is exp(f)."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._util.priors import Prior, log_normal
from pyrogp.likelihoods.base import Likelihood, refuse, scipy_special


class CountLikelihood(Likelihood):
    """What the likelihoods of counts share."""

    def signal(self, f: Tensor) -> Tensor:
        return f.exp()

    def check(self, y: Tensor, trials: Tensor | None = None) -> None:
        refuse((y < 0) | (y != y.round()), y, "counts")

    def guess(self, y: Tensor, trials: Tensor | None = None) -> Tensor:
        typical = min(1.0, y.mean().item() + 1 / y.numel())  # Keeps rare events' rate from being inflated.
        return (y + 0.5 * typical).log()


class PoissonLikelihood(CountLikelihood):
    """Counts with the rate exp(f). The shorthand is "poisson"."""

    def forward(self, f: Tensor) -> dist.Poisson:
        return dist.Poisson(f.exp())

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        return torch.special.gammaincc(y + 1, f.exp())


class NegativeBinomialLikelihood(CountLikelihood):
    """Counts with the mean μ = exp(f) and the variance μ + μ² / ``concentration``.

    The shorthand is "negative_binomial".
    """

    def forward(self, f: Tensor, concentration: Tensor) -> dist.NegativeBinomial:
        return dist.NegativeBinomial(concentration, logits=f - concentration.log())

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        return {"concentration": log_normal(math.log(5), 1.5)}

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        concentration = parameters["concentration"]
        return scipy_special("betainc", concentration, y + 1, torch.sigmoid(concentration.log() - f))
