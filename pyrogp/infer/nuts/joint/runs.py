"""The two runs of a model that one evaluation takes: the first for its priors, the second for its density."""

import contextlib
from collections.abc import Collection, Mapping
from typing import cast

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._latent.runs import site_log_prob
from pyrogp._program.sites import Site, as_site, unwrap
from pyrogp._program.supports import Model, support_of
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import result_dtype
from pyrogp.distributions.roots import GaussianPrior


def _prior_of(site: Site) -> GaussianPrior:
    return cast(GaussianPrior, unwrap(site["fn"]))


def _value_at(prior: GaussianPrior, residual: Tensor | float) -> Tensor:
    """A latent Gaussian's value, in the dtype and shape of a draw."""
    dtype = prior.loc.dtype
    if isinstance(prior, GaussianField):
        dtype = result_dtype(prior) or torch.get_default_dtype()
    return (prior.loc + residual).to(dtype).expand(prior.batch_shape + prior.event_shape)


class _AllPriorsSeen(BaseException):
    """Ends a run early. A model's own ``except Exception`` must not catch it."""


class _PriorRun(Messenger):
    def __init__(self, free: Mapping[str, Tensor], residuals: Mapping[str, Tensor | float]) -> None:
        super().__init__()
        self.priors: dict[str, GaussianPrior] = {}
        self._free = free
        self._residuals = residuals

    def _pyro_sample(self, msg: Message) -> None:
        site = as_site(msg)
        name = site["name"]
        if name in self._free:
            site["value"] = biject_to(support_of(msg))(self._free[name])
        elif name in self._residuals:
            self.priors[name] = _prior_of(site)
            if len(self.priors) == len(self._residuals):
                raise _AllPriorsSeen
            site["value"] = _value_at(self.priors[name], self._residuals[name])


def priors_given(
    model: Model, free: Mapping[str, Tensor], residuals: Mapping[str, Tensor | float]
) -> dict[str, GaussianPrior]:
    """The latent Gaussians' priors, from a hidden run that stops at the last of them.

    Args:
        free: The hyperparameters, in unconstrained space.
        residuals: Each latent Gaussian's. They may move the later priors' means, but not their covariances.
    """
    run = _PriorRun(free, residuals)
    with contextlib.suppress(_AllPriorsSeen), poutine.block(), run:
        model()
    return run.priors


def priors_at_zero(
    model: Model, free: Mapping[str, Tensor], names: Collection[str]
) -> dict[str, GaussianPrior]:
    """The priors of the named latent Gaussians, when each is at its mean."""
    return priors_given(model, free, dict.fromkeys(names, 0.0))


class FullRun(Messenger):
    """Makes every latent site deterministic, as a reparameteriser does.

    Attributes:
        log_priors: The terms of the hyperparameters' log density in unconstrained space.
    """

    def __init__(self, free: Mapping[str, Tensor], residuals: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.log_priors: list[Tensor] = []
        self._free = free
        self._residuals = residuals

    def _pyro_sample(self, msg: Message) -> None:
        site = as_site(msg)
        name = site["name"]
        if name in self._free:
            transform = biject_to(support_of(msg))
            site["value"] = transform(self._free[name])
            self.log_priors.append(site_log_prob(site).sum())
            self.log_priors.append(transform.log_abs_det_jacobian(self._free[name], site["value"]).sum())
        elif name in self._residuals:
            site["value"] = _value_at(_prior_of(site), self._residuals[name])
        else:
            return
        msg["fn"] = dist.Delta(site["value"], event_dim=len(site["fn"].event_shape)).mask(False)
        msg["is_observed"] = True
