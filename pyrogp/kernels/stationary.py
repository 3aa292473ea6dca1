"""Kernels that depend only on the difference between two inputs."""

import copy
import functools
import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import (
    ArrayLike,
    ParameterError,
    as_count,
    as_parameter,
    as_tensor,
    device_of,
    float_dtype,
    validating,
)
from pyrogp._util.subclasses import inherits
from pyrogp._util.transforms import anywhere, needs_derivative, varies
from pyrogp.geometry import Grid
from pyrogp.kernels import wrapping
from pyrogp.kernels.base import Kernel
from pyrogp.kernels.fused import Fused, Terms, one_factor
from pyrogp.ops import recipe
from pyrogp.ops.bessel import matern_correlation, with_slope_at_zero
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.ops.spectra import wrapped_spectrum

# Over more columns than this, one product with all the squared differences beats a pass for each column,
# provided that they number at most ``_MOST_SQUARES``. To a trace they are constants.
_FEW_COLUMNS = 3
_MOST_SQUARES = 2**24
_WHOLE = 1e-6  # A number of cycles within this share of a whole number counts as one.


def _read_active_dims(active_dims: int | Sequence[int] | None) -> tuple[int, ...] | None:
    if active_dims is None:
        return None
    dims = tuple(as_count(dim, "active_dims", 0) for dim in np.atleast_1d(active_dims).tolist())
    if not dims:
        raise ValueError("active_dims is empty; name at least one input dimension.")
    return dims


def lift(parameter: Tensor, like: Tensor) -> Tensor:
    """Put a parameter's batch axes in front of all the axes of ``like``."""
    return parameter.to(like.device).reshape(parameter.shape + (1,) * like.dim())


class Stationary(Kernel):
    """``scale² · correlation(Σ (Δ / length_scale)²)``, summed over the active input dimensions.

    A subclass defines :meth:`correlation`. The arguments are those of :class:`RBF`.

    Example:
        >>> class Cauchy(pyrogp.kernels.Stationary):
        ...     def correlation(self, square):
        ...         return 1 / (1 + square)
        >>> Cauchy(length_scale=2.0)([0.0], [2.0])
        tensor([[0.5000]])
    """

    is_stationary = True
    _is_paired = False

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        scale: ArrayLike = 1.0,
        ard: bool = False,
        *,
        active_dims: int | Sequence[int] | None = None,
    ) -> None:
        self.length_scale = as_parameter(length_scale, "length_scale", positive=True)
        self.scale = as_parameter(scale, "scale", positive=True)
        self.ard = bool(ard)
        if ard and self.length_scale.dim() == 0:
            raise ValueError("With ard=True, length_scale needs a last axis with one value a dimension.")
        self.active_dims = _read_active_dims(active_dims)
        length_batch = self.length_scale.shape[:-1] if ard else self.length_scale.shape
        self.batch_shape = broadcast_shapes(length_batch, self.scale.shape)
        self.dtype = float_dtype(length_scale, scale)
        self.device = device_of(length_scale, scale)

    @abstractmethod
    def correlation(self, square: Tensor) -> Tensor:
        """The correlation at each of these squared distances, which are in length scales."""

    @property
    def _smoothness(self) -> float | None:
        """The ν, infinite for RBF, if this is known to be a Matérn kernel."""
        return None

    def _paired(self) -> Kernel:
        if not inherits(type(self), Stationary, "_matrix", "_diagonal", "_square"):
            return super()._paired()
        paired = copy.copy(self)
        paired._is_paired = True
        return paired

    def _lift(self, parameter: Tensor, blocks: Tensor) -> Tensor:
        """Put a parameter's batch axes before those of matrices (*L, n, m), or if paired, in line with L."""
        return parameter.to(blocks.device)[..., None, None] if self._is_paired else lift(parameter, blocks)

    def _chord(self, difference: Tensor) -> Tensor:
        """The distance along one dimension, before it is divided by the length scale."""
        return difference

    def _dims(self, num_dims: int) -> Sequence[int]:
        """The input dimensions in use, checked against the inputs and the length scales."""
        dims = self.active_dims or range(num_dims)
        if max(dims) >= num_dims:
            raise ValueError(f"active_dims is {dims}, but the inputs have only {num_dims} dimensions.")
        if self.ard and self.length_scale.shape[-1] != len(dims):
            raise ValueError(
                f"length_scale has {self.length_scale.shape[-1]} values on its last axis, "
                f"but with ard=True it needs one for each of {len(dims)} input dimensions."
            )
        return dims

    def _square(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The squared distances in length scales."""
        dims = list(self._dims(x1.shape[-1]))
        num_squares = len(dims) * x1.shape[:-1].numel() * x2.shape[-2]
        is_straight = type(self)._chord is Stationary._chord
        if self.ard and is_straight and len(dims) > _FEW_COLUMNS and num_squares <= _MOST_SQUARES:
            squares = (x1[..., :, None, dims] - x2[..., None, :, dims]).square()
            weights = self.length_scale.to(squares) ** -2
            if self._is_paired:
                return torch.einsum("...nmd,...d->...nm", squares, weights)
            return torch.tensordot(weights, squares, ([-1], [-1]))
        terms = (self._chord(x1[..., :, None, dim] - x2[..., None, :, dim]).square() for dim in dims)
        blocks = x1 if x1.dim() >= x2.dim() else x2
        if not self.ard:
            return functools.reduce(torch.add, terms) * self._lift(self.length_scale**-2, blocks)
        scaled = (term * self._lift(self.length_scale[..., k] ** -2, blocks) for k, term in enumerate(terms))
        return functools.reduce(torch.add, scaled)

    def _correlation_between(self, x1: Tensor, x2: Tensor, square: Tensor) -> Tensor:
        correlation = self.correlation(square)
        if needs_derivative(x1) or needs_derivative(x2):
            return with_slope_at_zero(correlation, square, self._smoothness)
        return correlation

    def _matrix(self, x1: Tensor, x2: Tensor, other: Self) -> Tensor:
        return self._lift(self.scale.square(), x1) * self._correlation_between(x1, x2, self._square(x1, x2))

    def _diagonal(self, x: Tensor) -> Tensor:
        self._dims(x.shape[-1])
        return self._over_rows(self._lift(self.scale.square(), x)[..., 0], x, self.batch_shape)

    def _over_rows(self, variance: Tensor, x: Tensor, batch_shape: torch.Size) -> Tensor:
        """Expand variances over a batch of kernels and the rows of blocks (*L, n, d)."""
        if self._is_paired:
            return variance.expand(*broadcast_shapes(batch_shape, x.shape[:-2]), x.shape[-2])
        return variance.expand(*batch_shape, *x.shape[:-1])

    def _axes(self, dim: int) -> Tensor:
        """The inverse length scale (..., dim) of each input column; 0 where it is not in use."""
        dims = self._dims(dim)
        inverse = 1 / (self.length_scale if self.ard else self.length_scale[..., None])
        inverse = inverse.expand(*inverse.shape[:-1], len(dims))
        if self.active_dims is None:
            return inverse
        return inverse @ torch.eye(dim).to(inverse)[list(dims)]

    def _repeats_a_column(self, dim: int) -> bool:
        dims = self._dims(dim)
        return len(set(dims)) < len(dims)

    def _terms(self, dim: int) -> Terms | None:
        nu = self._smoothness
        if nu is None or self._repeats_a_column(dim):
            return None
        return one_factor(recipe.MATERN, nu, self.scale, self.scale.new_zeros(()), self._axes(dim))

    def _fused(self, dim: int) -> Fused | None:
        nu = self._smoothness
        if nu is None or self._repeats_a_column(dim):
            return super()._fused(dim)
        one = self.scale.new_ones(1)
        return Fused(
            nu, self._axes(dim), metric=one.new_ones(1, 0), variance=one, amplitude=self.scale[..., None]
        )

    def _decay_rates(self, dim: int) -> Tensor | None:
        return None if self._smoothness is None else self._axes(dim)

    def _spectrum(self, grid: Grid, device: torch.device) -> Tensor:
        nu = self._smoothness
        if nu is None:
            return super()._spectrum(grid, device)
        dim = len(grid.shape)
        axes = self._axes(dim).to(device)
        active = self._dims(dim)
        widths = [1 / (axes[..., k, None] * grid.spacing[k]) if k in active else None for k in range(dim)]
        variance = self.scale.to(device).square().reshape(self.scale.shape + (1,) * dim)
        return variance * wrapped_spectrum(nu, widths, [int(size) for size in grid.shape])

    def _form(self) -> Hashable:
        return repr(self)

    def __repr__(self) -> str:
        parts = []
        for name, value in vars(self).items():
            if value is not None and name not in ("batch_shape", "dtype", "device"):
                parts.append(f"{name}={value.tolist() if isinstance(value, Tensor) else value}")
        return f"{type(self).__name__}({', '.join(parts)})"


class RBF(Stationary, is_family=True):
    """The squared-exponential kernel, ``scale² exp(-r² / (2 length_scale²))``.

    Args:
        length_scale: Of the batch shape, or with ``ard=True`` of shape (..., d).
        scale: The standard deviation, of the batch shape.
        ard: Whether each input dimension has its own length scale.
        active_dims: The input columns to use; all by default.

    Example:
        >>> RBF(length_scale=1.0, scale=2.0)([0.0], [0.0, 1.0])
        tensor([[4.0000, 2.4261]])
    """

    def correlation(self, square: Tensor) -> Tensor:
        return torch.exp(-0.5 * square)

    @property
    def _smoothness(self) -> float | None:
        return math.inf if self._family else None


class Matern(Stationary, is_family=True):
    """The Matérn kernel at distance ``√(2 nu) r / length_scale``.

    Args:
        nu: The smoothness, a fixed positive number. 0.5, 1.5 and 2.5 have closed forms and are fastest.
        length_scale: Of the batch shape, or with ``ard=True`` of shape (..., d).
        scale: The standard deviation, of the batch shape.
        ard: Whether each input dimension has its own length scale.
        active_dims: The input columns to use; all by default.

    Example:
        >>> Matern(0.5, length_scale=2.0)([0.0], [2.0])
        tensor([[0.3679]])
    """

    def __init__(
        self,
        nu: float,
        length_scale: ArrayLike = 1.0,
        scale: ArrayLike = 1.0,
        ard: bool = False,
        *,
        active_dims: int | Sequence[int] | None = None,
    ) -> None:
        smoothness = as_tensor(nu, "nu")
        if smoothness.numel() != 1 or varies(smoothness) or not 0 < smoothness.item() < math.inf:
            raise ValueError(
                f"nu must be one fixed, positive, finite number (RBF is the limit), but is {nu}."
            )
        self.nu = smoothness.item()
        super().__init__(length_scale, scale, ard, active_dims=active_dims)

    def correlation(self, square: Tensor) -> Tensor:
        return matern_correlation(square, self.nu)

    @property
    def _smoothness(self) -> float | None:
        return self.nu if self._family else None


class Periodic(Stationary, is_family=True):
    """``scale² exp(-2 Σ sin²(π Δ / period) / length_scale²)``: an RBF kernel on the unit circle.

    Args:
        period: In the units of the inputs, of the batch shape.
        length_scale: In radians of the cycle. GPyTorch's ``PeriodicKernel`` takes its square.
        scale: The standard deviation, of the batch shape.
        ard: Whether each input dimension has its own length scale.
        active_dims: The input columns to use; all by default.

    Example:
        >>> Periodic(period=7.0)([0.0], [3.5, 14.0])
        tensor([[0.1353, 1.0000]])
    """

    def __init__(
        self,
        period: ArrayLike = 1.0,
        length_scale: ArrayLike = 1.0,
        scale: ArrayLike = 1.0,
        ard: bool = False,
        *,
        active_dims: int | Sequence[int] | None = None,
    ) -> None:
        self.period = as_parameter(period, "period", positive=True)
        super().__init__(length_scale, scale, ard, active_dims=active_dims)
        vars(self).update(
            batch_shape=broadcast_shapes(self.batch_shape, self.period.shape),
            dtype=float_dtype(self.dtype, period),
            device=device_of(self, period),
        )

    def _chord(self, difference: Tensor) -> Tensor:
        return 2 * torch.sin(math.pi * difference / self._lift(self.period, difference))

    def _terms(self, dim: int) -> Terms | None:
        if self._family is None or self._repeats_a_column(dim):
            return None
        return one_factor(recipe.PERIODIC, math.inf, self.scale, 1 / self.period, self._axes(dim))

    def correlation(self, square: Tensor) -> Tensor:
        return torch.exp(-0.5 * square)

    def _spectrum(self, grid: Grid, device: torch.device) -> Tensor:
        """It is wrapped already, if the grid holds whole cycles."""
        lengths = self.period.new_tensor(
            [grid.shape[k] * grid.spacing[k] for k in self._dims(len(grid.shape))]
        )
        cycles = lengths / self.period[..., None]
        if validating() and anywhere((cycles - cycles.round()).abs() > _WHOLE * cycles):
            raise ParameterError(
                "An FFT field's grid must hold whole periods, unless a decaying kernel multiplies Periodic."
            )
        return wrapping.by_images(self.forward, grid, 0, device)
