"""A likelihood that Pyro lacks."""

from typing import Any

import torch
from pyro.distributions import Categorical, TorchDistribution, constraints
from torch import Tensor
from torch.nn.functional import pad

_FAR = 1e4  # Stands in for the infinite outer cutpoints, whose gradients would be NaN.


def _log_between(low: Tensor, high: Tensor) -> Tensor:
    """log(Φ(high) - Φ(low)), mirrored into the lower tail, where log Φ keeps its digits."""
    mirror = low + high > 0
    low, high = torch.where(mirror, -high, low), torch.where(mirror, -low, high)
    top = torch.special.log_ndtr(high)
    return top + torch.log(-torch.expm1(torch.special.log_ndtr(low) - top))


class OrderedProbit(TorchDistribution):
    """The number of ``cutpoints`` below ``predictor`` plus standard normal noise: Pyro's OrderedLogistic, as
    a probit.

    Args:
        predictor: Of the batch shape.
        cutpoints: Rising, of shape (..., K - 1), for the classes 0 to K - 1.
    """

    arg_constraints = {"predictor": constraints.real, "cutpoints": constraints.ordered_vector}

    def __init__(self, predictor: Tensor, cutpoints: Tensor, validate_args: bool | None = None) -> None:
        self.predictor, self.cutpoints = predictor, cutpoints
        self._edges = cutpoints - predictor[..., None]
        super().__init__(self._edges.shape[:-1], validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> Any:
        return constraints.integer_interval(0, self.cutpoints.shape[-1])

    def expand(self, batch_shape: Any, _instance: Any = None) -> "OrderedProbit":
        return OrderedProbit(self.predictor.expand(batch_shape), self.cutpoints, self._validate_args)

    def _bounds(self) -> Tensor:
        return torch.cat(
            [
                self._edges[..., :1].detach().clamp(max=0) - _FAR,
                self._edges,
                self._edges[..., -1:].detach().clamp(min=0) + _FAR,
            ],
            -1,
        )

    @property
    def probs(self) -> Tensor:
        """The probability of each class, on a last axis."""
        return pad(pad(torch.special.ndtr(self._edges), (1, 0)), (0, 1), value=1.0).diff()

    @property
    def mean(self) -> Tensor:
        return torch.special.ndtr(-self._edges).sum(-1)

    @property
    def variance(self) -> Tensor:
        return (
            self.probs * (torch.arange(self.probs.shape[-1]).to(self._edges) - self.mean[..., None]).square()
        ).sum(-1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return Categorical(self.probs).sample(torch.Size(sample_shape)).to(self._edges.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        bounds, index = torch.broadcast_tensors(self._bounds(), value.long()[..., None])
        return _log_between(bounds.gather(-1, index[..., :1]), bounds.gather(-1, index[..., :1] + 1))[..., 0]
