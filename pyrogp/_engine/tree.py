"""One transition of the no-U-turn sampler, over a flat vector.

Reference:
    Hoffman and Gelman (2014), with the multinomial weights and U-turn checks that Stan uses.
"""

import math
from typing import NamedTuple

import numpy as np

from pyrogp._engine.metric import Metric
from pyrogp._engine.tracing import TracedFunction


class State(NamedTuple):
    """A position, with the potential energy and its gradient there."""

    position: np.ndarray
    gradient: np.ndarray
    potential: float

    @classmethod
    def at(cls, position: np.ndarray, potential: TracedFunction) -> "State":
        potential.point[:] = position
        result = potential()
        return cls(position.copy(), result[1:].copy(), float(result[0]))


class Statistics(NamedTuple):
    """What one transition did, under ArviZ's names."""

    diverging: bool
    acceptance_rate: float
    n_steps: int
    tree_depth: int
    step_size: float
    energy: float
    lp: float


def transition(
    state: State,
    potential: TracedFunction,
    metric: Metric,
    step_size: float,
    max_depth: int,
    rng: np.random.Generator,
    multinomial: bool = True,
    shortest: int = 0,
) -> tuple[State, Statistics]:
    """Double a trajectory in random directions until it turns back, and pick one of its states.

    A tree of fewer than ``shortest`` states never stops. A longer one stops if any part of it has turned:
    testing only the whole would miss every turn whenever its length is near a multiple of the period.
    """
    from pyrogp.ops.loops import trajectory as loops

    size, point, (scale, basis, stretch) = len(state.position), potential.point, metric
    momentum = rng.standard_normal(size)
    energy = start_energy = state.potential + 0.5 * float(np.square(momentum).sum())
    ceiling = math.inf if multinomial else start_energy + rng.exponential()
    ends = np.empty((2, 3, size))
    ends[:, 0], ends[:, 1] = state.position, momentum
    loops.pull_back(state.gradient, scale, basis, stretch, ends[0, 2])
    ends[1, 2] = ends[0, 2]
    whole, spans = np.empty((3, size)), np.empty((max_depth, 3, size))
    whole[2] = momentum
    proposal, tally = np.empty((2, size)), np.zeros(5)
    log_weight, steps, depth, status = 0.0, 0, 0, loops.CONTINUE

    while depth < max_depth and status == loops.CONTINUE:
        uniforms = rng.random(2**depth + 2).tolist()
        side = int(uniforms.pop() < 0.5)
        end, step = ends[side], step_size if side else -step_size
        whole[0], whole[1] = ends[1 - side, 1], end[1]
        tally[loops.LOG_WEIGHT], may_stop = -math.inf, 2**depth >= shortest
        for leaf in range(2**depth):
            loops.begin_step(end, step, scale, basis, stretch, point)
            status = loops.finish_step(
                end, step, scale, basis, stretch, potential(),
                leaf, may_stop, spans, proposal, tally, start_energy, ceiling, uniforms[leaf],
            )  # fmt: skip
            if status:
                break
        steps, depth = steps + leaf + 1, depth + 1
        if status == loops.CONTINUE:
            gain = float(tally[loops.LOG_WEIGHT]) - log_weight
            if uniforms[-1] < math.exp(min(gain, 0.0)):
                state = State(proposal[0].copy(), proposal[1].copy(), float(tally[loops.POTENTIAL]))
                energy = float(tally[loops.ENERGY])
            log_weight += max(gain, 0.0) + math.log1p(math.exp(-abs(gain)))
            tally[loops.TURNS] += loops.merge(whole, spans[0])
            status = loops.TURNED if tally[loops.TURNS] and 2**depth >= shortest else loops.CONTINUE

    acceptance = float(tally[loops.ACCEPTANCE]) / steps
    diverging = status == loops.DIVERGED
    return state, Statistics(diverging, acceptance, steps, depth, step_size, energy, -state.potential)


def find_step_size(
    state: State, potential: TracedFunction, metric: Metric, step_size: float, rng: np.random.Generator
) -> float:
    """Double or halve the step size until one leapfrog step is accepted about half the time."""
    growing = None
    for _ in range(100):
        _, trial = transition(state, potential, metric, step_size, 1, rng)
        if growing is not None and growing != (trial.acceptance_rate > 0.6):
            break
        growing = trial.acceptance_rate > 0.6
        step_size *= 2.0 if growing else 0.5
    return step_size / 2 if growing else step_size
