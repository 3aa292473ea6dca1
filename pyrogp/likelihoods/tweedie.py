"""The Tweedie distribution of amounts that are zero or positive, which Pyro lacks."""

import math
from collections.abc import Sequence

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions.utils import broadcast_all

from pyrogp.ops.tweedie import log_series

_FEW_EVENTS = -50.0  # Stands in for the log number of events at a zero, where the series is not used.


class _OpenInterval(constraints.interval):
    def check(self, value: Tensor) -> Tensor:
        return (self.lower_bound < value) & (value < self.upper_bound)


class Tweedie(TorchDistribution):
    """Amounts that are exactly zero or positive, such as a catch, a rainfall or a claim.

    It is the sum of a Poisson number of gamma amounts, and has the variance ``dispersion * mean**power``.
    ``log_prob`` is the log probability at zero and the log density elsewhere. Its series (Dunn and Smyth
    2005) is summed to rounding in at most about 150 terms a value, and it can be differentiated any number
    of times. The parameters broadcast.

    Args:
        mean: Positive.
        dispersion: Positive, in the units of y to the power ``2 - power``.
        power: Strictly between 1, where the limit is a scaled Poisson, and 2, where it is a gamma.

    Example:
        >>> catch = Tweedie(torch.tensor(4.0), dispersion=2.0, power=1.5)
        >>> round(catch.log_prob(torch.tensor(0.0)).exp().item(), 3)
        0.135
    """

    arg_constraints = {
        "mean": constraints.positive,
        "dispersion": constraints.positive,
        "power": _OpenInterval(1.0, 2.0),
    }
    support = constraints.nonnegative

    def __init__(
        self,
        mean: Tensor | float,
        dispersion: Tensor | float,
        power: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        self._mean = broadcast_all(mean, dispersion, power)[0]
        if not self._mean.is_floating_point():
            self._mean = self._mean.to(torch.get_default_dtype())
        # These keep their own shapes, so that many means share one evaluation of the series.
        self.dispersion = self._as_tensor(dispersion)
        self.power = self._as_tensor(power)
        super().__init__(self._mean.shape, validate_args=validate_args)

    def _as_tensor(self, value: Tensor | float) -> Tensor:
        return value if isinstance(value, Tensor) else self._mean.new_tensor(value)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "Tweedie":
        return Tweedie(self._mean.expand(batch_shape), self.dispersion, self.power, self._validate_args)

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self.dispersion * self._mean**self.power

    @property
    def _shape(self) -> Tensor:
        """The shape parameter of each gamma amount."""
        power = self.power.double()
        return (2 - power) / (power - 1)

    def _log_events(self, log_mean: Tensor) -> Tensor:
        """The logarithm of the expected number of amounts, at a mean."""
        exponent = 2 - self.power.double()
        return exponent * log_mean - (self.dispersion.double() * exponent).log()

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        mean = self._mean.double().expand(self._extended_shape(torch.Size(sample_shape)))
        expected = self._log_events(mean.log()).exp()
        events = torch.poisson(expected)
        amounts = torch.distributions.Gamma(events.clamp(min=1) * self._shape, 1.0, validate_args=False)
        total = (amounts.sample() * mean / (expected * self._shape)).to(self._mean.dtype)
        return torch.where(events > 0, total.clamp(min=torch.finfo(total.dtype).tiny), 0.0)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        is_positive = value > 0
        power = self.power.double()
        shape = self._shape
        log_mean = self._mean.double().log()
        log_y = torch.where(is_positive, value.double(), 1.0).log()

        # The density is its value when the mean is y, less the deviance over twice the dispersion.
        log_events = torch.where(is_positive, self._log_events(log_y), _FEW_EVENTS)
        log_ratio = torch.where(is_positive, log_mean - log_y, 0.0)
        misfit = torch.expm1((2 - power) * log_ratio) + shape * torch.expm1((1 - power) * log_ratio)
        log_density = log_series(log_events, shape) - log_y - log_events.exp() * misfit

        log_mass = torch.where(value == 0, -self._log_events(log_mean).exp(), -math.inf)
        return torch.where(is_positive, log_density, log_mass).to(self._mean.dtype)
