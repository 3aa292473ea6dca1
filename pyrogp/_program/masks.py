"""Rows that a mask leaves out of a site's density.

Pyro computes their density and then discards it, so an impossible value there would fail validation or make
the gradient NaN. They are therefore scored at a possible value, while the site keeps the one that it holds.
"""

from collections.abc import Sequence

import torch
from pyro.distributions import MaskedDistribution, TorchDistribution
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import Distribution, Independent, biject_to, constraints

from pyrogp._program.sites import as_site


def innermost(distribution: Distribution) -> Distribution:
    """A distribution without any ``to_event`` or ``mask`` around it."""
    while isinstance(distribution, Independent | MaskedDistribution):
        distribution = distribution.base_dist
    return distribution


def has_mask(message: Message) -> bool:
    """Whether a site is under ``poutine.mask``, or its distribution has a mask."""
    distribution: Distribution = as_site(message)["fn"]
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return isinstance(distribution, MaskedDistribution) or message["mask"] is not None


def mask_of(message: Message) -> Tensor:
    """Which members of a site's innermost distribution count towards the density, under all its masks."""
    site = as_site(message)
    distribution: Distribution = site["fn"]
    device = None if message["value"] is None else torch.as_tensor(site["value"]).device
    mask = torch.as_tensor(True if site["mask"] is None else site["mask"], device=device)
    while isinstance(distribution, Independent | MaskedDistribution):
        if isinstance(distribution, MaskedDistribution):
            mask = mask & torch.as_tensor(vars(distribution)["_mask"], device=device)
        else:
            mask = mask.reshape(mask.shape + (1,) * distribution.reinterpreted_batch_ndims)
        distribution = distribution.base_dist
    return mask


def possible_value(distribution: Distribution, like: Tensor) -> Tensor:
    """A value in a distribution's support, which broadcasts to its shape. It is zero if none is stated."""
    distribution = innermost(distribution)
    zeros = like.new_zeros(distribution.event_shape)
    try:
        support = distribution.support
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        if support is None or constraints.is_dependent(support):
            return zeros
        if support is constraints.one_hot:
            return (torch.arange(zeros.shape[-1], device=like.device) == 0).to(like)
        if support.is_discrete:
            return (zeros + getattr(support, "lower_bound", 0)).to(like)
        transform = biject_to(support)
        return transform(like.new_zeros(transform.inverse_shape(zeros.shape))).detach().to(like)
    except NotImplementedError:
        return zeros


def _filled(distribution: Distribution, mask: Tensor, value: Tensor) -> Tensor:
    over_events = mask.reshape(mask.shape + (1,) * len(innermost(distribution).event_shape))
    return torch.where(over_events, value, possible_value(distribution, value))


def scored_value(message: Message) -> Tensor:
    """A site's value, with a possible one in whatever its masks leave out."""
    site = as_site(message)
    return _filled(site["fn"], mask_of(message), site["value"]) if has_mask(message) else site["value"]


class Blanked(MaskedDistribution):
    """A distribution whose density does not read the rows that are not ``counted``, as ``mask_of`` gives."""

    def __init__(self, distribution: TorchDistribution, counted: Tensor) -> None:
        self._counted = counted
        super().__init__(distribution, True)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "Blanked":
        return Blanked(self.base_dist.expand(batch_shape), self._counted)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base_dist.log_prob(_filled(self.base_dist, self._counted, value))
