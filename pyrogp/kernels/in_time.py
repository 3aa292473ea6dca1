"""A spatial kernel times the covariance of a Markov process in time, which is the last input column."""

import math
from abc import abstractmethod
from collections.abc import Hashable
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrogp._util.inputs import device_of, float_dtype
from pyrogp.kernels.base import Kernel
from pyrogp.kernels.fused import Fused, FusedFactor, Terms, multiply_out, one_factor
from pyrogp.kernels.stationary import lift
from pyrogp.ops import recipe
from pyrogp.ops.operator import broadcast_shapes

_MARKOV_SMOOTHNESS = 0.5
_LEAST_CORRELATION = 1e-12  # A smaller one is raised to this, so that its logarithm has a gradient.


class InTime(Kernel):
    """The kernel ``space`` over all columns but the last, times a covariance between times."""

    def __init__(self, space: Kernel) -> None:
        self.space = space
        self.batch_shape = space.batch_shape
        self.dtype = space.dtype
        self.device = space.device
        self.num_sites = space.num_sites

    @abstractmethod
    def over(self, space: Kernel) -> "InTime":
        """The same process in time, with another spatial kernel."""

    @abstractmethod
    def _between(self, first: Tensor, second: Tensor) -> Tensor:
        """The covariances between times, which broadcast to (*L, n, m), with any batch axes in front."""

    def _time_factor(self, dim: int) -> Terms | None:
        """The compiled loop's form of ``_between``."""
        return None

    def _matrix(self, x1: Tensor, x2: Tensor, other: Self) -> Tensor:
        in_space = self.space._matrix(x1[..., :-1], x2[..., :-1], other.space)
        return in_space * self._between(x1[..., :, None, -1], x2[..., None, :, -1])

    def _diagonal(self, x: Tensor) -> Tensor:
        return self.space._diagonal(x[..., :-1]) * self._between(x[..., -1], x[..., -1])

    def _space_terms(self, dim: int) -> Terms | None:
        terms = self.space._terms(dim - 1)
        if terms is None:
            return None
        return [[FusedFactor(ingredient, pad(row, (0, 1))) for ingredient, row in term] for term in terms]

    def _terms(self, dim: int) -> Terms | None:
        return multiply_out(self._space_terms(dim), self._time_factor(dim))

    def _at(self, index: Tensor) -> Kernel:
        return self.over(self.space._at(index))

    def _join(self, other: Self, sizes: tuple[int, int]) -> Kernel:
        return self.over(self.space._join(other.space, sizes))

    def _form(self) -> Hashable:
        return type(self), self.space._form()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.space})"


class Independent(InTime, is_family=True):
    """A fresh field at each time. Its compiled form holds only for blocks whose sites share one time."""

    def over(self, space: Kernel) -> InTime:
        return Independent(space)

    def _between(self, first: Tensor, second: Tensor) -> Tensor:
        return (first == second).to(first.dtype)

    def _terms(self, dim: int) -> Terms | None:
        return self._space_terms(dim)

    def _fused(self, dim: int) -> Fused | None:
        single = self.space._fused(dim - 1)
        if single is None or isinstance(single.form, tuple) or single.metric.shape[-1]:
            return super()._fused(dim)
        return single._replace(axes=pad(single.axes, (0, 1)))


class Autoregressive(InTime, is_family=True):
    """A correlation of ρ^Δ over a time Δ. For a negative ρ that is its real part, |ρ|^Δ cos(π Δ)."""

    def __init__(self, space: Kernel, correlation: Tensor, dtype: torch.dtype | None) -> None:
        super().__init__(space)
        self.correlation = correlation
        vars(self).update(
            batch_shape=broadcast_shapes(space.batch_shape, correlation.shape),
            dtype=float_dtype(space.dtype, dtype),
            device=device_of(space, correlation),
        )

    def over(self, space: Kernel) -> InTime:
        return Autoregressive(space, self.correlation, self.dtype)

    def _rate_and_turns(self) -> tuple[Tensor, Tensor]:
        """The rate of decay -log |ρ|, and 1 where the sign alternates. Beyond ±1 the rate is NaN."""
        is_negative = self.correlation < 0
        size = torch.where(is_negative, -self.correlation, self.correlation)  # abs has no slope at zero.
        size = torch.where(size < _LEAST_CORRELATION, size + _LEAST_CORRELATION, size)
        return torch.where(size > 1, math.nan, -size.log()), is_negative.to(size.dtype)

    def _between(self, first: Tensor, second: Tensor) -> Tensor:
        gap = (first - second).abs()
        rate, turns = self._rate_and_turns()
        return torch.exp(-lift(rate, gap) * gap) * torch.cos(math.pi * lift(turns, gap) * gap)

    def _diagonal(self, x: Tensor) -> Tensor:
        return self.space._diagonal(x[..., :-1]).expand(*self.batch_shape, *x.shape[:-1])

    def _time_factor(self, dim: int) -> Terms:
        rate, turns = self._rate_and_turns()
        axes = pad(rate[..., None], (dim - 1, 0))
        return one_factor(recipe.AUTOREGRESSIVE, _MARKOV_SMOOTHNESS, rate.new_ones(()), turns, axes)

    def _form(self) -> Hashable:
        return super()._form(), repr(self.correlation.tolist())

    def __repr__(self) -> str:
        return f"Autoregressive({self.space}, correlation={self.correlation.tolist()})"


class RandomWalk(InTime, is_family=True):
    """A walk that has unit variance at the time ``start``, and gains as much in each unit of time from it.

    One walk continues another whatever their starts, and the first one's holds.
    """

    def __init__(self, space: Kernel, start: float) -> None:
        super().__init__(space)
        self.start = start

    def over(self, space: Kernel) -> InTime:
        return RandomWalk(space, self.start)

    def _between(self, first: Tensor, second: Tensor) -> Tensor:
        both_ways = (first - self.start).abs() + (second - self.start).abs()
        return 1 + 0.5 * (both_ways - (first - second).abs())

    def _time_factor(self, dim: int) -> Terms:
        one = torch.ones((), dtype=torch.float64, device=self.device)
        return one_factor(recipe.WALK, _MARKOV_SMOOTHNESS, one, self.start * one, one.new_zeros(dim))
