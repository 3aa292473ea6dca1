"""The mode of a model's hyperparameters, with its whitened fields integrated out by variational EM.

A joint mode is degenerate: a field with a value for each observation follows the noise, since nothing charges
it for the volume of posterior that this gives up. So each round here draws a few deviations of the fields
from their Laplace approximation, and minimises the potential averaged over plus and minus each deviation. The
draws need only products with the Hessian, so time and memory are linear in the size of the fields.

Reference:
    Knollmüller and Enßlin, "Metric Gaussian variational inference".
"""

import numpy as np
import torch
from torch import Tensor

from pyrogp._optimize.climb import climb
from pyrogp._optimize.objective import Objective, Point, State
from pyrogp.ops.krylov import lanczos_apply

_DIFFERENCE_STEP = 1e-3  # For products with the Hessian. A shorter one would be lost in float32.
_LANCZOS_STEPS = 20
_MOST_ROUNDS = 8
#: A large field pins its scales in fewer rounds, each of which costs more.
_LARGE_FIELD = 5000
_MOST_ROUNDS_IF_LARGE = 4
_ALIGNED = 0.9  # The cosine between two rounds' moves above which they count as one direction.
_STEPS_IN_A_ROUND = 15
_SETTLED = 0.05  # The largest move of an unconstrained hyperparameter in a round that ends the search.
#: Few deviations stand for the posterior of a large field, whose parts average out. A small one needs more.
_VALUES_TO_AVERAGE = 1000
_MOST_DEVIATIONS = 2


def _deviation(
    objective: Objective[State], point: Point[State], fields: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """``H^(-1/2) @ noise``, where H is the Hessian in the entries ``fields``."""

    def hessian_times(direction: Tensor) -> Tensor:
        position = point.position.copy()
        position[fields] += _DIFFERENCE_STEP * direction.numpy()
        there = objective.at(position, point) or point
        return torch.from_numpy((there.gradient - point.gradient)[fields] / _DIFFERENCE_STEP)

    def inverse_root(values: Tensor) -> Tensor:
        """Away from a mode the curvature may be negative. The posterior is no wider than the prior."""
        return values.clamp(min=1.0).rsqrt()

    deviation = np.zeros_like(point.position)
    deviation[fields] = lanczos_apply(hessian_times, torch.from_numpy(noise), inverse_root, _LANCZOS_STEPS)
    return deviation


class _Averaged:
    """An objective's mean over plus and minus each of some deviations."""

    def __init__(self, objective: Objective[State], deviations: list[np.ndarray]) -> None:
        self.effort = objective.effort
        self._at = objective.at
        self._offsets = [sign * deviation for deviation in deviations for sign in (1, -1)]

    def at(self, position: np.ndarray, near: Point[None] | None = None) -> Point[None] | None:
        points = list(filter(None, (self._at(position + offset) for offset in self._offsets)))
        if len(points) < len(self._offsets):
            return None
        energy = sum(point.energy for point in points) / len(points)
        return Point(position, energy, np.mean([point.gradient for point in points], axis=0), None)

    def energy(self, position: np.ndarray, near: Point[None] | None = None) -> float:
        point = self.at(position)
        return np.inf if point is None else point.energy


def integrate_fields(
    objective: Objective[State], point: Point[State], fields: np.ndarray, units: np.ndarray, max_steps: int
) -> Point[State]:
    """The hyperparameters' mode, and the fields' posterior mean given it.

    Args:
        fields: The entries that have a standard normal prior and are integrated out.
        units: The prior's spread in each entry, or zero if the entry is held.
        max_steps: Of the climb in any one round.
    """
    others = np.delete(np.arange(len(units)), fields)
    count = int(np.clip(_VALUES_TO_AVERAGE // len(fields), 1, _MOST_DEVIATIONS))
    # The same noise in every round and for every seed makes the result a function of the data.
    noises = np.random.default_rng(0).standard_normal((count, len(fields)))
    last_move = np.zeros(len(others))
    ahead = point
    for _ in range(_MOST_ROUNDS_IF_LARGE if len(fields) > _LARGE_FIELD else _MOST_ROUNDS):
        averaged = _Averaged(objective, [_deviation(objective, ahead, fields, noise) for noise in noises])
        start = averaged.at(ahead.position)
        if start is None:
            break
        position = climb(averaged, start, units, min(_STEPS_IN_A_ROUND, max_steps)).point.position
        step = position - ahead.position
        move = step[others] / np.maximum(units[others], 1.0)
        point = ahead = objective.at(position, ahead) or ahead
        if np.abs(move).max(initial=0) < _SETTLED:
            break
        # EM creeps along a direction that the data say little about, so a repeated move is doubled.
        if move @ last_move > _ALIGNED * np.linalg.norm(move) * np.linalg.norm(last_move):
            ahead = objective.at(position + step, point) or point
        last_move = move
    return point
