"""The Gaussian approximation of the latent Gaussians at given hyperparameters, and the Laplace objective.

With ℓ the log likelihood and m the mode of the noise, the objective is

    log p(θ) + ℓ(m) - ½ |m|² - ½ log |H|.

Its gradient needs only first derivatives of the fields. Hold C = H⁻¹ fixed, and let t = -½ tr(J C Jᵀ W). Then
v = C ∇t, with the gradient taken in the noise, is both the first-order correction from the mode to the mean,
and the multiplier that accounts for the mode's moving with θ. What is differentiated in θ is

    log p(θ) + ℓ + t + (J v)ᵀ ∇ℓ - tr(C Jᵀ W dJ).

Reference:
    Kündig and Sigrist, "Iterative methods for Vecchia-Laplace approximations for latent Gaussian process
    models".
"""

import functools
import math
from typing import NamedTuple

import pyro
import torch
from torch import Tensor

from pyrogp._latent.curvature import Coupling
from pyrogp._latent.discovery import find_coupling
from pyrogp._latent.jacobian import Jacobian
from pyrogp._latent.likelihood import LogLikelihood, gradient_of
from pyrogp._latent.loadings import Loadings
from pyrogp._latent.preconditioner import precision_times
from pyrogp._latent.runs import SplitModel
from pyrogp._latent.solvers import Probes, Solver, is_factored, make_solver
from pyrogp._util.inputs import ParameterError
from pyrogp.ops import newton
from pyrogp.ops.krylov import conjugate_gradients

# Tolerances are squared errors, either relative or in posterior variances.
_ITERATIVE_MODE_TOLERANCE = 1e-4  # Far below the error that the probes leave.
_ROUGH_MODE_TOLERANCE = 2e-3
_STEP_TOLERANCE = 1e-4
_WARM_START_TOLERANCE = 1e-6
_SHIFT_TOLERANCE = 1e-5
_OBJECTIVE_ROUNDING = 1e4  # The log likelihood's terms may be this large, and nearly cancel.
_DRAWS_AT_ONCE = 16  # As many columns as stay in the cache.


class _ModeProblem:
    """The log density of the noise at given hyperparameters, in the form that Newton's method takes."""

    def __init__(
        self, owner: "Approximator", position: Tensor, jacobian: Jacobian, first: LogLikelihood
    ) -> None:
        self.solver: Solver | None = None
        self._owner = owner
        self._position = position
        self._jacobian = jacobian
        # The last noise and its run. The first run's noise is not known, unless there is none at all.
        self._latest = (torch.full((jacobian.size,), torch.nan, dtype=torch.float64), first)

    def likelihood_at(self, noise: Tensor) -> LogLikelihood:
        if not torch.equal(noise, self._latest[0]):
            residuals = self._jacobian.color(noise[:, None])[:, 0]
            self._latest = (noise, LogLikelihood(self._owner.model.run(self._position, residuals)))
        return self._latest[1]

    def objective(self, noise: Tensor) -> Tensor:
        return self.likelihood_at(noise).value.detach() - 0.5 * noise @ noise

    def linearize(self, likelihood: LogLikelihood) -> Solver:
        curvature = likelihood.curvature(self._owner.coupling)
        if not (curvature.plain.blocks.isfinite().all() and likelihood.gradient.isfinite().all()):
            raise torch.linalg.LinAlgError("The likelihood's derivatives are not finite.")
        self.solver = make_solver(self._jacobian, curvature.clipped(), self.solver, self._owner.probes)
        return self.solver

    def newton_step(self, noise: Tensor) -> newton.NewtonStep:
        likelihood = self.likelihood_at(noise)
        solver = self.linearize(likelihood)
        gradient = self._jacobian.color_transposed(likelihood.gradient[:, None]) - noise[:, None]
        step = solver.solve(gradient, _STEP_TOLERANCE, _ITERATIVE_MODE_TOLERANCE / 4)
        return newton.NewtonStep(gradient[:, 0], step[:, 0])

    def warm_start(self, likelihood: LogLikelihood) -> Tensor:
        """The mode under the quadratic expansion of the likelihood about another run's residuals."""
        solver = self.linearize(likelihood)
        loadings = self._jacobian.loadings
        predictors = loadings.times(likelihood.run.residuals.detach()[:, None])
        pull = likelihood.gradient[:, None] + loadings.transposed_times(solver.curvature.times(predictors))
        return solver.solve(self._jacobian.color_transposed(pull), _WARM_START_TOLERANCE)[:, 0]


class Approximator:
    """Makes the approximation of a split model at one position after another, each from the last one's mode.

    Attributes:
        model: The split model.
        coupling: Which predictors share an observation.
        probes: Their seed is from PyTorch's generator.
    """

    def __init__(self, model: SplitModel, num_probes: int | None = None) -> None:
        self.model = model
        self.coupling: Coupling = find_coupling(model)
        self.probes = Probes(int(torch.randint(2**62, ())), num_probes)
        self._loadings: Loadings | None = None
        self._residuals: Tensor | None = None

    def at(self, position: Tensor, near: Tensor | None = None, rough: bool = False) -> "Approximation | None":
        """The approximation at a position, or None if that is too extreme to have one.

        Args:
            position: The hyperparameters. For the objective's gradient, it must require one.
            near: Residuals from which to look for the mode; by default, those of the last mode.
            rough: Whether a mode within a few hundredths of a standard deviation will do.
        """
        near = self._residuals if near is None else near
        with pyro.validation_enabled(False):
            for start in [None] if near is None else [near, None]:
                try:
                    found = self._approximate(position, start, rough)
                except (torch.linalg.LinAlgError, ParameterError):
                    continue
                if found is not None:
                    self._residuals = found.residuals
                    return found
        return None

    def _approximate(self, position: Tensor, near: Tensor | None, rough: bool) -> "Approximation | None":
        model = self.model
        first = LogLikelihood(model.run(position, model.near_zero() if near is None else near))
        if not (first.value + first.run.log_prior).isfinite():
            return None
        self._loadings = Loadings.read(first, model.resolution, self._loadings)
        jacobian = Jacobian(first.run.priors, self._loadings)
        problem = _ModeProblem(self, position, jacobian, first)
        start = model.near_zero(jacobian.size) if near is None else problem.warm_start(first)
        tolerance = model.resolution if is_factored(jacobian) else _ITERATIVE_MODE_TOLERANCE
        mode = newton.maximize(
            problem.objective,
            problem.newton_step,
            start,
            tolerance=_ROUGH_MODE_TOLERANCE if rough else tolerance,
            slack=_OBJECTIVE_ROUNDING * model.resolution,
        )
        if problem.solver is None or not (mode.converged and mode.value.isfinite()):
            return None
        likelihood = problem.likelihood_at(mode.point)
        return Approximation(self, position, mode.point, jacobian, likelihood, problem.solver)


class _Covariance(NamedTuple):
    """The solver's inverse factors, carried to the residuals and to the predictors."""

    left_residuals: Tensor
    right_residuals: Tensor
    left_predictors: Tensor
    right_predictors: Tensor


class Approximation:
    """The normal approximation of the latent Gaussians' noise, given the hyperparameters.

    Attributes:
        position: The hyperparameters.
        mode: The mode of the noise.
        jacobian: The map from the noise to the residuals and the predictors.
        solver: The precision H at the mode.
        run: The run of the model at the mode.
    """

    def __init__(
        self,
        owner: Approximator,
        position: Tensor,
        mode: Tensor,
        jacobian: Jacobian,
        likelihood: LogLikelihood,
        solver: Solver,
    ) -> None:
        self.position = position
        self.mode = mode
        self.jacobian = jacobian
        self.solver = solver
        self.run = likelihood.run
        self._coupling = owner.coupling
        self._likelihood = likelihood

    @property
    def residuals(self) -> Tensor:
        """The latent Gaussians less their prior means, at the mode."""
        return self.run.residuals.detach()

    @property
    def slope(self) -> Tensor:
        """The log likelihood's gradient in the residuals, at the mode."""
        return self._likelihood.gradient

    @functools.cached_property
    def log_density(self) -> float:
        """The Laplace objective, which approximates log p(y, θ) in unconstrained space."""
        at_mode = self.run.log_prior + self._likelihood.value - 0.5 * self.mode @ self.mode
        return float(at_mode.detach()) - 0.5 * self.solver.log_det

    @functools.cached_property
    def _covariance(self) -> _Covariance:
        left, right = self.solver.inverse_factors
        left_residuals = self.jacobian.color(left)
        left_predictors = self.jacobian.loadings.times(left_residuals)
        if right is left:
            return _Covariance(left_residuals, left_residuals, left_predictors, left_predictors)
        right_residuals = self.jacobian.color(right)
        right_predictors = self.jacobian.loadings.times(right_residuals)
        return _Covariance(left_residuals, right_residuals, left_predictors, right_predictors)

    @functools.cached_property
    def _trace_term(self) -> Tensor:
        """t, with the graph of W."""
        curvature = self._likelihood.curvature(self._coupling, create_graph=True).clipped()
        return -0.5 * curvature.paired(self._covariance.left_predictors, self._covariance.right_predictors)

    @functools.cached_property
    def _skew(self) -> Tensor:
        """The gradient of t in the noise, as a column."""
        in_residuals = gradient_of(self._trace_term, self.run.residuals)
        return self.jacobian.color_transposed(in_residuals[:, None])

    @functools.cached_property
    def shift(self) -> Tensor:
        """The first-order estimate of the noise's posterior mean less its mode."""
        return self.solver.solve(self._skew, _SHIFT_TOLERANCE)[:, 0]

    @functools.cached_property
    def shift_size(self) -> float:
        """The predictors' root mean square shift, in standard deviations. Each is weighted by W."""
        curvature = self.solver.curvature
        moved = self.jacobian.times(self.shift[:, None])
        spread = -2 * float(self._trace_term.detach())
        return (float(curvature.times(moved)[:, 0] @ moved[:, 0]) / spread) ** 0.5 if spread > 0 else 0.0

    def _multiplier(self) -> Tensor:
        """v as a column. The mode moves according to the true curvature, even where H has it clipped."""
        curvature = self._likelihood.curvature(self._coupling)
        if curvature.plain.is_concave:
            return self.shift[:, None]

        def multiply(columns: Tensor) -> Tensor:
            noise = self.solver.from_standard(columns)
            return self.solver.to_standard(precision_times(self.jacobian, curvature, noise))

        standard = self.solver.to_standard(self._skew)
        solution = conjugate_gradients(multiply, standard, relative=_SHIFT_TOLERANCE**2)
        return self.solver.from_standard(solution.columns)

    def gradient(self) -> Tensor:
        """The gradient of ``log_density`` in the position."""
        if self.position.numel() == 0:
            return self.position.detach()
        likelihood = self._likelihood
        loadings = self.jacobian.loadings
        multiplier = self._multiplier()
        moved = self.jacobian.color(multiplier)

        # The terms in dJ are the trace of leftᵀ dJ right. Probes of the two kinds are averaged both ways.
        covariance = self._covariance
        factors = self.solver.inverse_factors
        if self.solver.is_exact:
            weighted = -self.solver.curvature.times(covariance.left_predictors)
            right = [factors.right]
            right_residuals = [covariance.right_residuals]
        else:
            both = torch.cat([covariance.left_predictors, covariance.right_predictors], 1)
            weighted = -0.5 * self.solver.curvature.times(both)
            right = [factors.right, factors.left]
            right_residuals = [covariance.right_residuals, covariance.left_residuals]
        left = torch.cat([weighted, likelihood.slope()[:, None]], 1)

        at_fixed_residuals = (
            likelihood.run.log_prior
            + likelihood.value
            + self._trace_term
            + likelihood.slope_along(loadings.times(moved)[:, 0])
            + loadings.paired(likelihood, left, torch.cat([*right_residuals, moved], 1))
        )
        direct, in_residuals = torch.autograd.grad(
            at_fixed_residuals,
            [self.position, likelihood.run.residuals],
            retain_graph=True,
            materialize_grads=True,
        )
        through_roots = self.jacobian.root_paired(
            torch.cat([loadings.transposed_times(left), in_residuals[:, None]], 1),
            torch.cat([*right, multiplier, self.mode[:, None]], 1),
        )
        return direct + gradient_of(through_roots, self.position)

    @property
    def mean(self) -> Tensor:
        """The residuals' posterior mean, with the mode's bias corrected to first order."""
        return self.jacobian.color((self.mode + self.shift)[:, None])[:, 0]

    def deviations(self, count: int) -> Tensor:
        """Independent draws (count, residuals) of the residuals less their mean."""
        sizes = [min(_DRAWS_AT_ONCE, count - done) for done in range(0, count, _DRAWS_AT_ONCE)]
        return torch.cat([self.jacobian.color(self.solver.draw(size)).T for size in sizes])

    def draw(self, count: int, mean: Tensor | None = None) -> Tensor:
        """Draws (count, residuals) of the residuals, in pairs on opposite sides of their mean.

        A ``mean`` that is known from an earlier approximation at this position saves solving for the probes.
        """
        mean = self.mean if mean is None else mean
        draws = mean.new_empty(math.ceil(count / 2), 2, len(mean))
        for pairs in draws.split(len(draws) if self.solver.is_exact else _DRAWS_AT_ONCE):
            deviations = self.deviations(len(pairs))
            torch.add(mean, deviations, out=pairs[:, 0])
            torch.sub(mean, deviations, out=pairs[:, 1])
        return draws.flatten(0, 1)[:count]
