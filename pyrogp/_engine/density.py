"""A model's potential energy and its sites, as functions of one flat unconstrained vector."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import config_enumerate, infer_discrete
from pyro.ops.integrator import potential_grad
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from pyrogp._engine.tracing import COMPILE_AFTER, History, TracedFunction

Params = dict[str, Tensor]


class Layout:
    """Where each site lies in a flat float64 vector on the CPU."""

    def __init__(self, prototype: Mapping[str, Tensor]) -> None:
        self.sites = {name: (value.shape, value.dtype, value.device) for name, value in prototype.items()}
        ends = np.cumsum([0, *(value.numel() for value in prototype.values())]).tolist()
        self.slices = {name: slice(*ends[k : k + 2]) for k, name in enumerate(prototype)}
        self.size: int = ends[-1]

    def flatten(self, params: Mapping[str, Tensor]) -> Tensor:
        parts = [params[name].detach().reshape(-1).to("cpu", torch.float64) for name in self.sites]
        return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64)

    def unflatten(self, flat: Tensor) -> Params:
        """The sites of (..., size), in their own shapes, dtypes and devices."""
        return {
            name: flat[..., self.slices[name]].reshape(flat.shape[:-1] + shape).to(device, dtype)
            for name, (shape, dtype, device) in self.sites.items()
        }

    def pack(self, params: Mapping[str, Tensor]) -> np.ndarray:
        """``flatten`` for every step of a chain: quicker, but invisible to a trace."""
        return np.concatenate([params[name].numpy(force=True).ravel() for name in self.sites], dtype=float)

    def unpack(self, flat: np.ndarray) -> Params:
        """The inverse of ``pack``."""
        return {
            name: torch.from_numpy(flat[self.slices[name]].reshape(shape).copy()).to(device, dtype)
            for name, (shape, dtype, device) in self.sites.items()
        }


class Potential:
    """Maps a flat vector to (potential energy, *gradient). A rejected point gives a NaN energy."""

    def __init__(self, potential_fn: Callable[[Params], Tensor], layout: Layout) -> None:
        self.potential_fn, self.layout = potential_fn, layout

    def __call__(self, flat: Tensor) -> Tensor:
        params = {name: value.detach() for name, value in self.layout.unflatten(flat).items()}
        with pyro.validation_enabled(False), torch.enable_grad():
            try:
                grads, energy = potential_grad(self.potential_fn, params)
            except (ValueError, torch.linalg.LinAlgError) as error:
                if isinstance(error, ValueError) and "to satisfy the constraint" not in str(error):
                    raise  # Not a distribution with validate_args=True meeting an extreme proposal.
                return flat.new_full((1 + len(flat),), math.nan)
        return torch.cat([energy.reshape(1).to(flat), self.layout.flatten(grads)])


class SiteValues:
    """Maps a flat vector to the model's latent, deterministic and reparameterised sites, flattened.

    Discrete sites, which the potential sums out, are drawn from their conditional distribution.
    """

    def __init__(
        self,
        model: Callable[[], Any],
        transforms: Mapping[str, Any],
        latent: Layout,
        names: Sequence[str] | None = None,
    ) -> None:
        self.model, self.transforms, self.latent, self.names = model, transforms, latent, names

    def conditioned(self, flat: Tensor) -> tuple[Callable[[], Any], Params]:
        """The model with its latent sites fixed, and their values."""
        given = {name: self.transforms[name].inv(v) for name, v in self.latent.unflatten(flat).items()}
        return poutine.condition(self.model, given), given

    def sites(self, flat: Tensor) -> Params:
        model, given = self.conditioned(flat)
        with pyro.validation_enabled(False), torch.no_grad():
            trace = prune_subsample_sites(poutine.trace(model).get_trace())
            discrete = trace.stochastic_nodes
            nodes = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
            kept = [
                name for name, site in nodes.items() if name in given or name in discrete or is_derived(site)
            ]
            if discrete:
                model = infer_discrete(config_enumerate(model), first_available_dim=-1 - plate_nesting(trace))
                trace = poutine.trace(model).get_trace()
        return {name: torch.as_tensor(trace.nodes[name]["value"]) for name in self.names or kept}

    def __call__(self, flat: Tensor) -> Tensor:
        sites = self.sites(flat)
        return Layout(sites).flatten(sites)

    def reader(self, start: np.ndarray) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        """``sites`` as arrays, by a trace.

        It is never compiled, so a draw does not depend on those before.
        """
        prototype = {name: value.numpy(force=True) for name, value in self.sites(torch.tensor(start)).items()}
        slices = Layout({name: torch.from_numpy(value) for name, value in prototype.items()}).slices
        function = TracedFunction(
            self, start, history=History(count=COMPILE_AFTER, next_check=COMPILE_AFTER + 64)
        )

        def read(position: np.ndarray) -> dict[str, np.ndarray]:
            function.point[:] = position
            flat = function()
            return {
                name: flat[slices[name]].reshape(v.shape).astype(v.dtype) for name, v in prototype.items()
            }

        return read


def choose_sites(sites: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    """A user's choice among the names of sites; by default, all."""
    names = (
        list(known) if sites is None else [sites] if isinstance(sites, str) else list(dict.fromkeys(sites))
    )
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"sites has the unknown names {unknown}; choose from {list(known)}.")
    if not names:
        raise ValueError(f"sites is empty; choose from {list(known)}.")
    return names


def plate_nesting(trace: Any) -> int:
    """How many batch axes a model's plates take."""
    frames = (frame for site in trace.nodes.values() for frame in site.get("cond_indep_stack", ()))
    return max((-frame.dim for frame in frames if frame.vectorized), default=0)


def is_derived(site: Any) -> bool:
    """Whether a site is deterministic. Reparameterisers leave the original site as such a Delta."""
    fn = site["fn"]
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    return isinstance(fn, pyro.distributions.Delta)
