"""Steps that follow the gradient."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyrogp._hamiltonian import tree
from pyrogp._hamiltonian.metric import Metric
from pyrogp._hamiltonian.warmup import Warmup
from pyrogp._optimize.hessian import difference_hessian
from pyrogp._util.inputs import as_count, check_choice
from pyrogp.infer.gibbs.block import Block, BlockCurvature
from pyrogp.infer.gibbs.model import GibbsState, SharedModel, View, set_surrogate
from pyrogp.infer.gibbs.step import Step, TunedStep, as_step_size

#: A mass matrix is the identity in one view of the sites.
_VIEW_OF_MASS: dict[str, View | None] = {"identity": None, "prior": "whitened", "curvature": "surrogate"}
_STEP_JITTER = (0.8, 1.2)  # Keeps a trajectory's length from matching a period of the target.

_FIRST_STEP_SIZE = 0.1
_HESSIAN_STEP = 1e-5
_LEAST_CURVATURE = 0.5  # Away from the mode the Hessian may be flat, but priors are about standard.
_HESSIAN_SHARE = 0.7  # Of warm-up. The rest is left to the step size.
_BURN_IN = 8  # Hessians from before this move are too far from the posterior to average.


class HMCStep(TunedStep):
    """Hamiltonian Monte Carlo with a random number of leapfrog steps.

    Args:
        mass: "identity"; for Gaussian sites, "prior", the prior's precision ("HMC v2" of Filippone et al.);
            or for fields, "curvature", which adds the likelihood's at the prior mean ("HMC v1").
        num_steps: The most leapfrog steps.
        step_size: The first; warm-up tunes it.

    Example:
        >>> blocks = [("f", HMCStep("prior")), ("length_scale", HMCStep(num_steps=5))]
    """

    _target = 0.75

    def __init__(self, mass: str = "identity", num_steps: int = 10, step_size: float = 0.1) -> None:
        check_choice(mass, "mass", tuple(_VIEW_OF_MASS))
        self._view = _VIEW_OF_MASS[mass]
        self.num_steps = as_count(num_steps, "num_steps")
        self.step_size = as_step_size(step_size)

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        if self._view == "surrogate" and (len(sites) != 1 or views):  # Its mass would depend on what moves.
            raise ValueError(f"HMCStep('curvature') moves one field by itself, not {(*sites, *views)}.")
        super().setup(model, sites, views, warmup_steps)
        self._curvature = BlockCurvature(model, sites[0])

    def __call__(self, state: GibbsState, rng: np.random.Generator) -> float:
        if self._view == "surrogate":
            mean = self._curvature.prior_mean(state)
            _, precision = self._curvature(state, mean)
            set_surrogate(state, self.block.sites[0], precision, np.zeros_like(mean))
        return super().__call__(state, rng)

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        position = block.position
        momentum = rng.standard_normal(block.size)
        energy, gradient = block.gradient_at(position)
        step = self.step_size * rng.uniform(*_STEP_JITTER)
        start_energy = energy + 0.5 * momentum @ momentum
        for _ in range(rng.integers(self.num_steps) + 1):
            momentum = momentum - 0.5 * step * gradient
            position = position + step * momentum
            energy, gradient = block.gradient_at(position)
            if math.isinf(energy):
                break
            momentum = momentum - 0.5 * step * gradient
        return self._metropolis(position, float(start_energy - energy - 0.5 * momentum @ momentum), rng)


class NUTSStep(Step):
    """One no-U-turn transition, with a step size and mass matrix learned in warm-up.

    The mass matrix is diagonal, or with ``full_mass`` the Hessian, which costs a gradient for each number.

    Example:
        >>> blocks = [("f", EllipticalSlice()), (["scale", "length_scale"], NUTSStep(full_mass=True))]
    """

    _resumed = ("_warmup", "_hessian")

    def __init__(
        self, max_tree_depth: int = 8, target_accept_prob: float = 0.8, full_mass: bool = False
    ) -> None:
        if not 0 < target_accept_prob < 1:
            raise ValueError(f"target_accept_prob must lie between 0 and 1, but is {target_accept_prob}.")
        self._max_depth = as_count(max_tree_depth, "max_tree_depth")
        self._target = target_accept_prob
        self._full_mass = full_mass

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        super().setup(model, sites, views, warmup_steps)
        self._warmup = Warmup(
            warmup_steps,
            self.block.size,
            _FIRST_STEP_SIZE,
            self._target,
            blocks=None if self._full_mass else [],
            watched=slice(0),
        )
        self._hessian: np.ndarray | None = None

    @property
    def _is_hessian_due(self) -> bool:
        """The Hessian is measured at moves 1, 2, 4, 8 and so on."""
        is_early = self._time <= max(1, _HESSIAN_SHARE * self._warmup_steps)
        return self._full_mass and is_early and self._time.bit_count() == 1

    def _hessian_metric(self, block: Block) -> Metric:
        """A dense metric from the Hessian, by differences of gradients, averaged with the earlier ones."""

        def gradient_at(offset: np.ndarray | float) -> np.ndarray:
            return block.gradient_at(block.position + offset)[1]

        measured = difference_hessian(gradient_at, gradient_at(0.0), np.eye(block.size), _HESSIAN_STEP)
        values, vectors = np.linalg.eigh(measured)
        hessian = vectors * np.abs(values).clip(min=_LEAST_CURVATURE) @ vectors.T
        if self._hessian is not None and self._time >= _BURN_IN:
            hessian = (self._hessian + hessian) / 2
        self._hessian = hessian
        values, vectors = np.linalg.eigh(hessian)
        return Metric(np.ones(block.size), np.ascontiguousarray(vectors.T), values**-0.5 - 1)

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        warmup = self._warmup
        potential = block.evaluator(gradient=True)
        start = tree.State.at(block.position, potential)
        if self._is_hessian_due:
            warmup.metric = self._hessian_metric(block)
            warmup.search_step_size(start, potential, rng)
        depth = warmup.max_depth(self._max_depth)
        end, statistics = tree.transition(start, potential, warmup.metric, warmup.step_size, depth, rng)
        if self.adapting and warmup.observe(end, statistics.acceptance_rate):
            warmup.search_step_size(end, potential, rng)
        position = block.position if end is start else end.position
        return position, statistics.acceptance_rate


class _Langevin(NamedTuple):
    """A Langevin proposal from one state, in the noise of the metric there.

    Attributes:
        mean: The proposal's.
        log_det: Of the map from that noise to the field.
        energy: The model's at the state.
    """

    mean: np.ndarray
    log_det: float
    energy: float


class ManifoldMALA(TunedStep):
    """Simplified manifold MALA for one field.

    Its metric is the prior's precision plus the likelihood's curvature at the current value.

    Example:
        >>> blocks = [("f", ManifoldMALA()), ("length_scale", RandomWalk())]
    """

    _view = "surrogate"
    _target = 0.6

    def __init__(self, step_size: float = 0.3) -> None:
        self.step_size = as_step_size(step_size)

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        if len(sites) != 1 or views:
            raise ValueError(f"ManifoldMALA moves one field by itself, but was given {(*sites, *views)}.")
        super().setup(model, sites, views, warmup_steps)
        self._name = sites[0]
        self._curvature = BlockCurvature(model, self._name)
        self._centered = Block(model, sites, {})

    def _proposal_from(self, state: GibbsState) -> _Langevin:
        """Give the state the metric at its own value, and enter it."""
        block = self.block
        _, precision = self._curvature(state, state[self._name])
        set_surrogate(state, self._name, precision, np.zeros(block.size))
        block.enter(state)
        self._centered.enter(state)
        _, gradient = block.gradient_at(block.position)
        mean = block.position - 0.5 * self.step_size**2 * gradient
        return _Langevin(mean, self._centered.energy - block.energy, self._centered.energy)

    def __call__(self, state: GibbsState, rng: np.random.Generator) -> float:
        self._time += 1
        name = self._name
        noise = rng.standard_normal(self.block.size)
        forward = self._proposal_from(state)
        proposed = state | self.block.values_at(forward.mean + self.step_size * noise)
        backward = self._proposal_from(proposed)
        self.block.enter(proposed | {name: state[name]})  # The old value, under the proposal's metric.
        back_noise = (self.block.position - backward.mean) / self.step_size
        log_ratio = forward.energy - backward.energy + forward.log_det - backward.log_det
        log_ratio += 0.5 * (noise @ noise - back_noise @ back_noise)
        accepted, acceptance = self.accepts(log_ratio, rng)
        if accepted:
            state[name] = proposed[name]
        return acceptance
