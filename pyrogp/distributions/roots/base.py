"""The interface of a covariance root. *Columns* are a float64 tensor (size, count) on the CPU."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class LinearMap(Protocol):
    """A matrix that is known by its products. They carry no gradient."""

    def times(self, columns: Tensor) -> Tensor: ...

    def transposed_times(self, columns: Tensor) -> Tensor: ...


class Whitener(LinearMap, Protocol):
    """A square matrix T with T Tᵀ near the inverse of some precision, and its log determinant."""

    @property
    def log_det(self) -> float: ...


class Carried(NamedTuple):
    """Columns in the space of a Gaussian's ``noise``, and as many in that of its ``residuals``."""

    noise: Tensor
    residuals: Tensor


class Root:
    """The matrix L (size, noise_size) that maps standard normal noise to a Gaussian less its mean."""

    size: int
    noise_size: int

    def times(self, columns: Tensor) -> Tensor:
        raise NotImplementedError

    def transposed_times(self, columns: Tensor) -> Tensor:
        raise NotImplementedError

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        """A scalar with the gradient, in the distribution's parameters, of the trace of leftᵀ L right.

        The derivative of L may be that of any root that is L here, as they describe one distribution.
        """
        raise NotImplementedError

    def whitener(self, precision: Tensor) -> Whitener:
        """A T for I + Lᵀ diag(precision) L, which is the noise's precision given pseudo-observations."""
        raise NotImplementedError

    def carry(self, whitener: Whitener, columns: Tensor) -> Carried:
        """T and L T times columns, for a whitener T of this root. The first may have its rows reordered."""
        noise = whitener.times(columns)
        return Carried(noise, self.times(noise))

    def carry_back(self, whitener: Whitener, carried: Carried) -> Tensor:
        """The transpose of ``carry``."""
        return whitener.transposed_times(carried.noise + self.transposed_times(carried.residuals))


class DiagonalRoot(Root):
    """The root of independent normals, which is their ``scale`` (size,)."""

    def __init__(self, scale: Tensor) -> None:
        self.scale = scale.detach()
        self.size = len(scale)
        self.noise_size = len(scale)
        self._differentiable_scale = scale

    @property
    def log_det(self) -> float:
        return float(self.scale.log().sum())

    def times(self, columns: Tensor) -> Tensor:
        return self.scale[:, None] * columns

    def transposed_times(self, columns: Tensor) -> Tensor:
        return self.times(columns)

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        return self._differentiable_scale @ (left * right).sum(1)

    def whitener(self, precision: Tensor) -> Whitener:
        return DiagonalRoot(torch.rsqrt(1 + self.scale.square() * precision))
