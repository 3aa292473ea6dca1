"""A model whose only latent sites are the noise of a geometry."""

import warnings
from collections.abc import Mapping
from typing import cast

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._latent import SplitModel
from pyrogp._program.layout import Layout
from pyrogp._program.sites import Model, Site, as_site, support_of, unwrap
from pyrogp._program.start import initial_trace
from pyrogp._program.strategies import init_near_center
from pyrogp._program.substitution import Residual, Substitution, Unconstrained
from pyrogp.distributions import GaussianField
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI
from pyrogp.distributions.roots import GaussianPrior
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer.nuts.joint import maps

# The noise sites. Their names have spaces, which a user's rarely do.
HYPERPARAMETERS = "noise of the hyperparameters"
COEFFICIENTS = "noise of the coefficients"


def _noise_site(block: maps.GaussianBlock) -> str:
    return f"noise of site {block.name}"


def _noise_shape(site: Site) -> torch.Size:
    prior = unwrap(site["fn"])
    if isinstance(prior, GaussianField):
        return prior.batch_shape + prior.noise_shape
    return prior.batch_shape


def priors_given(
    model: Model, free: Mapping[str, Tensor], residuals: Mapping[str, Residual]
) -> dict[str, GaussianPrior]:
    """The latent Gaussians' priors, from a hidden run that stops at the last of them.

    Args:
        free: The hyperparameters, in unconstrained space.
        residuals: Each latent Gaussian's. They may move the later priors' means, but not their covariances.
    """
    placements = {name: Unconstrained(value) for name, value in free.items()}
    with pyro.poutine.block():
        run = Substitution({**placements, **residuals}, until=residuals).run(model)
    return {name: run.gaussian_prior(name) for name in run.priors if name in residuals}


def priors_at_zero(split: SplitModel, free: Mapping[str, Tensor]) -> dict[str, GaussianPrior]:
    """The priors of a split model's latent Gaussians, when each is at its mean."""
    at_means = {name: Residual(0.0, split.sites[name].value.dtype) for name in split.integrated}
    return priors_given(split.model, free, at_means)


class JointModel:
    """A model under a geometry. Its own latent sites are computed from the noise, and keep their posterior.

    Args:
        model: A Pyro model of no arguments.
        state: The geometry, from ``maps.to_state``.

    Attributes:
        noise_shapes: Those of the sites that are sampled, by name.
    """

    def __init__(self, model: Model, state: object) -> None:
        self.model = model
        self.state = state
        with warnings.catch_warnings(action="ignore", category=PaddingWarning), pyro.poutine.block():
            sites = initial_trace(model, init_near_center).nodes
        first_block = cast(maps.Geometry, maps.from_state(state, torch.device("cpu"))).blocks[0]
        self._device = as_site(sites[first_block.name])["value"].device
        self._geometry = cast(maps.Geometry, maps.from_state(state, self._device))
        geometry = self._geometry
        self._layout = Layout(
            {k: biject_to(support_of(sites[k])).inv(sites[k]["value"]) for k in geometry.hyperparameters}
        )
        self._at_means = {k: Residual(0.0, as_site(sites[k])["value"].dtype) for k in geometry.gaussians}
        self.noise_shapes: dict[str, torch.Size] = {}
        if geometry.hyperparameters:
            self.noise_shapes[HYPERPARAMETERS] = geometry.mode.shape
        if geometry.coefficients is not None:
            self.noise_shapes[COEFFICIENTS] = geometry.coefficients.precision.shape
        for block in geometry.blocks:
            self.noise_shapes[_noise_site(block)] = _noise_shape(as_site(sites[block.name]))

    @property
    def small_sites(self) -> tuple[str, ...]:
        """The noise sites that are not those of blocks."""
        return tuple(name for name in (HYPERPARAMETERS, COEFFICIENTS) if name in self.noise_shapes)

    def hyperparameter_noise(self, free: Mapping[str, Tensor]) -> Tensor:
        """The noise that maps to these hyperparameters, which are in unconstrained space."""
        offset = self._layout.flatten(free).to(self._device) - self._geometry.mode
        return torch.linalg.solve(self._geometry.root, offset)

    def _sample_noise(self) -> dict[str, Tensor]:
        """The noise sites. They have no density of their own."""
        zero = torch.zeros((), dtype=torch.float64, device=self._device)
        return {
            name: pyro.sample(name, dist.Normal(zero, 1.0).expand(shape).to_event().mask(False))
            for name, shape in self.noise_shapes.items()
        }

    def __call__(self) -> object:
        geometry = self._geometry
        noise = self._sample_noise()
        offset = noise.get(HYPERPARAMETERS, geometry.mode) @ geometry.root.T
        free = self._layout.unflatten(geometry.mode + offset)
        priors = priors_given(self.model, free, self._at_means)
        residuals, log_densities = self._place_gaussians(noise, offset, priors)
        hyperparameters = {name: Unconstrained(value) for name, value in free.items()}
        gaussians = {
            name: Residual(residuals[name], at_mean.dtype) for name, at_mean in self._at_means.items()
        }
        with Substitution({**hyperparameters, **gaussians}) as run:
            result = self.model()
        num_gaussians = sum(part.numel() for part in noise.values()) - len(offset)
        constant = torch.linalg.slogdet(geometry.root).logabsdet - num_gaussians * HALF_LOG_TWO_PI
        terms = (term.to(self._device) for term in log_densities)
        pyro.factor("density of the noise", run.corrected(sum(terms, constant)))
        return result

    def _effect_variances(self, offset: Tensor, priors: maps.Priors) -> dict[str, Tensor]:
        """The present variance of each block of independent effects that is a nugget to an earlier one."""
        blocks = self._geometry.blocks
        nuggets = {name for block in blocks if block.nugget for name in block.nugget.ratios}
        return {
            block.name: maps.effect_variance(priors[block.name], block.log_loading.at(offset))
            for block in blocks
            if block.name in nuggets
        }

    def _place_gaussians(
        self, noise: Mapping[str, Tensor], offset: Tensor, priors: maps.Priors
    ) -> tuple[dict[str, Tensor], list[Tensor]]:
        """The latent Gaussians' residuals, and the terms of their noise's log density."""
        coefficients = self._geometry.coefficients
        residuals = {}
        log_densities = []
        loaded_coefficients = None
        if coefficients is not None:
            loading = coefficients.loading(offset, priors)
            standard, log_density = coefficients.place(noise[COEFFICIENTS], offset, loading)
            residuals.update(coefficients.residuals(standard, priors))
            log_densities.append(log_density)
            loaded_coefficients = loading * standard
        variances = self._effect_variances(offset, priors)
        loaded_blocks: dict[str, Tensor] = {}
        for block in self._geometry.blocks:
            prior = priors[block.name]
            surrogate = block.surrogate(prior, offset, loaded_coefficients, loaded_blocks, variances)
            residual, log_density = block.place(prior, surrogate, noise[_noise_site(block)])
            residuals[block.name] = residual
            log_densities.append(log_density)
            loaded_blocks[block.name] = block.log_loading.at(offset).exp() * residual
        return residuals, log_densities
