"""A sparse process whose log length scale is another sparse process."""

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike
from pyrogp.kernels import RBF, Matern
from pyrogp.kernels.nonstationary import with_site_ranges
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.ops.quadrature import normal_nodes
from pyrogp.sparse.conditional import Conditional, Marginals
from pyrogp.sparse.rows import Affine


class TwoLevel:
    """A process whose log length scale is the process ``upper``, in any number of dimensions.

    Calling it gives marginals that are mixtures over each row's log length scale.

    Args:
        upper: The log of the factor on ``base``'s length scales. Its points serve both levels.
        base: ``RBF`` or ``Matern``.
        values: The lower level's whitened inducing values, or None if they are to be integrated out.
        loc: The mean, of the batch shape.
        order: Of the Gauss-Hermite rule over the log length scale.

    Reference:
        Section 4 of Monterrubio-Gómez and Wade, "On MCMC for variationally sparse Gaussian processes".

    Example:
        >>> upper = sparse.Conditional(torch.rand(5, 1), RBF(0.5), torch.randn(5), loc=-1.0)
        >>> process = sparse.TwoLevel(upper, Matern(1.5), values=torch.randn(5))
        >>> process(torch.rand(20, 1)).mean.shape
        torch.Size([20])
    """

    def __init__(
        self,
        upper: Conditional,
        base: RBF | Matern,
        values: Tensor | None,
        loc: ArrayLike = 0.0,
        order: int = 8,
    ) -> None:
        self.upper = upper
        self.base = base
        self.order = order
        at_points = upper.loc + dense.multiply(upper._factor, upper._whitened)
        self.lower = Conditional(upper.points, with_site_ranges(base, at_points), values, loc, upper.jitter)

    def __call__(self, x: ArrayLike) -> "Mixtures":
        return Mixtures(self, self.upper(x))


class Mixtures:
    """The marginals of a two-level process: normal ``given`` the log length scales, which are ``upper``.

    Example:
        >>> upper = sparse.Conditional(torch.rand(5, 1), RBF(0.5), torch.randn(5), loc=-1.0)
        >>> process = sparse.TwoLevel(upper, Matern(1.5), values=torch.randn(5))
        >>> f = process(torch.rand(20, 1))
        >>> sparse.ExpectedNormal(f, noise_scale=0.1).log_prob(torch.zeros(20)).shape
        torch.Size([20])
    """

    def __init__(self, process: TwoLevel, upper: Marginals, row_map: Affine | None = None) -> None:
        self.upper = upper
        self._process = process
        self._row_map = row_map

    def given(self, log_length_scale: Tensor) -> Marginals:
        """The rows' normals, if these are their log length scales."""
        kernel = with_site_ranges(self._process.base, log_length_scale)
        return Marginals(self._process.lower, self.upper._x, kernel, self._row_map)

    @lazy_property
    def _central(self) -> Marginals:
        """The rows' normals at their mean log length scales."""
        return self.given(self.upper.mean)

    def components_over(self, shape: torch.Size) -> tuple[Marginals, Tensor]:
        """The normals at each quadrature node, along an axis before ``shape``, and their weights."""
        mean = self.upper.mean[(None,) * (len(shape) - self.upper.mean.dim())]
        points, weights = normal_nodes(self._process.order, mean, self.upper.stddev)
        return self.given(points), weights

    @lazy_property
    def components(self) -> tuple[Marginals, Tensor]:
        return self.components_over(self._shape)

    @lazy_property
    def mean(self) -> Tensor:
        normals, weights = self.components
        return (weights * normals.mean).sum(0)

    @lazy_property
    def variance(self) -> Tensor:
        normals, weights = self.components
        return (weights * (normals.variance + (normals.mean - self.mean).square())).sum(0)

    def affine(self, offset: ArrayLike = 0.0, amplitude: ArrayLike = 1.0) -> "Mixtures":
        """The marginals of ``offset + amplitude * f``. Each is a scalar, or one value a row."""
        x = self.upper._x
        row_map = Affine.read(offset, amplitude, len(x), x.device).after(self._row_map)
        return Mixtures(self._process, self.upper, row_map)

    def at(self, rows: Tensor) -> "Mixtures":
        """The marginals of some of the rows."""
        row_map = None if self._row_map is None else self._row_map.at(rows)
        return Mixtures(self._process, self.upper.at(rows), row_map)

    @property
    def _shape(self) -> torch.Size:
        """The batch axes and the rows, found without the lower level's covariances."""
        return broadcast_shapes(self.upper.mean.shape, *(value.shape for value in self._row_map or ()))
