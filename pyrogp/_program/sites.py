"""Reading a model's sites: which are fields, and how plates and handlers weigh them."""

import math
import warnings
from typing import Protocol, TypedDict, cast

import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import Distribution, Independent

from pyrogp._program.start import init_near_center
from pyrogp._program.supports import Model
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import has_cheap_transport
from pyrogp.geometry.grid import PaddingWarning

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


def is_tempered(site: Message) -> bool:
    """Whether a site's density is masked, or scaled by more than its plates' subsampling."""
    if site["mask"] is not None and site["mask"] is not True:
        return True
    frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
    subsampling = math.prod((frame.full_size or frame.size) / frame.size for frame in frames)
    scale = torch.as_tensor(site["scale"], dtype=torch.float64)
    return bool(((scale / subsampling - 1).abs() > _SCALE_ROUNDING).any())


def find_fields(model: Model) -> dict[str, bool]:
    """The latent field sites, and for each whether a surrogate can be tuned for it.

    A scaled or masked field is left out, since a change of variables would change its posterior.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PaddingWarning)
        trace = poutine.trace(InitMessenger(init_near_center)(model)).get_trace()
    found = {}
    for name, site in trace.nodes.items():
        field = field_at(site)
        if field is not None and not is_tempered(site):
            is_vectorized = all(frame.vectorized for frame in site["cond_indep_stack"])
            found[name] = has_cheap_transport(field) and is_vectorized and not is_subsampled(site)
    return found
