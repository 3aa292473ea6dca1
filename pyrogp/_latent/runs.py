"""Running a model at given hyperparameters and given residuals of its latent Gaussians."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._program.density import Layout
from pyrogp._program.sites import Site, as_site, unwrap
from pyrogp._program.substitution import KeepFieldsCentered
from pyrogp.distributions import GaussianField
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI
from pyrogp.distributions.internal import color_residual
from pyrogp.distributions.roots import GaussianPrior

# The relative error that is put down to rounding, in a model that is wholly in float64 and in any other.
_DOUBLE_RESOLUTION = 1e-10
_SINGLE_RESOLUTION = 1e-5
_TINY = 1e-10


def total(terms: Sequence[Tensor]) -> Tensor:
    """The sum of all the elements of some tensors, in float64 on the CPU."""
    sums = (term.sum(dtype=torch.float64).cpu() for term in terms)
    return sum(sums, torch.zeros((), dtype=torch.float64))


def site_log_prob(site: Site) -> Tensor:
    """A site's log density, scaled and masked."""
    return scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])


class LatentSite(NamedTuple):
    """What is known of a latent site before any fit.

    Attributes:
        value: A value of the right shape, dtype and device.
        start: Where it starts if it is a hyperparameter: in unconstrained space, or a field's noise.
        spread: The prior's standard deviation there, roughly.
        is_gaussian: Whether its prior is Gaussian, and neither scaled nor masked.
        is_field: Whether that Gaussian is a field.
        is_chosen: Whether the user chose its start.
        may_be_scale: Whether it may be a length scale, for which no start was chosen.
    """

    value: Tensor
    start: Tensor
    spread: Tensor
    is_gaussian: bool
    is_field: bool
    is_chosen: bool = False
    may_be_scale: bool = False


class Objection(NamedTuple):
    """Why a Gaussian site is a hyperparameter: a clause to follow "because", and whether it sets a prior."""

    reason: str
    is_parameter: bool = False


@dataclasses.dataclass(frozen=True)
class SplitModel:
    """A model whose latent sites are split into latent Gaussians and hyperparameters.

    Attributes:
        model: A Pyro model of no arguments.
        sites: All its latent sites.
        dtypes: Those of its latent and deterministic sites.
        promoted: Whether the model is given float64 values all the same.
        integrated: The names of the latent Gaussians.
        objections: Why each other Gaussian site is not among them.
    """

    model: Callable[[], object]
    sites: Mapping[str, LatentSite]
    dtypes: Mapping[str, torch.dtype]
    promoted: bool = True
    integrated: Sequence[str] = ()
    objections: Mapping[str, Objection] = dataclasses.field(default_factory=dict)

    def _layout(self, values: Mapping[str, Tensor]) -> Layout:
        return Layout({name: value.double() if self.promoted else value for name, value in values.items()})

    @functools.cached_property
    def gaussians(self) -> Layout:
        """Where each latent Gaussian lies in a flat vector of residuals."""
        return self._layout({k: site.value for k, site in self.sites.items() if k in self.integrated})

    @functools.cached_property
    def hyperparameters(self) -> Layout:
        """Where each hyperparameter lies in a *position*, which is a flat vector in unconstrained space."""
        return self._layout({k: site.start for k, site in self.sites.items() if k not in self.integrated})

    @functools.cached_property
    def resolution(self) -> float:
        """The relative error of the model's arithmetic that is put down to rounding."""
        is_double = all(site.value.dtype == torch.float64 for site in self.sites.values())
        return _DOUBLE_RESOLUTION if is_double else _SINGLE_RESOLUTION

    @property
    def start(self) -> Tensor:
        """The position at which to begin."""
        return self.hyperparameters.flatten({name: site.start for name, site in self.sites.items()})

    @property
    def spread(self) -> Tensor:
        """The prior's rough standard deviation along each axis of a position."""
        return self.hyperparameters.flatten({name: site.spread for name, site in self.sites.items()})

    def near_zero(self, size: int | None = None) -> Tensor:
        """Tiny residuals, or ``size`` tiny numbers. Many likelihoods switch formulas at exactly zero."""
        steps = torch.arange(1, 1 + (self.gaussians.size if size is None else size), dtype=torch.float64)
        return _TINY * steps.sin()

    def with_gaussians(self, names: Sequence[str]) -> "SplitModel":
        """The same model, split otherwise."""
        return dataclasses.replace(self, integrated=tuple(names))

    def run(self, position: Tensor, residuals: Tensor) -> "SplitRun":
        """Run the model once. The run has a graph back to ``position``, and to its own ``residuals``."""
        run = SplitRun(self, position, residuals)
        with pyro.validation_enabled(False), run:
            self.model()
        return run

    def values_of(self, names: Sequence[str], position: Tensor, residuals: Tensor) -> dict[str, Tensor]:
        """The values of some latent or deterministic sites, from a run that goes no further than they do."""
        run = _PartialRun(self, position, residuals, names)
        with pyro.validation_enabled(False), contextlib.suppress(_RunIsOverError), run:
            self.model()
        return run.values


class SplitRun(KeepFieldsCentered):
    """One run of a split model.

    Attributes:
        residuals: The flat residuals, as a leaf of the graph.
        sources: Each latent Gaussian's own part of them, as the model received it.
        priors: The latent Gaussians' distributions.
        constrained: The hyperparameters' sites, other than fields.
        observed: The sites that make up the likelihood.
        values: The latent and deterministic sites.
    """

    def __init__(self, split: SplitModel, position: Tensor, residuals: Tensor) -> None:
        super().__init__()
        self.residuals = residuals.detach().requires_grad_(torch.is_grad_enabled())
        self.sources = {name: r.clone() for name, r in split.gaussians.unflatten(self.residuals).items()}
        self.priors: dict[str, GaussianPrior] = {}
        self.constrained: dict[str, Site] = {}
        self.observed: list[Message] = []
        self.values: dict[str, Tensor] = {}
        self._split = split
        self._free = split.hyperparameters.unflatten(position)
        self._prior_terms: list[Callable[[], Tensor]] = []

    @functools.cached_property
    def log_prior(self) -> Tensor:
        """The hyperparameters' log density in unconstrained space."""
        return total([term() for term in self._prior_terms])

    def _pyro_sample(self, msg: Message) -> None:
        site = as_site(msg)
        name = site["name"]
        if msg["is_observed"] or site_is_subsample(msg):
            return
        if name not in self._split.sites:
            raise ValueError(
                f"The site {name!r} appears in some runs of the model only. Laplace's method needs the same "
                "latent sites in every run."
            )
        if name in self.sources:
            prior = cast(GaussianPrior, unwrap(site["fn"]))
            self.priors[name] = prior
            msg["value"] = prior.loc.to(self.sources[name].dtype) + self.sources[name]
        elif self._split.sites[name].is_field:
            msg["value"] = self._whitened_value(cast(GaussianField, unwrap(site["fn"])), self._free[name])
        else:
            msg["value"] = self._constrained_value(site, self._free[name])

    def _whitened_value(self, field: GaussianField, noise: Tensor) -> Tensor:
        self._prior_terms.append(lambda: -0.5 * noise.square() - HALF_LOG_TWO_PI)
        value = field.loc + color_residual(field, noise.double())
        return value.to(noise.dtype).expand(field.shape())

    def _constrained_value(self, site: Site, free: Tensor) -> Tensor:
        transform = biject_to(site["fn"].support)  # Afresh in each run, as it may depend on other sites.
        value = transform(free)
        self.constrained[site["name"]] = site
        self._prior_terms.append(lambda: site_log_prob(site))
        self._prior_terms.append(lambda: transform.log_abs_det_jacobian(free, value))
        return value

    def _pyro_post_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            return
        site = as_site(msg)
        name = site["name"]
        if name in self._split.dtypes:
            self.values[name] = torch.as_tensor(msg["value"])
        if name not in self._split.sites and not site["infer"].get("_deterministic"):
            msg["value"] = torch.as_tensor(msg["value"])
            self.observed.append(msg)


class _RunIsOverError(Exception):
    """Leaves a model that has given all that is wanted of it."""


class _PartialRun(SplitRun):
    """A run that ends once the sites ``names`` have their values."""

    def __init__(self, split: SplitModel, position: Tensor, residuals: Tensor, names: Sequence[str]) -> None:
        super().__init__(split, position, residuals)
        self._wanted = set(names)

    def _pyro_post_sample(self, msg: Message) -> None:
        super()._pyro_post_sample(msg)
        if self._wanted <= self.values.keys():
            raise _RunIsOverError
