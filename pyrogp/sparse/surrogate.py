"""Sampling inducing values around the data, so that they do not hold the hyperparameters back.

Many rows pin the process at the inducing points, and so tie its whitened values to the kernel. As in
``SurrogateReparam``, a quadratic log likelihood is frozen once, here a full M × M one, and the values are
their conditional under it, as a map of noise. The posterior is the same for any such quadratic.

An M × M quadratic also freezes how the rows are interpolated from the points. A varying length scale changes
that, so ``RowSurrogate`` freezes a quadratic for each row, and pays O(N M²) to interpolate afresh.
"""

import math
from typing import NamedTuple

import pyro
import torch
from torch import Tensor

from pyrogp._util.frozen import Frozen
from pyrogp.ops import dense
from pyrogp.ops.newton import NewtonStep, maximize
from pyrogp.ops.quadrature import slope_and_curvature
from pyrogp.sparse.conditional import Conditional, Marginals
from pyrogp.sparse.expected import Expected
from pyrogp.sparse.rows import take_rows
from pyrogp.sparse.two_level import Mixtures, TwoLevel

#: Evenly spaced rows, at most this many, stand for a larger data set.
_MOST_ROWS = 20_000

#: The quadratic need only be near the mode: a tenth of a standard deviation, squared.
_TOLERANCE = 0.01
_MAX_STEPS = 30


class _OffsetEffect(NamedTuple):
    """How the pull falls as the offset of some ``rows`` rises above ``offset``: by ``slope`` (M, rows)."""

    rows: Tensor
    offset: Tensor
    slope: Tensor


def _conditional(gram: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of whitened values given a quadratic, and the upper factor U of their precision U Uᵀ."""
    upper = dense.upper_cholesky(torch.eye(len(gram)).to(gram) + gram)
    return dense.solve(upper.T, dense.solve(upper, pull, upper=True)), upper


def _place(name: str, process: Conditional, noise: Tensor, mean: Tensor, upper: Tensor) -> None:
    """Map the noise to the process's values, and move the standard normal prior from it to them."""
    values = pyro.deterministic(name, mean + dense.solve(upper.T, noise))
    process.values = values
    pyro.factor(f"{name}_prior", 0.5 * (noise @ noise - values @ values) - dense.log_diagonal(upper))


def _linear_form(f: Marginals | Mixtures) -> tuple[Tensor, Tensor]:
    """The rows' means are ``prior_mean + values @ loadings``, for two levels at the mean log length scale."""
    normals = f._central if isinstance(f, Mixtures) else f
    prior_mean, amplitude = normals._prior_mean_and_amplitude
    return prior_mean, normals._loadings * amplitude


class InducingSurrogate(Frozen):
    """The log likelihood pullᵀv - vᵀ gram v / 2 of whitened values v, under a process's factor and loc."""

    def __init__(self, gram: Tensor, pull: Tensor, factor: Tensor, loc: Tensor) -> None:
        self.gram = gram
        self.pull = pull
        self.factor = factor
        self.loc = loc

    #: Set by :func:`surrogate_at_mode`, if the rows had an offset.
    _offset_effect: _OffsetEffect | None = None

    def place(
        self, name: str, whole: Conditional | TwoLevel, noise: Tensor, offset: Tensor | None = None
    ) -> None:
        """Give a process its values, as the site ``name``, from a standard normal site's ``noise``.

        The values, and not the noise, then have the standard normal prior. If the rows' ``offset`` is being
        sampled, give its current value for all the fitted rows, so that the values move with it.
        """
        process = whole.lower if isinstance(whole, TwoLevel) else whole
        _place(name, process, noise, *self._given(process, offset))

    def _given(self, process: Conditional, offset: Tensor | None) -> tuple[Tensor, Tensor]:
        """The mean of that process's whitened values, and the upper factor U of their precision U Uᵀ."""
        # The frozen process's whitened values are ``shift + carry @ values``.
        carry = torch.linalg.solve_triangular(self.factor, process._factor, upper=False)
        shift = dense.solve(self.factor, (process.loc - self.loc).expand(len(carry)))
        pull = self.pull - self.gram @ shift
        effect = self._offset_effect
        if offset is not None and effect is not None:
            pull = pull - effect.slope @ (take_rows(offset, effect.rows) - effect.offset)
        return _conditional(carry.T @ self.gram @ carry, carry.T @ pull)


class RowSurrogate(Frozen):
    """The log likelihood Σ pull f - curvature f² / 2 of the rows' values f.

    Under Gaussian noise, the conditional that it gives is the proposal of appendix A.7 of Monterrubio-Gómez
    and Wade.
    """

    def __init__(self, curvature: Tensor, pull: Tensor) -> None:
        self.curvature = curvature
        self.pull = pull

    def place(self, name: str, f: Mixtures, noise: Tensor) -> None:
        """As :meth:`InducingSurrogate.place`, for the process behind all the fitted rows' marginals."""
        _place(name, f._process.lower, noise, *_conditional(*self._summed(f)))

    def log_evidence(self, f: Mixtures) -> Tensor:
        """The collapsed bound of these quadratics at the mean log length scales, but for a constant."""
        gram, pull = self._summed(f)
        mean, upper = _conditional(gram, pull)
        prior_mean, _ = _linear_form(f)
        at_prior_mean = prior_mean * (self.pull - 0.5 * self.curvature * prior_mean)
        unexplained = self.curvature * f._central.variance
        return (at_prior_mean - 0.5 * unexplained).sum() + 0.5 * pull @ mean - dense.log_diagonal(upper)

    def _summed(self, f: Mixtures) -> tuple[Tensor, Tensor]:
        """The gram matrix and the pull of the whitened inducing values."""
        prior_mean, loadings = _linear_form(f)
        gram = (loadings * self.curvature) @ loadings.T
        return gram, loadings @ (self.pull - self.curvature * prior_mean)


@torch.no_grad()
def surrogate_at_mode(observations: Expected, y: Tensor) -> InducingSurrogate:
    """The quadratic at the mode of the inducing values, with each row's value taken at its mean.

    Args:
        observations: The model's site for all the rows, at typical parameters. Its process may have any
            inducing values. Negative curvature counts as none, so for heavy tails pass Gaussian noise.
        y: The observations, of shape (n,).
    """
    rows = torch.arange(0, len(y), math.ceil(len(y) / _MOST_ROWS), device=y.device)
    weight = len(y) / len(rows)
    some = observations._at(rows)
    normals = some.f._central if isinstance(some.f, Mixtures) else some.f
    prior_mean, loadings = _linear_form(normals)
    identity = torch.eye(len(loadings)).to(loadings)

    def log_likelihood(f: Tensor) -> Tensor:
        return weight * some._given(f).log_prob(y[rows])

    def log_posterior(values: Tensor) -> Tensor:
        try:
            return log_likelihood(prior_mean + values @ loadings).sum() - 0.5 * values @ values
        except ValueError:  # A step so long that a parameter of the likelihood left its range.
            return values.new_tensor(-math.inf)

    def expand_at(values: Tensor) -> tuple[Tensor, Tensor]:
        """The log likelihood's gradient, and the loadings times each row's curvature."""
        slope, curvature = slope_and_curvature(log_likelihood, prior_mean + values @ loadings)
        return loadings @ slope, loadings * curvature.clamp(min=0)

    def newton_step(values: Tensor) -> NewtonStep:
        gradient, weighted = expand_at(values)
        return NewtonStep(
            gradient - values, torch.linalg.solve(identity + weighted @ loadings.T, gradient - values)
        )

    start = loadings.new_zeros(len(loadings))
    mode = maximize(log_posterior, newton_step, start, tolerance=_TOLERANCE, max_steps=_MAX_STEPS).point
    gradient, weighted = expand_at(mode)
    gram = weighted @ loadings.T
    process = normals._process
    surrogate = InducingSurrogate(
        gram, gradient + gram @ mode, process._factor.detach(), process.loc.detach()
    )
    if normals._row_map is not None:
        surrogate._offset_effect = _OffsetEffect(
            rows, normals._row_map.offset.detach().expand(len(rows)), weighted
        )
    return surrogate


@torch.no_grad()
def row_surrogate_at_mode(observations: Expected, y: Tensor) -> RowSurrogate:
    """Each row's quadratic at the mode. The arguments are those of :func:`surrogate_at_mode`."""
    summed = surrogate_at_mode(observations, y)
    mode, _ = _conditional(summed.gram, summed.pull)
    prior_mean, loadings = _linear_form(observations.f)
    f = prior_mean + mode @ loadings
    slope, curvature = slope_and_curvature(lambda value: observations._given(value).log_prob(y), f)
    curvature = curvature.clamp(min=0)
    return RowSurrogate(curvature, slope + curvature * f)
