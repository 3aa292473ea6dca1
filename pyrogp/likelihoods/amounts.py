"""Likelihoods of amounts that cannot be negative, whose mean is exp(f)."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._util.priors import Prior, log_normal
from pyrogp.likelihoods.base import Likelihood, refuse
from pyrogp.likelihoods.tweedie import Tweedie

_POWERS = (1.05, 1.95)  # Nearer 1 the density has a mode at every multiple of the dispersion.


class GammaLikelihood(Likelihood):
    """Positive amounts with the mean μ = exp(f) and the variance μ² / ``shape``. The shorthand is "gamma".

    Example:
        >>> GammaLikelihood()(torch.tensor(0.0), shape=torch.tensor(4.0)).stddev
        tensor(0.5000)
    """

    def forward(self, f: Tensor, shape: Tensor) -> dist.Gamma:
        return dist.Gamma(shape, shape * (-f).exp())

    def signal(self, f: Tensor) -> Tensor:
        return f.exp()

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        return {"shape": log_normal(math.log(5), 2.0)}

    def check(self, y: Tensor, trials: Tensor | None = None) -> None:
        refuse(y <= 0, y, 'positive amounts ("tweedie" and "delta_gamma" allow zeros)')

    def guess(self, y: Tensor, trials: Tensor | None = None) -> Tensor:
        return y.log()


class LogNormalLikelihood(Likelihood):
    """Positive amounts with the mean exp(f), whose logarithm is normal with the sd ``sdlog``.

    The shorthand is "lognormal".

    Example:
        >>> LogNormalLikelihood()(torch.tensor(0.0), sdlog=torch.tensor(0.5)).mean
        tensor(1.)
    """

    def forward(self, f: Tensor, sdlog: Tensor) -> dist.LogNormal:
        return dist.LogNormal(f - sdlog**2 / 2, sdlog)

    def signal(self, f: Tensor) -> Tensor:
        return f.exp()

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        return {"sdlog": log_normal(math.log(0.5), 1.0)}

    def check(self, y: Tensor, trials: Tensor | None = None) -> None:
        refuse(y <= 0, y, 'positive amounts ("delta_lognormal" allows zeros)')

    def guess(self, y: Tensor, trials: Tensor | None = None) -> Tensor:
        return y.log()

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        sdlog = parameters["sdlog"]
        return torch.special.ndtr((y.clamp(min=0).log() - f) / sdlog + sdlog / 2)


class TweedieLikelihood(Likelihood):
    """Amounts with exact zeros, the mean μ = exp(f) and the variance ``dispersion`` × μ ^ ``power``.

    The shorthand is "tweedie".

    Example:
        >>> parameters = {"dispersion": torch.tensor(2.0), "power": torch.tensor(1.5)}
        >>> TweedieLikelihood()(torch.tensor(0.0), **parameters).variance
        tensor(2.)
    """

    def forward(self, f: Tensor, dispersion: Tensor, power: Tensor) -> Tweedie:
        return Tweedie(f.exp(), dispersion, power)

    def signal(self, f: Tensor) -> Tensor:
        return f.exp()

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        # The dispersion is in units of y to the power 2 - power, so the further y's mean is from 1, the
        # more of its logarithm is unknown.
        log_mean = math.log(y.mean().item())
        spread = math.hypot(2.0, log_mean / 4)
        powers = torch.tensor(_POWERS, dtype=torch.float64)
        return {"dispersion": log_normal(log_mean / 2, spread), "power": dist.Uniform(*powers)}

    def check(self, y: Tensor, trials: Tensor | None = None) -> None:
        refuse(y < 0, y, "amounts that are zero or positive")
        if not (y > 0).any():
            raise ValueError("y is 0 in every row, so it has no amounts to fit. Check the column.")

    def guess(self, y: Tensor, trials: Tensor | None = None) -> Tensor:
        return (y + y[y > 0].median() / 2).log()
