"""A model's density in unconstrained space, and where chains and optimisers begin in it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.ops.integrator import potential_grad
from pyro.poutine import Trace
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform

from pyrogp._program.density import PotentialEnergy, SiteValues
from pyrogp._program.layout import Layout
from pyrogp._program.sites import Model, Params, field_at, is_subsampled, is_tempered, plate_nesting, value_of
from pyrogp._program.strategies import InitStrategy, init_near_center
from pyrogp._program.supports import SiteTransforms
from pyrogp.geometry.grid import PaddingWarning

_TRIES_PER_POINT = 100  # As in Pyro.


class NoStartError(ValueError):
    """No point was found from which a search or a chain can begin."""

    def __str__(self) -> str:
        return (
            "pyrogp cannot find valid initial params, at which the density and its gradient are finite. "
            "Check that the data are finite and possible under the likelihood, and for method='laplace' that "
            "it has two derivatives. init_strategy=init_to_value(values=...) chooses the start."
        )


def _is_discrete(site: Message) -> bool:
    return getattr(site["fn"], "has_enumerate_support", False)


class _InitContinuous(InitMessenger):
    """Applies a strategy to the continuous sites, and leaves discrete ones to their priors."""

    def _pyro_sample(self, msg: Message) -> None:
        if not _is_discrete(msg):
            super()._pyro_sample(msg)


def _continuous_sites(trace: Trace) -> dict[str, Message]:
    """The sites that a sampler moves."""
    sites = {}
    for name, site in trace.iter_stochastic_nodes():
        if site_is_subsample(site):
            if len(value_of(site)) < site["fn"].size:  # type: ignore[attr-defined]
                raise NotImplementedError("HMC/NUTS does not support model with subsample sites.")
        elif not _is_discrete(site):
            sites[name] = site
    return sites


class ModelPotential(PotentialEnergy):
    """A model's potential energy in unconstrained space.

    It does the work of Pyro's ``initialize_model``, but reads each site's support afresh in every run.

    Args:
        model: It takes no arguments.
        prototype: A run of the model, from ``initial_trace``.
        given: The user's own maps to unconstrained space, for any of the sites.
        max_plate_nesting: By default, that of the prototype.
    """

    def __init__(
        self,
        model: Model,
        prototype: Trace,
        given: Mapping[str, Transform] | None = None,
        max_plate_nesting: int | None = None,
    ) -> None:
        self.transforms = SiteTransforms(given)
        for name, site in _continuous_sites(prototype).items():
            self.transforms[name] = self.transforms.at(site)
        if not any(_is_discrete(site) for _, site in prototype.iter_stochastic_nodes()):
            max_plate_nesting = None
        elif max_plate_nesting is None:
            max_plate_nesting = plate_nesting(prototype.nodes.values())
        super().__init__(model, self.transforms.substitution, max_plate_nesting)

    def point_of(self, trace: Trace) -> Params:
        """The unconstrained point of a run of the model."""
        sites = {name: trace.nodes[name] for name in self.transforms}
        return {
            name: self.transforms.at(site)(site["value"]).detach().clone() for name, site in sites.items()
        }

    def draw_points(self, count: int, init_strategy: InitStrategy) -> list[tuple[Params, float]]:
        """Points from a strategy at which the energy and its gradient are finite, each with its energy."""
        found = []
        for _ in range(count * _TRIES_PER_POINT):
            point = self.point_of(initial_trace(self.model, init_strategy))
            with torch.enable_grad():
                gradients, energy = potential_grad(self, point)
            if energy.isfinite() and all(gradient.isfinite().all() for gradient in gradients.values()):
                found.append((point, float(energy)))
            if len(found) == count:
                return found
        raise NoStartError


def initial_trace(model: Model, init_strategy: InitStrategy) -> Trace:
    """A run of the model in which a strategy gives the continuous sites their values."""
    return poutine.trace(_InitContinuous(init_strategy)(model)).get_trace()


def find_fields(model: Model) -> dict[str, bool]:
    """The latent field sites, and for each whether a surrogate can be tuned for it.

    A scaled or masked field is left out, since a change of variables would change its posterior.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PaddingWarning)
        trace = initial_trace(model, init_near_center)
    found = {}
    for name, site in trace.nodes.items():
        field = field_at(site)
        if field is not None and not is_tempered(site):
            is_vectorized = all(frame.vectorized for frame in site["cond_indep_stack"])
            found[name] = field.has_cheap_transport and is_vectorized and not is_subsampled(site)
    return found


class Start(NamedTuple):
    """A model's density in unconstrained space, and some good points to begin from."""

    points: list[Params]
    potential_fn: Callable[[Params], Tensor]
    transforms: SiteTransforms
    layout: Layout
    model: Model

    def constrain(self, point: Mapping[str, Tensor]) -> Params:
        """The values of the latent sites at an unconstrained point, by one run of the model."""
        return self.transforms.constrain(self.model, point)

    def site_values(self, names: Sequence[str] | None = None) -> SiteValues:
        """The reader of the named sites, or of all."""
        return SiteValues(self.model, self.transforms.substitution, self.layout, names)


def find_start(
    model: Model,
    count: int,
    init_strategy: InitStrategy | None = None,
    candidates: int = 3,
    transforms: Mapping[str, Transform] | None = None,
    max_plate_nesting: int | None = None,
) -> Start:
    """Choose ``count`` dispersed points, each the most probable of a few with a finite gradient.

    Args:
        transforms: The user's own maps to unconstrained space, for any of the sites.
    """
    init_strategy = init_strategy or init_near_center
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PaddingWarning)  # Only the fitted length scale matters.
        potential = ModelPotential(model, initial_trace(model, init_strategy), transforms, max_plate_nesting)
        if not potential.transforms:
            raise ValueError("The model has no continuous latent site: there is nothing to infer.")
        tried = potential.draw_points(count * candidates, init_strategy)
    points = []
    for first in range(0, len(tried), candidates):
        best, _ = min(tried[first : first + candidates], key=lambda pair: pair[1])
        points.append(best)
    layout = Layout(points[0])
    return Start(points, potential, potential.transforms, layout, model)
