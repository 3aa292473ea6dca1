"""A model's density in unconstrained space, and where chains and optimisers begin in it."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import torch
from pyro import poutine
from pyro.distributions.torch_distribution import TorchDistribution
from pyro.infer import config_enumerate
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.ops.integrator import potential_grad
from pyro.poutine import Trace
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform, biject_to

from pyrogp._program.density import Layout, plate_nesting
from pyrogp._program.supports import Constrain, Model, Params, SiteTransforms, value_of
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.internal import result_device, result_dtype
from pyrogp.geometry.grid import PaddingWarning

#: One of Pyro's functions from a site to its first value, such as ``init_to_value(values=...)``.
InitStrategy = Callable[..., object]

_MEDIAN_DRAWS = 15  # Prior draws from which a median is taken, as in Pyro's init_to_median.
_VAGUE_SPREAD = 5.0  # On a log or logit scale, a prior wider than this says nothing about where to look.
_TRIES_PER_POINT = 100  # As in Pyro.


def _near_zero(prior: TorchDistribution) -> Tensor:
    """A draw that is uniform on (-2, 2) in unconstrained space."""
    transform = biject_to(prior.support)
    try:
        like = prior.sample()
    except NotImplementedError:
        like = torch.empty(prior.shape())
    return transform(like.new_empty(transform.inverse_shape(like.shape)).uniform_(-2, 2))


def _near_center(prior: TorchDistribution) -> Tensor:
    field = cast(Gaussian, getattr(prior, "base_dist", prior))
    if getattr(field, "starts_standard", False):
        return torch.randn(prior.shape(), dtype=result_dtype(field), device=result_device(field)) / 2
    if isinstance(prior, Gaussian):
        return (prior.mean + prior.sample()) / 2
    try:
        transform = biject_to(prior.support)
        draws = transform.inv(prior.sample(torch.Size([_MEDIAN_DRAWS])))
    except NotImplementedError:
        return _near_zero(prior)
    center = draws.median(0).values
    spread = (draws - center).abs().median(0).values
    is_vague = (spread > _VAGUE_SPREAD).any() and not torch.equal(transform(draws), draws)
    if is_vague or not center.isfinite().all():
        return _near_zero(prior)
    return transform((center + draws[0].nan_to_num()) / 2)


def init_near_center(site: Message | None = None) -> Tensor | InitStrategy:
    """A prior draw, moved half way to the prior's median. It has the prior's units and smoothness."""
    if site is None:  # Pyro's strategies may be called to get themselves.
        return init_near_center
    prior: TorchDistribution = site["fn"]  # type: ignore[assignment]
    if prior.has_enumerate_support:
        return prior.sample()
    value = _near_center(prior)
    value._pyro_custom_init = False  # type: ignore[attr-defined]
    return value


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


class ModelPotential:
    """Minus a model's log density at an unconstrained point, with its discrete sites summed out.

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
        self.model = model
        self.max_plate_nesting = plate_nesting(prototype) if max_plate_nesting is None else max_plate_nesting
        self.transforms = SiteTransforms(given)
        for name, site in _continuous_sites(prototype).items():
            self.transforms[name] = self.transforms.at(site)
        self._has_discrete = any(_is_discrete(site) for _, site in prototype.iter_stochastic_nodes())
        self._evaluator: TraceEinsumEvaluator | None = None

    def __call__(self, point: Params) -> Tensor:
        run = Constrain(self.transforms, point)
        model = run(self.model)
        if not self._has_discrete:
            log_density = cast(Tensor, poutine.trace(model).get_trace().log_prob_sum())
            return -run.unconstrained_density(log_density)
        model = poutine.enum(config_enumerate(model), first_available_dim=-1 - self.max_plate_nesting)
        trace = poutine.trace(model).get_trace()
        if self._evaluator is None:
            self._evaluator = TraceEinsumEvaluator(trace, True, self.max_plate_nesting)
        return -run.unconstrained_density(self._evaluator.log_prob(trace))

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
        raise ValueError("Model specification seems incorrect - cannot find valid initial params.")


def initial_trace(model: Model, init_strategy: InitStrategy) -> Trace:
    """A run of the model in which a strategy gives the continuous sites their values."""
    return poutine.trace(_InitContinuous(init_strategy)(model)).get_trace()


class Start(NamedTuple):
    """A model's density in unconstrained space, and some good points to begin from."""

    points: list[Params]
    potential_fn: Callable[[Params], Tensor]
    transforms: SiteTransforms
    layout: Layout
    max_plate_nesting: int
    model: Model

    def constrain(self, point: Mapping[str, Tensor]) -> Params:
        """The values of the latent sites at an unconstrained point, by one run of the model."""
        return self.transforms.constrain(self.model, point)

    def unconstrain(self, values: Mapping[str, Tensor]) -> Params:
        """The unconstrained point at which the latent sites have these values, by one run of the model."""
        return self.transforms.unconstrain(self.model, values)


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
    return Start(points, potential, potential.transforms, layout, potential.max_plate_nesting, model)
