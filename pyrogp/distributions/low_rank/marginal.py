"""Noisy observations of a low-rank field: a Bayesian linear regression on its basis."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.low_rank.combination import Combination, continued_matrix
from pyrogp.distributions.marginal import LEAST_RELIABLE_SHARE, Marginal, Posterior, left_out_density
from pyrogp.ops import dense

if TYPE_CHECKING:
    from pyrogp.distributions.low_rank.field import LowRankGP


class _WeightPosterior(NamedTuple):
    """The posterior mean of the ``weights``, and the Cholesky ``factor`` of their precision."""

    weights: Tensor
    factor: Tensor

    def root(self, loadings: Tensor) -> Tensor:
        """A square root of the covariance of ``loadings`` times the weights."""
        return torch.linalg.solve_triangular(self.factor, loadings.mT, upper=False).mT


class LowRankMarginal(Marginal):
    """The distribution that ``LowRankGP.marginal`` returns."""

    field: "LowRankGP"

    def __init__(self, field: "LowRankGP", noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
        if at is None:
            self._basis = field.basis
            self._matrix = field._matrix
            loc = field.loc
        else:
            self._basis = field._spatial_basis().at(at)
            self._matrix = self._basis.matrix.to(field._device)
            loc = field._loc_at(len(self._matrix))
        super().__init__(field, noise_scale, self._matrix.shape[:1], at)
        self._loc = loc + self._read_offset(offset)
        self._loadings = field.scale[..., None, None] * self._matrix

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([sum(self._matrix.shape)])

    @property
    def _mean(self) -> Tensor:
        return self._loc

    @property
    def _variance(self) -> Tensor:
        return self._loadings.square().sum(-1) + self.noise_scale.square()

    def _color(self, noise: Tensor) -> Tensor:
        error, weights = noise.split(list(self._matrix.shape), -1)
        return dense.multiply(self._loadings, weights) + self.noise_scale * error

    def _regress(self, residual: Tensor, present: Tensor) -> _WeightPosterior:
        weighted = (self._loadings * (present / self.noise_scale.square())[..., None]).mT
        identity = torch.eye(self._matrix.shape[1]).to(weighted)
        factor = dense.cholesky(identity + weighted @ self._loadings)
        return _WeightPosterior(dense.solve_both(factor, dense.multiply(weighted, residual)), factor)

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        weights, factor = self._regress(residual, present)
        error = (residual - dense.multiply(self._loadings, weights)) / self.noise_scale
        rows = (present * (0.5 * error.square() + self.noise_scale.log())).sum(-1)
        return -rows - 0.5 * weights.square().sum(-1) - dense.log_diagonal(factor)

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> "LowRankPosterior":
        return LowRankPosterior(self, residual, present, dtype)

    def _extend(self, residual: Tensor, present: Tensor, onto: "LowRankMarginal") -> Gaussian:
        matrix = continued_matrix(self._basis, onto._basis).to(self._device)
        posterior = self._posterior(residual, present, None)
        return posterior._combine(onto.field.scale, matrix, residual.new_zeros(1))

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        """A row's precision given the others is its noise's, times one less its leverage."""
        regression = self._regress(residual, present)
        noise_variance = self.noise_scale.square()
        share = 1 - regression.root(self._loadings).square().sum(-1) / noise_variance
        error = residual - dense.multiply(self._loadings, regression.weights)
        precision = share.clamp(min=LEAST_RELIABLE_SHARE) / noise_variance
        estimate = left_out_density(error / noise_variance, precision)
        return self._mend_left_out(estimate, share < LEAST_RELIABLE_SHARE, residual, present)


class LowRankPosterior(Posterior):
    """A low-rank field given noisy observations."""

    field: "LowRankGP"

    def __init__(
        self, marginal: LowRankMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        self._regression = marginal._regress(residual, present)

    def _combine(self, scale: Tensor, matrix: Tensor, loc: Tensor) -> Gaussian:
        loadings = scale[..., None, None] * matrix
        center = loc + dense.multiply(loadings, self._regression.weights)
        return Combination(center, self._regression.root(loadings), self.batch_shape, self._dtype)

    @lazy_property
    def _at_sites(self) -> Gaussian:
        return self._combine(self.field.scale, self.field._matrix, self.field.loc)

    def predict(self, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        matrix = self.field._matrix_at(x_new)
        return self._combine(self.field.scale, matrix, self.field._loc_at(len(matrix), loc))
