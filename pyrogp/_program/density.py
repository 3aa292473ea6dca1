"""A model's potential energy and its sites, as functions of one flat unconstrained vector."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import config_enumerate, infer_discrete
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.ops.integrator import potential_grad
from pyro.poutine import Trace
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from pyrogp._program.layout import Layout
from pyrogp._program.sites import Model, Params, is_data, plate_nesting
from pyrogp._program.substitution import Substitution
from pyrogp._tracing import TracedFunction
from pyrogp._util.inputs import ParameterError

#: Makes the handler that puts a point's sites into a run.
Substituter = Callable[[Params], Substitution]


class PotentialEnergy:
    """Minus a model's log density at a point, with its discrete sites summed out.

    Args:
        model: It takes no arguments.
        substitute: It decides the point's coordinates.
        max_plate_nesting: How many batch axes the plates take, or None if no site is discrete.
    """

    def __init__(self, model: Model, substitute: Substituter, max_plate_nesting: int | None) -> None:
        self.model = model
        self._substitute = substitute
        self._max_plate_nesting = max_plate_nesting
        self._evaluator: TraceEinsumEvaluator | None = None

    def __call__(self, point: Params) -> Tensor:
        run = self._substitute(point)
        model = run(self.model)
        if self._max_plate_nesting is None:
            log_density = cast(Tensor, poutine.trace(model).get_trace().log_prob_sum())
        else:
            model = poutine.enum(config_enumerate(model), first_available_dim=-1 - self._max_plate_nesting)
            trace = poutine.trace(model).get_trace()
            self._evaluator = self._evaluator or TraceEinsumEvaluator(trace, True, self._max_plate_nesting)
            log_density = self._evaluator.log_prob(trace)
        return -run.corrected(log_density)


class Potential:
    """Maps a flat vector to (potential energy, *gradient). A rejected point gives a NaN energy."""

    def __init__(self, potential_fn: Callable[[Params], Tensor], layout: Layout) -> None:
        self.potential_fn = potential_fn
        self.layout = layout

    def __call__(self, flat: Tensor) -> Tensor:
        params = {name: value.detach() for name, value in self.layout.unflatten(flat).items()}
        with pyro.validation_enabled(False), torch.enable_grad():
            try:
                grads, energy = (
                    potential_grad(self.potential_fn, params)
                    if params
                    else ({}, self.potential_fn({}).detach())
                )
            except (ValueError, torch.linalg.LinAlgError) as error:
                if not is_rejection(error):
                    raise
                return flat.new_full((1 + len(flat),), math.nan)
        return torch.cat([energy.reshape(1).to(flat), self.layout.flatten(grads)])


def is_rejection(error: Exception) -> bool:
    """Whether an extreme proposal broke a factorisation, a field, or a distribution that always validates."""
    if isinstance(error, torch.linalg.LinAlgError | ParameterError):
        return True
    return "to satisfy the constraint" in str(error) or "to be within the support" in str(error)


class SiteValues:
    """Maps a flat vector to the model's latent, deterministic and reparameterised sites, flattened.

    Discrete sites, which the potential sums out, are drawn from their conditional distribution.

    Args:
        model: It takes no arguments.
        substitute: It decides the flat vector's coordinates.
        latent: The layout of the flat vector.
        names: The sites to give; by default, all.
    """

    def __init__(
        self, model: Model, substitute: Substituter, latent: Layout, names: Sequence[str] | None = None
    ) -> None:
        self.model = model
        self.substitute = substitute
        self.latent = latent
        self.names = names

    def model_at(self, flat: Tensor) -> Model:
        """The model with its continuous latent sites fixed."""
        return self.substitute(self.latent.unflatten(flat))(self.model)

    def sites(self, flat: Tensor) -> Params:
        """The sites' values, each in the shape that it has in a plain run of the model."""
        model = self.model_at(flat)
        with pyro.validation_enabled(False), torch.no_grad():
            trace = prune_subsample_sites(poutine.trace(model).get_trace())
            values = {name: torch.as_tensor(trace.nodes[name]["value"]) for name in self._names_in(trace)}
            if not trace.stochastic_nodes:
                return values
            posterior = infer_discrete(
                config_enumerate(model), first_available_dim=-1 - plate_nesting(trace.nodes.values())
            )
            drawn = poutine.trace(posterior).get_trace().nodes
        # Enumeration pads a site with an axis for each plate that it is not in.
        return {name: torch.as_tensor(drawn[name]["value"]).reshape(v.shape) for name, v in values.items()}

    def _names_in(self, trace: Trace) -> Sequence[str]:
        if self.names:
            return self.names
        return [name for name, site in trace.nodes.items() if site["type"] == "sample" and not is_data(site)]

    def __call__(self, flat: Tensor) -> Tensor:
        sites = self.sites(flat)
        return Layout(sites).flatten(sites)

    def reader(self, start: np.ndarray) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        """A traced function from a position to the sites' values, as arrays.

        It is never compiled, so that a draw's rounding does not depend on how many came before.
        """
        sites = self.sites(torch.tensor(start, device="cpu"))
        prototype = {name: value.numpy(force=True) for name, value in sites.items()}
        slices = Layout(sites).slices
        function = TracedFunction(self, start, may_compile=False)

        def read(position: np.ndarray) -> dict[str, np.ndarray]:
            function.point[:] = position
            flat = function()
            return {
                name: flat[slices[name]].reshape(like.shape).astype(like.dtype)
                for name, like in prototype.items()
            }

        return read
