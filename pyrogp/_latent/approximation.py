"""The Gaussian approximation at given hyperparameters, and the log evidence with its gradient.

With m the Gaussian's centre, the objective is

    log p(θ) + ℓ(J m) - ½ mᵀ P m - ½ log |H| + ½ log |P|,

to which expectation propagation adds a term of its own. Hold C = H⁻¹ fixed, and let t = -½ tr(J C Jᵀ W).

- For Laplace's method, v = C ∇t is both the first-order correction from the mode to the mean, and the
  multiplier that accounts for the mode's moving with θ. What is differentiated in θ, at fixed predictors, is
  ℓ + t + (J v)ᵀ ∇ℓ.
- Expectation propagation is stationary in its pseudo-data, so v is 0, and ℓ is averaged over the tilted
  distributions instead.

The solver adds the terms through J and P.

Reference:
    Kündig and Sigrist, "Iterative methods for Vecchia-Laplace approximations for latent Gaussian process
    models".
"""

import contextlib
import functools
import math
from collections.abc import Iterator

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrogp._latent import newton
from pyrogp._latent.discovery import find_structure
from pyrogp._latent.linearization import JointCurvature, Linearization
from pyrogp._latent.loadings import Loadings
from pyrogp._latent.newton import Conditional, Expansion, PseudoData
from pyrogp._latent.propagation import Propagated, log_tilted, propagate
from pyrogp._latent.rows import Rows
from pyrogp._latent.runs import SplitModel
from pyrogp._latent.solvers import Choice, InaccurateError, Solver, SolverChooser
from pyrogp._latent.solvers.base import Jacobian, Pulls
from pyrogp._latent.taps import flat_gradient
from pyrogp._tracing import Notices
from pyrogp._util.inputs import ParameterError

# Tolerances are squared errors, either relative or in posterior variances.
_SHIFT_TOLERANCE = 1e-5
_SWEEP_TOLERANCE = 1e-3
_ROUGH_SWEEP_TOLERANCE = 3e-2
_MOST_ITERATIONS = 100
_DRAWS_AT_ONCE = 16  # At the least, and always for an iterative solve.
_CACHED_VALUES = 2**19


class Gaussian:
    """A normal distribution of the coordinates of a ``jacobian``, whose precision H is a ``solver``."""

    def __init__(self, jacobian: Jacobian, solver: Solver) -> None:
        self.jacobian = jacobian
        self.solver = solver

    def _batches(self, count: int) -> Iterator[Tensor]:
        """Draws of the residuals less their mean, as many rows at a time as stay in the cache."""
        most = max(_DRAWS_AT_ONCE, _CACHED_VALUES // max(self.jacobian.size, 1) * self.solver.is_exact)
        for done in range(0, count, most):
            yield self.jacobian.color(self.solver.draw(min(most, count - done))).T

    def deviations(self, count: int) -> Tensor:
        """Independent draws (count, residuals) of the residuals less their mean."""
        return torch.cat(list(self._batches(count)))

    def draw(self, count: int, mean: Tensor, room: Tensor | None = None) -> Tensor:
        """Draws (count, residuals) of the residuals, in pairs on opposite sides of their ``mean``.

        Args:
            room: Where to put them, with a row to spare. Fresh memory can take longer than the draws do.
        """
        num_pairs = math.ceil(count / 2)
        draws = mean.new_empty(2 * num_pairs, len(mean)) if room is None else room[: 2 * num_pairs]
        done = 0
        for deviations in self._batches(num_pairs):
            pairs = draws[done : done + 2 * len(deviations)]
            pairs[0::2] = deviations
            torch.sub(mean, pairs[0::2], out=pairs[1::2])
            pairs[0::2] += mean
            done += len(pairs)
        return draws[:count]


class Approximation(Gaussian):
    """A normal approximation of the latent Gaussians, given the hyperparameters.

    Attributes:
        position: The hyperparameters.
        center: The Gaussian's centre, in the coordinates of the ``jacobian``.
        pseudo: The pseudo-data that give it.
        run: The run of the model at the position, with the latent Gaussians at their prior means.
    """

    def __init__(
        self, conditional: Conditional, at_center: Expansion, pseudo: PseudoData, solver: Solver
    ) -> None:
        super().__init__(conditional.jacobian, solver)
        self.conditional = conditional
        self.position = conditional.position
        self.run = conditional.linearization.run
        self.center = at_center.point
        self.pseudo = pseudo
        self._at_center = at_center

    @functools.cached_property
    def shift(self) -> Tensor:
        """The mean less the centre."""
        return torch.zeros_like(self.center)

    @functools.cached_property
    def residuals(self) -> Tensor:
        """The latent Gaussians less their prior means, at the centre."""
        return self.jacobian.color(self.center[:, None])[:, 0]

    @functools.cached_property
    def mean(self) -> Tensor:
        """The residuals' posterior mean."""
        return self.jacobian.color((self.center + self.shift)[:, None])[:, 0]

    @functools.cached_property
    def mean_predictors(self) -> Tensor:
        return self.jacobian.times((self.center + self.shift)[:, None])[:, 0]

    @property
    def mean_pseudo(self) -> PseudoData:
        """Pseudo-data whose Gaussian is centred on the mean."""
        return self.pseudo

    @property
    def slope(self) -> Tensor:
        """The log likelihood's gradient in the residuals, at the centre."""
        return self.jacobian.loadings.transposed_times(self._at_center.slope[:, None])[:, 0]

    @functools.cached_property
    def log_density(self) -> float:
        """The objective, which approximates log p(y, θ) in the hyperparameters' coordinates."""
        squares = self.center @ self.jacobian.prior_times(self.center[:, None])[:, 0]
        joint = self.run.log_prior.detach() + self._at_center.value - 0.5 * squares
        return float(joint) - 0.5 * self.solver.log_det + self._correction

    @property
    def _correction(self) -> float:
        return 0.0

    def _plain_derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        """The multiplier v as a column, and the objective's gradients in the plain predictors and in θ."""
        raise NotImplementedError

    def gradient(self) -> Tensor:
        """The gradient of ``log_density`` in the position."""
        linearization = self.conditional.linearization
        if not any(leaf.numel() for leaf in linearization.leaves):
            return self.position.detach()
        others = slice(self.conditional.num_plain, None)
        multiplier, in_plain, in_position = self._plain_derivatives()
        moved = self.jacobian.times(multiplier)
        slope = self._at_center.slope
        in_others = slope[others]
        if linearization.correlated:
            in_others = in_others - self.solver.curvature.times(moved)[others, 0]
        pulls = Pulls(self.center, torch.cat([in_plain, in_others]), multiplier[:, 0], slope)
        of_run = (
            self.run.log_prior
            + linearization.direct_terms(self._at_center.predictors[others], moved[others, 0])
            + self.solver.structure_terms(linearization, pulls)
        )
        return in_position + flat_gradient(of_run, linearization.leaves)


class AtMode(Approximation):
    """Laplace's approximation, with the mode's bias corrected to first order."""

    def __init__(self, conditional: Conditional, at_mode: Expansion, solver: Solver) -> None:
        plain = slice(conditional.num_plain)
        pseudo = PseudoData.touching(at_mode.predictors[plain], at_mode.slope[plain], solver.curvature.plain)
        super().__init__(conditional, at_mode, pseudo, solver)
        self._predictors = at_mode.predictors[plain]

    def _differentiate(self, on_value: float, on_slope: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of t, plus multiples of ℓ and its slope. W changes only where it is not clipped."""
        on_blocks = -0.5 * self._at_center.curvature.unclipped_part(self.solver.predictor_covariance)
        return self.conditional.rows.differentiate(
            self.position, self._predictors, on_value, on_slope, on_blocks
        )

    @functools.cached_property
    def _skew_in_predictors(self) -> Tensor:
        """The gradient of t in the plain predictors."""
        zeros = torch.zeros_like(self._predictors)
        return self._differentiate(0.0, zeros)[0] if len(zeros) else zeros

    @functools.cached_property
    def _skew(self) -> Tensor:
        """That in the coordinates, as a column."""
        in_predictors = torch.zeros_like(self._at_center.slope)
        in_predictors[: len(self._predictors)] = self._skew_in_predictors
        return self.jacobian.transposed_times(in_predictors[:, None])

    @property
    def mean_pseudo(self) -> PseudoData:
        return self.pseudo._replace(shift=self.pseudo.shift + self._skew_in_predictors)

    @functools.cached_property
    def shift(self) -> Tensor:
        return self.solver.solve(self._skew, _SHIFT_TOLERANCE)[:, 0]

    @functools.cached_property
    def shift_size(self) -> float:
        """The predictors' root mean square shift, in standard deviations. Each is weighted by W."""
        if not self.shift.any():
            return 0.0
        curvature = self.pseudo.curvature
        moved = self.jacobian.times(self.shift[:, None])[: len(self._predictors)]
        spread = float((curvature.blocks * self.solver.predictor_covariance).sum())
        return (float(curvature.times(moved).T @ moved) / spread) ** 0.5 if spread > 0 else 0.0

    @property
    def squared_shift(self) -> float:
        """The shift's squared length, in standard deviations."""
        return float(self.shift @ self._skew[:, 0])

    def _multiplier(self) -> Tensor:
        """v as a column. The mode moves according to the true curvature, even where H has it clipped."""
        from scipy.sparse.linalg import LinearOperator, cg

        if self._at_center.curvature.is_concave:
            return self.shift[:, None]
        curvature = JointCurvature(self._at_center.curvature, self.conditional.linearization.correlated)

        def multiply(vector: np.ndarray) -> Tensor:
            column = torch.from_numpy(vector).reshape(-1, 1)
            pulled = self.jacobian.transposed_times(curvature.times(self.jacobian.times(column)))
            return pulled + self.jacobian.prior_times(column)

        def precondition(vector: np.ndarray) -> Tensor:
            return self.solver.solve(torch.from_numpy(vector).reshape(-1, 1), _SHIFT_TOLERANCE**2)

        shape = (self.jacobian.size, self.jacobian.size)
        matrix, inverse = (LinearOperator(shape, each, dtype=float) for each in (multiply, precondition))
        solution, _ = cg(
            matrix, self._skew.numpy(), rtol=_SHIFT_TOLERANCE, maxiter=_MOST_ITERATIONS, M=inverse
        )
        return torch.from_numpy(solution)[:, None]

    def _plain_derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        multiplier = self._multiplier()
        moved = self.jacobian.times(multiplier)[: len(self._predictors), 0]
        return multiplier, *self._differentiate(1.0, moved)


class Refined(Approximation):
    """The approximation by expectation propagation. ``converged`` says whether its sweeps did."""

    def __init__(self, conditional: Conditional, found: Propagated) -> None:
        super().__init__(conditional, conditional.expand(found.point), found.pseudo, found.solver)
        self.converged = found.converged
        self._found = found

    @property
    def _correction(self) -> float:
        return float(self._found.tilted.log_ratio)

    def _plain_derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        found = self._found
        rows = self.conditional.rows
        zeros = torch.zeros_like(found.pull)
        _, in_position = rows.differentiate(self.position, self._at_center.predictors, 1.0, zeros, zeros)
        if in_position.any():  # The likelihood has parameters of its own.
            leaves = (found.tilted.slopes.requires_grad_(), found.tilted.curvatures.requires_grad_())
            log_weights = log_tilted(*leaves, found.spread, found.pull, found.pseudo.curvature.diagonal)
            weights = torch.autograd.grad(log_weights.logsumexp(0).sum(), leaves)
            for nodes, on_slope, on_blocks in zip(found.tilted.predictors, *weights, strict=True):
                # A node with no weight may lie where the likelihood overflows.
                nodes = torch.where((on_slope == 0) & (on_blocks == 0), self._at_center.predictors, nodes)
                in_position += rows.differentiate(self.position, nodes, 0.0, on_slope, on_blocks)[1]
        return self.shift[:, None], found.pull, in_position


class Approximator:
    """Makes the approximation of a split model at one position after another, each from the last one.

    Args:
        chooser: It chooses the solver; by default, by cost alone.
        notices: They tell the user if the likelihood cannot be traced.

    Attributes:
        model: The split model.
        rows: Its plain sites' likelihood.
    """

    def __init__(
        self, model: SplitModel, chooser: SolverChooser | None = None, notices: Notices | None = None
    ) -> None:
        self.model = model
        self.chooser = chooser or SolverChooser()
        self._reading, coupling = find_structure(model)
        self.rows = Rows(model, self._reading.taps, coupling, notices)
        self._loadings: Loadings | None = None
        self._latest: PseudoData | None = None

    @property
    def why_unrefined(self) -> str | None:
        """Why expectation propagation cannot serve this model, if it cannot."""
        if self.rows.coupling.size == 0:
            return "it is exact given the hyperparameters"
        if self.rows.coupling.width > 1 or self._reading.correlated:
            return "an observation reads several predictors"
        return None

    def at(
        self, position: Tensor, near: PseudoData | None = None, rough: bool = False, refine: bool = False
    ) -> Approximation | None:
        """The approximation at a position, or None if that is too extreme to have one.

        Args:
            position: The hyperparameters. For the objective's gradient, it must require one.
            near: Pseudo-data to start from; by default, the last ones.
            rough: Whether a centre within a few hundredths of a standard deviation will do.
            refine: Whether to use expectation propagation, and not Laplace's method.
        """
        near = near or self._latest
        with pyro.validation_enabled(False):
            for start in [None] if near is None else [near, None]:
                with contextlib.suppress(torch.linalg.LinAlgError, ParameterError):
                    found = self._approximate(position, start, rough, refine)
                    if found is not None and math.isfinite(found.log_density):
                        self._latest = found.pseudo
                        return found
        return None

    def _conditional(self, linearization: Linearization, position: Tensor, choice: Choice) -> Conditional:
        return Conditional(position, linearization, self.rows, choice.jacobian, choice.make_solver)

    def _choose(self, linearization: Linearization, allow_sparse: bool = True) -> Choice:
        self._loadings = Loadings.read(linearization, self.model.resolution, self._loadings)
        return self.chooser.choose(linearization, self._loadings, self.rows.coupling, allow_sparse)

    def _approximate(
        self, position: Tensor, near: PseudoData | None, rough: bool, refine: bool
    ) -> Approximation | None:
        linearization = Linearization(self.model, position, self._reading)
        if not linearization.run.log_prior.isfinite():
            return None
        try:
            return self._solve(linearization, position, self._choose(linearization), near, rough, refine)
        except InaccurateError:  # A precision squares the condition number that the noise has.
            choice = self._choose(linearization, allow_sparse=False)
            near = near and near._replace(curvature=near.curvature.clipped())
            return self._solve(linearization, position, choice, near, rough, refine)

    def _solve(
        self,
        linearization: Linearization,
        position: Tensor,
        choice: Choice,
        near: PseudoData | None,
        rough: bool,
        refine: bool,
    ) -> Approximation | None:
        conditional = self._conditional(linearization, position, choice)
        refine = refine and choice.is_exact
        if refine and near is not None:
            point, solver = conditional.mean_given(near)
        else:
            found = newton.find_mode(conditional, near, self.model.resolution, choice.is_exact, rough)
            if found is None:
                return None
            at_mode = AtMode(conditional, *found)
            if not refine:
                at_mode.solver.check_accuracy()
                return at_mode
            near = at_mode.pseudo
            point = at_mode.center
            solver = at_mode.solver
        solver.check_accuracy()
        tolerance = _ROUGH_SWEEP_TOLERANCE if rough else _SWEEP_TOLERANCE
        return Refined(conditional, propagate(conditional, near, point, solver, tolerance))

    def gaussian_at(self, position: Tensor, pseudo: PseudoData, is_whitened: bool) -> Gaussian:
        """An earlier approximation's Gaussian, from its pseudo-data by one factorisation."""
        with pyro.validation_enabled(False):
            linearization = Linearization(self.model, position, self._reading)
            conditional = self._conditional(
                linearization, position, self._choose(linearization, not is_whitened)
            )
            return Gaussian(conditional.jacobian, conditional.solver_for(pseudo.curvature))
