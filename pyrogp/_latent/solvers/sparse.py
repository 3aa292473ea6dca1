"""H by a sparse Cholesky factor, with Takahashi's selected inverse for the variances and the traces.

An intrinsic prior is singular along its constraints C x = 0, and H may be too. So one state for each
constraint is *anchored* by a further precision κ, which gives the matrix G that is factored. Conditioning on
the constraints, and then taking the anchors E out again by Woodbury's identity, gives

    H⁻¹ = G⁻¹ - N Nᵀ + M Mᵀ,   N = G⁻¹Cᵀ (C G⁻¹Cᵀ)^-½,   M = S E (1/κ - Eᵀ S E)^-½,   S = G⁻¹ - N Nᵀ.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pyrogp._latent.curvature import standard_normal
from pyrogp._latent.linearization import JointCurvature, Linearization
from pyrogp._latent.solvers.base import InaccurateError, Pulls, Solver
from pyrogp._latent.solvers.markov import MarkovJacobian, Pooling
from pyrogp.ops.supernodal import Factor, Symbolic
from pyrogp.ops.threads import meanwhile

# Of a solve, in posterior standard deviations. The log determinant's is n times as much.
_LARGEST_ERROR = 1e-5
_NANOSECONDS_FOR_FLOP = 0.1


class SparsePlan(NamedTuple):
    """What serves every H with the same loadings: those by block, their pairs, and the symbolic factor."""

    loadings: sparse.csr_array
    pooling: Pooling
    products: sparse.csr_array
    symbolic: Symbolic


def _divided(columns: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
    """Columns times L⁻ᵀ for the Cholesky factor L of a small matrix, and L."""
    lower = torch.linalg.cholesky(gram)
    return torch.linalg.solve_triangular(lower, columns.T, upper=False).T, lower


class SparseSolver(Solver):
    def __init__(self, jacobian: MarkovJacobian, plan: SparsePlan, curvature: JointCurvature) -> None:
        self.curvature = curvature
        self._jacobian = jacobian
        self._plan = plan
        self._cost = _NANOSECONDS_FOR_FLOP * plan.symbolic.flops
        pooling = plan.pooling
        self.num_stored = plan.symbolic.num_entries + 5 * (len(pooling.rows) + plan.products.nnz)
        values = plan.products.T @ curvature.plain.blocks.numpy().ravel()
        values[pooling.prior_places] += jacobian.values.detach().numpy()
        constraints = jacobian.states.constraints
        if not len(constraints):
            self._factor = self._factorize(values)
            self._log_det = self._factor.log_det
            self._minus = self._plus = self._conditions = torch.zeros(jacobian.size, 0, dtype=torch.float64)
            return
        anchors = jacobian.states.anchors
        places = np.flatnonzero(pooling.rows == pooling.columns)[anchors]
        strengths = np.where(values[places] > 0, values[places], 1.0)
        values[places] += strengths
        self._factor = self._factorize(values)
        self._correct(torch.from_numpy(constraints).T, anchors, torch.from_numpy(strengths))

    def _factorize(self, values: np.ndarray) -> Factor:
        symbolic = self._plan.symbolic
        return meanwhile(lambda: symbolic.factor(values), self._jacobian.prior_log_det.value, self._cost)

    def _correct(self, constraints: Tensor, anchors: np.ndarray, strengths: Tensor) -> None:
        """Find N and M, and the log determinant of H on the constraints' subspace."""
        units = torch.zeros_like(constraints)
        units[anchors, np.arange(len(anchors))] = 1.0
        of_constraints, of_anchors = self._solve_anchored(torch.cat([constraints, units], 1)).chunk(2, 1)
        self._minus, first = _divided(of_constraints, constraints.T @ of_constraints)
        self._conditions = torch.linalg.solve_triangular(first, constraints.T, upper=False).T
        of_anchors = of_anchors - self._minus @ self._minus[anchors].T
        self._plus, second = _divided(of_anchors, (1 / strengths).diag() - of_anchors[anchors])
        small = 2 * first.diagonal().log() + 2 * second.diagonal().log() + strengths.log()
        self._log_det = self._factor.log_det + float(small.sum())

    def _solve_anchored(self, columns: Tensor) -> Tensor:
        return torch.from_numpy(self._factor.solve(columns.contiguous().numpy()))

    def solve(self, columns: Tensor, relative: float = 0.0, absolute: float = 0.0) -> Tensor:
        solution = self._solve_anchored(columns)
        if self._minus.shape[1]:
            solution += self._plus @ (self._plus.T @ columns) - self._minus @ (self._minus.T @ columns)
        return solution

    def _color(self, noise: Tensor) -> Tensor:
        """Noise has a row for each state, and then one for each constraint."""
        size = self._jacobian.size
        draws = torch.from_numpy(self._factor.color(noise[:size].numpy()))
        if self._minus.shape[1]:
            draws += self._plus @ noise[size:] - self._minus @ (self._conditions.T @ draws)
        return draws

    def draw(self, count: int) -> Tensor:
        return self._color(standard_normal(self._jacobian.size + self._plus.shape[1], count))

    def check_accuracy(self) -> None:
        """Solve for a vector that is known, and is as large in each direction as a draw."""
        jacobian = self._jacobian

        def precision_times(columns: Tensor) -> Tensor:
            pulled = jacobian.transposed_times(self.curvature.times(jacobian.times(columns)))
            return pulled + jacobian.prior_times(columns)

        known = self._color(
            torch.arange(jacobian.size + self._plus.shape[1], dtype=torch.float64).square().sin()[:, None]
        )
        error = self.solve(precision_times(known)) - known
        if not abs(float(error.T @ precision_times(error))) < _LARGEST_ERROR**2 * jacobian.size:
            raise InaccurateError

    @functools.cached_property
    def log_det(self) -> float:
        return self._log_det - float(self._jacobian.prior_log_det.value().detach())

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        """H⁻¹ at H's own entries."""
        pooling = self._plan.pooling
        inverse = meanwhile(self._factor.selected_inverse, self._jacobian.prior_log_det.tangent, self._cost)
        for plus, minus in zip(self._plus.T.numpy(), self._minus.T.numpy(), strict=True):
            inverse += (
                plus[pooling.rows] * plus[pooling.columns] - minus[pooling.rows] * minus[pooling.columns]
            )
        return inverse

    @functools.cached_property
    def predictor_covariance(self) -> Tensor:
        half = torch.from_numpy(self._plan.products @ (self._plan.pooling.halving * self._inverse))
        half = half.reshape(self.curvature.plain.blocks.shape)
        return half + half.mT

    def structure_terms(self, linearization: Linearization, pulls: Pulls) -> Tensor:
        """½ log |Q| - ½ tr(Q (H⁻¹ + m mᵀ + 2 v mᵀ)), and the terms through A."""
        jacobian = self._jacobian
        states = jacobian.states
        plan = self._plan
        center = pulls.center.numpy()
        ahead = 0.5 * center + pulls.multiplier.numpy()
        moments = self._inverse[plan.pooling.prior_places]
        moments += center[states.rows] * ahead[states.columns] + ahead[states.rows] * center[states.columns]
        of_prior = 0.5 * (
            jacobian.prior_log_det.tangent()
            - jacobian.values @ torch.from_numpy(states.multiplicity * moments)
        )

        @functools.cache
        def weighted_covariance() -> sparse.csr_array:
            """W A times the residuals' covariance, where A has entries."""
            coupling = self.curvature.plain.coupling
            blocks = self.curvature.plain.blocks.numpy()
            found = plan.pooling.weighted_covariance(plan.loadings, blocks, self._inverse) @ states.readout.T
            return sparse.csr_array(found)[
                np.argsort(coupling.members.numpy().ravel(), kind="stable")[: coupling.size]
            ]

        left = torch.stack([pulls.on_center, pulls.slope], 1)
        right = jacobian.color(torch.stack([pulls.center, pulls.multiplier], 1))

        def entries(rows: Tensor, columns: Tensor) -> Tensor:
            of_trace = torch.from_numpy(weighted_covariance()[rows.numpy().copy(), columns.numpy().copy()])
            return (left[rows] * right[columns]).sum(1) - of_trace

        return of_prior + jacobian.loadings.paired(linearization, entries)
