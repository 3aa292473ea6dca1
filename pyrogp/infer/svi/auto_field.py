"""A variational guide that keeps each field's correlations, and those with what is added to it."""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pyro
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
from pyrogp._util.inputs import ArrayLike, as_count, as_tensor, device_of
from pyrogp.distributions import GaussianField
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI, sum_last
from pyrogp.distributions.internal import as_result, tune_surrogate
from pyrogp.distributions.nngp.sitewise import Sitewise
from pyrogp.distributions.transport import Surrogate
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer.svi.batch_run import BatchRun, refuse_to_learn
from pyrogp.infer.svi.batch_start import Runner, ridges, start_batches
from pyrogp.infer.svi.enumeration import admit_enumerable_guides
from pyrogp.infer.svi.field_noise import FieldNoise, NoiseDraw
from pyrogp.infer.svi.guesses import guess, guess_members
from pyrogp.infer.svi.guide_start import GuideStart
from pyrogp.infer.svi.minibatches import on_all_rows, subsampled_plates
from pyrogp.infer.svi.pseudo_data import PseudoData
from pyrogp.infer.svi.whole_draws import LaterDraw, whole_draws
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.sparse.internal import variational_draw

if TYPE_CHECKING:
    from pyrogp.sparse.layer import SparseLayer

_LARGEST_JOINT_SITE = 256
_UNIT = 3.0  # In posterior standard deviations. Adam's usual steps are then a fraction of one.
_DIFFERENCE_STEP = 0.05  # In those units.

_NO_START = (
    "AutoField cannot start from all the rows, so a field and its hyperparameters may end far off, and {} "
    "Use at most 100 minibatches, drawn by the plate's subsample_size."
)


class _JointDraw(NamedTuple):
    """The small sites as a flat vector, the same in the guide's units, and each entry's log density."""

    free: Tensor
    coordinates: Tensor
    log_density: Tensor


def _is_enumerated(site: Message) -> bool:
    """Whether the model asks for a site to be summed out."""
    return site["type"] == "sample" and (site["infer"] or {}).get("enumerate") == "parallel"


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

    If a plate draws minibatches of rows, and each row reads an NNGP at one site, a step computes only what
    those rows need. Under ``TraceEnum_ELBO``, the guide leaves out the sites that the model enumerates.

    Calling the guide returns a draw of every site, ``median`` their centres, and ``quantiles`` intervals.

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
    _batched: str | None = None  # The site of the field that trains by minibatches.
    _batch_run: BatchRun | None = None
    _held: Mapping[str, Tensor] = {}  # Values that some sites keep from an earlier run.
    _is_apart = False  # Whether this run is that of an ordinary guide function, before the model's own.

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
        needs_whole = self._is_apart or (bool(get_plates()) and torch.is_grad_enabled())
        is_untrained = self._batched is not None and not self.batched.steps.any()
        if not self._is_set_up or (needs_whole and is_untrained):
            with poutine.block(), warnings.catch_warnings(), torch.enable_grad():
                warnings.simplefilter("ignore", PaddingWarning)
                self._set_up(args, kwargs, needs_whole)
        if self._batched is None or needs_whole or self._computing_median or not torch.is_grad_enabled():
            return self._run(args, kwargs)
        self._take_batch(args, kwargs)
        return cast(Params, LaterDraw(functools.partial(self, *args, **kwargs)))

    def _run(self, args: tuple[object, ...], kwargs: Mapping[str, object]) -> Params:
        sizes = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
        self._particles = tuple(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))
        self._joint: _JointDraw | None = None
        self._noise_draw: NoiseDraw | None = None
        try:
            return super().__call__(*args, **kwargs)
        finally:
            self._joint = None
            self._noise_draw = None

    def _run_batch(
        self, args: tuple[object, ...], kwargs: Mapping[str, object], run: BatchRun, at_median: bool
    ) -> Trace:
        """The model's trace in a run that reads its field by minibatch."""
        was_computing_median = self._computing_median
        self._batch_run = run
        self._computing_median = at_median
        try:
            self._run(args, kwargs)
        finally:
            self._batch_run = None
            self._computing_median = was_computing_median
        return self.get_traces()[0]

    def _take_batch(self, args: tuple[object, ...], kwargs: Mapping[str, object]) -> None:
        """Run a step of training, after a sweep if one is due. The field learns in the backward pass."""
        part = self.batched
        if part.is_due:
            center = BatchRun(part)
            with poutine.block(), torch.no_grad():
                self._run_batch(args, kwargs, center, True)
                part.sweep(center.sitewise, center.small)
        run = BatchRun(part, learns=True)
        run.prepare_update(self._run_batch(args, kwargs, run, False))

    def _without_enumerated_sites(self, *args: Any, **kwargs: Any) -> None:
        self._is_apart = True
        try:
            with poutine.block(hide_fn=lambda msg: bool(msg["is_observed"]) or _is_enumerated(msg)):
                self(*args, **kwargs)
        finally:
            self._is_apart = False

    def quantiles(
        self, quantiles: ArrayLike, *args: Any, num_samples: int = 1000, **kwargs: Any
    ) -> dict[str, Tensor]:
        """Quantiles of each continuous latent or deterministic site, from draws of the guide.

        Args:
            quantiles: Probabilities, such as ``[0.05, 0.5, 0.95]``.
            *args: The model's.
            num_samples: How many draws to take. The caller's random state is left as it was.
            **kwargs: The model's.

        Returns:
            For each site, a tensor (quantiles, *shape), with every member of a plate that subsamples.
        """
        levels = as_tensor(quantiles, "quantiles").cpu().numpy()
        if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"quantiles must be a list of probabilities, but is {quantiles}.")
        with poutine.block(), torch.random.fork_rng():
            draws = draw_sites(self, as_count(num_samples, "num_samples"), None, args, kwargs)
        sites = self.get_traces()[0].nodes
        return {
            name: torch.as_tensor(np.quantile(values.numpy(), levels, axis=0)).to(sites[name]["value"])
            for name, values in draws.items()
            if values.is_floating_point() and not is_discrete(as_site(sites[name]))
        }

    def __getstate__(self) -> dict[str, object]:
        state = PyroModule.__getstate__(self)  # It drops the parameter store's weak references.
        return {name: value for name, value in state.items() if name != "trace"}

    def _set_up(self, args: tuple[object, ...], kwargs: Mapping[str, object], needs_whole: bool) -> None:
        model = functools.partial(self.model, *args, **kwargs)
        trace = prune_subsample_sites(poutine.trace(InitMessenger(self.init_loc_fn)(model)).get_trace())
        check_site_names(self.init_loc_fn, trace.nodes)
        fields = find_fields(model)
        _check_auxiliary_names(fields, trace)
        values = self._add_small_sites(trace, fields)
        self._batched = None
        self.stretch = None
        self._modules.pop("batched", None)
        if fields and subsampled_plates(trace.nodes.values()):
            try:
                self._add_batched(
                    trace, list(fields), functools.partial(self._run_batch, args, kwargs), needs_whole
                )
            except UnsuitableModelError as refusal:
                self._batched = None
                self._route["minibatches"] = f"each step computes whole fields: {refusal}"
            else:
                return
        # One minibatch would make the start a matter of chance.
        whole = on_all_rows(model, trace) if any(fields.values()) else None
        if whole is None and any(fields.values()):
            warnings.warn(_NO_START.format(self._route["minibatches"]), stacklevel=2)
        start = None
        guesses: Mapping[str, Surrogate] = {}
        if whole is not None:
            with self._attempt("guide", "centred and scaled by Laplace's method"):
                start = self._laplace_start(whole)
            if start is not None:
                values = {name: start.values[name] for name in values}
            guesses = guess(poutine.condition(whole, values), fields)
        self._add_fields(trace, [name for name, is_tunable in fields.items() if is_tunable], guesses)
        for name, members in guess_members(model, trace, fields).items():
            prior = as_site(trace.nodes[name])["fn"]
            field = cast(GaussianField, unwrap(prior))
            self._add_field(name, PseudoData(members, field, members.shift.shape, prior.event_dim))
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

    def _add_batched(self, trace: Trace, fields: Sequence[str], runner: Runner, needs_whole: bool) -> None:
        if needs_whole:
            raise UnsuitableModelError("The particles are vectorised, or the ELBO enumerates.")
        self._batched = fields[0]
        self.batched = start_batches(trace, fields, runner)
        self._is_set_up = True
        if self._small.sites:
            root = ridges(self.batched, runner).to(self.loc)
            self.register_buffer("anchor", self.loc.detach().clone())
            self.stretch = root - torch.eye(len(root)).to(root)
        size = self.batched.batches.batch_size
        self._route["minibatches"] = (
            f"a step reads {fields[0]!r} at {size:,} rows; all sites are swept every "
            f"{self.batched.steps_a_sweep:,} steps. This can bias the kernel's parameters by a tenth or more"
        )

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
        self._latent = {name for name, site in trace.iter_stochastic_nodes() if not _is_enumerated(site)}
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

    def _add_field(self, name: str, part: PseudoData) -> None:
        self._fields[name] = f"field_{len(self._fields)}"
        setattr(self, self._fields[name], part)

    def _add_fields(self, trace: Trace, names: list[str], guesses: Mapping[str, Surrogate]) -> None:
        for name in names:
            site = as_site(trace.nodes[name])
            field = cast(GaussianField, unwrap(site["fn"]))
            shape = site["value"].shape
            zeros = field.loc.new_zeros(shape)
            first = guesses.get(name) or tune_surrogate(field, zeros + field.loc, zeros, zeros)
            self._add_field(name, PseudoData(first, field, shape))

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
        noise = torch.randn(shape, dtype=like.dtype, device=like.device)
        return -noise if self._batch_run is not None and self._batch_run.nudge < 0 else noise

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

    def _batched_site(self, name: str, prior: TorchDistribution) -> TorchDistribution:
        """The field that trains by minibatches, drawn whole."""
        field = cast(GaussianField, unwrap(prior))
        draw = self._noise_of(name, field, 1)
        residual, log_det = self.batched.transport(Sitewise(field)).push_forward(draw.noise)
        value = as_result(
            field, field.loc + residual + self.batched.response(self._free()), field.event_shape
        )
        log_density = (draw.log_density.sum(-1) - log_det).to(value)
        return dist.Delta(value, self.batched.on_backward(log_density, refuse_to_learn), 1)

    def _free(self) -> Tensor:
        """This run's small sites, as a flat vector in unconstrained space."""
        return self._joint_draw().free if self._small.sites else torch.zeros(0)

    def _independent_site(self, name: str, prior: TorchDistribution) -> TorchDistribution | Tensor:
        if name not in self._responses:
            return cast(TorchDistribution | Tensor, super().get_posterior(name, prior))
        loc, scale = self._get_params(name, prior)  # The site is Gaussian, so it is not constrained.
        loc = loc + self._response(name, prior.event_dim).to(loc)
        return loc if self._computing_median else dist.Normal(loc, scale).to_event(prior.event_dim)

    def _pyro_sample(self, msg: Message) -> None:
        run = self._batch_run
        if run is not None and site_is_subsample(msg):
            run.choose_rows(msg)
        elif run is not None and msg["name"] == self._batched and not msg["is_observed"]:
            run.stand_in(msg, self._free())
            return
        if not msg["is_observed"] and not site_is_subsample(msg):  # Plates outside the guide come too late.
            site = as_site(msg)
            site["fn"] = site["fn"].expand(broadcast_shapes(site["fn"].batch_shape, self._particles))
        super()._pyro_sample(msg)

    def get_posterior(self, name: str, prior: dist.Distribution) -> TorchDistribution | Tensor:
        prior = cast(TorchDistribution, prior)
        if name in self._held:
            return self._held[name]
        if name == self._batched:
            return self._batched_site(name, prior)
        if name in self._small.sites:
            return self._small_site(name, prior)
        if name in self._layers:
            return variational_draw(self._layers[name], prior.batch_shape)
        if name not in self._latent:  # Such as an enumerated site, or the data's when predicting.
            return prior
        if name in self._fields:
            return self._field_site(name, prior)
        return self._independent_site(name, prior)


def draw_sites(
    guide: AutoField,
    count: int,
    names: Sequence[str] | None = None,
    args: tuple[object, ...] = (),
    kwargs: Mapping[str, object] | None = None,
) -> Params:
    """Draws (count, ...) on the CPU of the latent and deterministic sites, or of those named."""

    def run(held: Params) -> Trace:
        guide._held = held
        try:
            guide(*args, **(kwargs or {}))
        finally:
            guide._held = {}
        return guide.get_traces()[0]

    with torch.no_grad(), pyro.validation_enabled(False):
        return whole_draws(run, count, names)


def steps_to_review(guide: AutoField) -> int:
    """The fewest steps over which a guide's progress can be judged."""
    return 0 if guide._batched is None else guide.batched.steps_to_review


def guide_route(guide: AutoField) -> dict[str, str]:
    """What a guide chose as it was set up."""
    return guide._route


admit_enumerable_guides()
