"""Where chains and optimisers begin."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro
import torch
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._engine.density import Layout, Params, plate_nesting
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.geometry.grid import PaddingWarning


def _near_zero(fn: Any) -> Tensor:
    """Uniform on (-2, 2) in unconstrained space, for a prior that cannot say where to look."""
    transform = biject_to(fn.support)
    try:
        like = fn.sample()
    except NotImplementedError:
        like = torch.empty(fn.shape())
    value = transform(like.new_empty(transform.inverse_shape(like.shape)).uniform_(-2, 2))
    value._pyro_custom_init = False
    return value


def init_near_center(site: Any = None) -> Any:
    """A prior draw, moved half way to the prior's median. It has the prior's units and smoothness."""
    if site is None:  # As Pyro's strategies may be called to get themselves.
        return init_near_center
    fn = site["fn"]
    if fn.has_enumerate_support:
        return fn.sample()
    if getattr(getattr(fn, "base_dist", fn), "_starts_standard", False):
        field = getattr(fn, "base_dist", fn)
        value = torch.randn(fn.shape(), dtype=field._dtype, device=field._device) / 2
    elif isinstance(fn, Gaussian):
        value = (fn.mean + fn.sample()) / 2
    else:
        try:
            transform = biject_to(fn.support)
            draws = transform.inv(fn.sample((15,)))
        except NotImplementedError:
            return _near_zero(fn)
        center = draws.median(0).values
        # On a log or logit scale, a very vague prior says nothing about where to look.
        vague = (draws - center).abs().median(0).values > 5
        if not center.isfinite().all() or (vague.any() and not torch.equal(transform(draws), draws)):
            return _near_zero(fn)
        value = transform((center + draws[0].nan_to_num()) / 2)
    value._pyro_custom_init = False  # type: ignore[attr-defined]
    return value


class Start(NamedTuple):
    """A model's density in unconstrained space, and some good points to begin from."""

    points: list[Params]
    potential_fn: Callable[[Params], Tensor]
    transforms: dict[str, Any]
    layout: Layout
    max_plate_nesting: int


def find_start(
    model: Callable[[], Any], count: int, init_strategy: Callable[..., Any] | None = None, candidates: int = 3
) -> Start:
    """Choose ``count`` dispersed points, each the most probable of a few with a finite gradient."""
    total, init_strategy = count * candidates, init_strategy or init_near_center
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PaddingWarning)  # Only the fitted length scale matters.
        nesting = plate_nesting(pyro.poutine.trace(InitMessenger(init_strategy)(model)).get_trace())
        stacked, potential_fn, transforms, _ = initialize_model(
            model, num_chains=total, init_strategy=init_strategy, max_plate_nesting=nesting
        )
    stacked = {name: value if total > 1 else value[None] for name, value in stacked.items()}
    if not stacked:
        raise ValueError("The model has no continuous latent site: there is nothing to infer.")
    tried = [{name: value[k].detach().clone() for name, value in stacked.items()} for k in range(total)]
    with pyro.validation_enabled(False):
        energies = torch.stack([potential_grad(potential_fn, point)[1] for point in tried])
    best = energies.reshape(count, candidates).argmin(1).tolist()
    points = [tried[chain * candidates + k] for chain, k in enumerate(best)]
    return Start(points, potential_fn, transforms, Layout(points[0]), nesting)
