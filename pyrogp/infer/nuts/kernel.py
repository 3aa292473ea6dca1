"""Pyro's NUTS, with the density traced and the trajectory kept in flat arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro.infer
from pyro.infer.mcmc.adaptation import BlockMassMatrix
from pyro.ops.integrator import potential_grad
from torch import Tensor

from pyrogp._hamiltonian.metric import Metric
from pyrogp._hamiltonian.steps import Energy
from pyrogp._hamiltonian.tree import State, Statistics, transition
from pyrogp._hamiltonian.warmup import Warmup
from pyrogp._program.density import Potential
from pyrogp._program.handover import Handover
from pyrogp._program.layout import Layout
from pyrogp._program.sites import Params
from pyrogp._program.start import ModelPotential, Start, initial_trace
from pyrogp._program.strategies import check_site_names
from pyrogp._tracing import History, Notices, TracedFunction
from pyrogp._util.inputs import validating
from pyrogp._util.isolation import is_under_stock_mcmc, numpy_generator
from pyrogp._util.torch_modes import autograd_enabled
from pyrogp.infer.nuts.mass_matrix import MassMatrixLink, SiteGroup, dense_groups

_LARGEST_HYPERPARAMETER = 32  # A larger site is taken for a field.
_MANY_PARAMETERS = 100  # With more, their number limits the step size, and their energy the mixing.
_LARGEST_BLOCK_SHOWN = 1000  # A larger block of the mass matrix is formed only if it is asked for.


class _ValidatedEnergy:
    """The potential, run eagerly so that Pyro's validation sees every proposal."""

    def __init__(self, potential_fn: Callable[[Params], Tensor], layout: Layout) -> None:
        self._potential_fn = potential_fn
        self._layout = layout
        self.point = np.zeros(layout.size)

    def __call__(self) -> np.ndarray:
        gradients, energy = potential_grad(self._potential_fn, self._layout.unpack(self.point))
        return np.append(float(energy), self._layout.pack(gradients))


class NUTS(pyro.infer.NUTS):
    """A drop-in replacement for :class:`pyro.infer.NUTS`, with the same arguments.

    The potential energy and its gradient are traced once, and compiled if the run is long and a C compiler
    is present. A model that cannot be traced faithfully, because it branches on a sampled value or passes
    one to NumPy, runs eagerly after one warning. ``jit_compile`` is accepted and has no further effect.

    The mass matrix is learned from the gradients as well as the draws. With ``full_mass`` it is diagonal
    plus low rank, so a block may have more parameters than warm-up has steps.

    A support may depend on other sites, as that of ``Uniform(0, high)`` does.

    Example:
        >>> def model(counts):
        ...     f = pyro.sample("f", OrnsteinUhlenbeck(Grid(3), length_scale=2.0))
        ...     pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=counts)
        >>> counts = torch.tensor([0.0, 2.0, 7.0])
        >>> mcmc = pyro.infer.MCMC(NUTS(model), num_samples=20, disable_progbar=True)
        >>> mcmc.run(counts)
        >>> mcmc.get_samples()["f"].shape
        torch.Size([20, 3])
    """

    _mean_accept_prob: float
    _initial_params: Params | None
    _resumed = ("_t", "_rng", "_warmup", "_state", "_history")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self._max_tree_depth < 1:
            raise ValueError(f"max_tree_depth must be at least 1, but is {self._max_tree_depth}.")
        self._jit_compile = False
        self._notices = Notices()
        self._mass_link: MassMatrixLink | None = None
        self._given_start: Start | None = None  # From pyrogp.sample, which maps draws back by itself.

    def _reset(self) -> None:
        super()._reset()
        self._potential: TracedFunction | None = None
        self._state: State | None = None
        self._statistics: Statistics | None = None
        self._history = History()
        self._handover: Handover | None = None

    @property
    def _has_custom_adapter(self) -> bool:
        return type(self._adapter.mass_matrix_adapter) is not BlockMassMatrix

    @property
    def _is_large(self) -> bool:
        return self._layout.size > _MANY_PARAMETERS

    @property
    def _settings(self) -> str | None:
        """What a checkpoint must agree on, or None if there can be none."""
        if self._has_custom_adapter:
            return None
        adapter = self._adapter
        tuning = (
            adapter._init_step_size,
            adapter.adapt_step_size,
            adapter.adapt_mass_matrix,
            adapter.dense_mass,
            adapter.target_accept_prob,
            self._max_tree_depth,
        )
        return f"NUTS{tuning}"

    def _initialize_model_properties(
        self, model_args: tuple[object, ...], model_kwargs: dict[str, object]
    ) -> None:
        if self._given_start is not None:
            self.potential_fn = self._given_start.potential_fn
            self.transforms = self._given_start.transforms
            return
        model = functools.partial(self.model, *model_args, **model_kwargs)
        self._prototype_trace = initial_trace(model, self._init_strategy)
        check_site_names(self._init_strategy, self._prototype_trace.nodes)
        potential = ModelPotential(model, self._prototype_trace, self.transforms, self._max_plate_nesting)
        if not potential.transforms:
            self._initial_params = {}
        elif self._initial_params is None:
            self._initial_params, _ = potential.draw_points(1, self._init_strategy)[0]
        self.potential_fn = potential
        self._handover = Handover(model, potential.transforms, self._initial_params)
        self.transforms = self._handover.publish(self.transforms)

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._mass_link = None
        self._warmup_steps = warmup_steps
        with autograd_enabled():
            if self.model is not None and not self._has_custom_adapter:
                self._initialize_model_properties(args, kwargs)
            if self._has_custom_adapter or not self.initial_params:  # Then Pyro's own sampler runs.
                super().setup(warmup_steps, *args, **kwargs)
                return
        self._layout = Layout(self.initial_params)
        self._rng = numpy_generator()
        self._validates = validating() and is_under_stock_mcmc()  # As disable_validation=False asks.
        self.clear_cache()
        self._set_up_adaptation(warmup_steps)

    def _set_up_adaptation(self, warmup_steps: int) -> None:
        adapter = self._adapter
        layout = self._layout
        dense = dense_groups(adapter.dense_mass, layout)
        sizes = np.array([site.shape.numel() for site in layout.sites.values()])
        self._warmup = Warmup(
            warmup_steps,
            layout.size,
            adapter._init_step_size,
            target=adapter.target_accept_prob if adapter.adapt_step_size else None,
            blocks=[layout.indices(group) for group in dense] if adapter.adapt_mass_matrix else None,
            watched=np.repeat(sizes <= _LARGEST_HYPERPARAMETER, sizes),
            is_large=self._is_large,
        )
        first_scale = math.sqrt(adapter.mass_matrix_adapter._init_scale)
        self._warmup.metric = Metric.diagonal(np.full(layout.size, first_scale))
        self._mass_link = MassMatrixLink(adapter.mass_matrix_adapter, layout, dense)
        adapter.step_size = adapter._init_step_size

    @property
    def mass_matrix_adapter(self) -> BlockMassMatrix:
        if self._mass_link is not None:
            self._warmup.metric = self._mass_link.with_edits(self._warmup.metric)
            self._mass_link.show(self._warmup.metric)
        return self._adapter.mass_matrix_adapter

    @mass_matrix_adapter.setter
    def mass_matrix_adapter(self, value: BlockMassMatrix) -> None:
        self._adapter.mass_matrix_adapter = value
        self._mass_link = None

    @property
    def inverse_mass_matrix(self) -> dict[SiteGroup, Tensor]:
        return self.mass_matrix_adapter.inverse_mass_matrix

    def cleanup(self) -> None:
        link = self._mass_link
        if link is not None and self._given_start is None and link.largest_block <= _LARGEST_BLOCK_SHOWN:
            link.show(self._warmup.metric)  # For a user who holds the adapter itself.
        super().cleanup()

    def clear_cache(self) -> None:
        """Start the next step from the given parameters and a new trace, as when the data have changed."""
        super().clear_cache()
        self._potential = None
        self._state = None
        self._history = History()

    def sample(self, params: Params) -> Params:
        with autograd_enabled():
            if self._handover is None:
                return self._next_point(params)
            return self._handover.hand_out(self._next_point(self._handover.take_back(params)))

    def _next_point(self, point: Params) -> Params:
        if self._mass_link is None:
            return super().sample(point)
        warmup = self._warmup
        warmup.metric = self._mass_link.with_edits(warmup.metric)
        if self._potential is None or self._state is None:
            self._potential, self._state = self._begin(point)
        is_warming = self._t < self._warmup_steps
        was_traced = self._potential.mode != "eager"
        energy: Energy = self._potential
        if self._validates and not is_warming:  # Pyro too lets warm-up stray.
            energy = _ValidatedEnergy(self.potential_fn, self._layout)

        state, statistics = transition(
            self._state,
            energy,
            warmup.metric,
            warmup.step_size,
            warmup.max_depth(self._max_tree_depth),
            self._rng,
            self.use_multinomial_sampling,
            warmup.shortest,
            warmup.curvature,
            splits=bool(warmup.curvature) and not is_warming,  # Warm-up must see a step fail to tune it.
        )
        if was_traced and self._potential.mode == "eager":  # The trace has just been caught out.
            if not is_warming:
                raise RuntimeError(
                    "The model has stopped agreeing with its trace, so the draws so far are in doubt. If its "
                    "data change between steps, call clear_cache(); otherwise use pyro.infer.NUTS."
                )
            state = State.at(state.position, energy)
            self._search_step_size(state, energy)
        if is_warming and warmup.observe(state, statistics.acceptance_rate):
            self._search_step_size(state, energy)
        self._record(state, statistics, is_warming)
        return self._layout.unpack(state.position)

    def _begin(self, point: Params) -> tuple[TracedFunction, State]:
        """Trace the potential, and evaluate it at the first point."""
        position = self._layout.pack(point)
        function = Potential(self.potential_fn, self._layout)
        potential = TracedFunction(function, position, self._notices, history=self._history)
        if self._state is not None:  # From a checkpoint.
            return potential, self._state
        state = State.at(position, potential)
        if not (math.isfinite(state.potential) and np.isfinite(state.gradient).all()):
            raise ValueError("The density or its gradient is not finite at initial_params; start elsewhere.")
        if self._t == 0:
            self._search_step_size(state, potential)
        return potential, state

    def _search_step_size(self, state: State, energy: Energy) -> None:
        if self._warmup.target is not None:
            self._warmup.search_step_size(state, energy, self._rng)

    def _record(self, state: State, statistics: Statistics, is_warming: bool) -> None:
        """Keep a transition, and the counts from which Pyro makes its progress bar and diagnostics."""
        step_in_phase = self._t if is_warming else self._t - self._warmup_steps
        if not is_warming and state is not self._state:
            self._accept_cnt += 1
        if not is_warming and statistics.diverging:
            self._divergences.append(step_in_phase)
        self._mean_accept_prob += (statistics.acceptance_rate - self._mean_accept_prob) / (step_in_phase + 1)
        self._t += 1
        self._state = state._replace(kinetic=statistics.energy + statistics.lp) if self._is_large else state
        self._statistics = statistics
        self._adapter.step_size = self._warmup.step_size
