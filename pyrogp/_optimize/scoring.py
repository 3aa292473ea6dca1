"""The scales of many groups of weights on sparse bases, by Fisher scoring.

The likelihood reads local values θ = θ₀ + Σ B w, where each group's weights w are normal with one scale s.
Its expected information in θ is JᵀJ for a sparse J. So a group's information H = (JB)ᵀJB is sparse too, and
takes no gradient for each weight. Given the other groups' means, the log evidence for s over that for zero is

    bᵀ (H + I/s²)⁻¹ b / 2 - log |I + s² H| / 2,

where b is the slope of the log likelihood at w = 0. Rounds alternate between setting each scale, and Newton
steps for all the weights together.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

_LEAST_SCALE = 0.01
_LOG_SCALE_TOLERANCE = 0.15
_LEAST_GAIN = 3.0  # The log evidence that a group must add, to be kept.
_NEWTON_STEPS = 3  # With one information matrix.
_CG_STEPS = 15
_JITTER = 1e-10
_LONGEST_STEP = 1.5  # In any local value.
_HALVINGS = 6
_SETTLED = 0.2  # A smaller fall in the energy ends the steps.

Solver = Callable[[np.ndarray], np.ndarray]


class LocalLikelihood(Protocol):
    """A likelihood of local values, which are all in one vector."""

    def energy(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus its logarithm, which may be NaN, and the gradient of that."""

    def information_root(self, values: np.ndarray) -> sparse.csr_array:
        """J, such that JᵀJ is the expected information."""


@dataclasses.dataclass
class Group:
    """Normal ``weights`` of one ``scale``, which is learned unless it ``is_fixed``, and their ``basis``."""

    basis: sparse.csr_array
    weights: np.ndarray
    largest_scale: float
    scale: float = 0.0
    is_fixed: bool = False


class Information:
    """A sparse information matrix, in an order in which it is banded."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        self._position = np.argsort(self._order)
        entries = matrix.tocoo()
        rows = self._position[entries.row]
        columns = self._position[entries.col]
        lower = rows >= columns
        self._bands = np.zeros(((rows - columns).max(initial=0) + 1, matrix.shape[0]), order="F")
        self._bands[(rows - columns)[lower], columns[lower]] = entries.data[lower]
        self._bands[0] *= 1 + _JITTER
        self.trace = self._bands[0].sum()

    def factor(self, scale: float) -> np.ndarray:
        """The Cholesky factor of the posterior precision of weights with some prior scale."""
        bands = self._bands.copy(order="F")
        bands[0] += scale**-2
        return cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)

    def solve(self, factor: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return cho_solve_banded((factor, True), vector[self._order], check_finite=False)[self._position]

    def log_evidence(self, slope: np.ndarray, scale: float) -> float:
        """The log of a quadratic likelihood's mean under normal weights, over its value at zero."""
        factor = self.factor(scale)
        return float(slope @ self.solve(factor, slope) / 2 - np.log(factor[0] * scale).sum())


def _best_scale(information: Information, slope: np.ndarray, largest: float) -> tuple[float, float]:
    """The scale of greatest evidence and its gain over zero, or zeros if that gain is not clear."""
    if slope @ slope <= information.trace:  # The evidence falls from zero.
        return 0.0, 0.0
    best = minimize_scalar(
        lambda log_scale: -information.log_evidence(slope, math.exp(log_scale)),
        bounds=np.log([_LEAST_SCALE, largest]),
        options={"xatol": _LOG_SCALE_TOLERANCE},
    )
    return (math.exp(best.x), -best.fun) if -best.fun > _LEAST_GAIN else (0.0, 0.0)


class _Quadratic:
    """The log likelihood as a quadratic in one group's weights."""

    def __init__(self, group: Group, root: sparse.csr_array) -> None:
        self.group = group
        self.loadings = root @ group.basis
        self.information = Information(self.loadings.T.tocsr() @ self.loadings)

    def slope_at_zero(self, slope: np.ndarray) -> np.ndarray:
        """From the ``slope`` in the local values at the present weights."""
        return self.group.basis.T @ slope + self.loadings.T @ (self.loadings @ self.group.weights)

    def priority(self, slope: np.ndarray) -> float:
        """Groups can stand in for each other, so of those not yet in use the most promising goes first."""
        if self.group.scale:
            return math.inf
        return _best_scale(self.information, self.slope_at_zero(slope), self.group.largest_scale)[1]


class Scoring:
    """A search that moves the weights and scales of some groups, around the local values ``start``."""

    def __init__(self, likelihood: LocalLikelihood, start: np.ndarray) -> None:
        self._likelihood = likelihood
        self._start = start

    def values(self, groups: Sequence[Group]) -> np.ndarray:
        """The local values at the groups' weights."""
        return sum((group.basis @ group.weights for group in groups), self._start)

    def run_round(self, groups: Sequence[Group], temperature: float = 1.0) -> float:
        """Set the scales, and then the weights, with the log likelihood divided by a ``temperature``.

        Returns:
            Minus the log evidence, with each group's weights integrated out by Laplace's method.
        """
        values = self.values(groups)
        root = self._likelihood.information_root(values) / math.sqrt(temperature)
        slope = -self._likelihood.energy(values)[1] / temperature
        quadratics = [_Quadratic(group, root) for group in groups]
        quadratics.sort(key=lambda quadratic: -quadratic.priority(slope))
        solvers = []
        kept = []
        log_determinant = 0.0
        for quadratic in quadratics:
            group = quadratic.group
            information = quadratic.information
            at_zero = quadratic.slope_at_zero(slope)
            if not group.is_fixed:
                group.scale, _ = _best_scale(information, at_zero, group.largest_scale)
            mean = np.zeros_like(at_zero)
            if group.scale:
                factor = information.factor(group.scale)
                log_determinant += np.log(factor[0] * group.scale).sum()
                solvers.append(functools.partial(information.solve, factor))
                kept.append(group)
                mean = information.solve(factor, at_zero)
            slope = slope - root.T @ (quadratic.loadings @ (mean - group.weights))
            if not group.scale:
                group.weights = mean
        return self._descend(kept, root, solvers, temperature) + log_determinant

    def _descend(
        self, groups: Sequence[Group], root: sparse.csr_array, solvers: Sequence[Solver], temperature: float
    ) -> float:
        """Newton steps, by conjugate gradients with each group's own factor as the preconditioner."""
        basis = sparse.hstack([group.basis for group in groups], format="csr")
        sizes = [len(group.weights) for group in groups]
        bounds = np.cumsum(sizes)[:-1]
        precision = np.repeat([group.scale**-2 for group in groups], sizes)

        def energy_at(weights: np.ndarray) -> tuple[float, np.ndarray]:
            energy, gradient = self._likelihood.energy(self._start + basis @ weights)
            pull = precision * weights
            return energy / temperature + pull @ weights / 2, basis.T @ gradient / temperature + pull

        def curvature_times(step: np.ndarray) -> np.ndarray:
            return basis.T @ (root.T @ (root @ (basis @ step))) + precision * step

        def precondition(vector: np.ndarray) -> np.ndarray:
            parts = zip(solvers, np.split(vector, bounds), strict=True)
            return np.concatenate([solve(part) for solve, part in parts])

        shape = (len(precision), len(precision))
        curvature = LinearOperator(shape, curvature_times, dtype=np.float64)
        preconditioner = LinearOperator(shape, precondition, dtype=np.float64)
        weights = np.concatenate([group.weights for group in groups])
        energy, gradient = energy_at(weights)
        for _ in range(_NEWTON_STEPS):
            step, _ = cg(curvature, -gradient, rtol=1e-3, maxiter=_CG_STEPS, M=preconditioner)
            step *= _LONGEST_STEP / max(np.abs(basis @ step).max(), _LONGEST_STEP)
            before = energy
            for trial in (weights + step / 2**k for k in range(_HALVINGS)):
                there = energy_at(trial)
                if there[0] < energy:
                    weights = trial
                    energy, gradient = there
                    break
            if not before - energy > _SETTLED:
                break
        for group, part in zip(groups, np.split(weights, bounds), strict=True):
            group.weights = part
        return energy
