"""One transition of the no-U-turn sampler, over a flat vector.

Reference:
    Hoffman and Gelman (2014), with the multinomial weights and U-turn checks that Stan uses.
"""

import math
from typing import NamedTuple

import numpy as np

from pyrogp._hamiltonian.metric import Metric
from pyrogp._hamiltonian.momentum import draw_momentum
from pyrogp._hamiltonian.steps import Energy, Stepper

_SEARCH_ACCEPTANCE = 0.6  # The acceptance rate of a single leapfrog step at a reasonable step size.
_MAX_DOUBLINGS = 100


class State(NamedTuple):
    """A position, with the potential energy and its gradient there.

    Attributes:
        kinetic: The kinetic energy with which the chain came to it, for the next momentum to oppose.
    """

    position: np.ndarray
    gradient: np.ndarray
    potential: float
    kinetic: float | None = None

    @classmethod
    def at(cls, position: np.ndarray, potential: Energy) -> "State":
        """Evaluate the potential at a position."""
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
    potential: Energy,
    metric: Metric,
    step_size: float,
    max_depth: int,
    rng: np.random.Generator,
    multinomial: bool = True,
    shortest: int = 0,
    curvature: float = 0.0,
    splits: bool = False,
) -> tuple[State, Statistics]:
    """Double a trajectory in random directions until it turns back, and pick one of its states.

    A tree of fewer than ``shortest`` states never stops. A longer one stops if any part of it has turned:
    testing only the whole would miss every turn whenever its length is near a multiple of the period.
    The ``curvature`` is the c for which steps are exact, and ``splits`` lets failing ones be split.
    """
    from pyrogp.ops.loops import trajectory as loops

    size = len(state.position)
    scale, basis, stretch = metric
    stepper = Stepper(potential, metric, step_size, curvature)
    momentum = draw_momentum(size, state.kinetic, rng)
    start_energy = state.potential + 0.5 * float(np.square(momentum).sum())
    ceiling = math.inf if multinomial else start_energy + rng.exponential()

    # The backward and the forward end, each a position, a momentum and a gradient in the metric's frame.
    ends = np.empty((2, 3, size))
    ends[:, 0] = state.position
    ends[:, 1] = momentum
    loops.pull_back(state.gradient, scale, basis, stretch, ends[0, 2])
    ends[1, 2] = ends[0, 2]
    end_energies = [start_energy, start_energy]
    # A span is its first momentum, its last, and the sum of them all.
    whole = np.empty((3, size))
    whole[2] = momentum
    spans = np.empty((max_depth, 3, size))
    proposal = np.empty((2, size))  # The position and gradient that the latest doubling offers.
    tally = np.zeros(5)

    energy = start_energy
    log_weight = 0.0
    steps = 0
    depth = 0
    status = loops.CONTINUE
    while depth < max_depth and status == loops.CONTINUE:
        leaves = 2**depth
        uniforms = rng.random(leaves + 2).tolist()
        forward = int(uniforms.pop() < 0.5)
        end = ends[forward]
        step = step_size if forward else -step_size
        last_kick = 0.0 if splits else step  # A split step is already whole.
        whole[0] = ends[1 - forward, 1]
        whole[1] = end[1]
        tally[loops.LOG_WEIGHT] = -math.inf
        may_stop = leaves >= shortest
        for leaf in range(leaves):
            if not splits:
                result = stepper.begin(end, step)
            elif (taken := stepper.split(end, step, end_energies[forward])) is not None:
                result, end_energies[forward] = taken
            else:
                status = loops.TURNED
                break
            status = loops.finish_step(
                end, last_kick, scale, basis, stretch, result,
                leaf, may_stop, spans, proposal, tally, start_energy, ceiling, uniforms[leaf],
            )  # fmt: skip
            if status:
                break
        steps += leaf + 1
        depth += 1
        if status != loops.CONTINUE:
            break

        gain = float(tally[loops.LOG_WEIGHT]) - log_weight
        if uniforms[-1] < math.exp(min(gain, 0.0)):
            state = State(proposal[0].copy(), proposal[1].copy(), float(tally[loops.POTENTIAL]))
            energy = float(tally[loops.ENERGY])
        log_weight += max(gain, 0.0) + math.log1p(math.exp(-abs(gain)))
        tally[loops.TURNS] += loops.merge(whole, spans[0])
        if tally[loops.TURNS] and 2**depth >= shortest:
            status = loops.TURNED

    acceptance = float(tally[loops.ACCEPTANCE]) / steps
    diverging = status == loops.DIVERGED
    return state, Statistics(diverging, acceptance, steps, depth, step_size, energy, -state.potential)


def find_step_size(
    state: State,
    potential: Energy,
    metric: Metric,
    step_size: float,
    rng: np.random.Generator,
    curvature: float = 0.0,
) -> float:
    """Double or halve the step size until one leapfrog step is accepted about half the time."""
    state = state._replace(kinetic=None)
    growing = None
    for _ in range(_MAX_DOUBLINGS):
        _, trial = transition(state, potential, metric, step_size, 1, rng, curvature=curvature)
        is_easy = trial.acceptance_rate > _SEARCH_ACCEPTANCE
        if growing is not None and growing != is_easy:
            break
        growing = is_easy
        step_size *= 2.0 if growing else 0.5
    return step_size / 2 if growing else step_size
