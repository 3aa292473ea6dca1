"""The mode of a model's hyperparameters, with its whitened fields integrated out by variational EM.

A joint mode is degenerate: a field with a value for each observation follows the noise, since nothing charges
it for the volume of posterior that this gives up. So each round here draws a few deviations of the fields
from their Laplace approximation, and minimises the potential averaged over plus and minus each deviation. The
draws need only products with the Hessian, so time and memory are linear in the size of the fields.

Reference:
    Knollmüller and Enßlin, "Metric Gaussian variational inference".
"""

import numpy as np

from pyrogp._optimize.optimize import DIFFERENCE_STEP, Objective, minimize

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
    potential: Objective, position: np.ndarray, fields: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """``H^(-1/2) @ noise`` by Lanczos's method, where H is the potential's Hessian in ``fields``."""
    gradient = potential(position)[1 + fields]
    basis = np.zeros((min(_LANCZOS_STEPS, len(fields)), len(fields)))
    projected = np.zeros((len(basis), len(basis)))
    direction = noise / np.linalg.norm(noise)
    for step in range(len(basis)):
        basis[step] = direction
        moved = position.copy()
        moved[fields] += DIFFERENCE_STEP * direction
        product = np.nan_to_num(potential(moved)[1 + fields] - gradient) / DIFFERENCE_STEP
        projected[step] = basis @ product
        remainder = product - projected[step] @ basis
        if np.linalg.norm(remainder) <= DIFFERENCE_STEP * np.linalg.norm(product):
            break  # The basis spans an invariant subspace.
        direction = remainder / np.linalg.norm(remainder)

    values, vectors = np.linalg.eigh(projected, "L")
    # Away from a mode the curvature may be negative. The posterior is taken to be no wider than the prior.
    weights = vectors @ (vectors[0] / np.sqrt(values.clip(min=1.0)))
    deviation = np.zeros_like(position)
    deviation[fields] = np.linalg.norm(noise) * (weights @ basis)
    return deviation


def _averaged(potential: Objective, deviations: list[np.ndarray]) -> Objective:
    def average(position: np.ndarray) -> np.ndarray:
        results = [potential(position + sign * shift) for shift in deviations for sign in (1, -1)]
        return np.mean(results, axis=0)

    return average


def marginal_mode(
    potential: Objective, position: np.ndarray, fields: np.ndarray, max_steps: int
) -> np.ndarray:
    """The position of the hyperparameters' mode, and of the fields' posterior mean given it.

    Args:
        potential: Of all the entries.
        position: Where to start.
        fields: The entries that have a standard normal prior and are integrated out.
        max_steps: Of L-BFGS, in any one round.
    """
    others = np.delete(np.arange(len(position)), fields)
    count = int(np.clip(_VALUES_TO_AVERAGE // len(fields), 1, _MOST_DEVIATIONS))
    # The same noise in every round and for every seed makes the result a function of the data.
    noises = np.random.default_rng(0).standard_normal((count, len(fields)))
    last_move = np.zeros(len(others))
    for _ in range(_MOST_ROUNDS_IF_LARGE if len(fields) > _LARGE_FIELD else _MOST_ROUNDS):
        deviations = [_deviation(potential, position, fields, noise) for noise in noises]
        averaged = _averaged(potential, deviations)
        found = minimize(averaged, position, min(_STEPS_IN_A_ROUND, max_steps))
        step = found.position - position
        position = found.position
        move = step[others]
        if np.abs(move).max() < _SETTLED:
            break
        # EM creeps along a direction that the data say little about, so a repeated move is doubled.
        if move @ last_move > _ALIGNED * np.linalg.norm(move) * np.linalg.norm(last_move):
            position = position + step
        last_move = move
    return found.position
