"""The kernel interface, sums and products, and GPyTorch kernels seen through it."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Self, TypeAlias, Union

import torch
from torch import Tensor

from pyrogp._util.frozen import Frozen
from pyrogp._util.inputs import ArrayLike, as_points, check_memory, device_of, float_dtype
from pyrogp.kernels.fused import Fused, Terms, fuse, multiply_out
from pyrogp.ops.operator import broadcast_shapes

if TYPE_CHECKING:
    import gpytorch

#: One of our kernels, or one of GPyTorch's, which is slow to import.
KernelLike: TypeAlias = Union["Kernel", "gpytorch.kernels.Kernel"]

_COPIES = 4  # About so many matrices are alive at once while a kernel is evaluated.


class Kernel(Frozen, ABC):
    """An immutable covariance function. Kernels can be added and multiplied.

    Attributes:
        batch_shape: The broadcast batch shape of the parameters.
        dtype: The parameters' dtype, or None if they are all Python numbers.
        device: The parameters' device.
        num_sites: How many sites it has values for, or None if it holds anywhere.

    Example:
        >>> kernel = Matern(1.5, 10.0) + Periodic(1.0) * RBF(20.0)
        >>> kernel([0.0])
        tensor([[2.]])
    """

    batch_shape: torch.Size
    dtype: torch.dtype | None
    device: torch.device
    num_sites: int | None = None

    def __call__(self, x1: ArrayLike, x2: ArrayLike = None) -> Tensor:
        """The covariance matrix (..., n, m) between inputs (n, d) and (m, d); (n,) means d = 1."""
        device = device_of(x1, x2, self)
        first = as_points(x1, "x1").to(device)
        second = first if x2 is None else as_points(x2, "x2", first.shape[1]).to(device)
        self._check_sites(len(first), "x1")
        if self.num_sites is not None and not torch.equal(first, second):
            raise ValueError(
                "This kernel has values for the rows of x1 alone. Build it over both, and slice."
            )
        check_memory(
            _COPIES * self.batch_shape.numel() * len(first) * len(second),
            f"A {len(first):,} × {len(second):,} covariance matrix",
            "Evaluate it in blocks.",
        )
        dtype = float_dtype(x1, x2, self.dtype) or torch.get_default_dtype()
        return self._matrix(first, second, self).to(dtype)

    @abstractmethod
    def _matrix(self, x1: Tensor, x2: Tensor, other: Self) -> Tensor:
        """Map float64 blocks (*L, n, d) and (*L, m, d) to covariances (*batch_shape, *L, n, m).

        A kernel with values for each site has those of ``x1``; ``other`` is the same kernel for ``x2``.
        """

    def _diagonal(self, x: Tensor) -> Tensor:
        """Map (*L, n, d) to the variances (*batch_shape, *L, n)."""
        return self._matrix(x.unsqueeze(-2), x.unsqueeze(-2), self)[..., 0, 0]

    def _fused(self, dim: int) -> Fused | None:
        """The form for the compiled loop over inputs with ``dim`` columns, if there is one."""
        terms = self._terms(dim)
        return None if terms is None else fuse(terms)

    def _terms(self, dim: int) -> Terms | None:
        """The kernel as a sum of products of factors that the compiled loop knows, if it is one."""
        return None

    def _at(self, index: Tensor) -> "Kernel":
        """The kernel for the sites ``index`` (*L, n)."""
        return self

    def _join(self, other: Self, sizes: tuple[int, int]) -> "Kernel":
        """The kernel for this one's sites and then ``other``'s."""
        return self

    def _form(self) -> Hashable:
        """What two kernels must share for one to continue the other."""
        return type(self)

    def _check_sites(self, count: int, name: str) -> None:
        if self.num_sites not in (None, count):
            raise ValueError(f"kernel has values for {self.num_sites} sites, but {name} has {count}.")

    def __add__(self, other: KernelLike) -> "Kernel":
        return KernelSum(self, as_kernel(other))

    def __mul__(self, other: KernelLike) -> "Kernel":
        return KernelProduct(self, as_kernel(other))


class KernelPair(Kernel):
    """Two kernels whose covariances are combined entry by entry."""

    def __init__(self, first: Kernel, second: Kernel) -> None:
        self.first = first
        self.second = second
        self.batch_shape = broadcast_shapes(first.batch_shape, second.batch_shape)
        self.dtype = float_dtype(first.dtype, second.dtype)
        self.device = device_of(first, second)
        if first.num_sites is not None:
            second._check_sites(first.num_sites, "the kernel it is combined with")
        self.num_sites = first.num_sites or second.num_sites

    @abstractmethod
    def _combine(self, first: Tensor, second: Tensor) -> Tensor: ...

    def _matrix(self, x1: Tensor, x2: Tensor, other: Self) -> Tensor:
        first = self.first._matrix(x1, x2, other.first)
        second = self.second._matrix(x1, x2, other.second)
        return self._combine(first, second)

    def _diagonal(self, x: Tensor) -> Tensor:
        return self._combine(self.first._diagonal(x), self.second._diagonal(x))

    def _at(self, index: Tensor) -> Kernel:
        return type(self)(self.first._at(index), self.second._at(index))

    def _join(self, other: Self, sizes: tuple[int, int]) -> Kernel:
        return type(self)(self.first._join(other.first, sizes), self.second._join(other.second, sizes))

    def _form(self) -> Hashable:
        return type(self), self.first._form(), self.second._form()


class KernelSum(KernelPair):
    """The kernel of the sum of two independent processes."""

    def _combine(self, first: Tensor, second: Tensor) -> Tensor:
        return first + second

    def _terms(self, dim: int) -> Terms | None:
        first = self.first._terms(dim)
        second = self.second._terms(dim)
        return None if first is None or second is None else first + second

    def __repr__(self) -> str:
        return f"({self.first} + {self.second})"


class KernelProduct(KernelPair):
    """The product of two kernels."""

    def _combine(self, first: Tensor, second: Tensor) -> Tensor:
        return first * second

    def _terms(self, dim: int) -> Terms | None:
        return multiply_out(self.first._terms(dim), self.second._terms(dim))

    def __repr__(self) -> str:
        return f"{self.first} * {self.second}"


class _FromGPyTorch(Kernel):
    """One of GPyTorch's kernels behind our interface."""

    def __init__(self, module: "gpytorch.kernels.Kernel") -> None:
        self.module = module
        self.batch_shape = torch.Size(module.batch_shape)
        self.dtype = float_dtype(*module.parameters())
        self.device = device_of(*module.parameters())

    def _with_batch_axes(self, x: Tensor) -> Tensor:
        """GPyTorch lines its batch axes up with the last batch axes of the inputs."""
        room = (1,) * len(self.batch_shape)
        return x.reshape(x.shape[:-2] + room + x.shape[-2:]).expand(
            x.shape[:-2] + self.batch_shape + x.shape[-2:]
        )

    def _matrix(self, x1: Tensor, x2: Tensor, other: Self) -> Tensor:
        matrix = self.module(self._with_batch_axes(x1), self._with_batch_axes(x2)).to_dense().double()
        ours = tuple(range(len(self.batch_shape)))  # Our batch axes come before those of the blocks.
        theirs = tuple(x1.dim() - 2 + axis for axis in ours)
        return matrix.movedim(theirs, ours)

    def __repr__(self) -> str:
        return repr(self.module)


def as_kernel(kernel: KernelLike) -> Kernel:
    """Accept one of our kernels, or any ``gpytorch.kernels.Kernel``."""
    if isinstance(kernel, Kernel):
        return kernel
    imported = sys.modules.get("gpytorch")
    if imported is not None and isinstance(kernel, imported.kernels.Kernel):
        return _FromGPyTorch(kernel)
    raise ValueError(
        f"kernel must be a pyrogp or GPyTorch kernel, such as Matern(1.5), but is {kernel!r}. "
        "To multiply a kernel by a number, set its scale."
    )
