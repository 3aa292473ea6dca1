"""What a variational guide takes from Laplace's method: a centre, a scale, and the ridges to follow."""

from collections.abc import Collection, Mapping
from typing import cast

import torch
from torch import Tensor

from pyrogp._latent import UnsuitableModelError
from pyrogp._latent.approximation import Approximation, Approximator
from pyrogp._latent.discovery import split_model
from pyrogp._latent.draws import site_values
from pyrogp._latent.integration import posterior_root
from pyrogp._latent.objective import LaplaceObjective
from pyrogp._latent.runs import SplitModel
from pyrogp._optimize.search import find_joint_mode
from pyrogp._program.layout import Layout
from pyrogp._program.sites import Model, Params
from pyrogp._program.strategies import InitStrategy
from pyrogp._program.substitution import KeepFieldsCentered
from pyrogp._program.survey import survey_model
from pyrogp.distributions import GaussianField

_MOST_HYPERPARAMETERS = 32  # With more, as with a field among them, their mode may be a poor start.
_MAX_STEPS = 60
_SPARE_DRAWS = 30  # The coefficients' covariance is estimated from twice their number of draws, and these.


def _indices(layout: Layout, names: Collection[str]) -> Tensor:
    return torch.from_numpy(layout.indices(list(names))) if names else torch.zeros(0, dtype=torch.long)


class LargeSites:
    """The large sites' priors, and the likelihood's curvature in their residuals, given the small sites.

    Raises:
        UnsuitableModelError: If one's prior mean depends on another.
    """

    def __init__(self, approximation: Approximation, layout: Layout) -> None:
        self._approximation = approximation
        self._layout = layout
        if any(prior.loc.requires_grad for prior in approximation.run.priors.values()):
            raise UnsuitableModelError("The large sites are not independent under their priors.")

    def field(self, name: str) -> GaussianField:
        """The prior of a site that is a field."""
        return cast(GaussianField, self._approximation.run.priors[name])

    def curvature_times(self, residuals: Mapping[str, Tensor]) -> Params:
        """Aᵀ W A times some sites' residuals (count, *shape). Those of the other sites are zero."""
        count = len(next(iter(residuals.values())))
        columns = torch.zeros(self._layout.size, count, dtype=torch.float64)
        for name, residual in residuals.items():
            columns[self._layout.slices[name]] = residual.flatten(1).T
        loadings = self._approximation.jacobian.loadings
        weighted = self._approximation.solver.curvature.times(loadings.times(columns))
        return self._layout.unflatten(loadings.transposed_times(weighted).T)


class GuideStart:
    """A model's posterior by Laplace's method, in terms of a guide's *small* sites and its *large* ones.

    The hyperparameters move to their mode, unless they are many or the user chose where some site starts.

    Args:
        model: A Pyro model of no arguments.
        small: Where each small site lies in the guide's flat vector, in unconstrained space.
        init_strategy: The guide's.

    Attributes:
        large: The latent Gaussians that are not small.
        center: The flat vector of the small sites.
        values: Every latent site's value there.
        covariance: The small sites' posterior covariance. It is zero in the rows that are not ``measured``.
        measured: Which entries of the flat vector have a covariance.
        followed: Those for which ``large_values`` tells how the large sites respond.

    Raises:
        UnsuitableModelError: If Laplace's method does not suit the model.
    """

    def __init__(self, model: Model, small: Layout, init_strategy: InitStrategy) -> None:
        split = split_model(survey_model(KeepFieldsCentered(active=False)(model), init_strategy))
        self.large = [name for name in split.gaussians.sites if name not in small.sites]
        if not self.large:
            raise UnsuitableModelError("No field can be integrated out.")
        self._small = small
        self.covariance = torch.zeros(small.size, small.size, dtype=torch.float64)
        coefficients = [name for name in small.sites if name in split.gaussians.sites]
        all_small = all(name in small.sites for name in split.hyperparameters.sites)
        self.followed = _indices(small, small.sites if all_small else coefficients)

        self._approximator = Approximator(split)
        self._has_peak = all_small and split.hyperparameters.size <= _MOST_HYPERPARAMETERS
        self._is_at_peak = split.hyperparameters.size == 0
        best = self._approximate(split)
        self._best = best
        means = site_values(split, best.position, best.mean[None], list(split.sites))
        self.values = {name: mean[0].to(split.sites[name].value.device) for name, mean in means.items()}
        self._free = split.hyperparameters.unflatten(best.position.detach())
        for name in coefficients:
            if split.sites[name].is_chosen:
                self.values[name] = split.sites[name].start
            self._free[name] = self.values[name]
        self.center = small.flatten(self._free)
        if coefficients:
            self._measure_coefficients(split, best, coefficients)
        self.measured = self.covariance.diagonal() > 0
        self._given_small = Approximator(split.with_gaussians(self.large))

    def _set_block(self, names: Collection[str], covariance: Tensor) -> None:
        indices = _indices(self._small, names)
        self.covariance[indices[:, None], indices] = covariance

    def _approximate(self, split: SplitModel) -> Approximation:
        approximator = self._approximator
        is_chosen = any(site.is_chosen for site in split.sites.values() if not site.is_field)
        if self._has_peak and not (is_chosen or self._is_at_peak):
            self._is_at_peak = True
            objective = LaplaceObjective(approximator)
            peak = find_joint_mode(objective, split, _MAX_STEPS)
            root = posterior_root(objective, peak)
            self._set_block(split.hyperparameters.sites, root @ root.T)
            return peak.point.state
        return _required(approximator.at(split.start))

    def _measure_coefficients(self, split: SplitModel, best: Approximation, names: list[str]) -> None:
        count = 2 * len(_indices(self._small, names)) + _SPARE_DRAWS
        draws = site_values(split, best.position, best.mean + best.deviations(count), names)
        flat = torch.cat([draws[name].reshape(count, -1).double() for name in names], 1)
        self._set_block(names, flat.T.cov())

    def large_values(self, small: Mapping[str, Tensor]) -> Params:
        """The large sites' joint mode, given the small ones in unconstrained space."""
        model = self._given_small.model
        position = model.hyperparameters.flatten({**self._free, **small})
        residuals = _required(self._given_small.at(position)).residuals
        with torch.no_grad():
            values = model.run(position, residuals).values
        return {name: values[name] for name in self.large}

    def large_at_peak(self) -> LargeSites:
        """The large sites at the hyperparameters' mode, wherever the guide starts.

        Raises:
            UnsuitableModelError: If that mode is not sought, or the large sites' priors depend on each other.
        """
        if not self._has_peak:
            raise UnsuitableModelError("There are too many hyperparameters to rely on their mode.")
        split = self._approximator.model
        best = self._best
        if not self._is_at_peak:
            best = find_joint_mode(LaplaceObjective(self._approximator), split, _MAX_STEPS).point.state
        free = split.hyperparameters.unflatten(best.position.detach())
        model = self._given_small.model
        with torch.no_grad():
            values = split.run(best.position, best.residuals).values
        position = model.hyperparameters.flatten({**values, **free})
        return LargeSites(_required(self._given_small.at(position)), model.gaussians)


def _required(approximation: Approximation | None) -> Approximation:
    if approximation is None:
        raise UnsuitableModelError("The latent Gaussians have no finite mode.")
    return approximation
