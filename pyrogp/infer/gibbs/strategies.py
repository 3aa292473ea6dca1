"""Ways to move hyperparameters without being held back by their fields.

A step by itself is the centred strategy (SA), in which the fields' values stay put.

Reference:
    Section 2 of Filippone, Zhong and Girolami, "A comparative evaluation of stochastic-based inference
    methods for Gaussian process models".
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyrogp.infer.gibbs.block import Block, Curvature, Step, check_gaussian
from pyrogp.infer.gibbs.evaluator import Model, State
from pyrogp.infer.gibbs.gradient_steps import set_surrogate
from pyrogp.infer.gibbs.random_steps import RandomWalk

_NEWTON_STEPS = 30


class Whitened(Step):
    """Take a step with the noise of some Gaussian sites held fixed, so that they move along (AA)."""

    _held = "whitened"
    _resumed: tuple[str, ...] = ("_step",)

    def __init__(self, step: Step, *fields: str) -> None:
        if not isinstance(step, Step) or not fields:
            raise ValueError(
                f"{type(self).__name__} takes a step and then site names, as in (RandomWalk(), 'f')."
            )
        self._step, self._fields = step, fields

    @property
    def _name_in_full(self) -> str:
        return f"{type(self).__name__}({self._step._name_in_full}, {', '.join(self._fields)})"

    def setup(self, model: Model, sites: Sequence[str], views: Mapping[str, str], warmup_steps: int) -> None:
        for name in self._fields:
            check_gaussian(model, name, self, field=self._held != "whitened")
        self._step.setup(model, sites, {**views, **dict.fromkeys(self._fields, self._held)}, warmup_steps)
        self._warmup_steps, self._time = warmup_steps, 0

    def __call__(self, state: State, rng: np.random.Generator) -> float:
        return self._step(state, rng)


class SurrogateData(Whitened):
    """Draw noisy copies of some fields, and take a step with the fields' noise given those held fixed (SURR).

    The copies' precision is the likelihood's curvature, averaged over warm-up.
    """

    _held = "surrogate data"
    _resumed = ("_precisions",)

    def setup(self, model: Model, *args: Any) -> None:
        super().setup(model, *args)
        self._curvatures = {name: Curvature(model, name) for name in self._fields}
        self._precisions: State = {}

    def __call__(self, state: State, rng: np.random.Generator) -> float:
        self._time += 1
        for name, curvature in self._curvatures.items():
            if self.adapting or name not in self._precisions:
                now, before = curvature(state, state[name])[1], self._precisions.get(name, 0.0)
                self._precisions[name] = before + (now - before) * 3 / (self._time + 2)
            precision = self._precisions[name]
            noise = np.sqrt(precision) * rng.standard_normal(len(precision))
            set_surrogate(state, name, precision, precision * state[name] + noise)
        return self._step(state, rng)


class JointLaplace(RandomWalk):
    """Propose hyperparameters by a random walk and a field from its Laplace approximation, together (KHR)."""

    _resumed = ("_known", "_agreement", "_target")

    def __init__(self, field: str, step_size: float = 0.1) -> None:
        super().__init__(step_size)
        self._field = field

    def setup(self, model: Model, sites: Sequence[str], views: Mapping[str, str], warmup_steps: int) -> None:
        check_gaussian(model, self._field, self, field=True)
        super().setup(model, [name for name in sites if name != self._field], {}, warmup_steps)
        self._noise = Block(model, [self._field], {self._field: "surrogate"})
        self._curvature = Curvature(model, self._field)
        self._known: tuple[np.ndarray, State] | None = None
        self._agreement = 1.0

    def _approximate(self, state: State) -> State:
        """The surrogate at the field's mode.

        Newton's method starts from the prior mean, so it ignores the field.
        """
        name = self._field
        others = np.concatenate([state[k] for k in self.block.model.transforms if k != self._field])
        if self._known is not None and np.array_equal(self._known[0], others):
            return state | self._known[1]
        state, value = dict(state), self._curvature.prior_mean(state)
        for _ in range(_NEWTON_STEPS):
            slope, precision = self._curvature(state, value)
            set_surrogate(state, name, precision, precision * value + slope)
            self._noise.enter(state, from_noise=True)
            step = self._noise.values_at(np.zeros_like(value))[name] - value
            if not np.isfinite(step).all() or (step**2 * precision).max() < 1e-4:
                break
            # Far from the mode, a step along an exponential likelihood overshoots wildly.
            bent = np.abs(np.log((self._curvature(state, value + step)[1] + 1e-300) / (precision + 1e-300)))[
                precision > 0
            ]
            value = value + step / max(1.0, np.nan_to_num(bent.max(initial=0), nan=50.0) / 3)
        return state

    def __call__(self, state: State, rng: np.random.Generator) -> float:
        self._time += 1
        name, sites, noise = self._field, self.block.sites, self._noise
        here = self._approximate(state)
        noise.enter(here)
        weight = 0.5 * noise.position @ noise.position - noise.energy
        moved = np.split(
            self.propose(np.concatenate([state[k] for k in sites]), rng),
            np.cumsum([len(state[k]) for k in sites])[:-1],
        )
        there = self._approximate(state | dict(zip(sites, moved, strict=True)))
        draw = rng.standard_normal(noise.size)
        if self.adapting:  # Even a step of zero is often rejected, so the target is a share of that rate.
            noise.enter(here)
            self._agreement += (
                math.exp(min(0.5 * draw @ draw - noise.energy_at(draw) - weight, 0)) - self._agreement
            ) / 20
            self._target = 0.4 * self._agreement
        noise.enter(there, from_noise=True)
        accepted, acceptance = self.accepts(0.5 * draw @ draw - noise.energy_at(draw) - weight, rng)
        state.update(there | noise.values_at(draw) if accepted else here)
        others = np.concatenate([state[k] for k in self.block.model.transforms if k != name])
        self._known = others, {key: state[key] for key in (f"{name} precision", f"{name} shift")}
        return acceptance


def interweave(sites: str | Sequence[str], step: Step, *fields: str) -> list[tuple[Any, Step]]:
    """Blocks that move ``sites`` with each field in turn centred and whitened (ASIS).

    With two layers of fields, upper first, these are the four blocks of the nested interweaving of
    Coube-Sisqueille et al. Regression coefficients are interwoven too, if they enter through a field's
    ``loc``.
    """
    choices = itertools.product(*([(), (name,)] for name in reversed(fields)))
    return [(sites, Whitened(step, *held) if (held := sum(choice, ())) else step) for choice in choices]
