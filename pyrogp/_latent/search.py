"""The mode of the Laplace objective, by L-BFGS within a trust region.

For a large field the objective and its gradient are separate estimates from random probes, which agree only
roughly near the mode. The search therefore aims at a zero of the gradient, and uses the objective only to
refuse steps that are plainly bad.
"""

import collections
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._latent.approximation import Approximation, Approximator

# The squared distance to the mode, in posterior standard deviations, at which to stop.
_EXACT_TOLERANCE = 1e-4
_ESTIMATED_TOLERANCE = 1e-2
_ESTIMATED_SLACK = 1.0  # How far an estimate of the objective may fall in a step that is accepted.
_EXACT_SLACK = 1e-2
_MEMORY = 50
_FEW_HYPERPARAMETERS = 12  # So few are all explored within a few steps.
_FIRST_RADIUS = 0.7  # The longest step along any axis, in units of the prior's spread.
_SMALLEST_RADIUS = 1e-7
_START_ATTEMPTS = 20

# From too long a length scale, a short signal looks like noise and the gradient says nothing of it. So each
# scale is also tried lower by these amounts, on its log scale.
_DROPS = (1.5, 3.0, 4.5)
_DROPS_IF_LARGE = (2.5,)
_MOST_SCALES = 6


class Evaluation(NamedTuple):
    """The approximation at a position, and the objective's gradient there."""

    approximation: Approximation
    gradient: Tensor


class Peak(NamedTuple):
    """The best position that was found.

    Attributes:
        converged: Whether it is the mode.
        covariance: Computes the search's rough estimate of the inverse Hessian.
    """

    approximation: Approximation
    gradient: Tensor
    converged: bool
    covariance: Callable[[], Tensor]


class _InverseCurvature:
    """The limited-memory BFGS estimate, from the latest steps and the falls in the gradient along them."""

    def __init__(self) -> None:
        self._pairs: collections.deque[tuple[Tensor, Tensor]] = collections.deque(maxlen=_MEMORY)

    def observe(self, step: Tensor, fall: Tensor) -> None:
        if step @ fall > 1e-10 * step.norm() * fall.norm():
            self._pairs.append((step, fall))

    def times(self, gradient: Tensor) -> Tensor:
        result = gradient
        shares = []
        for step, fall in reversed(self._pairs):
            shares.append(step @ result / (step @ fall))
            result = result - shares[-1] * fall
        # Along directions not yet explored, take the prior's variance; among many, the latest one measured.
        if self._pairs and len(gradient) > _FEW_HYPERPARAMETERS:
            step, fall = self._pairs[-1]
            result = result * (step @ fall) / (fall @ fall)
        for (step, fall), share in zip(self._pairs, reversed(shares), strict=True):
            result = result + (share - fall @ result / (step @ fall)) * step
        return result


def evaluate(approximator: Approximator, position: Tensor, near: Tensor | None = None) -> Evaluation | None:
    """The approximation and the objective's gradient at a position, or None if they are not finite."""
    approximation = approximator.at(position.detach().requires_grad_(), near)
    if approximation is None:
        return None
    try:
        gradient = approximation.gradient()
    except torch.linalg.LinAlgError:
        return None
    return Evaluation(approximation, gradient) if gradient.isfinite().all() else None


def screened_start(approximator: Approximator) -> Tensor:
    """The best of the model's start, and that start with each site that may be a length scale lowered."""
    model = approximator.model
    layout = model.hyperparameters
    scales = [name for name in layout.sites if model.sites[name].may_be_scale][:_MOST_SCALES]
    first = approximator.at(model.start, rough=True) if scales else None
    if first is None:
        return model.start
    trials = [(first.log_density, model.start)]
    drops = _DROPS if first.solver.is_exact else _DROPS_IF_LARGE
    for name, drop in itertools.product(scales, drops):
        position = model.start
        position[layout.slices[name]] -= drop
        trial = approximator.at(position, first.residuals, rough=True)
        if trial is not None:
            trials.append((trial.log_density, position))
    return max(trials, key=lambda trial: trial[0])[1]


def _first_point(approximator: Approximator, start: Tensor | None) -> Evaluation:
    model = approximator.model
    position = screened_start(approximator) if start is None else start
    for _ in range(_START_ATTEMPTS):
        point = evaluate(approximator, position)
        if point is not None:
            return point
        position = model.start + model.spread.clamp(max=1) * torch.randn_like(position)
    raise ValueError(
        "Laplace's method found no hyperparameters at which the latent Gaussians have a finite mode. Check "
        "that the data are finite and possible under the likelihood, and that it has two derivatives. "
        "init_strategy=init_to_value(values=...) chooses the start."
    )


def find_peak(
    approximator: Approximator,
    max_steps: int,
    after_step: Callable[[], object] = lambda: None,
    start: Tensor | None = None,
    held: Sequence[int] = (),
) -> Peak:
    """Maximise the Laplace objective over the hyperparameters, in at most ``max_steps`` evaluations.

    The entries ``held`` stay as they are in ``start``. Without one, shorter length scales are tried first.
    """
    spread = approximator.model.spread
    units = spread.index_fill(0, torch.tensor(held, dtype=torch.long), 0.0)
    here = _first_point(approximator, start)
    inverse_curvature = _InverseCurvature()

    def covariance() -> Tensor:
        return torch.stack([spread * inverse_curvature.times(axis) for axis in spread.diag()])

    if len(units) == 0:
        return Peak(*here, True, covariance)
    is_exact = here.approximation.solver.is_exact
    tolerance = _EXACT_TOLERANCE if is_exact else _ESTIMATED_TOLERANCE
    slack = _EXACT_SLACK if is_exact else _ESTIMATED_SLACK
    radius = _FIRST_RADIUS
    last_distance = torch.inf
    for _ in range(max_steps):
        gradient = units * here.gradient
        step = inverse_curvature.times(gradient)
        distance = float(gradient @ step)
        # One estimate of the distance may be small by accident; two in a row are not.
        if distance < tolerance and last_distance < 100 * tolerance:
            return Peak(*here, True, covariance)
        if radius < _SMALLEST_RADIUS:
            return Peak(*here, distance < 100 * tolerance, covariance)
        length = float(step.abs().max())
        if length > radius:
            step = step * (radius / length)
        there = evaluate(
            approximator, here.approximation.position + units * step, here.approximation.residuals
        )
        after_step()
        if there is not None:
            inverse_curvature.observe(step, gradient - units * there.gradient)
        if there is None or there.approximation.log_density < here.approximation.log_density - slack:
            radius = min(length, radius) / 3
            continue
        if length > radius:
            radius *= 2
        here = there
        last_distance = distance
    return Peak(*here, False, covariance)
