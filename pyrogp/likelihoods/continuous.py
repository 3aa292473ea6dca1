"""Likelihoods of measurements."""

import math

import pyro.distributions as dist
from torch import Tensor

from pyrogp._util.priors import Prior, log_normal
from pyrogp.likelihoods.base import Likelihood, scipy_special


class GaussianLikelihood(Likelihood):
    """f plus normal noise, whose standard deviation is ``noise_scale``. The shorthand is "gaussian".

    Example:
        >>> GaussianLikelihood()(torch.tensor(1.0), noise_scale=torch.tensor(0.5)).variance
        tensor(0.2500)
    """

    in_units_of_y = True

    def forward(self, f: Tensor, noise_scale: Tensor) -> dist.Normal:
        return dist.Normal(f, noise_scale)

    def signal(self, f: Tensor) -> Tensor:
        return f

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        return {"noise_scale": log_normal(math.log(0.3 * scale), 1.5)}

    @property
    def is_gaussian(self) -> bool:
        return type(self).forward is GaussianLikelihood.forward  # A subclass may have other noise.


class StudentTLikelihood(Likelihood):
    """f plus heavy-tailed noise, with ``noise_scale`` and ``df``. The shorthand is "student_t".

    ``df`` is 4 unless it is given a prior.

    Example:
        >>> StudentTLikelihood()(torch.tensor(0.0), noise_scale=1.0, df=4.0).variance
        tensor(2.)
    """

    in_units_of_y = True

    def forward(self, f: Tensor, noise_scale: Tensor, df: Tensor) -> dist.StudentT:
        return dist.StudentT(df, f, noise_scale)

    def signal(self, f: Tensor) -> Tensor:
        return f

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        return GaussianLikelihood().priors(y, scale) | {"df": 4.0}

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        return scipy_special("stdtr", parameters["df"], (y - f) / parameters["noise_scale"])


class VolatilityLikelihood(Likelihood):
    """Normal returns with mean 0 and standard deviation exp(f). The shorthand is "volatility".

    Example:
        >>> VolatilityLikelihood()(torch.tensor(1.0)).stddev
        tensor(2.7183)
    """

    def forward(self, f: Tensor) -> dist.Normal:
        return dist.Normal(0.0, f.exp())

    def signal(self, f: Tensor) -> Tensor:
        return f.exp()

    def guess(self, y: Tensor, trials: Tensor | None = None) -> Tensor:
        if not y.any():
            raise ValueError("y is constant at 0, so it has no volatility to fit. Check the column.")
        return 0.5 * ((y.square() + y.square().mean()) / 2).log()
