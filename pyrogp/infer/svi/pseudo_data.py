"""The part of a variational guide that stands for one field."""

import pyro
import torch
from pyro.nn import PyroModule
from torch import Tensor

from pyrogp.distributions import GaussianField
from pyrogp.distributions.gaussian import sum_last
from pyrogp.distributions.transport import Surrogate, Transport

_LEAST_PRECISION = 0.01  # As a share of the prior's. A precision of zero could never be learned upwards.
_SPREAD_RATE = 0.2  # Each site's spread learns more slowly than the rest, as its gradient is mostly noise.


class PseudoData(PyroModule):
    """A field's learned pseudo-observations. The parameters start at zero, in units of the first guess.

    The names of its parameters and buffers are part of the checkpoint format.

    Args:
        guess: The first pseudo-observations.
        field: The prior.
        shape: That of the site, with all the members of its plates.
        member_dim: If a plate takes only some members, how many axes each has.
    """

    precision: Tensor
    value: Tensor
    links: Tensor | None

    _member_dim: int | None = None

    def __init__(
        self, guess: Surrogate, field: GaussianField, shape: torch.Size, member_dim: int | None = None
    ) -> None:
        super().__init__()
        self._member_dim = member_dim
        precision = guess.precision.maximum(_LEAST_PRECISION / field.site_variance.mean()).detach()
        loc = field.loc if member_dim is None else field.loc.mean()
        shift = guess.shift + (precision - guess.precision) * loc.detach()
        self.register_buffer("precision", precision)
        self.register_buffer("value", shift / precision)
        self.register_buffer("links", guess.links)
        self.log_gain = torch.nn.Parameter(torch.zeros_like(precision))
        self.move = torch.nn.Parameter(precision.new_zeros(shape))
        # One precision for all sites cannot follow the data from place to place, so each gets a factor.
        is_pooled = precision.shape[-field.event_dim :].numel() < field.event_shape.numel()
        self.log_spread = torch.nn.Parameter(precision.new_zeros(shape)) if is_pooled else None

    def _of_batch(self, tensor: Tensor, extra_dim: int = 0) -> Tensor:
        """The part of a tensor for the members in this run."""
        if self._member_dim is None:
            return tensor
        return pyro.subsample(tensor, event_dim=self._member_dim + extra_dim)

    def transport(self, field: GaussianField) -> Transport:
        """The field given the pseudo-observations."""
        precision = self._of_batch(self.precision) * self._of_batch(self.log_gain).exp()
        shift = precision * self._of_batch(self.value) + precision.sqrt() * self._of_batch(self.move)
        links = None if self.links is None else self._of_batch(self.links, extra_dim=1)
        return field.make_transport(Surrogate(precision, shift, links))

    def forward(self, field: GaussianField, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The field less its ``loc`` for some noise, and the log determinant of that map."""
        transport = self.transport(field)
        residual, log_det = transport.push_forward(noise)
        if self.log_spread is not None:
            log_spread = _SPREAD_RATE * self._of_batch(self.log_spread)
            residual = torch.lerp(transport.color(torch.zeros_like(noise)), residual, log_spread.exp())
            log_det = log_det + sum_last(log_spread, field.event_dim)
        return residual, log_det
