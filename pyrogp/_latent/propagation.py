"""Expectation propagation, for a likelihood that reads each predictor alone.

Let a predictor have the mean m and the variance v under the present Gaussian, and let ρ be its log likelihood
less its pseudo-datum. Its *tilted* distribution is N(m, v) exp(ρ). All pseudo-data are updated at once, each
so that the Gaussian would have the tilted mean and variance. The log evidence is then Laplace's formula at
the mean, plus the sum of log E exp(ρ - ρ(m)).

Autograd gives each predictor's slope and curvature but not its own term of the likelihood, which a model may
have summed. So ρ is integrated from those, node to node, by the trapezoid rule with its end correction.

Reference:
    Minka, "Expectation propagation for approximate Bayesian inference".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._latent.curvature import Curvature
from pyrogp._latent.newton import Conditional, PseudoData
from pyrogp._latent.solvers.base import Solver

_REACH = 6  # The nodes are a standard deviation apart, and reach so far to each side.
_NODES = torch.arange(-_REACH, _REACH + 1, dtype=torch.float64)
_LOG_WEIGHTS = (-0.5 * _NODES.square()).log_softmax(0)
_NODE_VARIANCE = float(_LOG_WEIGHTS.exp() @ _NODES.square())  # It is 1 but for 2e-7.
_LARGEST = 1e100  # Stands in for a derivative that has overflowed.
# A monotone slope bounds the end correction. Beyond this share of that bound it meets a wall, as of exp(s).
_MOST_CORRECTION = 0.9
_VARIANCE_CHANGE = 4.0  # The nodes cannot resolve a larger change in one sweep, either way.
_BLOCK = 2**14  # Predictors that are integrated at once, which bounds the temporary arrays.
_MOST_SWEEPS = 60
_LEAST_DAMPING = 1 / 64


class Tilted(NamedTuple):
    """The tilted distributions, in standard units of the Gaussian.

    Attributes:
        predictors: The nodes, of shape (nodes, predictors).
        slopes: The likelihood's there.
        curvatures: Likewise.
        log_ratio: The sum of log E exp(ρ - ρ(m)).
    """

    predictors: Tensor
    slopes: Tensor
    curvatures: Tensor
    log_ratio: Tensor
    mean: Tensor
    variance: Tensor


class Propagated(NamedTuple):
    """Where the sweeps ended: the mean ``point``, the pseudo-data's slope and the predictors' sd there."""

    point: Tensor
    pseudo: PseudoData
    pull: Tensor
    solver: Solver
    spread: Tensor
    tilted: Tilted
    converged: bool


def log_tilted(slopes: Tensor, curvatures: Tensor, spread: Tensor, pull: Tensor, precision: Tensor) -> Tensor:
    """The nodes' log weights plus ρ - ρ(m), from the likelihood's derivatives (nodes, predictors)."""
    bound = _MOST_CORRECTION / 2 * slopes.diff(dim=0).abs()
    correction = (curvatures.diff(dim=0) * (spread / 12)).clamp(-bound, bound)
    rises = (0.5 * (slopes[1:] + slopes[:-1]) + correction) * spread
    below = -rises[:_REACH].flip(0).cumsum(0).flip(0)
    log_likelihood = torch.cat([below, torch.zeros_like(rises[:1]), rises[_REACH:].cumsum(0)])
    powers = torch.stack([torch.ones_like(_NODES), _NODES, _NODES.square()], 1)
    powers[:, 0] = _LOG_WEIGHTS
    of_pseudo = torch.stack([torch.ones_like(spread), -pull * spread, 0.5 * precision * spread.square()])
    return log_likelihood.addmm(powers, of_pseudo)


def _tilt(conditional: Conditional, mean: Tensor, spread: Tensor, pull: Tensor, precision: Tensor) -> Tilted:
    predictors = torch.addr(mean, _NODES, spread)
    slopes = torch.empty_like(predictors)
    curvatures = torch.empty_like(predictors)
    for node, at in enumerate(predictors):
        _, slopes[node], curvature = conditional.rows.expand(conditional.position, at)
        curvatures[node] = curvature.blocks[:, 0, 0]
    # Where the likelihood cannot be computed, it is taken to fall steeply outwards.
    if not (slopes.sum() + curvatures.sum()).isfinite():
        is_finite = slopes.isfinite() & curvatures.isfinite()
        slopes = torch.where(is_finite, slopes, -_LARGEST * _NODES[:, None])
        curvatures = torch.where(is_finite, curvatures, 0.0)
    blocks = (part.split(_BLOCK, -1) for part in (slopes, curvatures, spread, pull, precision))
    log_mass, center, variance = torch.cat(
        [_moments(log_tilted(*block)) for block in zip(*blocks, strict=True)], 1
    )
    return Tilted(predictors, slopes, curvatures, log_mass.sum(), center, variance)


def _moments(log_weights: Tensor) -> Tensor:
    """The log total, the mean and the variance (3, predictors) of weights on the nodes. They are lost."""
    largest = log_weights.amax(0)
    mass, first, second = torch.vander(_NODES, 3, increasing=True).T @ log_weights.sub_(largest).exp_()
    center = first / mass
    return torch.stack([mass.log() + largest, center, (second / mass - center.square()) / _NODE_VARIANCE])


def propagate(
    conditional: Conditional, pseudo: PseudoData, point: Tensor, solver: Solver, tolerance: float
) -> Propagated:
    """Sweep from some pseudo-data, with their mean ``point`` and their solver.

    Args:
        tolerance: For the squared change that a sweep asks for, in standard deviations.
    """
    coupling = pseudo.curvature.coupling
    damping = 1.0
    last_gap = torch.inf
    for sweep in range(1, _MOST_SWEEPS + 1):
        mean = conditional.jacobian.times(point[:, None])[:, 0]
        precision = pseudo.curvature.blocks[:, 0, 0]
        pull = pseudo.slope_at(mean[:, None])[:, 0]
        spread = solver.predictor_covariance[:, 0, 0].clamp(min=0).sqrt()
        tilted = _tilt(conditional, mean, spread, pull, precision)

        ratio = tilted.variance.clamp(1 / _VARIANCE_CHANGE, _VARIANCE_CHANGE)
        inverse = torch.where(spread > 0, 1 / spread, 0.0)
        pull_change = tilted.mean * inverse / ratio
        precision_change = (1 / ratio - 1) * inverse.square()
        gradient = conditional.jacobian.transposed_times(pull_change[:, None])
        gap = float(gradient.T @ solver.solve(gradient)) + 0.5 * float((ratio - 1).square().sum())
        if not gap >= tolerance or sweep == _MOST_SWEEPS:
            break

        damping = damping / 2 if gap > last_gap else min(1.0, 1.2 * damping)
        last_gap = gap
        while True:
            curvature = Curvature((precision + damping * precision_change)[:, None, None], coupling)
            try:
                solver = conditional.solver_for(curvature, solver)
                break
            except torch.linalg.LinAlgError:  # A likelihood that is not concave asks for negative precisions.
                damping /= 2
                if damping < _LEAST_DAMPING:
                    raise
        pseudo = PseudoData.touching(mean, pull + damping * pull_change, curvature)
        point = point + solver.solve(conditional.gradient(point, pull + damping * pull_change))[:, 0]
    return Propagated(point, pseudo, pull, solver, spread, tilted, gap < tolerance)
