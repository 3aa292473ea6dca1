"""A Gaussian process at any rows, given its whitened values at inducing points."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_jitter, as_points, as_tensor
from pyrogp.kernels import RBF, Kernel, Matern, Nonstationary
from pyrogp.kernels.base import as_kernel
from pyrogp.ops import dense
from pyrogp.ops.quadrature import gauss_hermite


def nodes(order: int, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite nodes for normals, and their weights, along a new first axis."""
    points, weights = loc.new_tensor(gauss_hermite(order)).T[(..., *[None] * max(loc.dim(), scale.dim()))]
    return loc + scale * points, weights


class Conditional:
    """The process whose values at ``points`` are loc + L ``values``, with L the Cholesky factor of the kernel
    there.

    Call it on inputs (n, d) for their marginals, which have a ``mean`` in O(n M) and a ``variance`` in O(n
    M²). Everything is differentiable and deterministic, and a failed factorisation is a rejection to every
    sampler.

    Args:
        points: The M inducing points.
        kernel: A pyrogp or GPyTorch kernel.
        values: Of shape (..., M), with a standard normal prior.
        loc: The mean, of the batch shape.
        jitter: The inducing values' variances are multiplied by ``1 + jitter``.
    """

    def __init__(
        self, points: Tensor, kernel: Any, values: Any, loc: ArrayLike = 0.0, jitter: float = 1e-6
    ) -> None:
        self.points, self.kernel, self.values = points.double(), as_kernel(kernel), values
        self.loc, self.jitter = as_tensor(loc, "loc").to(points.device)[..., None], as_jitter(jitter)

    @lazy_property
    def _factor(self) -> Tensor:
        matrix = self.kernel._matrix(self.points, self.points, self.kernel)
        return dense.cholesky(matrix + torch.diag_embed(self.jitter * matrix.diagonal(0, -2, -1)))

    @lazy_property
    def _weights(self) -> Tensor:
        return dense.solve(self._factor.mT, self.values.double(), upper=True)

    def _read(self, x: ArrayLike) -> Tensor:
        return as_points(x, "x", self.points.shape[1]).to(self.points.device)

    def __call__(self, x: ArrayLike) -> "Marginals":
        return Marginals(self, self._read(x), self.kernel)


class Marginals:
    """The independent normals of some rows, computed on first use. ``kernel`` is the one for those rows."""

    def __init__(self, conditional: Conditional, x: Tensor, kernel: Kernel) -> None:
        self._conditional, self._x, self._kernel = conditional, x, kernel

    @lazy_property
    def _cross(self) -> Tensor:
        return self._conditional.kernel._matrix(self._conditional.points, self._x, self._kernel)

    @lazy_property
    def mean(self) -> Tensor:
        return self._conditional.loc + (self._conditional._weights[..., None, :] @ self._cross)[..., 0, :]

    @lazy_property
    def variance(self) -> Tensor:
        identity = torch.eye(len(self._conditional.points)).to(self._x)
        whitener = torch.linalg.solve_triangular(self._conditional._factor, identity, upper=False)
        return (self._kernel._diagonal(self._x) - (whitener @ self._cross).square().sum(-2)).clamp(min=1e-300)

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()

    def at(self, rows: Tensor) -> "Marginals":
        return Marginals(self._conditional, self._x[rows], self._kernel._at(rows))


class TwoLevel:
    """A process whose log length scale is the process ``upper``, in any number of dimensions.

    Calling it gives marginals that are mixtures over each row's log length scale.

    Args:
        upper: The log of the factor by which ``base``'s length scales are multiplied. Its points serve both
            levels.
        base: ``RBF`` or ``Matern``.
        values: The lower level's whitened inducing values, or None if it is only to be ``collapsed``.
        loc: The mean, of the batch shape.
        order: Of the Gauss-Hermite rule over the log length scale.

    Reference:
        Section 4 of Monterrubio-Gómez and Wade, "On MCMC for variationally sparse Gaussian processes".
    """

    def __init__(
        self, upper: Conditional, base: RBF | Matern, values: Any, loc: ArrayLike = 0.0, order: int = 8
    ) -> None:
        self.upper, self.base, self.order = upper, base, order
        at_points = upper.loc + dense.multiply(upper._factor, upper.values.double())
        self.lower = Conditional(upper.points, Nonstationary._of(base, at_points), values, loc, upper.jitter)

    def __call__(self, x: ArrayLike) -> "Mixtures":
        return Mixtures(self, self.upper(x))


class Mixtures:
    """The marginals of a two-level process: normal ``given`` the log length scales, whose marginals are
    ``upper``.
    """

    def __init__(self, process: TwoLevel, upper: Marginals) -> None:
        self._process, self.upper = process, upper

    def given(self, log_length_scale: Tensor) -> Marginals:
        return Marginals(
            self._process.lower, self.upper._x, Nonstationary._of(self._process.base, log_length_scale)
        )

    def components_over(self, shape: torch.Size) -> tuple[Marginals, Tensor]:
        """The normals at each quadrature node, along an axis before ``shape``, and their weights."""
        mean = self.upper.mean[(None,) * (len(shape) - self.upper.mean.dim())]
        points, weights = nodes(self._process.order, mean, self.upper.stddev)
        return self.given(points), weights

    @lazy_property
    def components(self) -> tuple[Marginals, Tensor]:
        return self.components_over(self.upper.mean.shape)

    @lazy_property
    def mean(self) -> Tensor:
        return (self.components[1] * self.components[0].mean).sum(0)

    @lazy_property
    def variance(self) -> Tensor:
        normals, weights = self.components
        return (weights * (normals.variance + (normals.mean - self.mean).square())).sum(0)

    def at(self, rows: Tensor) -> "Mixtures":
        return Mixtures(self._process, self.upper.at(rows))


def collapsed(f: Marginals | Mixtures, y: Tensor, noise_scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Integrate the inducing values out under Gaussian noise: Titsias's bound, or equations 16 and 17 of the
    paper.

    Returns:
        The log of the bound, and the whitened values' conditional mean and the lower factor of their
        precision.
    """
    normals, weights = f.components if isinstance(f, Mixtures) else (f, y.new_ones(()))
    conditional, cross = normals._conditional, normals._cross * weights.sqrt()[..., None] / noise_scale
    residual, size = (y - conditional.loc) / noise_scale, len(conditional.points)
    pull = (cross * weights.sqrt()[..., None]).reshape(-1, size, len(y)).sum(0) @ residual
    columns = cross.movedim(-2, 0).reshape(size, -1)
    half = torch.linalg.solve_triangular(conditional._factor, columns @ columns.T, upper=False)
    gram = torch.linalg.solve_triangular(conditional._factor, half.T, upper=False)
    factor, pull = dense.cholesky(torch.eye(size).to(y) + gram), dense.solve(conditional._factor, pull)
    mean, prior = dense.solve_both(factor, pull), (weights * normals._kernel._diagonal(normals._x)).sum()
    squares = (residual.square().sum() - pull @ mean).clamp(min=0) + (
        prior / noise_scale**2 - gram.trace()
    ).clamp(min=0)
    constant = len(y) * (noise_scale * (2 * torch.pi) ** 0.5).log()
    return -0.5 * squares - dense.log_diagonal(factor) - constant, mean, factor
