"""Reading a model's sites: their kinds, their supports, and how plates and handlers weigh them."""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypedDict, cast

import torch
from pyro.distributions import Delta, TorchDistribution
from pyro.distributions.util import scale_and_mask
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import Distribution, Independent
from torch.distributions.constraints import Constraint

from pyrogp.distributions import GaussianField

#: Tensors by the names of their sites.
Params = dict[str, Tensor]
#: A Pyro model whose arguments are bound.
Model = Callable[[], object]
#: In a site's ``infer``, this marks a latent site that was given its value.
SUBSTITUTED = "_substituted"
_SCALE_ROUNDING = 1e-6


class Site(TypedDict):
    """A sample site's message, with the types that its entries have once it has a value."""

    name: str
    fn: TorchDistribution
    value: Tensor
    scale: Tensor | float
    mask: Tensor | bool | None
    infer: dict[str, object]


class PlateRows(Protocol):
    """The distribution from which a plate draws its rows."""

    size: int
    subsample_size: int | None
    device: str | None


def as_site(message: Message) -> Site:
    """The same message, typed as a sample site's."""
    return cast(Site, message)


def unwrap(distribution: Distribution) -> Distribution:
    """A distribution without its ``to_event``."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution


def field_at(site: Message) -> GaussianField | None:
    """The field of a latent site, or None for any other site."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    prior = unwrap(as_site(site)["fn"])
    return prior if isinstance(prior, GaussianField) else None


def is_discrete(site: Site) -> bool:
    """Whether a site takes only separate values."""
    support = site["fn"].support
    return support is not None and support.is_discrete


def is_subsampled(site: Message) -> bool:
    """Whether a site is in a plate that holds only some of its rows."""
    return any(frame.full_size not in (None, frame.size) for frame in site.get("cond_indep_stack", ()))


def subsampling(site: Message) -> float:
    """How many rows of a site's whole plates there are for each that it holds."""
    frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
    return math.prod((frame.full_size or frame.size) / frame.size for frame in frames)


def is_tempered(site: Message) -> bool:
    """Whether a site's density is masked, or scaled by more than its plates' subsampling."""
    if site["mask"] is not None and site["mask"] is not True:
        return True
    scale = torch.as_tensor(site["scale"], dtype=torch.float64, device="cpu")
    return bool(((scale / subsampling(site) - 1).abs() > _SCALE_ROUNDING).any())


def support_of(site: Message) -> Constraint:
    """The support of a sample site's distribution."""
    return site["fn"].support  # type: ignore[attr-defined]


def value_of(site: Message) -> Tensor:
    """The value of a sample site that has been run."""
    return cast(Tensor, site["value"])


def bounds_of(part: object) -> list[Tensor | float]:
    """The tensors and numbers that a constraint is made of."""
    if isinstance(part, Tensor):
        return [part]
    if isinstance(part, numbers.Real):
        return [float(part)]
    if isinstance(part, Constraint):
        return bounds_of(list(vars(part).values()))
    if isinstance(part, list | tuple):
        return [bound for item in part for bound in bounds_of(item)]
    return []


def has_tensor_bounds(support: Constraint) -> bool:
    """Whether a support's bounds are tensors, which may have been computed from other sites."""
    return any(isinstance(bound, Tensor) for bound in bounds_of(support))


def is_derived(site: Message) -> bool:
    """Whether a site is deterministic. Reparameterisers leave the original site as such a Delta."""
    fn: object = site["fn"]
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    return isinstance(fn, Delta)


def is_data(site: Message) -> bool:
    """Whether a sample site is part of the likelihood: an observation, or a ``pyro.factor``."""
    return site["is_observed"] and not is_derived(site) and SUBSTITUTED not in as_site(site)["infer"]


def site_log_prob(message: Message) -> Tensor:
    """A site's log density, scaled and masked."""
    site = as_site(message)
    return scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])


def total(terms: Sequence[Tensor]) -> Tensor:
    """The sum of all the elements of some tensors, in float64 on the CPU."""
    sums = (term.sum(dtype=torch.float64).cpu() for term in terms)
    return sum(sums, torch.zeros((), dtype=torch.float64))


def plate_nesting(sites: Iterable[Message]) -> int:
    """How many batch axes a model's plates take."""
    frames = (frame for site in sites for frame in site.get("cond_indep_stack", ()))
    return max((-frame.dim for frame in frames if frame.dim is not None), default=0)


def choose_sites(sites: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    """A user's choice among the names of sites; by default, all."""
    if sites is None:
        return list(known)
    names = [sites] if isinstance(sites, str) else list(dict.fromkeys(sites))
    unknown = [name for name in names if name not in known]
    if unknown:
        raise ValueError(f"sites has the unknown names {unknown}; choose from {list(known)}.")
    if not names:
        raise ValueError(f"sites is empty; choose from {list(known)}.")
    return names
