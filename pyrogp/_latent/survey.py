"""Listing a model's latent sites, each with a value from which to start."""

from typing import cast

import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._latent.runs import LatentSite
from pyrogp._program.density import is_derived
from pyrogp._program.sites import PlateRows, Site, as_site, is_discrete, is_tempered, unwrap
from pyrogp._program.start import InitStrategy, init_near_center
from pyrogp._program.substitution import KeepFieldsCentered
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import result_dtype
from pyrogp.distributions.roots import GaussianPrior

_PRIOR_DRAWS = 255
_VAGUE = 7.0  # On a log or logit scale, a prior with a larger spread says nothing about where to look.
_NORMAL_INTERQUARTILE_RANGE = 1.349
_OFF_CENTER = 0.05  # A start at the exact centre of a symmetric prior can be a saddle.
_LARGEST_SCALE_SITE = 32


class UnsuitableModelError(ValueError):
    """Laplace's method does not suit this model."""


def _center_and_spread(prior: TorchDistribution) -> tuple[Tensor, Tensor]:
    """A prior's median and robust standard deviation, in unconstrained space."""
    transform = biject_to(prior.support)
    try:
        draws = prior.sample(torch.Size([_PRIOR_DRAWS]))
    except NotImplementedError:
        zeros = torch.zeros(transform.inverse_shape(prior.shape()))
        return zeros, torch.ones_like(zeros)
    free = transform.inv(draws)
    ordered = free.sort(0).values
    low, center, high = (ordered[quarter * _PRIOR_DRAWS // 4] for quarter in (1, 2, 3))
    spread = (high - low) / _NORMAL_INTERQUARTILE_RANGE
    if torch.equal(free, draws):
        return center, spread
    informative = (spread < _VAGUE) & (spread > 0)
    return torch.where(informative, center, 0.0), torch.where(informative, spread.clamp(max=1), 1.0)


class SiteSurvey(KeepFieldsCentered):
    """Lists a model's latent sites, and gives each a value from which to start."""

    def __init__(self, init_strategy: InitStrategy | None) -> None:
        super().__init__()
        self.sites: dict[str, LatentSite] = {}
        self.dtypes: dict[str, torch.dtype] = {}
        self._init_strategy = None if init_strategy is init_near_center else init_strategy

    def _pyro_sample(self, msg: Message) -> None:
        site = as_site(msg)
        name = site["name"]
        if site_is_subsample(msg):
            plate = cast(PlateRows, msg["fn"])
            if msg["value"] is None and plate.subsample_size not in (None, plate.size):
                raise UnsuitableModelError(
                    f"The plate {name!r} is subsampled, and Laplace's method needs all the data at once. "
                    "Remove subsample_size, or use method='svi'."
                )
            return
        if msg["is_observed"]:
            return
        if is_discrete(site):
            raise UnsuitableModelError(
                f"The latent site {name!r} is discrete, and Laplace's method needs continuous ones. Give it "
                "its data, sum it out, or use method='nuts'."
            )
        prior = unwrap(site["fn"])
        is_gaussian = isinstance(prior, GaussianPrior) and not is_tempered(msg)
        if is_gaussian and isinstance(prior, GaussianField):
            self.sites[name] = self._field_site(prior)
        else:
            chosen = self._init_strategy(msg) if self._init_strategy else None
            self.sites[name] = self._plain_site(site, is_gaussian, chosen)
        site["value"] = self.sites[name].value

    def _pyro_post_sample(self, msg: Message) -> None:
        site = as_site(msg)
        if site["name"] in self.sites or is_derived(msg):
            self.dtypes[site["name"]] = torch.as_tensor(site["value"]).dtype

    def _field_site(self, field: GaussianField) -> LatentSite:
        dtype = result_dtype(field) or torch.get_default_dtype()
        value = field.loc.detach().to(dtype).expand(field.shape())
        noise = value.new_zeros(field.batch_shape + field.noise_shape)
        return LatentSite(value, noise, torch.ones_like(noise), is_gaussian=True, is_field=True)

    def _plain_site(self, site: Site, is_gaussian: bool, chosen: object) -> LatentSite:
        transform = biject_to(site["fn"].support)
        if is_gaussian:
            spread = site["fn"].stddev.detach()
            start = site["fn"].mean.detach() + _OFF_CENTER * spread.clamp(max=1) * torch.randn_like(spread)
        else:
            start, spread = _center_and_spread(site["fn"])
        if isinstance(chosen, Tensor) and getattr(chosen, "_pyro_custom_init", True):
            start = transform.inv(chosen.detach()).to(start).expand(start.shape)
            return LatentSite(transform(start), start, spread, is_gaussian, is_field=False, is_chosen=True)
        value = transform(start)
        is_positive = not torch.equal(value, start) or "log" in site["name"]
        may_be_scale = is_positive and start.numel() <= _LARGEST_SCALE_SITE
        return LatentSite(value, start, spread, is_gaussian, is_field=False, may_be_scale=may_be_scale)
