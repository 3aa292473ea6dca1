"""The rows that ``obs_mask`` leaves out.

Pyro writes ``sample("y", fn, obs=y, obs_mask=seen)`` as three sites: ``y_observed`` under that mask, a latent
``y_unobserved`` under its opposite, and their interleaving ``y``. The latent site has no density at the rows
that were seen, so the posterior is improper there. One of two equivalent models is fitted in its place.

- If no other density reads the missing rows, they integrate to one. The site is held at a placeholder, and is
  drawn from its distribution after the fit.
- Otherwise it stays latent, and its unused entries are standard normal in unconstrained space.

A latent site that is partly masked is improper in the same way. If no density reads its masked entries, they
get their prior back, which integrates to one.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import pyro
import torch
from pyro.distributions import Delta, MaskedDistribution, Normal, TorchDistribution
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._program.influence import Influence
from pyrogp._program.masks import has_mask, innermost, mask_of, possible_value
from pyrogp._program.sites import (
    Model,
    as_site,
    is_derived,
    is_discrete,
    is_subsampled,
    site_log_prob,
    unwrap,
    value_of,
)
from pyrogp._program.strategies import InitStrategy
from pyrogp._program.substitution import Substitution
from pyrogp._program.survey import FirstRun, first_run
from pyrogp.distributions import GaussianField
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI

_UNOBSERVED = "_unobserved"
_OBSERVED = "_observed"


class MissingRows(NamedTuple):
    """What is to be done about a model's ``*_unobserved`` sites.

    Attributes:
        unread: Those that no density reads, each with its dtype.
        read: The continuous ones among the others.
        pending: The unread sites, and the deterministic sites that are computed from them.
        latent: The model's other latent sites, given which those can be drawn.
        has_minibatches: Whether the model's rows differ from run to run.
        padded: The partly masked latent sites whose masked entries no density reads.
    """

    unread: Mapping[str, torch.dtype]
    read: Sequence[str]
    pending: Sequence[str]
    latent: Sequence[str]
    has_minibatches: bool
    padded: Sequence[str] = ()


def _is_unobserved(name: str, sites: Mapping[str, Message]) -> bool:
    """Whether a site is the latent part of observations that have an ``obs_mask``."""
    if not name.endswith(_UNOBSERVED) or sites[name]["is_observed"] or sites[name]["mask"] is None:
        return False
    seen = sites.get(name.removesuffix(_UNOBSERVED) + _OBSERVED)
    return seen is not None and seen["is_observed"]


def _dependents(model: Model, first: FirstRun, name: str) -> tuple[list[str], bool]:
    """The deterministic sites that are computed from a site, and whether any density may be."""
    source = value_of(first.sites[name]).detach().clone()

    def as_before(site: Message) -> Tensor | None:
        if site_is_subsample(site):
            return first.plate_rows.get(str(site["name"]))
        return source if site["name"] == name else value_of(first.sites[str(site["name"])]).detach()

    with pyro.validation_enabled(False), torch.no_grad(), Influence(source) as influence:
        sites = Substitution({}, otherwise=as_before, centered=True).run(model).sites
        later = [sites[other] for other in list(sites)[list(sites).index(name) + 1 :]]
        densities = [_density_or_draw(site) for site in later if not is_derived(site)]
    derived = [str(site["name"]) for site in later if is_derived(site) and influence.reaches(site["value"])]
    return derived, influence.has_escaped or influence.reaches(densities)


def _density_or_draw(site: Message) -> Tensor:
    """Something that is computed from all of a site's parameters."""
    try:
        return site_log_prob(site)
    except NotImplementedError:  # A field with no density.
        return as_site(site)["fn"].sample()


def _is_partly_masked(site: Message) -> bool:
    if not has_mask(site) or isinstance(innermost(as_site(site)["fn"]), GaussianField):
        return False
    return bool(mask_of(site).any() and not mask_of(site).all())


def _padded_sites(model: Model, first: FirstRun) -> list[str]:
    """The partly masked latent sites in whose masked entries the posterior is flat."""
    own = [name for name in first.latent if not _is_unobserved(name, first.sites)]
    names = [name for name in own if _is_partly_masked(first.sites[name])]
    if not names or first.discrete:  # A discrete site may decide what is read.
        return []
    run = first_run(model, None)  # At a start of the user's, a slope may be zero by design.
    try:
        slopes = run.slopes(site for site in run.sites.values() if not is_derived(site))
    except NotImplementedError:  # A field with no density.
        return []

    def is_flat(name: str) -> bool:
        mask = mask_of(run.sites[name])
        event_dim = len(innermost(as_site(run.sites[name])["fn"]).event_shape)
        return not slopes[name].masked_fill(mask.reshape(mask.shape + (1,) * event_dim), 0).any()

    return [name for name in names if name in slopes and is_flat(name)]


def find_missing_rows(model: Model, init_strategy: InitStrategy | None) -> MissingRows | None:
    """Those of a model of no arguments, or None if it has no ``obs_mask`` and no padded site."""
    with warnings.catch_warnings(action="ignore"):  # The fit's own survey gives them.
        first = first_run(model, init_strategy)
        names = [name for name in first.sites if _is_unobserved(name, first.sites)]
        dependents = {name: _dependents(model, first, name) for name in names}
        padded = _padded_sites(model, first)
    if not (names or padded):
        return None
    unread = {}
    read = []
    pending = []
    for name, (derived, is_read) in dependents.items():
        site = as_site(first.sites[name])
        has_missing_rows = is_subsampled(first.sites[name]) or mask_of(first.sites[name]).any()
        if not (is_read and has_missing_rows):
            unread[name] = site["value"].dtype
            pending += [name, *derived]
        elif not is_discrete(site):
            read.append(name)
        elif not site["fn"].has_enumerate_support:
            raise ValueError(
                f"The rows of {name.removesuffix(_UNOBSERVED)!r} that obs_mask leaves out are read later in "
                "the model, but they are discrete with no bound, so they can be neither sampled nor summed "
                "out. Use their mean in the later site, or leave those rows out of it too."
            )
    latent = [name for name in [*first.latent, *first.discrete] if name not in unread]
    return MissingRows(unread, read, list(dict.fromkeys(pending)), latent, bool(first.batches), padded)


class _StandardElsewhere(MaskedDistribution):
    """A distribution where a mask is true, and elsewhere standard normal in unconstrained space."""

    def __init__(self, distribution: TorchDistribution, mask: Tensor) -> None:
        super().__init__(distribution, True)
        self._is_own = mask

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "_StandardElsewhere":
        return _StandardElsewhere(self.base_dist.expand(batch_shape), self._is_own)

    def _over_events(self) -> Tensor:
        return self._is_own.reshape(self._is_own.shape + (1,) * self.event_dim)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        own = self.base_dist.sample(sample_shape)
        transform = biject_to(self.support)
        standard = transform(torch.randn(transform.inverse_shape(own.shape)).to(own))
        return torch.where(self._over_events(), own, standard.detach())

    has_rsample = False

    def log_prob(self, value: Tensor) -> Tensor:
        transform = biject_to(self.support)
        free = transform.inv(value)
        standard = -0.5 * free.square() - HALF_LOG_TWO_PI
        log_jacobian = transform.log_abs_det_jacobian(free, value)
        batch = value.shape[: value.dim() - self.event_dim]
        elsewhere = standard.reshape(*batch, -1).sum(-1) - log_jacobian.reshape(*batch, -1).sum(-1)
        scored = torch.where(self._over_events(), value, possible_value(self.base_dist, value))
        return torch.where(self._is_own, self.base_dist.log_prob(scored), elsewhere)


def _with_proper_density(distribution: TorchDistribution, mask: Tensor) -> TorchDistribution:
    """A normal stays one, so that Laplace's method can integrate it out."""
    normal = unwrap(distribution)
    if type(normal) is not Normal:
        return _StandardElsewhere(distribution, mask)
    mask = mask.reshape(mask.shape + (1,) * distribution.event_dim)
    proper = Normal(torch.where(mask, normal.loc, 0.0), torch.where(mask, normal.scale, 1.0))
    return proper.to_event(distribution.event_dim)


class _Mend(Messenger):
    def __init__(self, missing: MissingRows) -> None:
        super().__init__()
        self._missing = missing

    def _pyro_sample(self, msg: Message) -> None:
        site = as_site(msg)
        distribution = site["fn"]
        if site["name"] in self._missing.unread:
            like = torch.as_tensor(site["mask"]).to(self._missing.unread[site["name"]])
            site["value"] = possible_value(distribution, like).expand(distribution.shape())
            site["fn"] = Delta(site["value"], event_dim=distribution.event_dim).mask(False)
            site["infer"] = {"_deterministic": True}
            msg["is_observed"] = True
        elif site["name"] in self._missing.read:
            site["fn"] = _with_proper_density(distribution, torch.as_tensor(site["mask"]))
            site["mask"] = None
        elif site["name"] in self._missing.padded:
            prior = cast(TorchDistribution, innermost(distribution))
            site["fn"] = prior.to_event(distribution.event_dim - prior.event_dim)
            site["mask"] = None


def run_mended(missing: MissingRows, model: Callable[..., object], /, *args: Any, **kwargs: Any) -> object:
    """Run the equivalent of a model whose posterior is proper."""
    with _Mend(missing):
        return model(*args, **kwargs)
