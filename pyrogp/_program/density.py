"""A model's potential energy and its sites, as functions of one flat unconstrained vector."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import config_enumerate, infer_discrete
from pyro.ops.integrator import potential_grad
from pyro.poutine import Trace
from pyro.poutine.runtime import Message
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from pyrogp._program.supports import Constrain, Model, SiteTransforms
from pyrogp._program.supports import Params as Params
from pyrogp._tracing import COMPILE_AFTER, History, TracedFunction
from pyrogp._util.inputs import ParameterError

_FIRST_CHECK = 64  # Draws before a reader's trace is compared with the model again.


class TensorType(NamedTuple):
    """What a tensor is, apart from its numbers."""

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


class Layout:
    """Where each site lies in a flat float64 vector on the CPU."""

    def __init__(self, prototype: Mapping[str, Tensor]) -> None:
        self.sites: dict[str, TensorType] = {}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, value in prototype.items():
            self.sites[name] = TensorType(value.shape, value.dtype, value.device)
            self.slices[name] = slice(self.size, self.size + value.numel())
            self.size += value.numel()

    def indices(self, names: Sequence[str]) -> np.ndarray:
        """The positions of some sites in the vector, in the order of their names."""
        return np.r_[tuple(self.slices[name] for name in names)]

    def flatten(self, params: Mapping[str, Tensor]) -> Tensor:
        """The sites as one vector, detached."""
        parts = [params[name].detach().reshape(-1).to("cpu", torch.float64) for name in self.sites]
        return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64, device="cpu")

    def unflatten(self, flat: Tensor) -> Params:
        """The sites of (..., size), in their own shapes, dtypes and devices."""
        return {
            name: flat[..., self.slices[name]].reshape(flat.shape[:-1] + shape).to(device, dtype)
            for name, (shape, dtype, device) in self.sites.items()
        }

    def pack(self, params: Mapping[str, Tensor]) -> np.ndarray:
        """The sites as one array. It is quicker than ``flatten``, but invisible to a trace."""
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
        self.potential_fn = potential_fn
        self.layout = layout

    def __call__(self, flat: Tensor) -> Tensor:
        params = {name: value.detach() for name, value in self.layout.unflatten(flat).items()}
        with pyro.validation_enabled(False), torch.enable_grad():
            try:
                grads, energy = potential_grad(self.potential_fn, params)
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
        transforms: Those of the model's ``Start``.
        latent: The layout of the flat vector.
        names: The sites to give; by default, all.
    """

    def __init__(
        self, model: Model, transforms: SiteTransforms, latent: Layout, names: Sequence[str] | None = None
    ) -> None:
        self.model = model
        self.transforms = transforms
        self.latent = latent
        self.names = names

    def model_at(self, flat: Tensor) -> Model:
        """The model with its continuous latent sites fixed."""
        return Constrain(self.transforms, self.latent.unflatten(flat))(self.model)

    def conditioned(self, flat: Tensor) -> tuple[Model, Params]:
        """The model with its continuous latent sites fixed, and their values. It runs the model once."""
        values = self.transforms.constrain(self.model, self.latent.unflatten(flat))
        return poutine.condition(self.model, values), values

    def sites(self, flat: Tensor) -> Params:
        """The sites' values, each in the shape that it has in a plain run of the model."""
        model = self.model_at(flat)
        with pyro.validation_enabled(False), torch.no_grad():
            trace = prune_subsample_sites(poutine.trace(model).get_trace())
            values = {name: torch.as_tensor(trace.nodes[name]["value"]) for name in self._names_in(trace)}
            if not trace.stochastic_nodes:
                return values
            posterior = infer_discrete(config_enumerate(model), first_available_dim=-1 - plate_nesting(trace))
            drawn = poutine.trace(posterior).get_trace().nodes
        # Enumeration pads a site with an axis for each plate that it is not in.
        return {name: torch.as_tensor(drawn[name]["value"]).reshape(v.shape) for name, v in values.items()}

    def _names_in(self, trace: Trace) -> Sequence[str]:
        if self.names:
            return self.names
        return [
            name
            for name, site in trace.nodes.items()
            if site["type"] == "sample"
            and (name in self.latent.sites or not site["is_observed"] or is_derived(site))
        ]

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
        past_compiling = History(count=COMPILE_AFTER, next_check=COMPILE_AFTER + _FIRST_CHECK)
        function = TracedFunction(self, start, history=past_compiling)

        def read(position: np.ndarray) -> dict[str, np.ndarray]:
            function.point[:] = position
            flat = function()
            return {
                name: flat[slices[name]].reshape(like.shape).astype(like.dtype)
                for name, like in prototype.items()
            }

        return read


def choose_sites(sites: str | Sequence[str] | None, known: Sequence[str]) -> list[str]:
    """A user's choice among the names of sites; by default, all."""
    if sites is None:
        sites = known
    names = [sites] if isinstance(sites, str) else list(dict.fromkeys(sites))
    unknown = [name for name in names if name not in known]
    if unknown:
        raise ValueError(f"sites has the unknown names {unknown}; choose from {list(known)}.")
    if not names:
        raise ValueError(f"sites is empty; choose from {list(known)}.")
    return names


def plate_nesting(trace: Trace) -> int:
    """How many batch axes a model's plates take."""
    frames = (frame for site in trace.nodes.values() for frame in site.get("cond_indep_stack", ()))
    return max((-frame.dim for frame in frames if frame.dim is not None), default=0)


def is_derived(site: Message) -> bool:
    """Whether a site is deterministic. Reparameterisers leave the original site as such a Delta."""
    fn: object = site["fn"]
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    return isinstance(fn, pyro.distributions.Delta)
