"""The ordered probit distribution, which Pyro lacks."""

from collections.abc import Sequence

import torch
from pyro.distributions import Categorical, TorchDistribution, constraints
from torch import Tensor
from torch.nn.functional import pad

_FAR = 1e4  # Stands in for the infinite outer cutpoints, whose gradients would be NaN.


def _log_between(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) - Φ(low)), mirrored into the lower tail, where log Φ keeps its digits."""
    mirror = low + high > 0
    bottom = torch.special.log_ndtr(torch.where(mirror, -high, low))
    top = torch.special.log_ndtr(torch.where(mirror, -low, high))
    return top + torch.log(-torch.expm1(bottom - top))


class OrderedProbit(TorchDistribution):
    """The number of ``cutpoints`` that lie below ``predictor`` plus standard normal noise.

    It is Pyro's ``OrderedLogistic`` with a probit link.

    Args:
        predictor: Of the batch shape.
        cutpoints: Rising, of shape (..., K - 1), for the classes 0 to K - 1.

    Example:
        >>> OrderedProbit(torch.tensor(0.0), cutpoints=torch.tensor([0.0, 1.0])).probs
        tensor([0.5000, 0.3413, 0.1587])
    """

    arg_constraints = {"predictor": constraints.real, "cutpoints": constraints.ordered_vector}

    def __init__(self, predictor: Tensor, cutpoints: Tensor, validate_args: bool | None = None) -> None:
        self.predictor = predictor
        self.cutpoints = cutpoints
        self._edges = cutpoints - predictor[..., None]
        super().__init__(self._edges.shape[:-1], validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(0, self.cutpoints.shape[-1])

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "OrderedProbit":
        return OrderedProbit(self.predictor.expand(batch_shape), self.cutpoints, self._validate_args)

    def _bounds(self) -> Tensor:
        """The edges of every class, the two outer ones included."""
        lowest = self._edges[..., :1].detach().clamp(max=0) - _FAR
        highest = self._edges[..., -1:].detach().clamp(min=0) + _FAR
        return torch.cat([lowest, self._edges, highest], -1)

    @property
    def probs(self) -> Tensor:
        """The probability of each class, on a last axis."""
        return pad(pad(torch.special.ndtr(self._edges), (1, 0)), (0, 1), value=1.0).diff()

    @property
    def mean(self) -> Tensor:
        return torch.special.ndtr(-self._edges).sum(-1)

    @property
    def variance(self) -> Tensor:
        probs = self.probs
        classes = torch.arange(probs.shape[-1]).to(probs)
        return (probs * (classes - self.mean[..., None]).square()).sum(-1)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return Categorical(self.probs).sample(torch.Size(sample_shape)).to(self._edges.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        bounds, index = torch.broadcast_tensors(self._bounds(), value.long()[..., None])
        low = bounds.gather(-1, index[..., :1])
        high = bounds.gather(-1, index[..., :1] + 1)
        return _log_between(low, high)[..., 0]
