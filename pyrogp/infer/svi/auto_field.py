"""A variational guide that keeps each field's correlations, and those with what is added to it."""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from pyro.infer.autoguide import AutoNormalMessenger
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.nn import PyroModule
from pyro.poutine import Trace
from pyro.poutine.runtime import Message, get_plates
from pyro.poutine.util import prune_subsample_sites, site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from pyrogp._latent import UNSUITABLE, UnsuitableModelError
from pyrogp._program.layout import Layout
from pyrogp._program.sites import Model, Params, as_site, is_discrete, is_subsampled, unwrap
from pyrogp._program.start import find_fields
from pyrogp._program.strategies import SURROGATE, WHITENED, InitStrategy, check_site_names, init_near_center
from pyrogp._util.inputs import device_of
from pyrogp.distributions import GaussianField
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI, sum_last
from pyrogp.distributions.internal import as_result, tune_surrogate
from pyrogp.distributions.transport import Surrogate
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer.svi.field_noise import FieldNoise, NoiseDraw
from pyrogp.infer.svi.guide_start import GuideStart
from pyrogp.infer.svi.minibatches import on_all_rows
from pyrogp.infer.svi.pseudo_data import PseudoData
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.reparam.pilot import Pilot
from pyrogp.sparse.internal import variational_draw

if TYPE_CHECKING:
    from pyrogp.sparse.layer import SparseLayer

_LARGEST_JOINT_SITE = 256
_UNIT = 3.0  # In posterior standard deviations. Adam's usual steps are then a fraction of one.
_DIFFERENCE_STEP = 0.05  # In those units.


class _JointDraw(NamedTuple):
    """The small sites as a flat vector, the same in the guide's units, and each entry's log density."""

    free: Tensor
    coordinates: Tensor
    log_density: Tensor


def _check_auxiliary_names(fields: Iterable[str], trace: Trace) -> None:
    """Refuse a site with the name under which the guide's start samples a field's noise."""
    for field, suffix in itertools.product(fields, (WHITENED, SURROGATE)):
        if field + suffix in trace.nodes:
            raise ValueError(
                f"The site {field + suffix!r} has a name that is reserved for the noise of the field "
                f"{field!r}. Rename one of them."
            )


class AutoField(AutoNormalMessenger):
    """A guide for ``pyro.infer.SVI`` in which each field is its prior given learned pseudo-observations.

    That is the map of :class:`~pyrogp.reparam.SurrogateReparam`, so a field follows its hyperparameters and
    keeps its correlations, at about the cost of evaluating it. The other sites share a full-rank normal in
    unconstrained space, except those of over 256 elements or in a subsampled plate, whose elements are
    independent. A field also moves against the intercepts and coefficients that are added to it, as it does
    under Laplace's method, from which the guide starts. That method also correlates fields that are added
    together, and fits the spread of a field on a grid to the data near each cell.

    Calling the guide returns a draw of every site, and ``median`` their centres.

    Args:
        model: A Pyro model, with its fields not reparameterised.
        init_loc_fn: A Pyro strategy for the sites that are not fields. By default they start from Laplace's
            method where that suits the model, and otherwise near the prior's centre.
        init_scale: Their first standard deviation in unconstrained space, unless Laplace's is smaller.

    Example:
        >>> def model(counts):
        ...     f = pyro.sample("f", OrnsteinUhlenbeck(Grid(3), length_scale=2.0))
        ...     pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=counts)
        >>> counts = torch.tensor([0.0, 2.0, 7.0])
        >>> guide = AutoField(model)
        >>> svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.02}), pyro.infer.Trace_ELBO())
        >>> losses = [svi.step(counts) for _ in range(20)]
        >>> guide.median(counts)["f"].argmax()
        tensor(2)
    """

    # The names of parameters and buffers are part of the checkpoint format. Older checkpoints lack
    # ``anchor``, ``stretch``, the responses and the buffers of ``_field_noise``. They resume with zeros for
    # those, which have no effect.
    anchor: Tensor
    stretch: Tensor | None

    def __init__(
        self,
        model: Callable[..., object],
        *,
        init_loc_fn: InitStrategy = init_near_center,
        init_scale: float = 0.1,
    ) -> None:
        super().__init__(model, init_loc_fn=init_loc_fn, init_scale=init_scale)
        self._pyro_name = type(self).__name__  # A prefix, so that no parameter has the name of a site.
        self._is_set_up = False
        self._route: dict[str, str] = {}
        self._small = Layout({})
        self._latent: set[str] = set()
        self._layers: dict[str, SparseLayer] = {}
        self._fields: dict[str, str] = {}  # For each site, the name of the attribute that stands for it.
        self._responses: dict[str, str] = {}
        self._field_noise: FieldNoise | None = None
        self.register_buffer("stretch", None)

    def __call__(self, *args: Any, **kwargs: Any) -> Params:  # type: ignore[override]
        if not self._is_set_up:
            with poutine.block(), warnings.catch_warnings(), torch.enable_grad():
                warnings.simplefilter("ignore", PaddingWarning)
                self._set_up(args, kwargs)
        sizes = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
        self._particles = tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))
        self._joint: _JointDraw | None = None
        self._noise_draw: NoiseDraw | None = None
        try:
            return super().__call__(*args, **kwargs)
        finally:
            self._joint = None
            self._noise_draw = None

    def __getstate__(self) -> dict[str, object]:
        state = PyroModule.__getstate__(self)  # It drops the parameter store's weak references.
        return {name: value for name, value in state.items() if name != "trace"}

    def _set_up(self, args: tuple[object, ...], kwargs: Mapping[str, object]) -> None:
        model = functools.partial(self.model, *args, **kwargs)
        trace = prune_subsample_sites(poutine.trace(InitMessenger(self.init_loc_fn)(model)).get_trace())
        check_site_names(self.init_loc_fn, trace.nodes)
        fields = find_fields(model)
        _check_auxiliary_names(fields, trace)
        values = self._add_small_sites(trace, fields)
        # One minibatch would make the start a matter of chance.
        whole = on_all_rows(model, trace) if any(fields.values()) else None
        start = None
        guesses: Mapping[str, Surrogate] = {}
        if whole is not None:
            with self._attempt("guide", "centred and scaled by Laplace's method"):
                start = self._laplace_start(whole)
            if start is not None:
                values = {name: start.values[name] for name in values}
            guesses = self._guess(poutine.condition(whole, values), fields)
        self._add_fields(trace, [name for name, is_tunable in fields.items() if is_tunable], guesses)
        self._is_set_up = True
        if start is not None and self._small.sites:
            self._start_from(start, trace)
            with self._attempt("responses", "the fields follow the small sites as their mode does"):
                self._add_responses(start, args, kwargs)
        if start is not None:
            with self._attempt(
                "correlations", "from Laplace's method, where a precision for each site lacks them"
            ):
                self._correlate_fields(start)

    def _add_small_sites(self, trace: Trace, fields: Mapping[str, bool]) -> Params:
        """Make the full-rank normal, and return a value of every continuous site that is not a field."""
        values = {}
        small = {}
        for name, message in trace.iter_stochastic_nodes():
            site = as_site(message)
            if hasattr(site["fn"], "layer"):  # A sparse layer has a variational distribution of its own.
                self._layers[name] = site["fn"].layer
                self.add_module(f"layer_{len(self._layers)}", site["fn"].layer)
            elif name not in fields and not is_discrete(site):
                values[name] = site["value"].detach()
                if not is_subsampled(message) and values[name].numel() <= _LARGEST_JOINT_SITE:
                    small[name] = biject_to(site["fn"].support).inv(values[name]).detach()
        self._small = Layout(small)
        self._latent = set(trace.stochastic_nodes)
        if small:
            device = device_of(*small.values())
            loc = torch.cat([value.flatten().to(device) for value in small.values()])
            self.loc = torch.nn.Parameter(loc)
            self.log_scale = torch.nn.Parameter(torch.full_like(loc, math.log(self._init_scale)))
            self.mixing = torch.nn.Parameter(loc.new_zeros(len(loc), len(loc)))
        return values

    @contextlib.contextmanager
    def _attempt(self, part: str, how: str) -> Iterator[None]:
        """Add a part without which the guide is still valid, and record whether it suits the model."""
        try:
            yield
        except UNSUITABLE as refusal:
            how = f"not from Laplace's method: {refusal}"
        self._route[part] = how

    def _laplace_start(self, model: Model) -> GuideStart:
        if self._layers:
            raise UnsuitableModelError("A sparse layer has a variational distribution of its own.")
        return GuideStart(model, self._small, self.init_loc_fn)

    def _guess(self, model: Model, fields: Mapping[str, bool]) -> Mapping[str, Surrogate]:
        """First pseudo-observations, from the likelihood's curvature near the fields' mode."""
        pilot = Pilot(model, fields)
        try:
            pilot.guess()
        except (ArithmeticError, torch.linalg.LinAlgError):
            return {}
        return pilot.surrogates

    def _add_fields(self, trace: Trace, names: list[str], guesses: Mapping[str, Surrogate]) -> None:
        for name in names:
            site = as_site(trace.nodes[name])
            field = cast(GaussianField, unwrap(site["fn"]))
            shape = site["value"].shape
            zeros = field.loc.new_zeros(shape)
            guess = guesses.get(name) or tune_surrogate(field, zeros + field.loc, zeros, zeros)
            self._fields[name] = f"field_{len(self._fields)}"
            setattr(self, self._fields[name], PseudoData(guess, field, shape))

    @torch.no_grad()
    def _start_from(self, start: GuideStart, trace: Trace) -> None:
        """Centre the normal, and measure it in units of Laplace's covariance."""
        unmeasured = (~start.measured).double().diag()
        root, failed = torch.linalg.cholesky_ex(_UNIT**2 * start.covariance + unmeasured)
        identity = torch.eye(len(root)).to(root)
        self.loc.copy_(start.center)
        self.register_buffer("anchor", self.loc.detach().clone())
        self.stretch = torch.zeros_like(self.mixing)
        if not failed:
            self.stretch.copy_(root - identity)
            first_scale = (self._init_scale / root.norm(dim=1)).clamp(max=1 / _UNIT)
            self.log_scale.copy_(torch.where(start.measured, first_scale, self._init_scale).log())
        for name in start.large:
            if name not in self._fields:
                loc, _ = self._get_params(name, as_site(trace.nodes[name])["fn"])
                loc.copy_(start.values[name])

    def _add_responses(
        self, start: GuideStart, args: tuple[object, ...], kwargs: Mapping[str, object]
    ) -> None:
        """Make each large site's centre move with the small sites as its conditional mode does.

        A response is what the pseudo-observations do not already do, by differences along each coordinate.
        """
        centers = [self.anchor.clone() for _ in range(1 + len(start.followed))]
        for center, axis in zip(centers[1:], start.followed, strict=True):
            center[axis] += _DIFFERENCE_STEP
        modes = [start.large_values(self._small.unflatten(self._stretched(center))) for center in centers]
        for name in start.large:  # In the model's order, since one site's response may reach the next.
            medians = [self._median_at(center, args, kwargs)[name] for center in centers]
            gaps = torch.stack([mode[name] - median for mode, median in zip(modes, medians, strict=True)])
            response = gaps.new_zeros(self._small.size, *gaps.shape[1:])
            response[start.followed] = (gaps[1:] - gaps[0]).detach() / _DIFFERENCE_STEP
            self._responses[name] = f"response_{len(self._responses)}"
            self.register_buffer(self._responses[name], response)

    def _correlate_fields(self, start: GuideStart) -> None:
        """Correlate the fields' noise, unless there is one field and it has a precision for each site."""
        parts = {name: getattr(self, self._fields[name]) for name in start.large if name in self._fields}
        if len(parts) < 2 and all(part.log_spread is None for part in parts.values()):
            return
        peak = start.large_at_peak()
        with torch.no_grad():
            transports = {name: part.transport(peak.field(name)) for name, part in parts.items()}
        self._field_noise = FieldNoise(transports, peak.curvature_times)

    @torch.no_grad()
    def _median_at(self, center: Tensor, args: tuple[object, ...], kwargs: Mapping[str, object]) -> Params:
        was_computing_median = self._computing_median
        self.loc.copy_(center)
        try:
            return self.median(*args, **kwargs)
        finally:
            self.loc.copy_(self.anchor)
            self._computing_median = was_computing_median

    def _noise(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        if self._computing_median:
            return like.new_zeros(shape)
        return torch.randn(shape, dtype=like.dtype, device=like.device)

    def _stretched(self, coordinates: Tensor) -> Tensor:
        """From the guide's units to unconstrained space."""
        if self.stretch is None:
            return coordinates
        return coordinates + (coordinates - self.anchor) @ self.stretch.T

    def _joint_draw(self) -> _JointDraw:
        """The one draw of the small sites in this run."""
        if self._joint is None:
            log_scale = self.log_scale
            noise = self._noise((*self._particles, self._small.size), self.loc)
            mixed = noise + noise @ self.mixing.tril(-1).T / self._small.size**0.5
            coordinates = self.loc + log_scale.exp() * mixed
            log_density = -log_scale - 0.5 * noise.square() - HALF_LOG_TWO_PI
            if self.stretch is not None:
                log_density = log_density - self.stretch.diagonal().log1p()
            self._joint = _JointDraw(self._stretched(coordinates), coordinates, log_density)
        return self._joint

    def _shaped(self, flat: Tensor, shape: torch.Size, event_dim: int) -> Tensor:
        """Values (*particles, size) in a site's shape, whose plates take the particles' axes of length 1."""
        split = len(shape) - event_dim
        return flat.reshape((*broadcast_shapes(self._particles, shape[:split]), *shape[split:]))

    def _small_site(self, name: str, prior: TorchDistribution) -> TorchDistribution:
        transform = biject_to(prior.support)  # Afresh in each run, as it may depend on other sites.
        shape, dtype, device = self._small.sites[name]
        event_dim = prior.event_dim + transform.domain.event_dim - transform.codomain.event_dim
        joint = self._joint_draw()
        entries = self._small.slices[name]
        free = self._shaped(joint.free[..., entries], shape, event_dim).to(device, dtype)
        log_density = self._shaped(joint.log_density[..., entries], shape, event_dim).to(device, dtype)
        value = transform(free)
        log_jacobian = transform.log_abs_det_jacobian(free, value)
        log_jacobian = sum_last(log_jacobian, event_dim - transform.domain.event_dim)
        return dist.Delta(value, sum_last(log_density, event_dim) - log_jacobian, event_dim=prior.event_dim)

    def _response(self, name: str, event_dim: int) -> Tensor:
        """How far a large site moves with this run's small sites."""
        response = getattr(self, self._responses[name])
        offset = (self._joint_draw().coordinates - self.anchor).to(response)
        return self._shaped(offset @ response.flatten(1), response.shape[1:], event_dim)

    def _noise_of(self, name: str, field: GaussianField, event_dim: int) -> NoiseDraw:
        """A field's noise. Its last ``event_dim`` axes lie in no plate."""
        joint = self._field_noise
        if joint is None or name not in joint.layout.sites:
            noise = self._noise(field.batch_shape + field.noise_shape, field.loc)
            return NoiseDraw(noise, -0.5 * noise.square() - HALF_LOG_TWO_PI)
        if self._noise_draw is None:
            self._noise_draw = joint(self._noise((*self._particles, joint.layout.size), field.loc))
        entries = joint.layout.slices[name]
        shape = joint.layout.sites[name].shape
        parts = (self._shaped(flat[..., entries], shape, event_dim) for flat in self._noise_draw)
        return NoiseDraw(*(part.to(field.loc) for part in parts))

    def _field_site(self, name: str, prior: TorchDistribution) -> TorchDistribution:
        field = cast(GaussianField, unwrap(prior))
        noise_dim = len(field.noise_shape)
        draw = self._noise_of(name, field, prior.event_dim - field.event_dim + noise_dim)
        residual, log_det = getattr(self, self._fields[name])(field, draw.noise)
        log_density = sum_last(draw.log_density, noise_dim) - log_det
        if name in self._responses:
            residual = residual + self._response(name, prior.event_dim)
        value = as_result(field, field.loc + residual, field.event_shape)
        log_density = sum_last(log_density, prior.event_dim - field.event_dim)
        return dist.Delta(value, log_density.to(value), prior.event_dim)

    def _independent_site(self, name: str, prior: TorchDistribution) -> TorchDistribution | Tensor:
        if name not in self._responses:
            return cast(TorchDistribution | Tensor, super().get_posterior(name, prior))
        loc, scale = self._get_params(name, prior)  # The site is Gaussian, so it is not constrained.
        loc = loc + self._response(name, prior.event_dim).to(loc)
        return loc if self._computing_median else dist.Normal(loc, scale).to_event(prior.event_dim)

    def _pyro_sample(self, msg: Message) -> None:
        if not msg["is_observed"] and not site_is_subsample(msg):  # Plates outside the guide come too late.
            site = as_site(msg)
            site["fn"] = site["fn"].expand(broadcast_shapes(site["fn"].batch_shape, self._particles))
        super()._pyro_sample(msg)

    def get_posterior(self, name: str, prior: dist.Distribution) -> TorchDistribution | Tensor:
        prior = cast(TorchDistribution, prior)
        if name in self._small.sites:
            return self._small_site(name, prior)
        if name in self._layers:
            return variational_draw(self._layers[name], prior.batch_shape)
        if name not in self._latent:  # Such as the data's site, when predicting.
            return prior
        if name in self._fields:
            return self._field_site(name, prior)
        return self._independent_site(name, prior)


def guide_route(guide: AutoField) -> dict[str, str]:
    """What a guide chose as it was set up."""
    return guide._route
