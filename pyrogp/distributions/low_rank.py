"""A field that is a random combination of a few basis functions."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.frozen import Frozen
from pyrogp._util.inputs import ArrayLike, as_count, as_parameter, as_points, device_of, float_dtype
from pyrogp.distributions.field import GaussianField, Marginal, Posterior
from pyrogp.distributions.gaussian import Gaussian, Known
from pyrogp.geometry import NeighborGraph, sphere
from pyrogp.kernels.base import as_kernel
from pyrogp.ops import dense

_ROWS = 2**12  # Kernel rows to hold at once.


class SpatialBasis(Frozen):
    """The leading eigenfunctions of a stationary kernel over some sites. Call it to read them anywhere.

    They are the singular vectors of the predictive process on the first max-min sites, so ``matrix @
    matrix.T`` approximates the kernel's matrix. Building costs O(sites · num_knots²).

    Args:
        sites: A ``NeighborGraph``, for one row a site, or inputs (n,) or (n, d), for one row each.
        kernel: A stationary kernel with fixed parameters and a long range.
        rank: The number of functions, at most the number of knots.
        num_knots: The number of sites that carry the predictive process.

    Attributes:
        matrix: The functions at the sites, of shape (sites, rank).

    Reference:
        Appendix F of Coube-Sisqueille, Banerjee and Liquet, "Nonstationary nearest neighbor Gaussian
        process".
    """

    def __init__(self, sites: Any, kernel: Any, rank: int = 25, num_knots: int = 300) -> None:
        graph = sites if isinstance(sites, NeighborGraph) else NeighborGraph(sites, 1)
        self._kernel, self._sphere, self._dim = as_kernel(kernel), graph.sphere, graph.points.shape[1]
        if self._kernel.batch_shape or self._kernel.num_sites is not None:
            raise ValueError(
                "kernel must be one stationary kernel, with no batch axes or values for each site."
            )
        x = torch.from_numpy(graph._coordinates).to(graph.device)
        self._knots = x[graph._spread[: max(as_count(num_knots, "num_knots"), as_count(rank, "rank"))]]
        with torch.no_grad():
            among = self._kernel._matrix(self._knots, self._knots, self._kernel)
            factor = dense.cholesky(among + torch.diag(1e-8 * among.diag()))
            whitener = torch.linalg.solve_triangular(factor, torch.eye(len(factor)).to(factor), upper=False).T
            parts = (self._project(rows, whitener) for rows in x[graph._search.schedule].split(_ROWS))
            vectors = torch.linalg.eigh(sum(part.T @ part for part in parts)).eigenvectors.flip(1)[:, :rank]
            # An eigenvector's sign is arbitrary; a generic direction settles it.
            signs = (torch.arange(1, len(vectors) + 1).to(vectors).rsqrt() @ vectors).sign()
            self._projection = whitener @ vectors * signs
            matrix = self._project(x, self._projection)
        self.matrix, self._dtype = matrix if sites is graph else matrix[graph.index], graph._dtype

    @classmethod
    def _restore(cls, graph: NeighborGraph, kernel: Any, knots: Tensor, projection: Tensor) -> "SpatialBasis":
        basis = cls.__new__(cls)
        basis._kernel, basis._sphere, basis._dim = kernel, graph.sphere, graph.points.shape[1]
        basis._knots, basis._projection, basis._dtype = knots, projection, graph._dtype
        basis.matrix = basis(graph.points)
        return basis

    def _project(self, x: Tensor, projection: Tensor) -> Tensor:
        kernel = self._kernel
        return torch.cat([kernel._matrix(rows, self._knots, kernel) @ projection for rows in x.split(_ROWS)])

    def __call__(self, x: ArrayLike) -> Tensor:
        """The functions at inputs (m,) or (m, d), of shape (m, rank)."""
        points = as_points(x, "x", self._dim).detach().cpu().numpy()
        points = sphere.embed(points, "x") if self._sphere else points
        with torch.no_grad():
            return self._project(torch.from_numpy(np.array(points)).to(self._knots), self._projection)

    def to(self, device: torch.device | str) -> "SpatialBasis":
        """The same basis on ``device``."""
        moved = copy.copy(self)
        vars(moved).update({k: v.to(device) for k, v in vars(self).items() if isinstance(v, Tensor)})
        return moved


class LowRankGP(GaussianField):
    """``loc + scale · basis @ z``, for k standard normal weights z: a smooth field that is cheap to sample.

    It has no density, so sample it under ``WhitenReparam``. A draw costs O(n k), and the marginal O(n k²).

    Args:
        basis: A matrix (sites, k), or a :class:`SpatialBasis`, which also extends to other inputs.
        scale: Of the batch shape.
        loc: The mean, a scalar or of shape (..., sites).
    """

    def __init__(self, basis: Any, scale: ArrayLike = 1.0, loc: ArrayLike = 0.0) -> None:
        self.basis, extends = basis, isinstance(basis, SpatialBasis)
        matrix = basis.matrix if extends else as_parameter(basis, "basis")
        if matrix.dim() != 2 or matrix.numel() == 0:
            raise ValueError(
                f"basis must have shape (sites, functions), but has shape {tuple(matrix.shape)}."
            )
        device = device_of(matrix, scale, loc)
        self._matrix, self.scale = matrix.to(device), as_parameter(scale, "scale", positive=True).to(device)
        dtype = float_dtype(basis._dtype if extends else basis, scale)
        super().__init__(loc, self.scale.shape, matrix.shape[:1], dtype, device)

    @property
    def noise_shape(self) -> torch.Size:
        return self._matrix.shape[1:]

    @property
    def _variance(self) -> Tensor:
        return self.scale[..., None].square() * self._matrix.square().sum(-1)

    def _color(self, noise: Tensor) -> Tensor:
        return (self.scale[..., None] * noise) @ self._matrix.T

    def _matrix_at(self, x: ArrayLike) -> Tensor:
        if not isinstance(self.basis, SpatialBasis):
            raise NotImplementedError("A plain matrix has no values at other inputs. Use a SpatialBasis.")
        return self.basis(x).to(self._device)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None) -> Marginal:
        return _LowRankMarginal(self, noise_scale, at)

    def predict(self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        """The combination that is nearest to ``value``, at ``x_new``.

        ``loc`` is the mean there, if it varies.
        """
        matrix, residual = self._matrix_at(x_new), self._accept(value, "value", self.event_shape) - self.loc
        extended = self._loc_at(len(matrix), loc) + residual @ torch.linalg.pinv(self._matrix).T @ matrix.T
        return Known(extended, self.batch_shape, float_dtype(self._dtype, value))


class _LowRankMarginal(Marginal):
    field: LowRankGP

    def __init__(self, field: LowRankGP, noise_scale: ArrayLike, at: ArrayLike) -> None:
        self._matrix = field._matrix if at is None else field._matrix_at(at)
        self._loc = field.loc if at is None else field._loc_at(len(self._matrix))
        super().__init__(field, noise_scale, self._matrix.shape[:1], at)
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

    def _regress(self, residual: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The weights' posterior mean, and the factor of their precision."""
        weighted = (self._loadings * (present / self.noise_scale.square())[..., None]).mT
        identity = torch.eye(self._matrix.shape[1]).to(weighted)
        factor = dense.cholesky(identity + weighted @ self._loadings)
        return dense.solve_both(factor, dense.multiply(weighted, residual)), factor

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        weights, factor = self._regress(residual, present)
        error = (residual - dense.multiply(self._loadings, weights)) / self.noise_scale
        rows = (present * (0.5 * error.square() + self.noise_scale.log())).sum(-1)
        return -rows - 0.5 * weights.square().sum(-1) - dense.log_diagonal(factor)

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> Posterior:
        return _LowRankPosterior(self, residual, present, dtype)


class _LowRankPosterior(Posterior):
    field: LowRankGP

    def __init__(self, marginal: _LowRankMarginal, residual: Tensor, present: Tensor, dtype: Any) -> None:
        super().__init__(marginal, residual, dtype)
        self._weights, self._factor = marginal._regress(residual, present)

    @lazy_property
    def _at_sites(self) -> Gaussian:
        return _Combination(self, self.field._matrix, self.field.loc)

    def predict(self, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        matrix = self.field._matrix_at(x_new)
        return _Combination(self, matrix, self.field._loc_at(len(matrix), loc))


class _Combination(Gaussian):
    def __init__(self, posterior: _LowRankPosterior, matrix: Tensor, loc: Tensor) -> None:
        loadings = posterior.field.scale[..., None, None] * matrix
        self._center = loc + dense.multiply(loadings, posterior._weights)
        self._root = torch.linalg.solve_triangular(posterior._factor, loadings.mT, upper=False).mT
        super().__init__(posterior.batch_shape, matrix.shape[:1], posterior._dtype, matrix.device)

    @property
    def noise_shape(self) -> torch.Size:
        return self._root.shape[-1:]

    @property
    def _mean(self) -> Tensor:
        return self._center

    @property
    def _variance(self) -> Tensor:
        return self._root.square().sum(-1)

    def _color(self, noise: Tensor) -> Tensor:
        return dense.multiply(self._root, noise)
