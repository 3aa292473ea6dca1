"""Pyro's NUTS, with the density traced and the trajectory kept in flat arrays."""

import math
from typing import Any

import numpy as np
import pyro.infer
import torch
from pyro.infer.mcmc.adaptation import BlockMassMatrix
from torch import Tensor

from pyrogp._engine.density import Layout, Params, Potential
from pyrogp._engine.tracing import History, TracedFunction, warn_eager
from pyrogp._engine.tree import State, Statistics, find_step_size, transition
from pyrogp._engine.warmup import Warmup

_FEW = 32  # A site no larger than this holds hyperparameters, not a field.


class NUTS(pyro.infer.NUTS):
    """A drop-in replacement for :class:`pyro.infer.NUTS`, with the same arguments.

    The potential energy and its gradient are traced once, and compiled if the run is long and a C compiler
    is present. A model that cannot be traced faithfully, because it branches on a sampled value or passes
    one to NumPy, runs eagerly after one warning. ``jit_compile`` is accepted and has no further effect.

    The mass matrix is learned from the gradients as well as the draws. With ``full_mass`` it is diagonal
    plus low rank, so a block may have more parameters than warm-up has steps.
    """

    _mean_accept_prob: float
    _resumed = ("_t", "_rng", "_warmup", "_state", "_history")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._jit_compile = False
        self._warned = False
        if self._max_tree_depth < 1:
            raise ValueError(f"max_tree_depth must be at least 1, but is {self._max_tree_depth}.")

    def _reset(self) -> None:
        super()._reset()
        self._potential: TracedFunction | None = None
        self._state: State | None = None
        self._statistics: Statistics | None = None
        self._history = History()

    @property
    def _settings(self) -> str | None:
        """What a checkpoint must agree on, or None if there can be none."""
        if type(self.mass_matrix_adapter) is not BlockMassMatrix:
            return None
        adapter = self._adapter
        tuning = (
            adapter._init_step_size,
            adapter.adapt_step_size,
            adapter.adapt_mass_matrix,
            adapter.dense_mass,
        )
        return f"NUTS{(*tuning, adapter.target_accept_prob, self._max_tree_depth)}"

    @property
    def _is_stock(self) -> bool:
        """Whether to leave everything to Pyro: there is nothing to sample, or a custom mass matrix."""
        return not self.initial_params or type(self.mass_matrix_adapter) is not BlockMassMatrix

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._warmup_steps = warmup_steps
        if self.model is not None:
            self._initialize_model_properties(args, kwargs)
        if self._is_stock:
            super().setup(warmup_steps, *args, **kwargs)
            return
        self._layout = Layout(self.initial_params)
        self._rng = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        self.clear_cache()
        adapter = self._adapter
        self._warmup = Warmup(
            warmup_steps,
            self._layout.size,
            adapter._init_step_size,
            adapter.target_accept_prob if adapter.adapt_step_size else None,
            [self._indices(names) for names in self._dense_sites()] if adapter.adapt_mass_matrix else None,
            np.concatenate([np.full(n := s.stop - s.start, n <= _FEW) for s in self._layout.slices.values()]),
        )

    def _dense_sites(self) -> list[tuple[str, ...]]:
        blocks, known = self._adapter.dense_mass, sorted(self._layout.sites)
        if isinstance(blocks, bool):
            return [tuple(known)] if blocks else []
        named = [name for block in blocks for name in block]
        if not set(named) <= set(known) or len(set(named)) < len(named):
            raise ValueError(f"full_mass must list tuples of distinct sites among {known}, but is {blocks}.")
        return [tuple(block) for block in blocks]

    def _indices(self, names: tuple[str, ...]) -> np.ndarray:
        return np.r_[tuple(self._layout.slices[name] for name in names)]

    @property
    def inverse_mass_matrix(self) -> dict[tuple[str, ...], Tensor]:
        if not hasattr(self, "_warmup"):
            return super().inverse_mass_matrix
        metric, dense = self._warmup.metric, self._dense_sites()
        blocks = {names: metric.block(self._indices(names)) for names in dense}
        if rest := tuple(sorted(set(self._layout.sites).difference(*dense))):
            blocks[rest] = metric.scale[self._indices(rest)] ** 2
        return {
            names: torch.tensor(block, dtype=self._layout.sites[names[0]][1])
            for names, block in blocks.items()
        }

    def _warn(self, problem: str) -> None:
        if not self._warned:
            self._warned = True
            warn_eager(problem)

    def clear_cache(self) -> None:
        """Start the next step from the given parameters and a new trace, as when the data have changed."""
        super().clear_cache()
        self._potential, self._state, self._history = None, None, History()

    def _start(self, params: Params) -> tuple[TracedFunction, State]:
        position = self._layout.pack(params)
        potential = TracedFunction(
            Potential(self.potential_fn, self._layout), position, self._warn, (), self._history
        )
        if self._state is not None:  # From a checkpoint.
            return potential, self._state
        state = State.at(position, potential)
        if not (math.isfinite(state.potential) and np.isfinite(state.gradient).all()):
            raise ValueError("The density or its gradient is not finite at initial_params; start elsewhere.")
        if self._t == 0 and self._warmup.target is not None:
            self._find_step_size(potential, state)
        return potential, state

    def _find_step_size(self, potential: TracedFunction, state: State) -> None:
        warmup = self._warmup
        warmup.restart(find_step_size(state, potential, warmup.metric, warmup.step_size, self._rng))

    def sample(self, params: Params) -> Params:
        if self._is_stock:
            return super().sample(params)
        if self._potential is None or self._state is None:
            self._potential, self._state = self._start(params)
        warmup, warming = self._warmup, self._t < self._warmup_steps
        traced = self._potential.mode != "eager"
        state, statistics = transition(
            self._state,
            self._potential,
            warmup.metric,
            warmup.step_size,
            warmup.max_depth(self._max_tree_depth),
            self._rng,
            self.use_multinomial_sampling,
            warmup.shortest,
        )
        if traced and self._potential.mode == "eager":  # The trace has just been caught out.
            if not warming:
                raise RuntimeError(
                    "The model has stopped agreeing with its trace, so the draws so far are in doubt. If its "
                    "data change between steps, call clear_cache(); otherwise use pyro.infer.NUTS."
                )
            state = State.at(state.position, self._potential)
            self._find_step_size(self._potential, state)
        if warming and warmup.observe(state, statistics.acceptance_rate):
            self._find_step_size(self._potential, state)
        if not warming:
            self._accept_cnt += state is not self._state
            self._divergences += [self._t - self._warmup_steps] * statistics.diverging
        self._t += 1
        count = self._t if warming else self._t - self._warmup_steps
        self._mean_accept_prob += (statistics.acceptance_rate - self._mean_accept_prob) / count
        self._state, self._statistics, self._adapter.step_size = state, statistics, warmup.step_size
        return self._layout.unpack(state.position)
