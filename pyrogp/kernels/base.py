"""The kernel interface, sums and products, and GPyTorch kernels seen through it."""

import sys
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from pyrogp._frozen import Frozen
from pyrogp._inputs import ArrayLike, as_points, check_memory, device_of, float_dtype
from pyrogp.ops.operator import broadcast_shapes


class Kernel(Frozen, ABC):
    """An immutable covariance function. Kernels can be added and multiplied.

    Attributes:
        batch_shape: The broadcast batch shape of the parameters.
        dtype: The parameters' dtype, or None if they are all Python numbers.
        device: The parameters' device.
    """

    batch_shape: torch.Size
    dtype: torch.dtype | None
    device: torch.device

    def __call__(self, x1: ArrayLike, x2: ArrayLike = None) -> Tensor:
        """The covariance matrix (..., n, m) between inputs (n, d) and (m, d); (n,) means d = 1."""
        device = device_of(x1, x2, self)
        first = as_points(x1, "x1").to(device)
        second = first if x2 is None else as_points(x2, "x2", first.shape[1]).to(device)
        check_memory(
            4 * self.batch_shape.numel() * len(first) * len(second),
            f"A {len(first):,} × {len(second):,} covariance matrix",
            "Evaluate it in blocks.",
        )
        return self._matrix(first, second).to(float_dtype(x1, x2, self.dtype) or torch.get_default_dtype())

    @abstractmethod
    def _matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Map float64 blocks (*L, n, d) and (*L, m, d) to covariances (*batch_shape, *L, n, m)."""

    def _diagonal(self, x: Tensor) -> Tensor:
        """Map (*L, n, d) to the variances (*batch_shape, *L, n)."""
        return self._matrix(x.unsqueeze(-2), x.unsqueeze(-2))[..., 0, 0]

    def __add__(self, other: Any) -> "Kernel":
        return _Sum(self, as_kernel(other))

    def __mul__(self, other: Any) -> "Kernel":
        return _Product(self, as_kernel(other))


class _Pair(Kernel):
    def __init__(self, first: Kernel, second: Kernel) -> None:
        self.first, self.second = first, second
        self.batch_shape = broadcast_shapes(first.batch_shape, second.batch_shape)
        self.dtype = float_dtype(first.dtype, second.dtype)
        self.device = device_of(first, second)


class _Sum(_Pair):
    def _matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.first._matrix(x1, x2) + self.second._matrix(x1, x2)

    def __repr__(self) -> str:
        return f"({self.first} + {self.second})"


class _Product(_Pair):
    def _matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.first._matrix(x1, x2) * self.second._matrix(x1, x2)

    def __repr__(self) -> str:
        return f"{self.first} * {self.second}"


class _FromGPyTorch(Kernel):
    def __init__(self, module: Any) -> None:
        self.module = module
        self.batch_shape = torch.Size(module.batch_shape)
        self.dtype = float_dtype(*module.parameters())
        self.device = device_of(*module.parameters())

    def _matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        # GPyTorch lines its batch axes up with the inputs' last batch axes; ours come first.
        blocks, rank = x1.dim() - 2, len(self.batch_shape)
        x1, x2 = (x.reshape(x.shape[:-2] + (1,) * rank + x.shape[-2:]) for x in (x1, x2))
        x1, x2 = (x.expand(x.shape[:blocks] + self.batch_shape + x.shape[-2:]) for x in (x1, x2))
        matrix = self.module(x1, x2).to_dense().double()
        return matrix.movedim(tuple(range(blocks, blocks + rank)), tuple(range(rank)))

    def __repr__(self) -> str:
        return repr(self.module)


def as_kernel(kernel: Any) -> Kernel:
    """Accept one of our kernels, or any ``gpytorch.kernels.Kernel``."""
    if isinstance(kernel, Kernel):
        return kernel
    gpytorch = sys.modules.get("gpytorch")
    if gpytorch is not None and isinstance(kernel, gpytorch.kernels.Kernel):
        return _FromGPyTorch(kernel)
    raise ValueError(
        f"kernel must be a pyrogp or GPyTorch kernel, such as Matern(1.5), but is {kernel!r}. "
        "To multiply a kernel by a number, set its scale."
    )
