"""The latent Gaussians' posterior at given hyperparameters, and its mode by Newton's method."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._latent.curvature import Curvature
from pyrogp._latent.linearization import JointCurvature, Linearization
from pyrogp._latent.rows import Rows
from pyrogp._latent.solvers.base import Jacobian, Solver
from pyrogp.ops import newton

# Tolerances are squared errors, either relative or in posterior variances.
_ITERATIVE_MODE_TOLERANCE = 1e-4  # Far below the error that the probes leave.
_ROUGH_MODE_TOLERANCE = 2e-3
_STEP_TOLERANCE = 1e-4
_WARM_START_TOLERANCE = 1e-6
_OBJECTIVE_ROUNDING = 1e4  # The log likelihood's terms may be this large, and nearly cancel.
_LINEAR_CHANGE = 0.5  # The share of a curvature within which it may be extrapolated.
_GOOD_PROGRESS = 30  # An old factor serves for as long as each step divides the squared distance by this.


class PseudoData(NamedTuple):
    """The hᵀs - ½ sᵀW s that stands in for the plain sites, by its ``curvature`` W and ``shift`` h."""

    curvature: Curvature
    shift: Tensor

    @classmethod
    def touching(cls, predictors: Tensor, slope: Tensor, curvature: Curvature) -> "PseudoData":
        """The one that has this slope at some predictors."""
        return cls(curvature, slope + curvature.times(predictors[:, None])[:, 0])

    def slope_at(self, predictors: Tensor) -> Tensor:
        """Its gradient at columns of predictors."""
        return self.shift[:, None] - self.curvature.times(predictors)

    def moved_towards(self, others: Sequence["PseudoData"], shares: Sequence[float]) -> "PseudoData":
        """These, plus shares of the others' differences from them. A block that would change much stays."""
        blocks = self.curvature.blocks
        coupling = self.curvature.coupling
        block_change = -sum(shares) * blocks
        shift_change = -sum(shares) * self.shift
        for other, share in zip(others, shares, strict=True):
            block_change.add_(other.curvature.blocks, alpha=share)
            shift_change.add_(other.shift, alpha=share)
        is_slight = block_change.abs() <= _LINEAR_CHANGE * blocks.abs()
        is_slight = is_slight.flatten(1).all(1)[:, None, None]
        curvature = Curvature(blocks + is_slight * block_change, coupling)
        shift = self.shift + coupling.scatter(is_slight * coupling.gather(shift_change[:, None]))[:, 0]
        return PseudoData(curvature.clipped() if self.curvature.is_concave else curvature, shift)


class Expansion(NamedTuple):
    """The ``value`` of the log likelihood at the ``predictors`` of a ``point``, and its derivatives there."""

    point: Tensor
    predictors: Tensor
    value: Tensor
    slope: Tensor
    curvature: Curvature


class Conditional:
    """The posterior of the latent Gaussians' coordinates x, given a position.

    Args:
        make_solver: Takes a curvature, and the last solver or None.
    """

    def __init__(
        self,
        position: Tensor,
        linearization: Linearization,
        rows: Rows,
        jacobian: Jacobian,
        make_solver: Callable[[JointCurvature, Solver | None], Solver],
    ) -> None:
        self.position = position
        self.linearization = linearization
        self.rows = rows
        self.jacobian = jacobian
        self.num_plain = rows.coupling.size
        self._make_solver = make_solver
        self._latest: Expansion | None = None

    def under(self, linearization: Linearization) -> "Conditional":
        """The same, with other data at the correlated sites."""
        return Conditional(self.position, linearization, self.rows, self.jacobian, self._make_solver)

    def solver_for(self, curvature: Curvature, last: Solver | None = None) -> Solver:
        if last is not None and torch.equal(last.curvature.plain.blocks, curvature.blocks):
            return last  # The likelihood is Gaussian.
        if not curvature.blocks.isfinite().all():
            raise torch.linalg.LinAlgError("The likelihood's derivatives are not finite.")
        return self._make_solver(JointCurvature(curvature, self.linearization.correlated), last)

    def expand(self, point: Tensor) -> Expansion:
        if self._latest is None or not torch.equal(point, self._latest.point):
            predictors = self.jacobian.times(point[:, None])[:, 0]
            value, slope, curvature = self.rows.expand(self.position, predictors[: self.num_plain])
            other_value, other_slope = self.linearization.expand(predictors[self.num_plain :])
            self._latest = Expansion(
                point, predictors, value + other_value, torch.cat([slope, other_slope]), curvature
            )
        return self._latest

    def log_density(self, point: Tensor) -> Tensor:
        return self.expand(point).value - 0.5 * point @ self.jacobian.prior_times(point[:, None])[:, 0]

    def gradient(self, point: Tensor, slope: Tensor) -> Tensor:
        """That of the log density, as a column, if the likelihood has this slope in the predictors."""
        return self.jacobian.transposed_times(slope[:, None]) - self.jacobian.prior_times(point[:, None])

    def mean_given(self, pseudo: PseudoData) -> tuple[Tensor, Solver]:
        """The mean of the Gaussian that some pseudo-data give, and its solver."""
        solver = self.solver_for(pseudo.curvature)
        pulls = [pseudo.shift, *(site.times(site.error)[:, 0] for site in self.linearization.correlated)]
        pull = self.jacobian.transposed_times(torch.cat(pulls)[:, None])
        return solver.solve(pull, _WARM_START_TOLERANCE)[:, 0], solver


class _Newton:
    """Newton's steps. An exact factor is kept while it gives quick progress, and renewed at the end."""

    def __init__(self, conditional: Conditional, solver: Solver | None, tolerance: float) -> None:
        self.solver = solver
        self._conditional = conditional
        self._tolerance = tolerance
        self._distance = torch.inf

    def step(self, point: Tensor) -> newton.NewtonStep:
        expansion = self._conditional.expand(point)
        gradient = self._conditional.gradient(point, expansion.slope)
        if self.solver is not None and self.solver.is_exact:
            step = self.solver.solve(gradient)
            distance = float(gradient.T @ step)
            if self._tolerance <= distance < self._distance / _GOOD_PROGRESS:
                self._distance = distance
                return newton.NewtonStep(gradient[:, 0], step[:, 0])
        self.solver = self._conditional.solver_for(expansion.curvature.clipped(), self.solver)
        step = self.solver.solve(gradient, _STEP_TOLERANCE, _ITERATIVE_MODE_TOLERANCE / 4)
        self._distance = float(gradient.T @ step)
        return newton.NewtonStep(gradient[:, 0], step[:, 0])


def find_mode(
    conditional: Conditional, near: PseudoData | None, resolution: float, is_exact: bool, rough: bool
) -> tuple[Expansion, Solver] | None:
    """The expansion at the mode and the solver there, or None if there is no finite mode.

    Args:
        near: Pseudo-data from whose mean to start.
        resolution: The relative error of the model's arithmetic.
    """
    if near is None or conditional.num_plain == 0:
        start = conditional.jacobian.near_zero()
        solver = None
    else:
        start, solver = conditional.mean_given(near)
    tolerance = resolution if is_exact else _ITERATIVE_MODE_TOLERANCE
    tolerance = _ROUGH_MODE_TOLERANCE if rough else tolerance
    if not conditional.log_density(start).isfinite():
        return None
    steps = _Newton(conditional, solver, tolerance)
    slack = _OBJECTIVE_ROUNDING * resolution
    mode = newton.maximize(conditional.log_density, steps.step, start, tolerance=tolerance, slack=slack)
    if steps.solver is None or not (mode.converged and mode.value.isfinite()):
        return None
    return conditional.expand(mode.point), steps.solver
