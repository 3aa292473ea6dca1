"""Which models a joint geometry suits, and which of their latent Gaussians are coefficients or blocks."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import MultivariateNormal, Normal, biject_to
from torch.distributions.transforms import identity_transform

from pyrogp._latent import Approximation, SplitModel, UnsuitableModelError, split_model
from pyrogp._latent.solvers.preconditioner import site_precision
from pyrogp._program.sites import Model, as_site, unwrap
from pyrogp._program.start import find_fields
from pyrogp._program.strategies import InitStrategy
from pyrogp._program.substitution import KeepFieldsCentered, Residual
from pyrogp._program.survey import survey_model
from pyrogp.distributions import GaussianField
from pyrogp.distributions.roots import GaussianPrior, root_of
from pyrogp.infer.nuts.joint.model import priors_at_zero, priors_given

_MOST_HYPERPARAMETERS = 32  # Each costs three approximations, and the mode of many is often degenerate.
_MOST_COEFFICIENTS = 256  # They may cost a Cholesky factorisation in every gradient.
_MOST_GROUPS = 64  # A site of more effects than this is a block.
_PROBE_SCALES = (1.0, -1.0, 30.0, -30.0)  # Of residuals at which the covariances are compared.
_SAME_COVARIANCE = 1e-12


class Roles(NamedTuple):
    """The names of the ``coefficients``, and of the ``blocks`` in the order in which they are placed."""

    coefficients: list[str]
    blocks: list[str]


def _has_own_density(prior: GaussianPrior) -> bool:
    """Whether a prior is of a subclass of the normals that has changed their density."""
    stock = (Normal.log_prob, MultivariateNormal.log_prob)
    return not isinstance(prior, GaussianField) and type(prior).log_prob not in stock


def _check_priors(split: SplitModel) -> None:
    """Refuse what would make the density inexact, such as a covariance that depends on ``f > 0``."""
    sites = split.sites
    free = {name: sites[name].start for name in split.hyperparameters.sites}
    priors = priors_at_zero(split, free)
    if any(map(_has_own_density, priors.values())):
        raise UnsuitableModelError("A normal prior has a density of its own.")
    first = next(iter(priors))  # Nothing comes before it.
    roots = {name: root_of(prior) for name, prior in priors.items()}
    noise = {name: torch.randn(root.noise_size, 1, dtype=torch.float64) for name, root in roots.items()}
    draws = {name: root.times(noise[name]) for name, root in roots.items()}
    residuals = {k: draw.reshape(sites[k].value.shape).to(sites[k].value.device) for k, draw in draws.items()}
    for scale in _PROBE_SCALES:
        scaled = {name: Residual(scale * value, sites[name].value.dtype) for name, value in residuals.items()}
        moved = priors_given(split.model, free, scaled)
        for name in moved.keys() - {first}:
            if not torch.allclose(root_of(moved[name]).times(noise[name]), draws[name], _SAME_COVARIANCE, 0):
                raise UnsuitableModelError(f"The covariance of {name!r} depends on a latent Gaussian.")


class _AsNormals(Messenger):
    """Gives some sites a standard normal prior in place of their own."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._values = values

    def _pyro_sample(self, msg: Message) -> None:
        site = as_site(msg)
        if site["name"] in self._values:
            normal = dist.Normal(self._values[site["name"]].detach(), 1.0)
            site["fn"] = normal.to_event(site["fn"].event_dim)


def _offsets(split: SplitModel) -> list[str]:
    """The hyperparameters that would be coefficients if their priors were normal, as heavy-tailed effects."""
    priors = split.priors_at(split.start).priors
    unbounded = {
        name: split.sites[name].value
        for name in split.hyperparameters.sites
        if not split.sites[name].is_gaussian and biject_to(unwrap(priors[name]).support) == identity_transform
    }
    if not unbounded:
        return []
    integrated = split_model(survey_model(_AsNormals(unbounded)(split.model), None)).integrated
    if not set(split.integrated) <= set(integrated):  # One multiplies a latent Gaussian.
        return []
    return [name for name in unbounded if name in integrated]


def suitable_split(model: Model, init_strategy: InitStrategy | None) -> SplitModel:
    """The split of a model whose fields can all be integrated out, and all have cheap transports.

    Raises:
        UnsuitableModelError: For any other model.
    """
    fields = find_fields(model)
    if not fields or not all(fields.values()):
        raise UnsuitableModelError("The model has no field, or one with no cheap transport.")
    split = split_model(survey_model(KeepFieldsCentered(active=False)(model), init_strategy))
    if not fields.keys() <= set(split.integrated):
        raise UnsuitableModelError("A field cannot be integrated out.")
    if any(split.sites[name].is_chosen for name in split.integrated):
        raise UnsuitableModelError("The user chose where a latent Gaussian starts.")
    if any(split.sites[name].value.numel() == 0 for name in split.integrated):
        raise UnsuitableModelError("A latent Gaussian has no values.")
    if split.hyperparameters.size > _MOST_HYPERPARAMETERS:
        raise UnsuitableModelError("The model has too many hyperparameters.")
    _check_priors(split)
    return dataclasses.replace(split, offsets=_offsets(split))


def assign_roles(split: SplitModel, approximation: Approximation) -> Roles:
    """Fields come first among the blocks, and of each kind those that the data say least about."""
    loadings = approximation.jacobian.loadings.parts
    roots = {name: root_of(approximation.run.priors[name]) for name in loadings}
    weights = approximation.solver.curvature.diagonal.detach().numpy()
    fields = [name for name in roots if split.sites[name].is_field]
    sites_read = max(np.count_nonzero(abs(loadings[name]).sum(0)) for name in fields)

    def is_effects(name: str) -> bool:
        """Whether each row reads one of a site's independent values, which are many or one a site."""
        is_one_a_row = np.diff(loadings[name].tocsr().indptr).max(initial=0) <= 1
        is_large = roots[name].size > min(_MOST_GROUPS, sites_read / 2)
        return roots[name].diagonal is not None and is_one_a_row and is_large

    def information(name: str) -> float:
        return -roots[name].whitener(torch.from_numpy(site_precision(loadings[name], weights))).log_det

    effects = [name for name in roots if name not in fields and is_effects(name)]
    coefficients = [name for name in roots if name not in fields and name not in effects]
    if sum(roots[name].size for name in coefficients) > _MOST_COEFFICIENTS:
        raise UnsuitableModelError("The model has too many coefficients.")
    return Roles(coefficients, sorted(fields, key=information) + sorted(effects, key=information))
