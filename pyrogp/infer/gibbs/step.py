"""What a step of the Gibbs sampler is."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from pyrogp._program.sites import is_tempered
from pyrogp.distributions import GaussianField
from pyrogp.infer.gibbs.block import Block
from pyrogp.infer.gibbs.model import GibbsState, SharedModel, View


def check_gaussian(model: SharedModel, name: str, step: object, field: bool = False) -> None:
    """Check that a site has a Gaussian prior, or more strictly that it is a field."""
    step_name = type(step).__name__
    if name not in model.transforms:
        raise ValueError(f"{step_name} names {name!r}, but the latent sites are {list(model.transforms)}.")
    if is_tempered(model.prototype.nodes[name]):
        raise ValueError(
            f"{step_name} needs the prior of {name!r} neither scaled nor masked; use RandomWalk."
        )
    prior = model.prior(name)
    allowed = GaussianField if field else (GaussianField, torch.distributions.Normal)
    if not isinstance(prior, allowed):
        kind = "a GaussianField" if field else "a GaussianField or Normal"
        raise ValueError(f"{step_name} needs {kind}, but site {name!r} is a {type(prior).__name__}.")


def as_step_size(value: float) -> float:
    """Check a user's step size."""
    if not 0 < value < math.inf:
        raise ValueError(f"step_size must be positive, but is {value}.")
    return float(value)


def log_step_change(excess_acceptance: float | np.ndarray, time: int) -> float | np.ndarray:
    """The Robbins-Monro change in a log step size. Its gain falls slowly enough to reach any size."""
    return 2 * excess_acceptance / (time + 3) ** 0.6


class Step:
    """Moves some sites and leaves their conditional distribution invariant. Each block gets its own copy."""

    #: The form in which the step sees its own sites, or None for their values.
    _view: View | None = None
    _resumed: tuple[str, ...] = ("_time",)

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        """Prepare to move ``sites``. The ``views`` are those of other sites, which a strategy holds fixed."""
        views = dict(views)
        if self._view is not None:
            for name in sites:
                check_gaussian(model, name, self, field=self._view == "surrogate")
                views[name] = self._view
        self.block = Block(model, sites, views)
        self._warmup_steps = warmup_steps
        self._time = 0

    @property
    def _name_in_full(self) -> str:
        """The step as a checkpoint's settings name it."""
        name = type(self).__name__
        return f"{name} {self._view}" if self._view else name

    @property
    def adapting(self) -> bool:
        """Whether the present move belongs to warm-up."""
        return self._time <= self._warmup_steps

    def __call__(self, state: GibbsState, rng: np.random.Generator) -> float:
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
    _target: float  # The acceptance rate to aim for.
    _largest_step = 1e6
    _resumed: tuple[str, ...] = ("step_size",)

    def accepts(self, log_ratio: float, rng: np.random.Generator) -> tuple[bool, float]:
        """The outcome of the Metropolis test, and the probability of acceptance."""
        acceptance = 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
        if self.adapting:
            change = log_step_change(acceptance - self._target, self._time)
            self.step_size = min(self.step_size * math.exp(change), self._largest_step)
        return rng.random() < acceptance, acceptance

    def _metropolis(
        self, proposal: np.ndarray, log_ratio: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The result of ``move`` for a proposal."""
        accepted, acceptance = self.accepts(log_ratio, rng)
        position = proposal if accepted else self.block.position
        return position, acceptance
