"""The hurdle, or delta, distribution: whether there is anything, and if so how much."""

from collections.abc import Sequence

import torch
from pyro.distributions import TorchDistribution, ZeroInflatedDistribution, constraints
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyrogp.likelihoods.tweedie import Tweedie


class Hurdle(TorchDistribution):
    """Zero, or a draw from the distribution ``positive``.

    Each part can have a linear predictor and fields of its own. With a ``Gamma`` or a ``LogNormal`` it is
    the delta model of fisheries surveys. ``log_prob`` is the log probability at zero.

    Args:
        positive: A distribution of single numbers that are never negative. One of counts, such as
            ``Poisson``, is truncated at zero, so its own mean is less than that of the positive rows.
        logits: The log odds of being positive. They broadcast with ``positive``.

    Example:
        >>> Hurdle(dist.Gamma(2.0, 0.5), logits=torch.tensor(0.0)).mean
        tensor(2.)
    """

    arg_constraints = {"logits": constraints.real}

    def __init__(
        self, positive: TorchDistribution, *, logits: Tensor | float, validate_args: bool | None = None
    ) -> None:
        _check_positive(positive)
        self.positive = positive
        self._lowest = getattr(positive.support, "lower_bound", 0)
        self._highest = getattr(positive.support, "upper_bound", None)
        self._is_count = getattr(positive.support, "is_discrete", False)
        logits = torch.as_tensor(logits)
        logits = logits if logits.is_floating_point() else logits.to(torch.get_default_dtype())
        self.logits = logits.expand(torch.broadcast_shapes(logits.shape, positive.batch_shape))
        super().__init__(self.logits.shape, validate_args=validate_args)

    @constraints.dependent_property(event_dim=0)
    def support(self) -> constraints.Constraint:
        if self._highest is None:
            return constraints.nonnegative_integer if self._is_count else constraints.nonnegative
        return (constraints.integer_interval if self._is_count else constraints.interval)(0, self._highest)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "Hurdle":
        return Hurdle(
            self.positive, logits=self.logits.expand(batch_shape), validate_args=self._validate_args
        )

    @property
    def probs(self) -> Tensor:
        """The probability of being positive."""
        return self.logits.sigmoid()

    @property
    def _log_kept(self) -> Tensor | float:
        """The log probability that ``positive`` itself is not zero."""
        if not self._is_count or self._lowest > 0:
            return 0.0
        return torch.log(-torch.expm1(self.positive.log_prob(self.logits.new_zeros(()))))

    @property
    def _weight(self) -> Tensor:
        """What multiplies the density of ``positive`` above zero, and so its moments about zero."""
        return (logsigmoid(self.logits) - self._log_kept).exp()

    @property
    def mean(self) -> Tensor:
        return self._weight * self.positive.mean

    @property
    def variance(self) -> Tensor:
        weight = self._weight
        return weight * (self.positive.variance + (1 - weight) * self.positive.mean.square())

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        value = value if value.is_floating_point() else value.to(self.logits.dtype)
        is_zero = value == 0
        # The density at a zero is not used, but an infinite one would still make the gradients NaN.
        stand_in = self._lowest + 1
        if self._highest is not None and not self._is_count:
            stand_in = (self._lowest + self._highest) / 2
        log_density = self.positive.log_prob(torch.where(is_zero, stand_in, value)) - self._log_kept
        return torch.where(is_zero, logsigmoid(-self.logits), logsigmoid(self.logits) + log_density)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        is_positive = torch.bernoulli(self.probs.expand(shape)).bool()
        amounts = self._sample_counts(is_positive) if self._is_count else self.positive.expand(shape).sample()
        return torch.where(is_positive, amounts, 0.0)

    def _sample_counts(self, wanted: Tensor) -> Tensor:
        """Counts above zero, where they are wanted.

        A count that is known to be at least k is a fresh draw if that is at least k, or else is k with its
        conditional probability. The first ends the loop soon if zeros are rare, and the second if they are
        not.
        """
        positive = self.positive.expand(wanted.shape)
        log_kept = self._log_kept
        counts = self.logits.new_zeros(wanted.shape)
        least = counts + max(self._lowest, 1)
        remaining = torch.ones_like(counts)
        while wanted.any():
            fresh = positive.sample()
            mass = (positive.log_prob(least) - log_kept).exp()
            counts = torch.where(wanted, fresh.maximum(least), counts)
            is_passed = (torch.rand_like(remaining) * remaining > mass) & (mass > 0)
            wanted = wanted & (fresh < least) & is_passed
            remaining = remaining - mass
            least = least + 1 if self._highest is None else (least + 1).clamp(max=self._highest)
        return counts


def _check_positive(positive: TorchDistribution) -> None:
    name = type(positive).__name__
    if not isinstance(positive, torch.distributions.Distribution):
        raise ValueError(f"positive must be a distribution, such as dist.Gamma(shape, rate), but is {name}.")
    if positive.event_shape:
        raise ValueError("positive must be of single numbers. Call to_event on the Hurdle, and not on it.")
    if isinstance(positive, Tweedie | Hurdle | ZeroInflatedDistribution):
        raise ValueError(f"positive is a {name}, which has zeros of its own. Use it alone, or use another.")
    lowest = getattr(positive.support, "lower_bound", None)
    if lowest is None or bool((torch.as_tensor(lowest) < 0).any()):
        raise ValueError(
            f"positive must be a distribution of amounts or counts, but {name} has the support "
            f"{positive.support}. Use one such as Gamma, LogNormal or Poisson."
        )
