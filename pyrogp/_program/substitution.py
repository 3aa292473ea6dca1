"""Running a model with values put in at its latent sites.

Every method of fitting does that through ``Substitution``. They differ in the coordinates in which they hold
a site: ``Unconstrained``, as the ``Noise`` of a Gaussian prior, or as a ``Residual`` from that prior's mean.
"""

import contextlib
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, Self, cast

import pyro
import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK, Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import MultivariateNormal, Transform, biject_to

from pyrogp._program.sites import SUBSTITUTED, Model, Params, Site, as_site, site_log_prob, total, unwrap
from pyrogp.distributions import GaussianField
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI
from pyrogp.distributions.roots import GaussianPrior


class Unconstrained(NamedTuple):
    """A point of unconstrained space. ``transform`` is a user's own map to it, in place of the support's."""

    free: Tensor
    transform: Transform | None = None


class Noise(NamedTuple):
    """The standard normal noise that a Gaussian prior colours."""

    noise: Tensor


class Residual(NamedTuple):
    """A value of this ``dtype`` less its Gaussian prior's mean. Its density is left to the caller."""

    residual: Tensor | float
    dtype: torch.dtype


Placement = Unconstrained | Noise | Residual


def _colored(prior: GaussianPrior, noise: Tensor) -> Tensor:
    if isinstance(prior, GaussianField):
        return prior.color_residual(noise.double())
    if isinstance(prior, MultivariateNormal):
        return (prior.scale_tril.to(noise) @ noise[..., None])[..., 0]
    return prior.scale * noise


class KeepFieldsCentered(Messenger):
    """Within it the fields' own handlers stand aside.

    Only the innermost counts, so one that is not ``active`` brings those handlers back.
    """

    def __init__(self, active: bool = True) -> None:
        super().__init__()
        self.active = active


def is_kept_centered() -> bool:
    keepers = [handler for handler in _PYRO_STACK if isinstance(handler, KeepFieldsCentered)]
    return bool(keepers) and keepers[-1].active


class _RunIsOver(BaseException):
    """Ends a run early. A model's own ``except Exception`` must not catch it."""


class Substitution(KeepFieldsCentered):
    """One run of a model with values put in, and its record.

    Outer handlers see a placed site as observed. An ``Unconstrained`` one keeps its density, and a Gaussian's
    is masked. ``corrected`` turns their total into the density of the placements themselves.

    Args:
        placements: By the site's name.
        otherwise: Gives any other latent site's value, or None to draw it.
        until: If there are such sites, ``run`` ends once they have their values.
        centered: Whether the fields' own handlers stand aside.

    Attributes:
        sites: Every sample site so far, but for the plates'.
        priors: The distributions of the placed ones, as the model gave them.
    """

    def __init__(
        self,
        placements: Mapping[str, Placement],
        *,
        otherwise: Callable[[Message], Tensor | None] | None = None,
        until: Collection[str] = (),
        centered: bool = False,
    ) -> None:
        super().__init__(centered)
        self.sites: dict[str, Message] = {}
        self.priors: dict[str, TorchDistribution] = {}
        self._placements = placements
        self._otherwise = otherwise
        self._until = set(until)
        self._corrections: list[Callable[[], Tensor]] = []

    def run(self, model: Model) -> Self:
        with contextlib.suppress(_RunIsOver), self:
            model()
        return self

    def values(self, names: Collection[str]) -> Params:
        return {name: torch.as_tensor(self.sites[name]["value"]) for name in names}

    def gaussian_prior(self, name: str) -> GaussianPrior:
        return cast(GaussianPrior, unwrap(self.priors[name]))

    def corrected(self, log_density: Tensor) -> Tensor:
        """A log density of the sites, plus the Jacobians and the noise's density that the placements add."""
        for correction in self._corrections:
            log_density = log_density + correction().sum().to(log_density.device)
        return log_density

    def log_prior(self) -> Tensor:
        """The log density of the placements, other than residuals."""
        constrained = [name for name in self.priors if isinstance(self._placements[name], Unconstrained)]
        return self.corrected(total([site_log_prob(self.sites[name]) for name in constrained]))

    def _pyro_sample(self, msg: Message) -> None:
        site = as_site(msg)
        placement = self._placements.get(site["name"])
        if placement is None:
            if self._otherwise is not None and not msg["is_observed"]:
                msg["value"] = self._otherwise(msg)
            return
        self.priors[site["name"]] = site["fn"]
        if isinstance(placement, Unconstrained):
            self._constrain(site, placement)
        else:
            self._place_gaussian(site, placement)
        msg["is_observed"] = True
        site["infer"] = {**site["infer"], SUBSTITUTED: True}

    def _constrain(self, site: Site, placement: Unconstrained) -> None:
        free, own = placement
        # The support is read afresh in each run, since it may depend on other sites.
        transform = biject_to(site["fn"].support) if own is None else own.inv
        value = site["value"] = transform(free)
        is_enumerated = value.dim() - transform.codomain.event_dim > free.dim() - transform.domain.event_dim
        if not is_enumerated:
            self._corrections.append(lambda: transform.log_abs_det_jacobian(free, value))
            return
        # The support depends on a discrete site, so the Jacobian belongs inside the sum over that site.
        log_jacobian = -transform.inv.log_abs_det_jacobian(value, free)  # This way it has the value's shape.
        for _ in range(site["fn"].event_dim - transform.codomain.event_dim):
            log_jacobian = log_jacobian.sum(-1)
        pyro.factor(f"{site['name']} Jacobian", log_jacobian)

    def _place_gaussian(self, site: Site, placement: Noise | Residual) -> None:
        prior = self.gaussian_prior(site["name"])
        if isinstance(placement, Noise):
            noise = placement.noise
            self._corrections.append(lambda: -0.5 * noise.square() - HALF_LOG_TWO_PI)
            placement = Residual(_colored(prior, noise), noise.dtype)
        value = (prior.loc + placement.residual).to(placement.dtype)
        site["value"] = value.expand(prior.batch_shape + prior.event_shape)
        site["fn"] = site["fn"].mask(False)

    def _pyro_post_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            return
        self.sites[as_site(msg)["name"]] = msg
        if self._until and self._until <= self.sites.keys():
            raise _RunIsOver
