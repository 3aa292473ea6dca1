"""Steps that follow the gradient."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyrogp._engine import tree
from pyrogp._engine.metric import Metric
from pyrogp._engine.warmup import Warmup
from pyrogp._util.inputs import as_count, check_choice
from pyrogp.infer.gibbs.block import Block, Curvature, Step, TunedStep, as_step_size
from pyrogp.infer.gibbs.evaluator import Model, State

_MASSES = {"identity": None, "prior": "whitened", "curvature": "surrogate"}


def set_surrogate(state: State, name: str, precision: np.ndarray, shift: np.ndarray) -> None:
    state[f"{name} precision"], state[f"{name} shift"] = precision, shift


class HMCStep(TunedStep):
    """Hamiltonian Monte Carlo with a random number of leapfrog steps.

    Args:
        mass: "identity"; for Gaussian sites, "prior", the prior's precision ("HMC v2" of Filippone et al.);
            or for fields, "curvature", which adds the likelihood's at the prior mean ("HMC v1").
        num_steps: The most leapfrog steps.
        step_size: The first; warm-up tunes it.
    """

    _target = 0.75

    def __init__(self, mass: str = "identity", num_steps: int = 10, step_size: float = 0.1) -> None:
        check_choice(mass, "mass", tuple(_MASSES))
        self._view, self.num_steps = _MASSES[mass], as_count(num_steps, "num_steps")
        self.step_size = as_step_size(step_size)

    def setup(self, model: Model, sites: Sequence[str], views: Mapping[str, str], warmup_steps: int) -> None:
        if self._view == "surrogate" and (len(sites) != 1 or views):  # Its mass would depend on what moves.
            raise ValueError(f"HMCStep('curvature') moves one field by itself, not {(*sites, *views)}.")
        super().setup(model, sites, views, warmup_steps)
        self._curvature = Curvature(model, sites[0])

    def __call__(self, state: State, rng: np.random.Generator) -> float:
        if self._view == "surrogate":
            mean = self._curvature.prior_mean(state)
            set_surrogate(state, self.block.sites[0], self._curvature(state, mean)[1], np.zeros_like(mean))
        return super().__call__(state, rng)

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        position, momentum = block.position, rng.standard_normal(block.size)
        (energy, gradient), step = block.gradient_at(position), self.step_size * rng.uniform(0.8, 1.2)
        start = energy + 0.5 * momentum @ momentum
        for _ in range(rng.integers(self.num_steps) + 1):
            momentum = momentum - 0.5 * step * gradient
            position = position + step * momentum
            energy, gradient = block.gradient_at(position)
            if math.isinf(energy):
                break
            momentum = momentum - 0.5 * step * gradient
        accepted, acceptance = self.accepts(float(start - energy - 0.5 * momentum @ momentum), rng)
        return position if accepted else block.position, acceptance


class NUTSStep(Step):
    """One no-U-turn transition, with a step size and mass matrix learned in warm-up.

    The mass matrix is diagonal, or with ``full_mass`` the Hessian, which costs a gradient for each number.
    """

    _resumed = ("_warmup", "_hessian")

    def __init__(
        self, max_tree_depth: int = 8, target_accept_prob: float = 0.8, full_mass: bool = False
    ) -> None:
        if not 0 < target_accept_prob < 1:
            raise ValueError(f"target_accept_prob must lie between 0 and 1, but is {target_accept_prob}.")
        self._full_mass = full_mass
        self._depth, self._target = as_count(max_tree_depth, "max_tree_depth"), target_accept_prob

    def setup(self, *args: Any) -> None:
        super().setup(*args)
        blocks: Any = None if self._full_mass else []
        self._warmup = Warmup(self._warmup_steps, self.block.size, 0.1, self._target, blocks, slice(0))
        self._hessian: np.ndarray | None = None

    def _measure(self, block: Block) -> Metric:
        """A dense metric from the Hessian, by differences of gradients, averaged with the earlier ones."""
        here, step = block.gradient_at(block.position)[1], 1e-5
        rows = np.array(
            [block.gradient_at(block.position + step * axis)[1] - here for axis in np.eye(block.size)]
        )
        values, vectors = np.linalg.eigh(np.nan_to_num(rows + rows.T) / (2 * step))
        latest = vectors * np.abs(values).clip(min=0.5) @ vectors.T
        self._hessian = latest if self._hessian is None or self._time < 8 else (self._hessian + latest) / 2
        values, vectors = np.linalg.eigh(self._hessian)
        return Metric(np.ones(block.size), np.ascontiguousarray(vectors.T), values**-0.5 - 1)

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        potential: Any = block.evaluator(gradient=True)
        warmup, start = self._warmup, tree.State.at(block.position, potential)
        if self._full_mass and self._time.bit_count() == 1 and self._time <= max(1, 0.7 * self._warmup_steps):
            warmup.metric = self._measure(block)
            warmup.restart(tree.find_step_size(start, potential, warmup.metric, warmup.step_size, rng))
        depth = warmup.max_depth(self._depth)
        end, statistics = tree.transition(start, potential, warmup.metric, warmup.step_size, depth, rng)
        if self.adapting and warmup.observe(end, statistics.acceptance_rate):
            warmup.restart(tree.find_step_size(end, potential, warmup.metric, warmup.step_size, rng))
        return block.position if end is start else end.position, statistics.acceptance_rate


class ManifoldMALA(TunedStep):
    """Simplified manifold MALA for one field, whose metric is its prior's precision plus the current
    curvature.
    """

    _view, _target = "surrogate", 0.6

    def __init__(self, step_size: float = 0.3) -> None:
        self.step_size = as_step_size(step_size)

    def setup(self, model: Model, sites: Sequence[str], views: Mapping[str, str], warmup_steps: int) -> None:
        if len(sites) != 1 or views:
            raise ValueError(f"ManifoldMALA moves one field by itself, but was given {(*sites, *views)}.")
        super().setup(model, sites, views, warmup_steps)
        self._curvature, self._centered = Curvature(model, sites[0]), Block(model, sites, {})

    def _proposal_at(self, state: State) -> tuple[np.ndarray, float, float]:
        """In the metric's noise at a state: the proposal's mean, the map's log determinant, the energy."""
        (name,), block = self.block.sites, self.block
        set_surrogate(state, name, self._curvature(state, state[name])[1], np.zeros(block.size))
        block.enter(state)
        self._centered.enter(state)
        mean = block.position - 0.5 * self.step_size**2 * block.gradient_at(block.position)[1]
        return mean, self._centered.energy - block.energy, self._centered.energy

    def __call__(self, state: State, rng: np.random.Generator) -> float:
        self._time += 1
        (name,), noise = self.block.sites, rng.standard_normal(self.block.size)
        mean, log_det, energy = self._proposal_at(state)
        proposed = state | self.block.values_at(mean + self.step_size * noise)
        back_mean, back_log_det, new_energy = self._proposal_at(proposed)
        self.block.enter(proposed | {name: state[name]})
        back = (self.block.position - back_mean) / self.step_size
        accepted, acceptance = self.accepts(
            energy - new_energy + log_det - back_log_det + 0.5 * (noise @ noise - back @ back), rng
        )
        state[name] = proposed[name] if accepted else state[name]
        return acceptance
