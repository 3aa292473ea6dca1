"""Penalised-complexity priors: a field's range and scale, stated by the probability of an unlikely value.

Both shrink towards the simplest field, which is flat. They are Pyro distributions, so they serve in your own
model and as a ready-made model's ``priors``.

Reference:
    Fuglstad, Simpson, Lindgren and Rue, "Constructing priors that penalize the complexity of Gaussian random
    fields".
"""

from collections.abc import Sequence

import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_count, as_parameter

__all__ = ["PCLengthScale", "PCScale"]

_RANGE_IN_LENGTH_SCALES = 2.0  # A Matérn correlation has fallen to about 0.13 there, whatever its ν.


def _tail_rate(probability: ArrayLike) -> Tensor:
    """The rate of an exponential variable that exceeds 1 with this probability."""
    value = as_parameter(probability, "probability")
    if not ((value > 0) & (value < 1)).all():
        raise ValueError(f"probability must be between 0 and 1, but is {probability}.")
    return -value.log()


class PCScale(dist.Exponential):
    """The prior of a standard deviation that exceeds ``above`` with a small ``probability``.

    Args:
        above: A scale that would be surprisingly large.
        probability: That of a larger scale.

    Example:
        >>> prior = PCScale(above=2.0, probability=0.05)
        >>> round(1 - prior.cdf(torch.tensor(2.0)).item(), 3)
        0.05
    """

    def __init__(self, above: ArrayLike, probability: ArrayLike = 0.05) -> None:
        super().__init__(_tail_rate(probability) / as_parameter(above, "above", positive=True))

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> dist.Exponential:
        return dist.Exponential(self.rate.expand(batch_shape))


class PCLengthScale(dist.TorchDistribution):
    """The prior of a kernel's length scale, given a range that would be surprisingly short.

    The range is the distance at which a Matérn correlation has fallen to about 0.13, as in INLA and sdmTMB.
    It is twice the length scale. Its power ``-dim / 2`` is exponential, so the prior has a long right tail.

    Args:
        range_below: In the units of the inputs.
        probability: That of a shorter range.
        dim: The number of input dimensions: 2 for a map and 1 for a series.

    Example:
        >>> prior = PCLengthScale(range_below=10.0, probability=0.05)
        >>> round(prior.cdf(torch.tensor(5.0)).item(), 3)
        0.05
    """

    arg_constraints = {}
    support = dist.constraints.positive
    has_rsample = True

    def __init__(self, range_below: ArrayLike, probability: ArrayLike = 0.05, dim: int = 2) -> None:
        self.dim = as_count(dim, "dim")
        range_below = as_parameter(range_below, "range_below", positive=True)
        #: That of the exponential variable ``length_scale ** (-dim / 2)``.
        self.rate = _tail_rate(probability) * (range_below / _RANGE_IN_LENGTH_SCALES) ** (self.dim / 2)
        super().__init__(self.rate.shape)

    def _exponential(self, value: Tensor) -> Tensor:
        """The standard exponential variable that corresponds to a length scale."""
        if self._validate_args:
            self._validate_sample(value)
        return self.rate * value ** (-self.dim / 2)

    def log_prob(self, value: Tensor) -> Tensor:
        exponential = self._exponential(value)
        return (exponential * self.dim / (2 * value)).log() - exponential

    def cdf(self, value: Tensor) -> Tensor:
        return torch.exp(-self._exponential(value))

    def icdf(self, value: Tensor) -> Tensor:
        return (-value.log() / self.rate) ** (-2 / self.dim)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        exponential = self.rate.new_empty(self._extended_shape(torch.Size(sample_shape))).exponential_()
        return (exponential / self.rate) ** (-2 / self.dim)
