"""A variational guide that keeps each field's correlations."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormalMessenger
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.nn import PyroModule
from pyro.poutine.runtime import get_plates
from pyro.poutine.util import prune_subsample_sites, site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._engine.density import Layout
from pyrogp._engine.start import init_near_center
from pyrogp._util.inputs import device_of
from pyrogp.distributions.field import HALF_LOG_TWO_PI, GaussianField, sum_last
from pyrogp.distributions.transport import Surrogate
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.reparam.auto import Pilot, find_fields
from pyrogp.reparam.probe import field_at

_LARGEST_JOINT_SITE = 256


class _PseudoData(PyroModule):
    """A field's learned surrogate. Its parameters start at zero, and are in units of the first guess."""

    def __init__(self, guess: Surrogate, field: GaussianField, shape: torch.Size) -> None:
        super().__init__()
        precision = guess.precision.maximum(0.01 / field._variance.mean()).detach()
        self.register_buffer("precision", precision)
        self.register_buffer(
            "value", (guess.shift + (precision - guess.precision) * field.loc.detach()) / precision
        )
        self.register_buffer("links", guess.links)
        self.log_gain = torch.nn.Parameter(torch.zeros_like(precision))
        self.move = torch.nn.Parameter(precision.new_zeros(shape))
        pooled = precision.shape[-field.event_dim :].numel() < field.event_shape.numel()
        self.log_spread = torch.nn.Parameter(precision.new_zeros(shape)) if pooled else None

    def forward(self) -> Surrogate:
        precision = self.precision * self.log_gain.exp()
        return Surrogate(precision, precision * self.value + precision.sqrt() * self.move, self.links)


class AutoField(AutoNormalMessenger):
    """A guide for ``pyro.infer.SVI`` in which each field is its prior given learned pseudo-observations.

    That is the map of :class:`~pyrogp.reparam.SurrogateReparam`, so a field follows its hyperparameters and
    keeps its correlations, at about the cost of evaluating it. The other sites share a full-rank normal in
    unconstrained space, except those of over 256 elements or in a subsampled plate, whose elements are
    independent.

    Calling the guide returns a draw of every site, and ``median`` their centres.

    Args:
        model: A Pyro model, with its fields not reparameterised.
        init_loc_fn: A Pyro strategy for the sites that are not fields; by default, near the prior's centre.
        init_scale: Their first standard deviation, in unconstrained space.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        init_loc_fn: Callable[..., Any] = init_near_center,
        init_scale: float = 0.1,
    ) -> None:
        super().__init__(model, init_loc_fn=init_loc_fn, init_scale=init_scale)
        self._pyro_name = type(self).__name__  # A prefix, so that no parameter has the name of a site.
        self._layout: Layout | None = None
        self._fields: dict[str, str] = {}
        self._layers: dict[str, Any] = {}

    def _setup(self, model: Callable[[], Any]) -> None:
        trace: Any = prune_subsample_sites(poutine.trace(InitMessenger(self.init_loc_fn)(model)).get_trace())
        fields, joint, values = find_fields(model), {}, {}
        for name, site in trace.iter_stochastic_nodes():
            subsampled = any(
                f.full_size not in (None, f.size) for f in site["cond_indep_stack"] if f.vectorized
            )
            if hasattr(site["fn"], "layer"):  # A sparse layer has a variational distribution of its own.
                self._layers[name] = site["fn"].layer
                self.add_module(f"layer_{len(self._layers)}", site["fn"].layer)
            elif name not in fields and not site["fn"].support.is_discrete:
                values[name] = value = site["value"].detach()
                if not subsampled and value.numel() <= _LARGEST_JOINT_SITE:
                    joint[name] = biject_to(site["fn"].support).inv(value)
        self._layout, self._latent = Layout(joint), set(trace.stochastic_nodes)
        if joint:
            device = device_of(*joint.values())
            loc = torch.cat([value.flatten().to(device) for value in joint.values()])
            self.loc = torch.nn.Parameter(loc)
            self.log_scale = torch.nn.Parameter(torch.full_like(loc, math.log(self._init_scale)))
            self.mixing = torch.nn.Parameter(loc.new_zeros(len(loc), len(loc)))
        guesses = self._guess(poutine.condition(model, values), fields) if any(fields.values()) else {}
        for name in filter(fields.__getitem__, fields):
            field, shape = field_at(trace.nodes[name]), trace.nodes[name]["value"].shape
            assert field is not None
            nothing = field.loc.new_zeros(shape)
            self._fields[name] = f"field_{len(self._fields)}"
            setattr(
                self,
                self._fields[name],
                _PseudoData(
                    guesses.get(name) or field._tune(nothing + field.loc, nothing, nothing), field, shape
                ),
            )

    def _guess(self, model: Callable[[], Any], fields: dict[str, bool]) -> dict[str, Surrogate]:
        """Start from the likelihood's curvature, unless minibatches make that a matter of chance."""
        trace = poutine.trace(model).get_trace()
        frames = (frame for site in trace.nodes.values() for frame in site.get("cond_indep_stack", ()))
        if any(frame.full_size not in (None, frame.size) for frame in frames):
            return {}
        pilot = Pilot(model, fields)
        try:
            pilot.guess()
        except (ArithmeticError, torch.linalg.LinAlgError):
            return {}
        return pilot.surrogates

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._layout is None:
            with poutine.block(), warnings.catch_warnings():
                warnings.simplefilter("ignore", PaddingWarning)
                self._setup(functools.partial(self.model, *args, **kwargs))
        sizes = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
        self._particles = tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))
        self._joint: tuple[Tensor, Tensor] | None = None
        try:
            return super().__call__(*args, **kwargs)
        finally:
            self._joint = None

    def __getstate__(self) -> dict[str, Any]:
        state = PyroModule.__getstate__(self)  # It drops the parameter store's weak references.
        return {name: value for name, value in state.items() if name != "trace"}

    def _noise(self, shape: Any, like: Tensor) -> Tensor:
        return (
            like.new_zeros(shape)
            if self._computing_median
            else torch.randn(shape, dtype=like.dtype, device=like.device)
        )

    def _hyperparameter(self, name: str, prior: Any) -> Any:
        assert self._layout is not None
        if self._joint is None:
            log_scale, noise = self.log_scale, self._noise((*self._particles, self._layout.size), self.loc)
            mixed = noise + noise @ self.mixing.tril(-1).T / self._layout.size**0.5
            self._joint = (
                self.loc + log_scale.exp() * mixed,
                -log_scale - 0.5 * noise.square() - HALF_LOG_TWO_PI,
            )
        transform, (shape, dtype, device) = biject_to(prior.support), self._layout.sites[name]
        rank = prior.event_dim + transform.domain.event_dim - transform.codomain.event_dim
        whole = (*broadcast_shapes(self._particles, shape[: len(shape) - rank]), *shape[len(shape) - rank :])
        free, log_density = (
            part[..., self._layout.slices[name]].reshape(whole).to(device, dtype) for part in self._joint
        )
        value = transform(free)
        log_density = sum_last(log_density, rank) - sum_last(
            transform.log_abs_det_jacobian(free, value), rank - transform.domain.event_dim
        )
        return dist.Delta(value, log_density, event_dim=prior.event_dim)

    def _pyro_sample(self, msg: Any) -> None:
        if not msg["is_observed"] and not site_is_subsample(msg):  # Plates outside the guide come too late.
            msg["fn"] = msg["fn"].expand(broadcast_shapes(msg["fn"].batch_shape, self._particles))
        super()._pyro_sample(msg)

    def get_posterior(self, name: str, prior: Any) -> Any:
        assert self._layout is not None
        if name in self._layout.sites:
            return self._hyperparameter(name, prior)
        if name in self._layers:
            return self._layers[name]._posterior(prior.batch_shape)
        if name not in self._latent:  # Such as the data's site, when predicting.
            return prior
        if name not in self._fields:
            return super().get_posterior(name, prior)
        field = field_at({"type": "sample", "is_observed": False, "fn": prior})
        assert field is not None
        transport = field._transport((pseudo := getattr(self, self._fields[name]))())
        noise = self._noise(field.batch_shape + field.noise_shape, field.loc)
        residual, log_det = transport.color(noise), transport.log_det
        if pseudo.log_spread is not None:  # One precision cannot follow the data from place to place.
            log_spread = 0.2 * pseudo.log_spread
            residual = torch.lerp(transport.color(torch.zeros_like(noise)), residual, log_spread.exp())
            log_det = log_det + sum_last(log_spread, field.event_dim)
        value = field._finish(field.loc + residual, field.event_shape)
        log_density = -sum_last(0.5 * noise.square() + HALF_LOG_TWO_PI, len(field.noise_shape)) - log_det
        return dist.Delta(
            value, sum_last(log_density, prior.event_dim - field.event_dim).to(value), prior.event_dim
        )
