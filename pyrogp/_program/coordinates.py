"""The coordinates in which a model's mode is sought."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Self

import pyro
import torch
from torch import Tensor

from pyrogp._program.layout import Layout
from pyrogp._program.sites import Model, Params
from pyrogp._program.substitution import Noise, Placement, Residual, Substitution, Unconstrained
from pyrogp._program.survey import LatentSite


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """A model whose *hyperparameters* lie in one flat vector, a *position*.

    Attributes:
        model: It takes no arguments.
        sites: Its continuous latent sites.
        has_given_start: Whether the user chose where to start.
        promoted: Whether it is given float64 values, whatever its own dtypes.
        integrated: The Gaussian sites that are integrated out. All the others are hyperparameters.
        offsets: Hyperparameters that are known only to shift the linear predictors, and so hide no mode.
    """

    model: Model
    sites: Mapping[str, LatentSite]
    has_given_start: bool
    promoted: bool = False
    integrated: Sequence[str] = ()
    offsets: Sequence[str] = ()

    def _layout(self, values: Mapping[str, Tensor]) -> Layout:
        promoted = [name for name, value in values.items() if self.promoted and value.is_floating_point()]
        return Layout({**values, **{name: values[name].double() for name in promoted}})

    @functools.cached_property
    def hyperparameters(self) -> Layout:
        """Where each hyperparameter lies in a position."""
        return self._layout({k: site.start for k, site in self.sites.items() if k not in self.integrated})

    @functools.cached_property
    def gaussians(self) -> Layout:
        """Where each site that is integrated out lies in a flat vector of residuals."""
        return self._layout({k: site.value for k, site in self.sites.items() if k in self.integrated})

    @property
    def start(self) -> Tensor:
        """The position at which to begin."""
        return self.hyperparameters.flatten({name: site.start for name, site in self.sites.items()})

    @property
    def spread(self) -> Tensor:
        """The prior's rough standard deviation along each axis of a position."""
        return self.hyperparameters.flatten({name: site.spread for name, site in self.sites.items()})

    @property
    def log_scale(self) -> float:
        """How far holding effects of a fixed scale as their noise has raised the log density."""
        return sum(site.log_scale for site in self.sites.values() if site.is_whitened)

    def whitened(self) -> Self:
        """The same, with any effects that are hyperparameters held as their noise, as fields always are."""
        sites = {
            name: site if name in self.integrated else site.whitened() for name, site in self.sites.items()
        }
        return dataclasses.replace(self, sites=sites)

    def placements(self, point: Params, residuals: Params | None = None) -> dict[str, Placement]:
        """Those of the hyperparameters, and of the other sites, whose ``residuals`` are by default zero."""
        placements: dict[str, Placement] = {}
        for name, value in point.items():
            placements[name] = Noise(value) if self.sites[name].is_whitened else Unconstrained(value)
        for name, site in self.gaussians.sites.items():
            placements[name] = Residual(0.0 if residuals is None else residuals[name], site.dtype)
        return placements

    def substitution(self, point: Params) -> Substitution:
        return Substitution(self.placements(point), centered=True)

    def priors_at(self, position: Tensor) -> Substitution:
        """A run that goes as far as the last latent site."""
        placements = self.placements(self.hyperparameters.unflatten(position))
        with pyro.validation_enabled(False), torch.random.fork_rng([]):
            return Substitution(placements, until=self.sites, centered=True).run(self.model)
