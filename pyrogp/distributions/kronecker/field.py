"""The product of one-dimensional fields, on a grid of any number of axes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike
from pyrogp.distributions.extension import UncertainExtension, check_same_kind
from pyrogp.distributions.field import GaussianField, PooledField
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.kronecker.marginal import Product
from pyrogp.distributions.kronecker.precision import count_entries, product_form
from pyrogp.distributions.kronecker.separable import SeparableField, check_lines
from pyrogp.distributions.kronecker.transport import EigenTransport, ModeTransport
from pyrogp.distributions.markov import MarkovForm, markov_entries, member_form
from pyrogp.distributions.subspace import SubspaceField
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.ops import kronecker
from pyrogp.ops.operator import broadcast_shapes

#: The most multiplications along one axis in a transport that is chosen unasked.
_MOST_TRANSPORT_WORK = 2**25

#: The longest axis of a sparse factor that a transport makes dense, which costs the cube of its length.
_LONGEST_DENSE = 256

#: Beyond that, iteration is about this much dearer: each step solves with a sparse factor for every mode.
_COST_OF_MODES = 7.0


def _along_each(lines: Sequence[Gaussian], maps: list[Callable[[Tensor], Tensor]], value: Tensor) -> Tensor:
    """Apply to each axis a map of vectors that is batched like that axis's line."""
    for axis, (line, function) in enumerate(zip(lines, maps, strict=True)):
        value = kronecker.along(function, value, axis, len(lines), len(line.batch_shape))
    return value


class KroneckerGP(SeparableField, PooledField, SubspaceField):
    """The field whose covariance is the Kronecker product of one-dimensional fields' covariances.

    The product is never formed: a density or a draw applies each factor along its axis. If every factor has a
    sparse precision then so has the product. An intrinsic factor's constraints hold on each line of its axis.

    Args:
        factors: A field for each axis. Their scales multiply, and their means are not used.
        loc: The mean, a scalar or of shape (..., *event_shape).

    Example:
        >>> time = OrnsteinUhlenbeck(Grid(12), 3.0)
        >>> KroneckerGP([time, DenseGP(torch.rand(5, 2), RBF(0.3))]).sample().shape
        torch.Size([12, 5])
    """

    def __init__(self, factors: Sequence[GaussianField], loc: ArrayLike = 0.0) -> None:
        self.factors = check_lines(factors, "factors")
        super().__init__([Product(tuple(range(len(factors))), self.factors)], self.factors, loc)

    def predict(self, value: ArrayLike, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        return self._predict_by_axes(value, x_new, loc)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size(factor.noise_shape[0] for factor in self.factors)

    def color_residual(self, noise: Tensor) -> Tensor:
        return _along_each(self.factors, [factor.color_residual for factor in self.factors], noise)

    def whiten_residual(self, residual: Tensor) -> Tensor:
        return _along_each(self.factors, [factor.whiten_residual for factor in self.factors], residual)

    @property
    def log_jacobian(self) -> Tensor:
        ranks = list(map(min, self.event_shape, self.noise_shape))
        num_lines = [math.prod(ranks[:axis] + ranks[axis + 1 :]) for axis in range(self.event_dim)]
        pairs = zip(self.factors, num_lines, strict=True)
        return torch.as_tensor(sum(factor.log_jacobian * count for factor, count in pairs))

    @property
    def _isometries(self) -> list[Transform | None]:
        return [factor._isometries[0] for factor in self.factors]

    def sparse_precision(self) -> MarkovForm | None:
        """The Kronecker product of the factors' precisions, if they all have one."""
        forms = self._factor_forms()
        return None if forms is None else functools.reduce(product_form, forms)

    def _sparse_entries(self) -> int | None:
        forms = self._factor_forms()
        return None if forms is None else count_entries([form.pattern for form in forms])

    def _factor_forms(self) -> list[MarkovForm] | None:
        if None in map(markov_entries, self.factors):
            return None
        forms = [form for form in map(member_form, self.factors) if form is not None]
        return forms if len(forms) == len(self.factors) else None

    @property
    def site_variance(self) -> Tensor:
        return kronecker.outer([factor.site_variance for factor in self.factors])

    @property
    def _precision_diagonal(self) -> Tensor:
        return kronecker.outer([factor._precision_diagonal for factor in self.factors])

    @lazy_property
    def _long_axis(self) -> int | None:
        """That of a long sparse factor, if the other axes together are short."""
        size = max(self.event_shape)
        axis = self.event_shape.index(size)
        if self.event_dim == 1 or not self.event_shape.numel() // size <= _LONGEST_DENSE < size:
            return None
        return axis if self.factors[axis]._has_sparse_transport else None

    @property
    def has_cheap_transport(self) -> bool:
        if self._long_axis is not None:
            return True
        return self.event_shape.numel() * max(self.event_shape) <= _MOST_TRANSPORT_WORK

    @property
    def _iteration_cost(self) -> float:
        return 1.0 if self._long_axis is None else _COST_OF_MODES

    def _pool(self, precision: Tensor) -> Tensor:
        if self._long_axis is None:
            return super()._pool(precision)
        others = [axis - self.event_dim for axis in range(self.event_dim) if axis != self._long_axis]
        return precision.mean(others, keepdim=True)

    def make_transport(self, surrogate: Surrogate) -> Transport:
        if self._long_axis is None:
            return EigenTransport(self, self.factors, surrogate)
        return ModeTransport(self, self.factors, self._long_axis, surrogate)

    def _same_sites(self, onto: Self) -> bool:
        if onto.event_dim != self.event_dim:
            raise ValueError(f"onto must have {self.event_dim} factors, but has {onto.event_dim}.")
        pairs = list(zip(self.factors, onto.factors, strict=True))
        for factor, new_factor in pairs:
            check_same_kind(factor, new_factor)
        return all(factor._same_sites(new_factor) for factor, new_factor in pairs)

    def extend_residual(self, residual: Tensor, onto: Self) -> Gaussian:
        return _KroneckerExtension(self, residual, onto)


class _KroneckerExtension(Gaussian):
    """A product's residual on another lattice, exactly, with each factor extended along its own axis.

    At its new sites a factor is a linear map of its own noise and some fresh noise, so the product is a map
    of a table of noise. The fitted value fixes the corner of that table where no axis is fresh.
    """

    def __init__(self, field: KroneckerGP, residual: Tensor, onto: KroneckerGP) -> None:
        self._field = field
        self._residual = residual
        self._lines = [
            UncertainExtension(Shifted(factor, -factor.loc), functools.partial(factor._residual_on, onto=new))
            for factor, new in zip(field.factors, onto.factors, strict=True)
        ]
        batch_shape = broadcast_shapes(
            field.batch_shape, onto.batch_shape, residual.shape[: -field.event_dim]
        )
        super().__init__(batch_shape, onto.event_shape, None, field._device)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size(line.noise_shape[0] for line in self._lines)

    @lazy_property
    def site_mean(self) -> Tensor:
        return _along_each(self._lines, [line.carry for line in self._lines], self._residual)

    @property
    def site_variance(self) -> Tensor:
        whole = kronecker.outer([line.site_variance for line in self._lines])
        explained = kronecker.outer([line.site_variance - line.fresh_variance for line in self._lines])
        return (whole - explained).clamp(min=0)

    def color_residual(self, noise: Tensor) -> Tensor:
        sizes = zip(self.noise_shape, self._field.noise_shape, strict=True)
        is_fitted = [torch.arange(size, device=self._device) < fitted for size, fitted in sizes]
        fresh_noise = noise * ~kronecker.outer(is_fitted)
        return _along_each(self._lines, [line.color_residual for line in self._lines], fresh_noise)
