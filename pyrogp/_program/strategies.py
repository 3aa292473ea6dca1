"""Strategies that give each site its first value, and checks of a user's."""

import difflib
import functools
from collections.abc import Callable, Mapping
from typing import cast

import torch
from pyro.distributions import TorchDistribution
from pyro.infer.autoguide import init_to_value
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._program.sites import as_site, field_at, has_tensor_bounds, is_discrete
from pyrogp._util.inputs import warn_at_user
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.internal import result_device, result_dtype

#: The endings of the sites that a field's handlers sample in its place.
WHITENED = "_whitened"
SURROGATE = "_surrogate"
#: One of Pyro's functions from a site to its first value, such as ``init_to_value(values=...)``.
InitStrategy = Callable[..., object]

_MEDIAN_DRAWS = 15  # Prior draws from which a median is taken, as in Pyro's init_to_median.
_VAGUE_SPREAD = 5.0  # On a log or logit scale, a prior wider than this says nothing about where to look.


def _near_zero(prior: TorchDistribution) -> Tensor:
    """A draw that is uniform on (-2, 2) in unconstrained space."""
    transform = biject_to(prior.support)
    try:
        like = prior.sample()
    except NotImplementedError:
        like = torch.empty(prior.shape())
    return transform(like.new_empty(transform.inverse_shape(like.shape)).uniform_(-2, 2))


def _near_center(prior: TorchDistribution) -> Tensor:
    field = cast(Gaussian, getattr(prior, "base_dist", prior))
    if getattr(field, "starts_standard", False):
        return torch.randn(prior.shape(), dtype=result_dtype(field), device=result_device(field)) / 2
    if isinstance(prior, Gaussian):
        return (prior.mean + prior.sample()) / 2
    try:
        transform = biject_to(prior.support)
        draws = transform.inv(prior.sample(torch.Size([_MEDIAN_DRAWS])))
    except NotImplementedError:
        return _near_zero(prior)
    center = draws.median(0).values
    spread = (draws - center).abs().median(0).values
    is_vague = (spread > _VAGUE_SPREAD).any() and not torch.equal(transform(draws), draws)
    if is_vague or not center.isfinite().all():
        return _near_zero(prior)
    return transform((center + draws[0].nan_to_num()) / 2)


def init_near_center(site: Message | None = None) -> Tensor | InitStrategy:
    """A prior draw, moved half way to the prior's median. It has the prior's units and smoothness."""
    if site is None:  # Pyro's strategies may be called to get themselves.
        return init_near_center
    prior: TorchDistribution = site["fn"]  # type: ignore[assignment]
    if prior.has_enumerate_support:
        return prior.sample()
    value = _near_center(prior)
    value._pyro_custom_init = False  # type: ignore[attr-defined]
    return value


def chosen_value(strategy: InitStrategy, message: Message) -> Tensor | None:
    """The value that a strategy gives a continuous site on purpose. Pyro marks those that it merely draws."""
    site = as_site(message)
    value = None if is_discrete(site) else strategy(message)
    if not isinstance(value, Tensor) or not getattr(value, "_pyro_custom_init", True):
        return None
    prior = site["fn"]
    sizes = zip(reversed(value.shape), reversed(prior.shape()), strict=False)
    if value.dim() > len(prior.shape()) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"init_strategy gives the site {site['name']!r} a value of shape {tuple(value.shape)}, but the "
            f"site has shape {tuple(prior.shape())}."
        )
    support = prior.support
    if (
        support is not None
        and not has_tensor_bounds(support)
        and not support.check(value.expand(prior.shape())).all()
    ):
        raise ValueError(
            f"init_strategy gives the site {site['name']!r} a value outside its support, {support}."
        )
    return value


def _named_sites(strategy: InitStrategy | None) -> list[str]:
    """The names in an ``init_to_value``, and in any that it falls back on."""
    if not isinstance(strategy, functools.partial) or strategy.func is not init_to_value:
        return []
    return [*strategy.keywords.get("values", ()), *_named_sites(strategy.keywords.get("fallback"))]


def check_site_names(strategy: InitStrategy | None, sites: Mapping[str, Message]) -> None:
    """Refuse a start for a site that a run of the model lacks, and warn of one that can have no effect."""
    named = _named_sites(strategy)
    samples = {name: site for name, site in sites.items() if site["type"] == "sample"}
    latent = [name for name, site in samples.items() if not site["is_observed"]]
    auxiliary = [
        name + suffix for name in latent if field_at(sites[name]) for suffix in (WHITENED, SURROGATE)
    ]
    for name in named:
        if name not in samples and name not in auxiliary:
            guesses = "".join(
                f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, latent, 1)
            )
            raise ValueError(
                f"init_to_value has the site {name!r}, which the model lacks.{guesses} Its latent sites are "
                f"{latent}."
            )
    computed = [
        name for name in named if name in samples and as_site(samples[name])["infer"].get("_deterministic")
    ]
    if computed and not set(latent) <= set(named):  # Otherwise it is a whole draw of an earlier fit.
        warn_at_user(
            f"init_to_value has the sites {computed}, which the model computes, so their values are not "
            f"used. Its latent sites are {latent}."
        )
