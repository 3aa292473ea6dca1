"""Trying an approximation against the model's own density.

Draws of the approximation are moved by Hamiltonian dynamics under the model, which carries them towards the
true posterior given the hyperparameters. Under the Gaussian alone that motion is an exact rotation, and the
rest of the likelihood's slope adds kicks. So each moved draw has a twin that felt no kick, and their
difference measures the approximation's error with little noise: none at all if the likelihood is Gaussian.

Reference:
    Shahbaba, Lan, Johnson and Neal, "Split Hamiltonian Monte Carlo".
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._latent.approximation import Approximation
from pyrogp._program.layout import Layout

_MOST_PAIRS = 24  # Of opposite draws.
_FEWEST_PAIRS = 4
_MOVED_VALUES = 400_000  # A large problem gets fewer pairs, and one trajectory.
_KICKS = 5  # In each quarter of a turn.
_LARGEST_KICK = 2.0  # In a predictor's standard deviations. A draw that starts behind a wall would fly off.
_KICK_TOLERANCE = 1e-3  # An iterative solve's relative squared error.
_FALSE_ALARMS = 0.1  # The chance that noise alone takes any row beyond its allowance, on one side.


class Verdict(NamedTuple):
    """The worst latent value: its ``site``, and by how many standard deviations it is plainly off."""

    site: str
    error: float


def _kick(approximation: Approximation, offsets: Tensor, limit: Tensor) -> Tensor:
    """The acceleration of columns that lie at some offsets from the centre."""
    conditional = approximation.conditional
    predictors = approximation.jacobian.times(approximation.center[:, None] + offsets)
    plain = predictors[: conditional.num_plain]
    slopes = torch.stack([conditional.rows.expand(conditional.position, column)[1] for column in plain.T], 1)
    excess = torch.zeros_like(predictors)
    excess[: len(plain)] = (slopes - approximation.pseudo.slope_at(plain)).nan_to_num().clamp(-limit, limit)
    return approximation.solver.solve(approximation.jacobian.transposed_times(excess), _KICK_TOLERANCE)


def _rotated(offsets: Tensor, velocities: Tensor, angle: float) -> tuple[Tensor, Tensor]:
    cosine = math.cos(angle)
    sine = math.sin(angle)
    return cosine * offsets + sine * velocities, cosine * velocities - sine * offsets


def _moved_and_twins(approximation: Approximation, pairs: int, trajectories: int) -> tuple[Tensor, Tensor]:
    """Offsets from the centre after some quarter turns. Without kicks, a turn ends at its first velocity."""

    def opposite_draws() -> Tensor:
        draws = approximation.solver.draw(pairs)
        return torch.cat([draws, -draws], 1)

    step = math.pi / 2 / _KICKS
    twins = opposite_draws()
    predictors = approximation.jacobian.times(twins)[: approximation.conditional.num_plain]
    spread = predictors.square().mean(1, keepdim=True).sqrt()
    limit = _LARGEST_KICK / step / spread
    offsets = twins + approximation.shift[:, None]
    for _ in range(trajectories):
        velocities = twins = opposite_draws()
        for _ in range(_KICKS):
            offsets, velocities = _rotated(offsets, velocities, step / 2)
            velocities = velocities + step * _kick(approximation, offsets, limit)
            offsets, velocities = _rotated(offsets, velocities, step / 2)
    return offsets, twins


def _beyond_noise(differences: Tensor) -> Tensor:
    """The size of each row's mean, less as many standard errors as the largest of all rows has by chance."""
    from scipy.special import stdtrit

    pairs = differences.unflatten(1, (2, -1)).mean(1)
    chance = -stdtrit(pairs.shape[1] - 1, _FALSE_ALARMS / len(pairs))
    return (pairs.mean(1).abs() - chance * pairs.std(1) / math.sqrt(pairs.shape[1])).clamp(min=0)


def disagreement(plain: Approximation, refined: Approximation, layout: Layout) -> Verdict:
    """The largest change in a predictor's mean or sd, and the site that adds most to that of its mean."""
    before, after = (each.solver.predictor_covariance[:, 0, 0].sqrt() for each in (plain, refined))
    loadings = plain.jacobian.loadings
    change = refined.mean - plain.mean
    changes = torch.maximum(loadings.times(change[:, None])[:, 0].abs(), (after - before).abs()) / after
    largest, row = changes.nan_to_num().max(0)
    contributions = loadings.matrix[[int(row)]].toarray()[0] * change.numpy()
    return Verdict(layout.site_at(int(abs(contributions).argmax())), float(largest))


def check(approximation: Approximation, layout: Layout) -> Verdict | None:
    """The worst error of a latent Gaussian's mean or standard deviation, or None if there can be none."""
    if approximation.conditional.num_plain == 0:
        return None
    jacobian = approximation.jacobian
    affordable = _MOVED_VALUES // (jacobian.size + approximation.conditional.num_plain)
    is_cheap = approximation.solver.is_exact and not jacobian.is_costly and affordable >= _MOST_PAIRS
    pairs = _MOST_PAIRS if is_cheap else _FEWEST_PAIRS
    moved, twins = _moved_and_twins(approximation, pairs, trajectories=2 if is_cheap else 1)
    moved = jacobian.color(moved - approximation.shift[:, None])
    twins = jacobian.color(twins)
    spread = twins.square().mean(1, keepdim=True).sqrt()
    moved = (moved / spread).nan_to_num()
    twins = (twins / spread).nan_to_num()
    of_means = _beyond_noise(moved - twins)
    of_variances = _beyond_noise((moved - moved.mean(1, keepdim=True)).square() - twins.square())
    error, worst = torch.maximum(of_means, (1 + of_variances).sqrt() - 1).max(0)
    return Verdict(layout.site_at(int(worst)), float(error))
