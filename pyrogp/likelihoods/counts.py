"""Likelihoods of counts, whose mean is exp(f)."""

import math
from typing import ClassVar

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
    """Counts with the rate exp(f). The shorthand is "poisson".

    Example:
        >>> PoissonLikelihood()(torch.tensor(1.0)).mean
        tensor(2.7183)
    """

    def forward(self, f: Tensor) -> dist.Poisson:
        return dist.Poisson(f.exp())

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        return torch.special.gammaincc(y + 1, f.exp())


class NegativeBinomialLikelihood(CountLikelihood):
    """Counts with the mean μ = exp(f) and the variance μ + μ² / ``concentration``.

    The shorthand is "negative_binomial".

    Example:
        >>> NegativeBinomialLikelihood()(torch.tensor(0.0), concentration=torch.tensor(1.0)).variance
        tensor(2.)
    """

    def forward(self, f: Tensor, concentration: Tensor) -> dist.NegativeBinomial:
        return dist.NegativeBinomial(concentration, logits=f - concentration.log())

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        return {"concentration": log_normal(math.log(5), 1.5)}

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        concentration = parameters["concentration"]
        return scipy_special("betainc", concentration, y + 1, torch.sigmoid(concentration.log() - f))


class _ZeroInflated(CountLikelihood):
    """A count that is replaced by zero with the probability ``gate``.

    The count's own mean is exp(f) / (1 - gate), so that exp(f) is the mean of y, as for any other count.
    """

    _counts: ClassVar[CountLikelihood]

    def _inflated(self, f: Tensor, gate: Tensor, **parameters: Tensor) -> dist.ZeroInflatedDistribution:
        return dist.ZeroInflatedDistribution(self._counts(f - torch.log1p(-gate), **parameters), gate=gate)

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        return self._counts.priors(y, scale) | {
            "gate": dist.Beta(torch.tensor(1.0, dtype=torch.float64), 2.0)
        }

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        gate = parameters.pop("gate")
        return gate + (1 - gate) * self._counts.cdf(y, f - torch.log1p(-gate), **parameters)


class ZeroInflatedPoissonLikelihood(_ZeroInflated):
    """Poisson counts, of which the share ``gate`` is replaced by zeros. The mean, with those, is exp(f).

    The shorthand is "zero_inflated_poisson".

    Example:
        >>> ZeroInflatedPoissonLikelihood()(torch.tensor(0.0), gate=torch.tensor(0.5)).mean
        tensor(1.)
    """

    _counts = PoissonLikelihood()

    def forward(self, f: Tensor, gate: Tensor) -> dist.ZeroInflatedDistribution:
        return self._inflated(f, gate)


class ZeroInflatedNegativeBinomialLikelihood(_ZeroInflated):
    """Negative binomial counts, of which the share ``gate`` is replaced by zeros. The mean is exp(f).

    The shorthand is "zero_inflated_negative_binomial".

    Example:
        >>> parameters = {"gate": torch.tensor(0.5), "concentration": torch.tensor(2.0)}
        >>> ZeroInflatedNegativeBinomialLikelihood()(torch.tensor(0.0), **parameters).mean
        tensor(1.)
    """

    _counts = NegativeBinomialLikelihood()

    def forward(self, f: Tensor, gate: Tensor, concentration: Tensor) -> dist.ZeroInflatedDistribution:
        return self._inflated(f, gate, concentration=concentration)
