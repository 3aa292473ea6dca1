"""The precision H = I + Jᵀ W J of the latent Gaussians' noise: factorised if small, or else iterated."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._latent.curvature import standard_normal
from pyrogp._latent.linearization import JointCurvature, Linearization
from pyrogp._latent.loadings import DENSE_SHARE, sparse_times
from pyrogp._latent.solvers.base import Pulls, Solver
from pyrogp._latent.solvers.jacobian import WhitenedJacobian
from pyrogp._latent.solvers.preconditioner import Preconditioner
from pyrogp.ops.krylov import Solution, conjugate_gradients

_SPARSE_COST = 100  # How many dense multiplications take as long as one in a product of sparse matrices.

# Probes move the hyperparameters' mode by about 1 / √probes of a posterior standard deviation. They cost
# little in a problem of middle size, which therefore gets more of them.
_FEWEST_PROBES = 16
_MOST_PROBES = 64
_PROBE_BUDGET = 2**17
# Squared residuals, as a share of one axis's part in a right-hand side. A share of the whole would let a few
# ridges go unresolved among many axes. In a draw, a ridge's part is smaller still.
_PROBE_TOLERANCE = 0.1
_DRAW_TOLERANCE = 0.003
_STALE_CURVATURE = 0.1  # The relative change in W at which the preconditioner is built again.


class Probes(NamedTuple):
    """The ``seed`` of the random probes, and their ``number``, which by default depends on the size."""

    seed: int
    number: int | None = None


class InverseFactors(NamedTuple):
    """Columns such that left rightᵀ is H⁻¹, exactly or on average over the probes."""

    left: Tensor
    right: Tensor

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "InverseFactors":
        left = function(self.left)
        return InverseFactors(left, left if self.right is self.left else function(self.right))


class _WhitenedSolver(Solver):
    """A solver whose traces come from its ``inverse_factors``."""

    _jacobian: WhitenedJacobian

    @property
    @abstractmethod
    def inverse_factors(self) -> InverseFactors: ...

    @functools.cached_property
    def _residual_factors(self) -> InverseFactors:
        return self.inverse_factors.mapped(self._jacobian.color)

    @functools.cached_property
    def _predictor_factors(self) -> InverseFactors:
        return self._residual_factors.mapped(self._jacobian.loadings.times)

    @functools.cached_property
    def predictor_covariance(self) -> Tensor:
        coupling = self.curvature.plain.coupling
        if coupling.size == 0:
            return self.curvature.plain.blocks
        left, right = (coupling.gather(factor[: coupling.size]) for factor in self._predictor_factors)
        blocks = torch.linalg.vecdot(left[:, :, None], right[:, None])
        return (blocks + blocks.mT) / 2

    def structure_terms(self, linearization: Linearization, pulls: Pulls) -> Tensor:
        """The terms in dJ are the trace of leftᵀ dJ right. Probes of the two kinds are averaged both ways."""
        jacobian = self._jacobian
        predictors = self._predictor_factors
        sides = [0] if self.is_exact else [0, 1]
        weighted = [self.curvature.times(predictors[side]) / -len(sides) for side in sides]
        left = torch.cat([*weighted, torch.stack([pulls.on_center, pulls.slope], 1)], 1)
        vectors = torch.stack([pulls.center, pulls.multiplier], 1)

        @functools.cache
        def right_residuals() -> Tensor:
            return torch.cat(
                [*(self._residual_factors[1 - side] for side in sides), jacobian.color(vectors)], 1
            )

        def entries(rows: Tensor, columns: Tensor) -> Tensor:
            if len(rows) > DENSE_SHARE * len(left) * len(right_residuals()):
                return (left @ right_residuals().T)[rows, columns]
            return (left[rows] * right_residuals()[columns]).sum(1)

        right = torch.cat([*(self.inverse_factors[1 - side] for side in sides), vectors], 1)
        others = slice(self.curvature.plain.coupling.size, None)
        return (
            jacobian.loadings.paired(linearization, entries)
            + jacobian.root_paired(jacobian.loadings.transposed_times(left), right)
            - 0.5 * linearization.paired(predictors.left[others], predictors.right[others])
        )


class DenseSolver(_WhitenedSolver):
    """H by its Cholesky factor."""

    def __init__(self, jacobian: WhitenedJacobian, curvature: JointCurvature) -> None:
        self.curvature = curvature
        self._jacobian = jacobian
        self.num_stored = 2 * jacobian.size * (jacobian.size + sum(jacobian.loadings.matrix.shape))
        self._identity = torch.eye(jacobian.size, dtype=torch.float64)
        self._lower = torch.linalg.cholesky(self._identity + _gram(jacobian, curvature))

    def solve(self, columns: Tensor, relative: float = 0.0, absolute: float = 0.0) -> Tensor:
        return self._color(torch.linalg.solve_triangular(self._lower, columns, upper=False))

    def _color(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower.T, columns, upper=True)

    @property
    def log_det(self) -> float:
        return 2 * float(self._lower.diagonal().log().sum())

    @functools.cached_property
    def inverse_factors(self) -> InverseFactors:
        root = self._color(self._identity).contiguous()
        return InverseFactors(root, root)

    def draw(self, count: int) -> Tensor:
        """Normal columns with the covariance H⁻¹."""
        return self._color(standard_normal(len(self._lower), count))


def _gram(jacobian: WhitenedJacobian, curvature: JointCurvature) -> Tensor:
    """Jᵀ W J. Where many rows share few sites, pooling them first halves the time of an approximation."""
    loadings = jacobian.loadings.matrix
    rows, columns = loadings.shape
    pooling_cost = _SPARSE_COST * np.square(np.diff(loadings.indptr), dtype=float).sum()
    if curvature.is_diagonal and pooling_cost < (rows - columns) * jacobian.size**2:
        pooled = loadings.T @ loadings.multiply(curvature.diagonal.numpy()[:, None])
        return jacobian.dense_root.T @ sparse_times(pooled.tocsr(), jacobian.dense_root)
    return jacobian.dense.T @ curvature.times(jacobian.dense)


class IterativeSolver(_WhitenedSolver):
    """H by conjugate gradients on Tᵀ H T, which a preconditioner T brings near to the identity.

    Args:
        jacobian: J.
        curvature: W.
        last: The solver at the same J and an earlier W, whose preconditioner may still serve.
        probes: With the same ones throughout, estimates are smooth in the hyperparameters.
    """

    is_exact = False

    def __init__(
        self, jacobian: WhitenedJacobian, probes: Probes, curvature: JointCurvature, last: Solver | None
    ) -> None:
        self.curvature = curvature
        self._jacobian = jacobian
        self._plan = probes
        if isinstance(last, IterativeSolver) and last._preconditioner.distance(curvature) < _STALE_CURVATURE:
            self._preconditioner: Preconditioner = last._preconditioner
        else:
            self._preconditioner = Preconditioner(jacobian, curvature)

    def _iterate(self, standard: Tensor, relative: float, absolute: float = 0.0) -> Solution:
        multiply = self._preconditioner.standard_precision(self.curvature)
        solution = conjugate_gradients(multiply, standard, relative=relative, absolute=absolute)
        if not solution.converged:
            raise torch.linalg.LinAlgError("Conjugate gradients did not converge.")
        return solution

    def solve(self, columns: Tensor, relative: float = 1e-6, absolute: float = 0.0) -> Tensor:
        """H⁻¹ times columns, to a squared error that is ``relative``, or ``absolute`` in variances."""
        return self._preconditioner.times(
            self._iterate(self._preconditioner.transposed_times(columns), relative, absolute).columns
        )

    @functools.cached_property
    def _probes(self) -> Tensor:
        """Columns p such that the sum of p pᵀ is I on average, but for the coefficients.

        Their block of Tᵀ H T is the identity and stands apart from the rest, so it needs no estimate.
        """
        size = self._jacobian.size
        affordable = 0 if self._jacobian.is_costly else _PROBE_BUDGET // size
        count = self._plan.number or min(max(affordable, _FEWEST_PROBES), _MOST_PROBES)
        signs = _random_signs(size, count, self._plan.seed) / math.sqrt(count)
        return signs.index_fill(0, self._preconditioner.coefficients, 0.0)

    @functools.cached_property
    def _probed(self) -> Solution:
        self._preconditioner = self._preconditioner.refreshed(self.curvature)
        return self._iterate(self._probes, _PROBE_TOLERANCE / self._jacobian.size)

    @functools.cached_property
    def log_det(self) -> float:
        return self._probed.log_quadratic_form() - 2 * self._preconditioner.log_det

    @functools.cached_property
    def inverse_factors(self) -> InverseFactors:
        solved = self._probed.columns
        exact = self._preconditioner.coefficient_columns
        left = torch.cat([self._preconditioner.times(solved), exact], 1)
        return InverseFactors(left, torch.cat([self._preconditioner.times(self._probes), exact], 1))

    def draw(self, count: int) -> Tensor:
        """Normal columns with the covariance H⁻¹: it times columns that have the covariance H."""
        from_data = self._jacobian.transposed_times(self.curvature.draw(count))
        size = self._jacobian.size
        return self.solve(from_data + standard_normal(size, count), _DRAW_TOLERANCE / size)


def _random_signs(size: int, count: int, seed: int) -> Tensor:
    bits = np.random.default_rng(seed).integers(0, 2, (size, count), dtype=np.int8)
    return torch.from_numpy(2.0 * bits - 1.0)
