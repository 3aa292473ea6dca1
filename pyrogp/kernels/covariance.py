"""What fields ask of a kernel: covariances of float64 blocks, unchecked and uncast, and subsets of sites."""

import torch
from torch import Tensor

from pyrogp.geometry import Grid
from pyrogp.kernels.base import Kernel, KernelLike, as_kernel
from pyrogp.kernels.fused import Fused, Terms
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes


def matrix(kernel: Kernel, x1: Tensor, x2: Tensor, other: Kernel | None = None) -> Tensor:
    """Map blocks (*L, n, d) and (*L, m, d) to covariances (*batch_shape, *L, n, m).

    A kernel with values for each site has those of ``x1``, and ``other`` is the same kernel for ``x2``.
    """
    return kernel._matrix(x1, x2, kernel if other is None else other)


def diagonal(kernel: Kernel, x: Tensor) -> Tensor:
    """Map a block (*L, n, d) to the variances (*batch_shape, *L, n)."""
    return kernel._diagonal(x)


def member_matrix(kernel: Kernel, x1: Tensor, x2: Tensor, other: Kernel | None = None) -> Tensor:
    """As :func:`matrix`, but each kernel of a batch has its own inputs: their batch axes broadcast."""
    if x1.dim() == x2.dim() == 2:
        return matrix(kernel, x1, x2, other)
    batch = broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
    first, second = (x.expand(*batch, -1, -1) for x in (x1, x2))
    return matrix(kernel._paired(), first, second, None if other is None else other._paired())


def member_square(kernel: Kernel, x: Tensor, jitter: float) -> Tensor:
    """The ``member_matrix`` of inputs with themselves, with each variance multiplied by ``1 + jitter``.

    For a batch of inputs, one of our stationary kernels is evaluated once for each pair of rows.
    """
    if x.dim() == 2 or fingerprint(kernel) is None or not kernel.is_stationary:
        square = member_matrix(kernel, x, x)
        return square + torch.diag_embed(jitter * square.diagonal(0, -2, -1))
    size = x.shape[-2]
    rows, columns = torch.tril_indices(size, size, device=x.device)
    lags = dense.take(x.mT, rows.expand(1, -1)) - dense.take(x.mT, columns.expand(1, -1))
    lower = member_matrix(kernel, x.new_zeros(1, x.shape[-1]), lags.mT)[..., 0, :]
    sites = torch.arange(size, device=x.device)
    later = torch.maximum(sites[:, None], sites)
    places = later * (later + 1) // 2 + torch.minimum(sites[:, None], sites)
    jittered = lower * (1 + jitter * (rows == columns).double())
    return dense.take(jittered, places.view(1, -1)).unflatten(-1, (size, size))


def member_diagonal(kernel: Kernel, x: Tensor) -> Tensor:
    """As :func:`diagonal`, but each kernel of a batch has its own inputs."""
    return diagonal(kernel if x.dim() == 2 else kernel._paired(), x)


def fused(kernel: Kernel, dim: int) -> Fused | None:
    """The kernel's form for the compiled loop over inputs with ``dim`` columns, if it has one."""
    return kernel._fused(dim)


def terms(kernel: Kernel, dim: int) -> Terms | None:
    """The kernel over inputs with ``dim`` columns as a sum of products of simple factors, if it is one."""
    return kernel._terms(dim)


def summands(kernel: Kernel) -> list[Kernel]:
    """The kernels that were added up to make this one, in order."""
    return kernel._summands()


def decay_rates(kernel: Kernel, dim: int) -> Tensor | None:
    """For each axis, the inverse of the length over which the kernel decays, if it has such lengths."""
    return kernel._decay_rates(dim)


def spectrum(kernel: Kernel, grid: Grid, device: torch.device) -> Tensor:
    """The eigenvalues (*batch, *half shape) of the covariance matrix, wrapped around a grid."""
    return kernel._spectrum(grid, device)


def at_sites(kernel: Kernel, index: Tensor) -> Kernel:
    """The kernel for the sites ``index`` (*L, n)."""
    return kernel._at(index)


def joined(first: Kernel, second: Kernel, sizes: tuple[int, int]) -> Kernel:
    """The kernel for the sites of ``first`` and then those of ``second``, which continues it."""
    return first._join(second, sizes)


def fingerprint(kernel: Kernel) -> list[object] | None:
    """The classes, settings and tensors that determine a kernel, or None if other things may too."""
    if kernel._family is None:
        return None
    parts: list[object] = [type(kernel)]
    for value in vars(kernel).values():
        inner = fingerprint(value) if isinstance(value, Kernel) else [value]
        if inner is None:
            return None
        parts += inner
    return parts


def check_sites(kernel: Kernel, count: int, name: str) -> None:
    """Check that a kernel with one value a site has ``count`` of them, as the argument ``name`` does."""
    kernel._check_sites(count, name)


def continued(kernel: Kernel, other: KernelLike | None, count: int, name: str) -> Kernel:
    """The kernel at ``count`` other inputs. The user must give it, as ``other``, if it varies by site."""
    if other is None:
        if kernel.num_sites is not None:
            raise ValueError(
                f"The kernel has one value a site, so it is unknown at {name}. Give predict kernel=, the "
                "same kernel with the new inputs' values, or build the field over all inputs."
            )
        return kernel
    there = as_kernel(other)
    if there._form() != kernel._form():
        raise ValueError(
            f"kernel must have the same form and base parameters as the field's, {kernel}, but is {there}."
        )
    there._check_sites(count, name)
    return there
