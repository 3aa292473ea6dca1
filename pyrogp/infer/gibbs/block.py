"""What a step is, and the conditional distribution that it sees."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from pyrogp.distributions import GaussianField
from pyrogp.infer.gibbs.evaluator import Evaluator, Model, State, unwrap
from pyrogp.reparam.probe import is_tempered


def check_gaussian(model: Model, name: str, user: object, field: bool = False) -> None:
    """Check that a site has a Gaussian prior, or more strictly that it is a field."""
    if name not in model.transforms:
        raise ValueError(
            f"{type(user).__name__} names {name!r}, but the latent sites are {list(model.transforms)}."
        )
    if is_tempered(model.prototype.nodes[name]):
        raise ValueError(
            f"{type(user).__name__} needs the prior of {name!r} neither scaled nor masked; use RandomWalk."
        )
    prior = model.prior(name)
    if not isinstance(prior, GaussianField) and (field or not isinstance(prior, torch.distributions.Normal)):
        kind = "a GaussianField" if field else "a GaussianField or Normal"
        raise ValueError(
            f"{type(user).__name__} needs {kind}, but site {name!r} is a {type(prior).__name__}."
        )


class Block:
    """Some sites given all the others. A site with a view moves, or stays put, in the form of its noise.

    Attributes:
        position: The sites, flattened, since the last ``enter``.
        energy: Minus the log density there.
    """

    def __init__(self, model: Model, sites: Sequence[str], views: Mapping[str, str]) -> None:
        self.model, self.sites, self.views = model, tuple(sites), dict(views)
        self.size = sum(model.layout.sites[name][0].numel() for name in sites)
        self._evaluators: dict[tuple[bool, bool], Evaluator] = {}

    def _evaluator(self, state: State, from_noise: bool, gradient: bool = False) -> Evaluator:
        if (key := (from_noise, gradient)) not in self._evaluators:
            self._evaluators[key] = Evaluator(
                self.model, state, self.sites * from_noise, self.views, from_noise, gradient
            )
        return self._evaluators[key].given(state)

    def enter(self, state: State, from_noise: bool = False) -> None:
        """Start from a state of the sites' values; or ``from_noise``, only take what the block is given."""
        self._state, self._ready = state, dict[bool, Evaluator]()
        self._latest: tuple[np.ndarray | None, State] = None, {}
        if from_noise:
            return
        if self.views:
            result = (evaluator := self._evaluator(state, from_noise=False)).at()
            self._state, self.energy = state | evaluator.other_forms(result), float(result[0])
        self.position = np.concatenate([self._state[name] for name in self.sites])
        if not self.views:
            self.energy = self.energy_at(self.position)

    def evaluator(self, gradient: bool) -> Evaluator:
        if gradient not in self._ready:
            self._ready[gradient] = self._evaluator(self._state, True, gradient)
        return self._ready[gradient]

    def _result(self, position: np.ndarray, gradient: bool) -> np.ndarray:
        result = (evaluator := self.evaluator(gradient)).at(position)
        self._latest = position, evaluator.other_forms(result)
        return result

    def energy_at(self, position: np.ndarray) -> float:
        """Infinite where the model fails."""
        energy = float(self._result(position, False)[0])
        return energy if math.isfinite(energy) else math.inf

    def gradient_at(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        result = self._result(position, True)[: 1 + self.size]
        return float(result[0]) if np.isfinite(result).all() else math.inf, result[1:].copy()

    def values_at(self, position: np.ndarray) -> State:
        """The values of every site that a move to ``position`` changes."""
        if self.views and self._latest[0] is not position:
            self._result(position, True in self._ready)
        parts = self.evaluator(True in self._ready).layout.slices.items()
        return {name: position[part].copy() for name, part in parts} | self._latest[1]


class Step:
    """Moves some sites and leaves their conditional distribution invariant. Each block gets its own copy."""

    #: The form in which the step sees its own sites: None, "whitened" or "surrogate".
    _view: str | None = None
    _resumed: tuple[str, ...] = ("_time",)

    def setup(self, model: Model, sites: Sequence[str], views: Mapping[str, str], warmup_steps: int) -> None:
        """``views`` are those of other sites, which a strategy holds fixed."""
        for name in sites if self._view else ():
            check_gaussian(model, name, self, field=self._view == "surrogate")
        self.block = Block(model, sites, {**views, **{name: self._view for name in sites if self._view}})
        self._warmup_steps, self._time = warmup_steps, 0

    @property
    def _name_in_full(self) -> str:
        return type(self).__name__ + (f" {self._view}" if self._view else "")

    @property
    def adapting(self) -> bool:
        return self._time <= self._warmup_steps

    def __call__(self, state: State, rng: np.random.Generator) -> float:
        """Update ``state``, and return the probability of acceptance."""
        self._time += 1
        self.block.enter(state)
        position, acceptance = self.move(self.block, rng)
        if position is not self.block.position:
            state.update(self.block.values_at(position))
        return acceptance

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A new position, or the block's own to stay; and the probability of acceptance."""
        raise NotImplementedError


class TunedStep(Step):
    """A Metropolis step whose ``step_size`` is tuned during warm-up, by stochastic approximation."""

    step_size: float
    _target: float
    _largest = 1e6
    _resumed: tuple[str, ...] = ("step_size",)

    def accepts(self, log_ratio: float, rng: np.random.Generator) -> tuple[bool, float]:
        acceptance = math.exp(min(log_ratio, 0.0)) if not math.isnan(log_ratio) else 0.0
        if self.adapting:
            gain = 2 * (acceptance - self._target) / (self._time + 3) ** 0.6
            self.step_size = min(self.step_size * math.exp(gain), self._largest)
        return rng.random() < acceptance, acceptance


def as_step_size(value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"step_size must be positive, but is {value}.")
    return float(value)


class Curvature:
    """The slope and curvature, at each site of a field, of all the model but the field's own prior."""

    def __init__(self, model: Model, name: str) -> None:
        self._model, self._name = model, name
        self._evaluator: Evaluator | None = None
        self._mean: Evaluator | None = None

    def __call__(self, state: State, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._evaluator is None:
            self._evaluator = Evaluator(self._model, state, [self._name], {self._name: "flat"}, gradient=True)
        evaluator = self._evaluator.given(state)
        single = self._model.layout.sites[self._name][1] != torch.float64
        step = (5e-3 if single else 1e-5) * (value.std() + 1e-2 * np.abs(value).max() or 1.0)
        slope = -evaluator.at(value)[1:]
        return slope, np.nan_to_num((evaluator.at(value + step)[1:] + slope) / step, posinf=0.0).clip(min=0)

    def prior_mean(self, state: State) -> np.ndarray:
        if self._mean is None:
            self._mean = Evaluator(
                self._model, state, extract=lambda trace: [unwrap(trace.nodes[self._name]["fn"]).mean]
            )
        return self._mean.given(state).at()[1:].copy()
