"""The kernel interface, sums and products, and GPyTorch kernels seen through it."""

import functools
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Self, TypeAlias, Union

import torch
from pyro.nn import PyroModule
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.frozen import Frozen
from pyrogp._util.inputs import ArrayLike, as_points, check_memory, device_of, float_dtype
from pyrogp._util.subclasses import inherits, join_names
from pyrogp.geometry import Grid
from pyrogp.kernels import wrapping
from pyrogp.kernels.fused import Fused, Terms, fuse, multiply_out
from pyrogp.ops.operator import broadcast_shapes

if TYPE_CHECKING:
    import gpytorch

#: Maps float64 inputs (n, d) and (m, d) to their covariances (n, m).
CovarianceFunction: TypeAlias = Callable[[Tensor, Tensor], Tensor]

#: One of our kernels, a function, or one of GPyTorch's kernels, which is slow to import.
KernelLike: TypeAlias = Union["Kernel", CovarianceFunction, "gpytorch.kernels.Kernel"]

#: The members that compute covariances. A subclass that redefines any has another formula than its family.
_FORMULA = ("_matrix", "_diagonal", "correlation", "_chord", "_square", "_compare")

_COPIES = 4  # About so many matrices are alive at once while a kernel is evaluated.


class Kernel(Frozen, ABC):
    """An immutable covariance function. Kernels can be added and multiplied.

    A subclass defines :meth:`forward`, and sets any attribute below whose default does not suit it.

    Attributes:
        batch_shape: The broadcast batch shape of the parameters.
        dtype: The parameters' dtype, or None if they are all Python numbers.
        device: The parameters' device.
        num_sites: How many sites it has values for, or None if it holds anywhere.
        is_stationary: Whether it depends on the difference of its inputs alone, as ``RFFTGP`` needs.

    Example:
        >>> kernel = Matern(1.5, 10.0) + Periodic(1.0) * RBF(20.0)
        >>> kernel([0.0])
        tensor([[2.]])
    """

    batch_shape: torch.Size = torch.Size()
    dtype: torch.dtype | None = None
    device: torch.device = torch.device("cpu")
    num_sites: int | None = None
    is_stationary: bool = False

    #: The class whose formula this one has. The formula is then known to depend on the attributes alone.
    _family: "type[Kernel] | None" = None

    def __init_subclass__(cls, *, is_family: bool = False) -> None:
        super().__init_subclass__()
        join_names(cls, {"correlation": "_correlation"})
        if is_family:
            cls._family = cls
        elif cls._family is not None and not inherits(cls, cls._family, *_FORMULA):
            cls._family = None
        if "forward" in vars(cls) and "_matrix" not in vars(cls) and not inherits(cls, Kernel, "_matrix"):
            raise TypeError(
                f"{cls.__name__} cannot replace the forward of its base, which computes covariances in "
                "other ways too. Subclass Kernel, and call the other kernel in forward."
            )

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

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Map float64 inputs (n, d) and (m, d) to their covariances (*batch_shape, n, m), unchecked.

        Fields map it over many small blocks with ``torch.vmap``, so it must not branch on the inputs' values.
        """
        if inherits(type(self), Kernel, "_matrix"):
            raise NotImplementedError(f"{type(self).__name__} must define forward(x1, x2).")
        return self._matrix(x1, x2, self)

    def _matrix(self, x1: Tensor, x2: Tensor, other: Self) -> Tensor:
        """Map float64 blocks (*L, n, d) and (*L, m, d) to covariances (*batch_shape, *L, n, m).

        A kernel with values for each site has those of ``x1``; ``other`` is the same kernel for ``x2``.
        """
        blocks = broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        shape = self.batch_shape + blocks + (x1.shape[-2], x2.shape[-2])
        if shape.numel() == 0:
            return x1.new_zeros(shape)
        if not blocks:
            return self._checked_forward(x1, x2)
        flat = [x.expand(*blocks, -1, -1).flatten(0, -3) for x in (x1, x2)]
        return torch.vmap(self._checked_forward, out_dims=-3)(*flat).reshape(shape)

    def _checked_forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        matrix = self.forward(x1, x2)
        shape = (*self.batch_shape, len(x1), len(x2))
        if not isinstance(matrix, Tensor) or matrix.shape != shape:
            found = (
                f"the shape {tuple(matrix.shape)}" if isinstance(matrix, Tensor) else type(matrix).__name__
            )
            raise ValueError(
                f"kernel must map inputs of shapes {tuple(x1.shape)} and {tuple(x2.shape)} to a tensor of "
                f"shape {shape}, but {self} gave {found}. For a batch, subclass Kernel and set batch_shape."
            )
        return matrix.double()

    def _diagonal(self, x: Tensor) -> Tensor:
        """Map (*L, n, d) to the variances (*batch_shape, *L, n)."""
        return self._matrix(x.unsqueeze(-2), x.unsqueeze(-2), self)[..., 0, 0]

    def _paired(self) -> "Kernel":
        """The kernel whose batch axes broadcast with those of the blocks, and do not go before them."""
        return _PairedOff(self) if self.batch_shape else self

    def _fused(self, dim: int) -> Fused | None:
        """The form for the compiled loop over inputs with ``dim`` columns, if there is one."""
        terms = self._terms(dim)
        return None if terms is None else fuse(terms)

    def _terms(self, dim: int) -> Terms | None:
        """The kernel as a sum of products of factors that the compiled loop knows, if it is one."""
        return None

    def _summands(self) -> list["Kernel"]:
        """The kernels that were added up to make this one, in order."""
        return [self]

    def _decay_rates(self, dim: int) -> Tensor | None:
        """For each axis, the inverse of the length over which the kernel decays, if it has such lengths."""
        return None

    def _spectrum(self, grid: Grid, device: torch.device) -> Tensor:
        """The eigenvalues (*batch, *half shape) of the covariance matrix, wrapped around a grid."""
        return wrapping.by_images(self.forward, grid, wrapping.IMAGES[len(grid.shape)], device)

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

    def __radd__(self, other: CovarianceFunction) -> "Kernel":
        return KernelSum(as_kernel(other), self)

    def __rmul__(self, other: CovarianceFunction) -> "Kernel":
        return KernelProduct(as_kernel(other), self)

    def __repr__(self) -> str:
        return type(self).__name__


class _PairedOff(Kernel):
    """Any batch of kernels, paired with blocks: each is evaluated on every block, and its own is kept."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def _keep_own(self, every: Tensor, blocks: torch.Size) -> Tensor:
        shapes = (self.kernel.batch_shape, blocks)
        members = [torch.arange(shape.numel(), device=every.device).view(shape) for shape in shapes]
        flat = every.reshape(*(shape.numel() for shape in shapes), *every.shape[sum(map(len, shapes)) :])
        return flat[members[0], members[1]]

    def _matrix(self, x1: Tensor, x2: Tensor, other: Self) -> Tensor:
        size = _COPIES * self.kernel.batch_shape.numel() * x1.shape[:-1].numel() * x2.shape[-2]
        check_memory(size, f"Evaluating each {self.kernel} at every member's inputs", "Subclass Stationary.")
        return self._keep_own(self.kernel._matrix(x1, x2, other.kernel), x1.shape[:-2])

    def _diagonal(self, x: Tensor) -> Tensor:
        return self._keep_own(self.kernel._diagonal(x), x.shape[:-2])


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

    @lazy_property
    def is_stationary(self) -> bool:
        return self.first.is_stationary and self.second.is_stationary

    @abstractmethod
    def _combine(self, first: Tensor, second: Tensor) -> Tensor: ...

    def _matrix(self, x1: Tensor, x2: Tensor, other: Self) -> Tensor:
        first = self.first._matrix(x1, x2, other.first)
        second = self.second._matrix(x1, x2, other.second)
        return self._combine(first, second)

    def _diagonal(self, x: Tensor) -> Tensor:
        return self._combine(self.first._diagonal(x), self.second._diagonal(x))

    @abstractmethod
    def _combine_rates(self, first: Tensor, second: Tensor) -> Tensor: ...

    def _decay_rates(self, dim: int) -> Tensor | None:
        rates = [rate for part in (self.first, self.second) if (rate := part._decay_rates(dim)) is not None]
        return functools.reduce(self._combine_rates, rates) if rates else None

    def _paired(self) -> Kernel:
        return type(self)(self.first._paired(), self.second._paired())

    def _at(self, index: Tensor) -> Kernel:
        return type(self)(self.first._at(index), self.second._at(index))

    def _join(self, other: Self, sizes: tuple[int, int]) -> Kernel:
        return type(self)(self.first._join(other.first, sizes), self.second._join(other.second, sizes))

    def _form(self) -> Hashable:
        return type(self), self.first._form(), self.second._form()


class KernelSum(KernelPair, is_family=True):
    """The kernel of the sum of two independent processes."""

    def _combine(self, first: Tensor, second: Tensor) -> Tensor:
        return first + second

    def _combine_rates(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.minimum(first, second)

    def _summands(self) -> list[Kernel]:
        return self.first._summands() + self.second._summands()

    def _spectrum(self, grid: Grid, device: torch.device) -> Tensor:
        return self.first._spectrum(grid, device) + self.second._spectrum(grid, device)

    def _terms(self, dim: int) -> Terms | None:
        first = self.first._terms(dim)
        second = self.second._terms(dim)
        return None if first is None or second is None else first + second

    def __repr__(self) -> str:
        return f"({self.first} + {self.second})"


class KernelProduct(KernelPair, is_family=True):
    """The product of two kernels."""

    def _combine(self, first: Tensor, second: Tensor) -> Tensor:
        return first * second

    def _combine_rates(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.maximum(first, second)

    def _terms(self, dim: int) -> Terms | None:
        return multiply_out(self.first._terms(dim), self.second._terms(dim))

    def __repr__(self) -> str:
        return f"{self.first} * {self.second}"


class FunctionKernel(Kernel):
    """A plain function as a kernel. Fields, sums and products wrap a function in one by themselves.

    Args:
        function: As :meth:`Kernel.forward`, with no batch. Gradients reach the tensors that it closes over.
        is_stationary: Whether it depends on the difference of its inputs alone, as ``RFFTGP`` needs.

    Example:
        >>> linear = pyrogp.kernels.FunctionKernel(lambda x1, x2: x1 @ x2.T)
        >>> (linear * linear)([2.0], [3.0])
        tensor([[36.]])
    """

    def __init__(self, function: CovarianceFunction, *, is_stationary: bool = False) -> None:
        self.function = function
        self.is_stationary = is_stationary

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.function(x1, x2)

    def _form(self) -> Hashable:
        return type(self), getattr(self.function, "__code__", None)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", None) or repr(self.function)


class _Evaluation(torch.nn.Module):
    """A GPyTorch kernel that is not lazy, so that it is done while other parameters stand in for its own."""

    def __init__(self, kernel: "gpytorch.kernels.Kernel") -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.kernel(x1, x2).to_dense().double()

    def in_float64(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Evaluate it with float64 copies of any narrower tensors, through which gradients reach those."""
        state = [*self.named_parameters(), *self.named_buffers()]
        widened = {
            name: value.double()
            for name, value in state
            if value.is_floating_point() and value.dtype != torch.float64
        }
        # A PyroModule would put the copies in the parameter store.
        if not widened or any(isinstance(module, PyroModule) for module in self.modules()):
            return self(x1, x2)
        return torch.func.functional_call(self, widened, (x1, x2))


class _FromGPyTorch(Kernel):
    """One of GPyTorch's kernels behind our interface."""

    _is_paired = False

    def __init__(self, module: "gpytorch.kernels.Kernel") -> None:
        self.module = module
        self.batch_shape = torch.Size(module.batch_shape)
        self.dtype = float_dtype(*module.parameters())
        self.device = device_of(*module.parameters())

    @lazy_property
    def is_stationary(self) -> bool:
        return self.module.is_stationary

    def _paired(self) -> Kernel:
        paired = _FromGPyTorch(self.module)
        paired._is_paired = True
        return paired

    def _with_batch_axes(self, x: Tensor) -> Tensor:
        """GPyTorch lines its batch axes up with the last batch axes of the inputs."""
        if not self._is_paired:
            x = x.reshape(x.shape[:-2] + (1,) * len(self.batch_shape) + x.shape[-2:])
        return x.expand(*broadcast_shapes(x.shape[:-2], self.batch_shape), -1, -1)

    def _matrix(self, x1: Tensor, x2: Tensor, other: Self) -> Tensor:
        matrix = _Evaluation(self.module).in_float64(self._with_batch_axes(x1), self._with_batch_axes(x2))
        if self._is_paired:
            return matrix
        ours = tuple(range(len(self.batch_shape)))  # Our batch axes come before those of the blocks.
        theirs = tuple(x1.dim() - 2 + axis for axis in ours)
        return matrix.movedim(theirs, ours)

    def _diagonal(self, x: Tensor) -> Tensor:
        if not self._is_paired:
            return super()._diagonal(x)
        rows = self._with_batch_axes(x).movedim(-2, 0).unsqueeze(-2)
        return self._matrix(rows, rows, self)[..., 0, 0].movedim(0, -1)

    def __repr__(self) -> str:
        return repr(self.module)


def as_kernel(kernel: KernelLike) -> Kernel:
    """Accept one of our kernels, a function of two inputs, or any ``gpytorch.kernels.Kernel``."""
    if isinstance(kernel, Kernel):
        return kernel
    imported = sys.modules.get("gpytorch")
    if imported is not None and isinstance(kernel, imported.kernels.Kernel):
        return _FromGPyTorch(kernel)
    if callable(kernel) and not isinstance(kernel, type):
        return FunctionKernel(kernel)
    raise ValueError(
        "kernel must be a pyrogp or GPyTorch kernel, such as Matern(1.5), or a function of two inputs, but "
        f"is {kernel!r}. To multiply a kernel by a number, set its scale."
    )
