"""Langevin steps on a field's hyperparameters, under their Fisher metric.

Reference:
    Appendix A of Filippone, Zhong and Girolami, "A comparative evaluation of stochastic-based inference
    methods for Gaussian process models".
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from pyro.poutine import Trace
from torch import Tensor

from pyrogp._program.sites import value_of
from pyrogp.distributions import GaussianField
from pyrogp.distributions.internal import whitening_matrix
from pyrogp.infer.gibbs.block import Block, BlockCurvature
from pyrogp.infer.gibbs.evaluator import Evaluator
from pyrogp.infer.gibbs.model import GibbsState, SharedModel, View, prior_at
from pyrogp.infer.gibbs.step import TunedStep, as_step_size, check_gaussian

_DIFFERENCE = 1e-4  # The step of the central differences, in unconstrained space.
_LEAST_PRIOR_CURVATURE = 1e-2  # A flat prior would leave the metric singular where the data say nothing.


class _Proposal(NamedTuple):
    """A normal proposal: its mean, and the lower Cholesky factor of its precision."""

    mean: np.ndarray
    factor: np.ndarray

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return self.mean + np.linalg.solve(self.factor.T, rng.standard_normal(len(self.mean)))

    def log_density(self, position: np.ndarray) -> float:
        noise = (position - self.mean) @ self.factor
        return float(np.log(self.factor.diagonal()).sum() - 0.5 * noise @ noise)


class FisherMALA(TunedStep):
    """Simplified manifold MALA for the hyperparameters of one field.

    Its metric is the curvature of their prior plus their Fisher information. By itself the step holds the
    field fixed, and the information is that of the field's density, which takes O(n³) time for each number
    moved. Inside ``Whitened`` it is that of the data, through the field.

    Args:
        field: The field's site.
        step_size: The first; warm-up tunes it.

    Example:
        >>> from pyrogp.infer import FisherMALA, Whitened
        >>> block = (["scale", "length_scale"], Whitened(FisherMALA("f"), "f"))
    """

    _target = 0.6

    def __init__(self, field: str, step_size: float = 0.3) -> None:
        self._field = field
        self.step_size = as_step_size(step_size)

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        check_gaussian(model, self._field, self, field=True)
        if self._field in sites or dict(views) not in ({}, {self._field: "whitened"}):
            raise ValueError(
                f"FisherMALA moves the hyperparameters of {self._field!r}, by itself or inside "
                f"Whitened(step, {self._field!r}). For the field itself, use ManifoldMALA."
            )
        if not views and len(model.prior(self._field).event_shape) != 1:
            raise ValueError(f"FisherMALA needs {self._field!r} to have one axis, or else to be Whitened.")
        super().setup(model, sites, views, warmup_steps)
        self._curvature = BlockCurvature(model, self._field)
        self._parts: Evaluator | None = None

    def __call__(self, state: GibbsState, rng: np.random.Generator) -> float:
        self._state = state
        return super().__call__(state, rng)

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        _, forward = self._proposal_at(block.position)
        if forward is None:
            return self._metropolis(block.position, -math.inf, rng)
        position = forward.sample(rng)
        energy, backward = self._proposal_at(position)
        if backward is None:
            return self._metropolis(position, -math.inf, rng)
        correction = backward.log_density(block.position) - forward.log_density(position)
        return self._metropolis(position, block.energy - energy + correction, rng)

    def _proposal_at(self, position: np.ndarray) -> tuple[float, _Proposal | None]:
        """The energy at a position, and the proposal from there unless the model fails."""
        energy, gradient = self.block.gradient_at(position)
        if math.isinf(energy):
            return energy, None
        try:
            precision = self._metric_at(position) / self.step_size**2
            factor = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            return energy, None
        if not np.isfinite(factor).all():
            return energy, None
        return energy, _Proposal(position - 0.5 * np.linalg.solve(precision, gradient), factor)

    def _metric_at(self, position: np.ndarray) -> np.ndarray:
        """The metric. Any function of the state keeps the step exact, so differences may stand for slopes."""
        shifts = _DIFFERENCE * np.eye(len(position))
        middle = self._read(position)
        above = np.array([self._read(position + shift) for shift in shifts])
        below = np.array([self._read(position - shift) for shift in shifts])
        prior_curvature = (2 * middle[0] - above[:, 0] - below[:, 0]) / _DIFFERENCE**2
        slopes = (above - below)[:, 1:] / (2 * _DIFFERENCE)
        if self.block.views:
            _, weights = self._curvature(self._state | self.block.values_at(position), middle[1:])
            information = slopes * weights @ slopes.T
        else:
            information = _gaussian_information(middle[1:], slopes, len(self._state[self._field]))
        return information + np.diag(prior_curvature.clip(min=_LEAST_PRIOR_CURVATURE))

    def _read(self, position: np.ndarray) -> np.ndarray:
        """What ``_parts_of`` gives at a position, flattened."""
        state = self._state | self.block.values_at(position)
        if self._parts is None:
            self._parts = Evaluator(self.block.model, state, extract=self._parts_of)
        return self._parts.extracted(state)

    def _parts_of(self, trace: Trace) -> list[Tensor]:
        """The moving sites' log prior; then the field's value if it moves, or else its mean and whitening."""
        log_priors = []
        for name in self.block.sites:
            site = trace.nodes[name]
            value = value_of(site)
            transform = self.block.model.transforms.at(site)
            jacobian = transform.log_abs_det_jacobian(value, transform(value))
            log_priors.append(cast(torch.distributions.Distribution, site["fn"]).log_prob(value).sum())
            log_priors.append(-jacobian.sum())
        log_prior = torch.stack(log_priors).sum()
        site = trace.nodes[self._field]
        if self.block.views:
            return [log_prior, value_of(site)]
        field = cast(GaussianField, prior_at(site))
        return [log_prior, field.mean, whitening_matrix(field)]


def _gaussian_information(parts: np.ndarray, slopes: np.ndarray, size: int) -> np.ndarray:
    """The Fisher information of N(μ, (WᵀW)⁻¹), from μ and W laid end to end and their slopes (d, ...).

    It is ∂μᵢᵀWᵀW ∂μⱼ + ½ tr(Sᵢ Sⱼ), where Sᵢ is ∂Wᵢ W⁻¹ plus its transpose.
    """
    whitening = parts[size:].reshape(size, size)
    mean_terms = slopes[:, :size] @ whitening.T
    changes = slopes[:, size:].reshape(-1, size, size) @ np.linalg.inv(whitening)
    symmetric = (changes + changes.transpose(0, 2, 1)).reshape(len(slopes), -1)
    return mean_terms @ mean_terms.T + 0.5 * symmetric @ symmetric.T
