"""A field that is a random combination of a few basis functions."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_parameter, device_of, float_dtype
from pyrogp._util.transforms import to_numpy, varies
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Known
from pyrogp.distributions.low_rank.basis import SpatialBasis
from pyrogp.distributions.low_rank.combination import Combination, continued_matrix
from pyrogp.distributions.marginal import Marginal, Posterior
from pyrogp.geometry.labels import find_rows
from pyrogp.ops import dense


class LowRankGP(GaussianField):
    """``loc + scale · basis @ z``, for k standard normal weights z: a smooth field that is cheap to sample.

    It has no density, so sample it under ``WhitenReparam``. A draw costs O(n k), and the marginal O(n k²).

    Args:
        basis: A matrix (sites, k), or a :class:`SpatialBasis`, which also extends to other inputs.
        scale: Of the batch shape.
        loc: The mean, a scalar or of shape (..., sites).

    Example:
        >>> LowRankGP(torch.tensor([[1.0, 0.0], [1.0, 2.0]])).variance
        tensor([1., 5.])
    """

    def __init__(self, basis: SpatialBasis | ArrayLike, scale: ArrayLike = 1.0, loc: ArrayLike = 0.0) -> None:
        if isinstance(basis, SpatialBasis):
            matrix = basis.matrix
            dtype = float_dtype(basis._dtype, scale)
        else:
            matrix = as_parameter(basis, "basis")
            dtype = float_dtype(basis, scale)
        if matrix.dim() != 2 or matrix.numel() == 0:
            raise ValueError(
                f"basis must have shape (sites, functions), but has shape {tuple(matrix.shape)}."
            )
        device = device_of(matrix, scale, loc)
        self.basis = basis
        self.scale = as_parameter(scale, "scale", positive=True).to(device)
        self._matrix = matrix.to(device)
        super().__init__(loc, self.scale.shape, matrix.shape[:1], dtype, device)

    @property
    def noise_shape(self) -> torch.Size:
        return self._matrix.shape[1:]

    @property
    def site_variance(self) -> Tensor:
        return self.scale[..., None].square() * self._matrix.square().sum(-1)

    def color_residual(self, noise: Tensor) -> Tensor:
        return (self.scale[..., None] * noise) @ self._matrix.T

    def _spatial_basis(self) -> SpatialBasis:
        if not isinstance(self.basis, SpatialBasis):
            raise NotImplementedError("A plain matrix has no values at other inputs. Use a SpatialBasis.")
        return self.basis

    def _matrix_at(self, x: ArrayLike) -> Tensor:
        return self._spatial_basis()(x).to(self._device)

    def _pseudo_inverse(self) -> Tensor:
        if not isinstance(self.basis, SpatialBasis) or varies(self._matrix):
            return torch.linalg.pinv(self._matrix)
        key = ["pseudo-inverse", self._device]
        return self.basis._memo.recall(key, lambda: torch.linalg.pinv(self._matrix))

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """As :meth:`GaussianField.marginal`. ``offset`` is added to the mean of y, and may vary by row."""
        return LowRankMarginal(self, noise_scale, at, offset)

    def predict(self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        """The combination that is nearest to ``value``, at ``x_new``.

        ``loc`` is the mean there, if it varies.
        """
        matrix = self._matrix_at(x_new)
        residual = self._accept(value, "value", self.event_shape) - self.loc
        extended = self._loc_at(len(matrix), loc) + residual @ self._pseudo_inverse().T @ matrix.T
        return Known(extended, self.batch_shape, float_dtype(self._dtype, value))

    def _fitted_sites(self, onto: "LowRankGP") -> Tensor:
        """For each site of ``onto``, the site of this field that it repeats, or -1."""
        if torch.equal(self._matrix, onto._matrix):
            return torch.arange(len(self._matrix))
        if not isinstance(self.basis, SpatialBasis) or not isinstance(onto.basis, SpatialBasis):
            return torch.full(onto.event_shape, -1)
        here = to_numpy(self.basis._coordinates)
        there = to_numpy(onto.basis._coordinates)
        return torch.from_numpy(self.basis._memo.recall(["overlap", there], lambda: find_rows(here, there)))

    def _same_sites(self, onto: "LowRankGP") -> bool:
        return False  # ``extend_residual`` finds the shared sites, and allows for a new scale.

    def extend_residual(self, residual: Tensor, onto: "LowRankGP") -> Gaussian | Tensor:
        residual = residual * (onto.scale / self.scale)[..., None]
        matrix = continued_matrix(self.basis, onto.basis).to(self._device)
        inverse = self._pseudo_inverse()
        weights = residual @ inverse.T

        fitted = self._fitted_sites(onto).to(self._device)
        repeated = residual.index_select(-1, fitted.clamp(min=0))
        if varies(matrix):  # Add zeros that have the slope in the new inputs.
            step = matrix - self._matrix[fitted]
            repeated = repeated + weights @ (step - step.detach()).T
        mean = torch.where(fitted < 0, weights @ matrix.T, repeated)

        # Where the fitted rows span too few directions, the other weights keep their prior.
        unseen = torch.eye(len(inverse)).to(inverse) - inverse @ self._matrix
        if unseen.diagonal().sum().round() == 0:
            return mean
        root = onto.scale[..., None, None] * torch.where(fitted[:, None] < 0, matrix @ unseen, 0.0)
        return Combination(mean, root, (), None)


class _WeightPosterior(NamedTuple):
    """The posterior mean of the ``weights``, and the Cholesky ``factor`` of their precision."""

    weights: Tensor
    factor: Tensor

    def root(self, loadings: Tensor) -> Tensor:
        """A square root of the covariance of ``loadings`` times the weights."""
        return torch.linalg.solve_triangular(self.factor, loadings.mT, upper=False).mT


class LowRankMarginal(Marginal):
    """The distribution that ``LowRankGP.marginal`` returns."""

    field: LowRankGP

    def __init__(self, field: LowRankGP, noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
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
    def site_variance(self) -> Tensor:
        return self._loadings.square().sum(-1) + self.noise_scale.square()

    def color_residual(self, noise: Tensor) -> Tensor:
        error, weights = noise.split(list(self._matrix.shape), -1)
        return dense.multiply(self._loadings, weights) + self.noise_scale * error

    def _regress(self, residual: Tensor, present: Tensor) -> _WeightPosterior:
        weighted = (self._loadings * (present / self.noise_scale.square())[..., None]).mT
        identity = torch.eye(self._matrix.shape[1]).to(weighted)
        factor = dense.cholesky(identity + weighted @ self._loadings)
        return _WeightPosterior(dense.solve_both(factor, dense.multiply(weighted, residual)), factor)

    def residual_log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        weights, factor = self._regress(residual, present)
        error = (residual - dense.multiply(self._loadings, weights)) / self.noise_scale
        rows = (present * (0.5 * error.square() + self.noise_scale.log())).sum(-1)
        return -rows - 0.5 * weights.square().sum(-1) - dense.log_diagonal(factor)

    def make_posterior(
        self, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> "LowRankPosterior":
        return LowRankPosterior(self, residual, present, dtype)

    def extend_residual(self, residual: Tensor, present: Tensor, onto: "LowRankMarginal") -> Gaussian:
        matrix = continued_matrix(self._basis, onto._basis).to(self._device)
        posterior = self.make_posterior(residual, present, None)
        return posterior._combine(onto.field.scale, matrix, residual.new_zeros(1))

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        return self._left_out_by_leverage(self.extend_residual(residual, present, self), residual, present)


class LowRankPosterior(Posterior):
    """A low-rank field given noisy observations."""

    field: LowRankGP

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
