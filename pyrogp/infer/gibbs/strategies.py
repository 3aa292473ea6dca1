"""Ways to move hyperparameters without being held back by their fields.

A step by itself is the centred strategy (SA), in which the fields' values stay put.

Reference:
    Section 2 of Filippone, Zhong and Girolami, "A comparative evaluation of stochastic-based inference
    methods for Gaussian process models".
"""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from pyrogp.infer.gibbs.block import Block, BlockCurvature
from pyrogp.infer.gibbs.model import GibbsState, SharedModel, View, set_surrogate, surrogate_keys
from pyrogp.infer.gibbs.random_steps import RandomWalk
from pyrogp.infer.gibbs.step import Step, check_gaussian
from pyrogp.ops import newton

_NEWTON_STEPS = 30
_NEWTON_TOLERANCE = 1e-2  # A tenth of a standard deviation. The surrogate's mean is one step nearer still.
_AGREEMENT_MEMORY = 20  # The moves over which the acceptance rate of a step of zero is averaged.
_TARGET_SHARE = 0.4  # Of that rate, which a step of any size cannot exceed.
_SETTLING_SHARE = 0.25  # Of warm-up, during which each move starts from a fresh draw of the approximation.


class Whitened(Step):
    """Take a step with the noise of some Gaussian sites held fixed, so that they move along (AA).

    Example:
        >>> blocks = [("f", EllipticalSlice()), ("length_scale", Whitened(RandomWalk(), "f"))]
    """

    _held: View = "whitened"
    _resumed: tuple[str, ...] = ("_step",)

    def __init__(self, step: Step, *fields: str) -> None:
        if not isinstance(step, Step) or not fields:
            raise ValueError(
                f"{type(self).__name__} takes a step and then site names, as in (RandomWalk(), 'f')."
            )
        self._step = step
        self._fields = fields

    @property
    def _name_in_full(self) -> str:
        return f"{type(self).__name__}({self._step._name_in_full}, {', '.join(self._fields)})"

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        views = dict(views)
        for name in self._fields:
            check_gaussian(model, name, self, field=self._held != "whitened")
            views[name] = self._held
        self._step.setup(model, sites, views, warmup_steps)
        self._warmup_steps = warmup_steps
        self._time = 0

    def __call__(self, state: GibbsState, rng: np.random.Generator) -> float:
        return self._step(state, rng)


class SurrogateData(Whitened):
    """Draw noisy copies of some fields, and take a step with the fields' noise given those held fixed (SURR).

    The copies' precision is the likelihood's curvature, averaged over warm-up.

    Example:
        >>> blocks = [("f", EllipticalSlice()), ("length_scale", SurrogateData(RandomWalk(), "f"))]
    """

    _held = "surrogate data"
    _resumed = ("_precisions",)

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        super().setup(model, sites, views, warmup_steps)
        self._curvatures = {name: BlockCurvature(model, name) for name in self._fields}
        self._precisions: dict[str, np.ndarray] = {}

    def __call__(self, state: GibbsState, rng: np.random.Generator) -> float:
        self._time += 1
        for name, curvature in self._curvatures.items():
            if self.adapting or name not in self._precisions:
                _, latest = curvature(state, state[name])
                average = self._precisions.get(name, 0.0)
                # This weights each move by about the square of its time, so that the start is forgotten.
                self._precisions[name] = average + (latest - average) * 3 / (self._time + 2)
            precision = self._precisions[name]
            noise = np.sqrt(precision) * rng.standard_normal(len(precision))
            set_surrogate(state, name, precision, precision * state[name] + noise)
        return self._step(state, rng)


def _log_weight(noise: np.ndarray, energy: float) -> float:
    """The log ratio of the model's density to the Laplace approximation's, in the latter's noise."""
    return 0.5 * float(noise @ noise) - energy


class JointLaplace(RandomWalk):
    """Propose hyperparameters by a random walk and a field from its Laplace approximation, together (KHR).

    Counts and labels give the field a heavier tail than the approximation has, and a chain in that tail
    rejects every proposal. An arbitrary start lies there, so early warm-up redraws the field unconditionally.

    Example:
        >>> blocks = [(["scale", "length_scale"], JointLaplace("f"))]
    """

    _resumed = ("_known", "_agreement", "_target")

    def __init__(self, field: str, step_size: float = 0.1) -> None:
        super().__init__(step_size)
        self._field = field

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        check_gaussian(model, self._field, self, field=True)
        super().setup(model, [name for name in sites if name != self._field], {}, warmup_steps)
        self._noise = Block(model, [self._field], {self._field: "surrogate"})
        self._curvature = BlockCurvature(model, self._field)
        self._known: tuple[np.ndarray, GibbsState] | None = None  # The other sites, and the surrogate there.
        self._agreement = 1.0

    def _other_sites(self, state: GibbsState) -> np.ndarray:
        return np.concatenate([state[name] for name in self.block.model.transforms if name != self._field])

    def _with_approximation(self, state: GibbsState) -> GibbsState:
        """A copy of the state, with the surrogate at the field's conditional mode.

        The search starts from the prior mean, since the proposal must not depend on the field's value.
        """
        if self._known is not None:
            others, surrogate = self._known
            if np.array_equal(others, self._other_sites(state)):
                return state | surrogate
        state = dict(state)
        self._set_surrogate_at_mode(state)
        return state

    def _set_surrogate_at_mode(self, state: GibbsState) -> None:
        """Find the mode by Newton's method, whose last step leaves its surrogate in the state.

        A point is the field's value and its *pull*, the prior's precision times its residual. The pull is
        known at each surrogate's mean and linear in between, so the prior is never factorised by itself.
        """
        prior_mean = self._curvature.prior_mean(state)
        zeros = np.zeros_like(prior_mean)

        def log_density(point: Tensor) -> Tensor:
            value, pull = point.numpy()
            log_prior = -0.5 * float(pull @ (value - prior_mean))
            return point.new_tensor(self._curvature.log_likelihood(state, value) + log_prior)

        def newton_step(point: Tensor) -> newton.NewtonStep:
            value, pull = point.numpy()
            slope, precision = self._curvature(state, value)
            set_surrogate(state, self._field, precision, precision * value + slope)
            self._noise.condition_on(state)
            move = self._noise.values_at(zeros)[self._field] - value
            gradient = np.array([slope - pull / 2, (prior_mean - value) / 2])
            step = np.array([move, slope - precision * move - pull])
            if np.vdot(gradient, step) < 0:  # A field that only approximates its surrogate can do no better.
                step[:] = 0
            return newton.NewtonStep(torch.from_numpy(gradient), torch.from_numpy(step))

        start = torch.from_numpy(np.array([prior_mean, zeros]))
        newton.maximize(log_density, newton_step, start, tolerance=_NEWTON_TOLERANCE, max_steps=_NEWTON_STEPS)

    def _propose_sites(self, state: GibbsState, rng: np.random.Generator) -> GibbsState:
        sites = self.block.sites
        proposal = self.propose(np.concatenate([state[name] for name in sites]), rng)
        ends = np.cumsum([len(state[name]) for name in sites])
        return dict(zip(sites, np.split(proposal, ends[:-1]), strict=True))

    def _adapt_target(self, log_ratio: float) -> None:
        """Learn from the ratio for a step of zero, which is often rejected too."""
        self._agreement += (math.exp(min(log_ratio, 0)) - self._agreement) / _AGREEMENT_MEMORY
        self._target = _TARGET_SHARE * self._agreement

    def __call__(self, state: GibbsState, rng: np.random.Generator) -> float:
        self._time += 1
        noise = self._noise
        here = self._with_approximation(state)
        noise.enter(here)
        if self._time <= _SETTLING_SHARE * self._warmup_steps:
            here.update(noise.values_at(rng.standard_normal(noise.size)))
            noise.enter(here)
        log_weight = _log_weight(noise.position, noise.energy)
        there = self._with_approximation(state | self._propose_sites(state, rng))
        draw = rng.standard_normal(noise.size)
        if self.adapting:
            noise.enter(here)
            self._adapt_target(_log_weight(draw, noise.energy_at(draw)) - log_weight)
        noise.condition_on(there)
        accepted, acceptance = self.accepts(_log_weight(draw, noise.energy_at(draw)) - log_weight, rng)
        if accepted:
            state.update(there | noise.values_at(draw))
        else:
            state.update(here)
        self._known = (self._other_sites(state), {key: state[key] for key in surrogate_keys(self._field)})
        return acceptance


def interweave(
    sites: str | Sequence[str], step: Step, *fields: str
) -> list[tuple[str | Sequence[str], Step]]:
    """Blocks that move ``sites`` with each field in turn centred and whitened (ASIS).

    With two layers of fields, upper first, these are the four blocks of the nested interweaving of
    Coube-Sisqueille et al. Regression coefficients are interwoven too, if they enter through the ``loc`` of
    a field.

    Example:
        >>> blocks = [("f", EllipticalSlice()), *interweave("length_scale", RandomWalk(), "f")]
        >>> len(blocks)
        3
    """
    lower_first = fields[::-1]
    blocks: list[tuple[str | Sequence[str], Step]] = []
    for is_whitened in itertools.product((False, True), repeat=len(fields)):
        held = list(itertools.compress(lower_first, is_whitened))
        blocks.append((sites, Whitened(step, *held) if held else step))
    return blocks
