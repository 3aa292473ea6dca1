"""Integrating over the hyperparameters, by adaptive importance sampling on symmetric quasi-random points.

The points lie in coordinates in which the posterior is nearly a standard normal: along its principal axes,
each bent to follow the density on either side of the peak. The first proposal there is a widened standard
normal. Each later one takes the weighted moments of the points so far, and every point is weighed against the
mixture of all the proposals. Nothing is random, so the points are the same for every seed.

Reference:
    Cornuet, Marin, Mira and Robert, "Adaptive multiple importance sampling".
"""

import itertools
import math
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from pyrogp._latent.approximation import Approximation, Gaussian
from pyrogp._latent.newton import PseudoData
from pyrogp._latent.objective import LaplaceObjective
from pyrogp._optimize.climb import Peak
from pyrogp._optimize.hessian import hessian_at

_DIFFERENCE_STEP = 0.3  # In posterior standard deviations: long enough to average over rounding and probes.
_HESSIAN_ROUNDS = 3
_WELL_SCALED = 10.0  # Differences are trusted if they change no variance by more than this factor.
# Proposals are wider by this over the root of the dimension, which wastes a quarter of the points.
_WIDENING = 0.5
_PAIRS_IN_ROUND = 0.37  # For each point that is wanted, so that two rounds do for a normal posterior.
_FEWEST_IN_ROUND = 12
# Fewer points than that are wanted of a large problem. Its posterior is nearly normal, so they waste less.
_SLIGHT_WIDENING = 0.25
_PROBE = 2.5  # How many standard deviations from the peak each axis is tried.
_SLIGHT_BEND = 0.05  # That of a log scale that rests on about 50 values.
_LARGEST_BEND = 0.35  # Beyond it the far points would lie further out than an exponential tail's.
_BUDGET = 4  # How many points may be tried for each effective one that is wanted.
_LEAST_SHARE = 1 / 3  # Of the effective points that are wanted. With fewer, the weights are not trusted.
_LARGEST_HIDDEN_SPREAD = 1.5  # Such log weights would leave a tenth of the points effective.
_TEMPERING = 0.8  # The power to which they are then raised, again and again.
_RECALLED_POINTS = 8  # So many of the latest points predict where the next one's iteration will end.
_RIDGE = 0.1  # A squared distance in standard deviations, below which their differences say little.
_KEPT_VALUES = 2**18  # The most numbers of a solver to keep for a point.
_KEPT_IF_COSTLY = 64  # So many take half as long as factorising a dense field again.


class DesignPoint(NamedTuple):
    """A value of the hyperparameters, with what is kept of the approximation there.

    Attributes:
        is_whitened: Whether its solver worked on the priors' noise.
        mean: That of the latent Gaussians' residuals.
        gaussian: Their distribution, if it is small enough to keep.
        draws: Some draws of them, if that is large and costly to find again.
    """

    position: Tensor
    log_density: float
    pseudo: PseudoData
    is_whitened: bool
    mean: Tensor
    gaussian: Gaussian | None
    draws: Tensor


class Design(NamedTuple):
    """Weighted points that stand for the hyperparameters' posterior.

    Attributes:
        weights: They sum to 1.
        log_evidence: The log marginal likelihood.
        effective_points: How many equal weights the importance weights are worth.
        is_tempered: Whether that was so few that ``weights`` were flattened towards the proposals.
        is_too_narrow: Whether the density falls too slowly across the points. In many dimensions they lie
            near one sphere, so their weights would not show that.
    """

    points: list[DesignPoint]
    weights: Tensor
    log_evidence: float
    effective_points: float
    is_tempered: bool = False
    is_too_narrow: bool = False


def posterior_root(objective: LaplaceObjective, peak: Peak[Approximation]) -> Tensor:
    """A root of the inverse Hessian at the peak, by differences of gradients along the climb's estimate."""
    root = peak.root()
    held = np.flatnonzero(~root.any(1))
    root = np.hstack([root, np.diag(objective.approximator.model.spread.numpy())[:, held]])
    for _ in range(_HESSIAN_ROUNDS):
        values, vectors = np.linalg.eigh(hessian_at(objective, peak.point, root, _DIFFERENCE_STEP))
        values = np.abs(values).clip(min=1 / _WELL_SCALED)
        root = root @ vectors / np.sqrt(values)
        if values.min() > 1 / _WELL_SCALED and values.max() < _WELL_SCALED:
            break
    return torch.from_numpy(root)


class _Chart(NamedTuple):
    """The map from standard coordinates z to positions. On each side of an axis it is (exp(κ |z|) - 1) / κ.

    Attributes:
        bends: κ, below and above the centre: (2, axes).
    """

    center: Tensor
    root: Tensor
    bends: Tensor

    def positions(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        """The positions of points (count, axes), and the log Jacobians."""
        exponents = torch.where(standard < 0, self.bends[0], self.bends[1]) * standard.abs()
        stretch = torch.where(exponents == 0, 1.0, exponents.expm1() / exponents)
        log_jacobians = exponents.sum(1) + torch.linalg.slogdet(self.root).logabsdet
        return self.center + (stretch * standard) @ self.root.T, log_jacobians


def _principal_axes(root: Tensor) -> Tensor:
    """The root of the same covariance that does not depend on how it was found."""
    axes, lengths, _ = torch.linalg.svd(root)
    return axes * lengths * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()


def _bend(drop: float) -> float:
    """The κ under which the log density's ``drop`` at the probe is that of a standard normal."""
    bends = np.linspace(-_LARGEST_BEND, _LARGEST_BEND, 100)
    standard = np.log1p((bends * _PROBE).clip(min=-0.99)) / bends
    return float(np.interp(-drop, -(standard**2) / 2, bends))


def _chart(objective: LaplaceObjective, peak: Peak[Approximation], is_bent: bool) -> _Chart:
    center = torch.from_numpy(peak.point.position)
    root = _principal_axes(posterior_root(objective, peak))
    bends = torch.zeros(2, len(center), dtype=torch.float64)
    for side, axis in itertools.product((0, 1), range(len(center) if is_bent else 0)):
        probe = center + (2 * side - 1) * _PROBE * root[:, axis]
        bends[side, axis] = _bend(objective.energy(probe.numpy(), peak.point) - peak.point.energy)
    return _Chart(center, root, bends)


def _standard_points(sequence: torch.quasirandom.SobolEngine, pairs: int) -> Tensor:
    """Pairs of opposite points, whose covariance is exactly the identity."""
    uniform = sequence.draw(pairs, dtype=torch.float64).clamp(1e-6, 1 - 1e-6)
    left, _, right = torch.linalg.svd(torch.special.ndtri(uniform), full_matrices=False)
    half = math.sqrt(pairs) * left @ right
    return torch.cat([half, -half])


def _effective_points(log_weights: Tensor) -> float:
    return float(1 / log_weights.softmax(0).square().sum())


def _adapted(
    mean: Tensor, covariance: Tensor, positions: Tensor, log_weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The points' weighted moments, shrunk towards the last ones while the points are worth few."""
    weights = log_weights.softmax(0)
    effective = _effective_points(log_weights)
    share = effective / (effective + 2 * len(mean))
    new_mean = torch.lerp(mean, weights @ positions, share)
    offsets = positions - new_mean
    return new_mean, torch.lerp(covariance, (weights * offsets.T) @ offsets, share)


def _tempered(log_weights: Tensor, wanted: float) -> Tensor:
    """The weights, raised to the largest power at which they are worth ``wanted`` points."""
    wanted = min(wanted, _TEMPERING * len(log_weights))
    while _effective_points(log_weights) < wanted:
        log_weights = _TEMPERING * log_weights
    return log_weights.softmax(0)


def _hidden_spread(standards: Tensor, falls: Tensor) -> float:
    """The sd that the log weights would have from the points' radii, if the density ``falls`` too slowly."""
    share_of_normal = float((2 * falls / standards.square().sum(1)).median())
    return (1 - share_of_normal) * math.sqrt(standards.shape[1] / 2)


def _design_point(approximation: Approximation | None) -> DesignPoint | None:
    if approximation is None:
        return None
    jacobian = approximation.jacobian
    solver = approximation.solver
    try:
        mean = approximation.mean
        draws = approximation.draw(_KEPT_IF_COSTLY if jacobian.is_costly else 0, mean)
    except torch.linalg.LinAlgError:
        return None
    return DesignPoint(
        approximation.position.detach(),
        approximation.log_density,
        approximation.pseudo,
        jacobian.is_whitened,
        mean,
        Gaussian(jacobian, solver) if solver.num_stored <= _KEPT_VALUES else None,
        draws,
    )


def _likely_pseudo(
    at_peak: PseudoData, points: list[DesignPoint], coordinates: list[Tensor], standard: Tensor
) -> PseudoData:
    """The pseudo-data at some standard coordinates, by linear regression on those of the latest points."""
    if not points:
        return at_peak
    known = torch.stack(coordinates[-_RECALLED_POINTS:])
    gram = known @ known.T + _RIDGE * torch.eye(len(known), dtype=known.dtype)
    shares = torch.linalg.solve(gram, known @ standard)
    return at_peak.moved_towards([point.pseudo for point in points[-_RECALLED_POINTS:]], shares.tolist())


def integrate(objective: LaplaceObjective, peak: Peak[Approximation], wanted: int, if_skewed: int) -> Design:
    """Add points until they are worth ``wanted`` equal ones, or a few times as many have been tried.

    ``if_skewed`` is the number for a posterior with a long tail, on which a scale's spread depends.
    """
    size = len(peak.point.position)
    if size == 0:
        only = cast(DesignPoint, _design_point(peak.point.state))
        return Design([only], torch.ones(1, dtype=torch.float64), only.log_density, 1.0)
    is_few = wanted < _FEWEST_IN_ROUND
    chart = _chart(objective, peak, is_bent=not is_few)
    if chart.bends.max() > _SLIGHT_BEND:
        wanted = if_skewed
    pairs = max(_FEWEST_IN_ROUND // 2, round(_PAIRS_IN_ROUND * wanted), size + 1)
    sequence = torch.quasirandom.SobolEngine(size, scramble=True, seed=0)
    mean = torch.zeros(size, dtype=torch.float64)
    covariance = torch.eye(size, dtype=torch.float64)
    proposals: list[MultivariateNormal] = []
    points: list[DesignPoint] = []
    coordinates: list[Tensor] = []
    while True:
        widening = 1 + (_SLIGHT_WIDENING if is_few else _WIDENING) / math.sqrt(size)
        factor = widening * torch.linalg.cholesky(covariance)
        proposals.append(MultivariateNormal(mean, scale_tril=factor))
        tried = mean + _standard_points(sequence, pairs) @ factor.T
        for standard, position in zip(tried, chart.positions(tried)[0], strict=True):
            start = _likely_pseudo(peak.point.state.pseudo, points, coordinates, standard)
            point = _design_point(objective.approximate_from(position.numpy(), start, rough=True))
            if point is not None:
                points.append(point)
                coordinates.append(standard)
        if not points:
            raise ValueError("Laplace's method failed at every point near the peak. Use method='nuts'.")
        standards = torch.stack(coordinates)
        log_densities = (
            mean.new_tensor([point.log_density for point in points]) + chart.positions(standards)[1]
        )
        # Each round has the same number of points, so these weights sum to the marginal likelihood.
        log_mixture = torch.stack([proposal.log_prob(standards) for proposal in proposals]).logsumexp(0)
        log_weights = log_densities - log_mixture - math.log(2 * pairs)
        effective = _effective_points(log_weights)
        if effective >= wanted or 2 * pairs * len(proposals) >= _BUDGET * wanted:
            break
        mean, covariance = _adapted(mean, covariance, standards, log_weights)
    least = _LEAST_SHARE * wanted
    log_evidence = float(log_weights.logsumexp(0))
    at_center = -peak.point.energy + chart.positions(torch.zeros_like(standards[:1]))[1]
    is_too_narrow = _hidden_spread(standards, at_center - log_densities) > _LARGEST_HIDDEN_SPREAD
    weights = _tempered(log_weights, least)
    return Design(points, weights, log_evidence, effective, effective < least, is_too_narrow)
