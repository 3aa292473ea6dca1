"""Kronecker products of small matrices, applied to tensors with one trailing axis for each."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.devices import working
from pyrogp.ops.derivatives import AutogradContext, ReverseOnly, final_in, first_order
from pyrogp.ops.operator import broadcast_shapes

_FULL_PRODUCT_RATIO = 8  # Computing every entry is quicker unless there are this many for each that is read.


def along(function: Callable[[Tensor], Tensor], x: Tensor, axis: int, rank: int, batch_dims: int) -> Tensor:
    """Apply a batched map of vectors along one of the last ``rank`` axes."""
    num_missing = max(batch_dims + rank - x.dim(), 0)
    x = x[(None,) * num_missing]
    others = [k - rank for k in range(rank) if k != axis]
    front = list(range(rank - 1))
    return function(x.movedim(others, front)).movedim(front, others)


def multiply(matrices: Sequence[Tensor], x: Tensor) -> Tensor:
    """Each matrix (..., m, n) times its axis of x."""
    rank = len(matrices)
    dtype = x.dtype
    x = working(x)
    for matrix in map(working, matrices):  # Each product sends the first axis to the back.
        rest = x.shape[x.dim() - rank + 1 :]
        x = x.reshape(*x.shape[: x.dim() - rank + 1], rest.numel()).mT @ matrix.mT
        x = x.reshape(*x.shape[:-2], *rest, x.shape[-1])
    return x.to(dtype)


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """The tensor (..., n1, n2, ...) of products."""
    rank = len(vectors)
    spread = []
    for axis, vector in enumerate(vectors):
        before = (None,) * axis
        after = (None,) * (rank - 1 - axis)
        spread.append(vector[..., *before, :, *after])
    return functools.reduce(torch.mul, spread)


def dense(matrices: Sequence[Tensor]) -> Tensor:
    """The Kronecker product as one matrix, for when it is small."""
    product = matrices[0]
    for matrix in matrices[1:]:
        product = (product[..., :, None, :, None] * matrix[..., None, :, None, :]).flatten(-4, -3).flatten(-2)
    return product


def read(matrices: Sequence[Tensor], index: Sequence[Tensor | np.ndarray], x: Tensor) -> Tensor:
    """The entries of ``multiply(matrices, x)`` at m positions, given by an index (m,) for each axis."""
    rank = len(matrices)
    num_entries = math.prod(matrix.shape[-2] for matrix in matrices)
    if num_entries <= _FULL_PRODUCT_RATIO * len(index[0]):
        return multiply(matrices, x)[..., *index]
    if rank == 1:
        return (matrices[0] @ x[..., None])[..., index[0], 0]

    # Apply the first matrix in full, and of the others only the rows that are read.
    partial = (matrices[0] @ x.flatten(1 - rank))[..., index[0], :]
    rows = outer([matrix[..., wanted, :] for matrix, wanted in zip(matrices[1:], index[1:], strict=True)])
    return (partial * rows.flatten(1 - rank)).sum(-1)


def _other_eigenvalues(matrices: Sequence[Tensor], axis: int) -> Tensor:
    """The product of diagonal matrices' entries along every axis but one."""
    diagonals = [matrix.diagonal(0, -2, -1) for matrix in matrices]
    diagonals[axis] = torch.ones_like(diagonals[axis])
    return outer(diagonals)


class _Division(ReverseOnly):
    """Divides its first argument by its second, and saves the quotient with all but the first."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Tensor) -> Tensor:
        return inputs[0] / inputs[1]

    @staticmethod
    def setup_context(ctx: AutogradContext, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(output, *inputs[1:])


class _Solve(_Division):
    """Divides by the eigenvalues, and passes gradients to whole matrices that happen to be diagonal."""

    @staticmethod
    def backward(ctx: AutogradContext, grad: Tensor) -> tuple[Tensor | None, ...]:
        solution, spectrum, shift, *matrices = ctx.saved_tensors
        num_batch_axes = spectrum.dim() - len(matrices)

        def by_axis(tensor: Tensor, axis: int) -> Tensor:
            """A matrix for each member of the spectrum's batch, with a row for each place on ``axis``."""
            tensor = tensor.reshape(-1, *tensor.shape[-spectrum.dim() :]).movedim(0, -1)
            return tensor.movedim(num_batch_axes + axis, num_batch_axes).flatten(num_batch_axes + 1)

        x_grad = final_in(grad, shift, *matrices) / spectrum
        matrix_grads = []
        for axis, matrix in enumerate(matrices):
            left = by_axis(x_grad * _other_eigenvalues(matrices, axis), axis)
            right = by_axis(solution, axis)
            matrix_grads.append(-(left @ right.mT).sum_to_size(matrix.shape))
        shift_grad = -(x_grad * solution).sum_to_size(shift.shape)
        return x_grad, None, shift_grad, *matrix_grads


class _InverseRoot(_Division):
    """Divides by the eigenvalues' roots, and passes gradients to whole matrices that happen to be diagonal.

    Between the roots s and t, the divided difference of this function is -1 / (s t (s + t)). The shift gets
    no gradient.
    """

    @staticmethod
    def backward(ctx: AutogradContext, grad: Tensor) -> tuple[Tensor | None, ...]:
        solution, root, *matrices = ctx.saved_tensors
        rank = len(matrices)

        def by_axis(tensor: Tensor, axis: int) -> Tensor:
            """A matrix for each member of the tensor's batch, with a row for each place on ``axis``."""
            tensor = tensor.movedim(axis - rank, -rank)
            return tensor.reshape(*tensor.shape[: tensor.dim() - rank + 1], -1)

        x_grad = final_in(grad, *matrices) / root
        matrix_grads = []
        for axis, matrix in enumerate(matrices):
            left = by_axis(x_grad * _other_eigenvalues(matrices, axis), axis)
            right = by_axis(solution, axis)
            roots = by_axis(root, axis)
            products = left[..., :, None, :] * right[..., None, :, :]
            root_sums = roots[..., :, None, :] + roots[..., None, :, :]
            matrix_grads.append(-(products / root_sums).sum(-1).sum_to_size(matrix.shape))
        return x_grad, None, *matrix_grads


class Eigen:
    """The matrix K₁ ⊗ K₂ ⊗ ... + shift · I, in its eigenbasis.

    The eigenvectors are constants to autograd, whose own rule for them fails at repeated eigenvalues. First
    derivatives stay exact, because they flow through the rotated matrices QᵀKQ, off the diagonal too.
    Second derivatives in the matrices would not be, and are refused.

    Args:
        shift: Of shape (..., 1, 1, ...), with an axis for each matrix.
    """

    def __init__(self, matrices: Sequence[Tensor], shift: Tensor) -> None:
        self.rank = len(matrices)
        self._shift = shift
        self.vectors = [torch.linalg.eigh(matrix.detach()).eigenvectors for matrix in matrices]
        self._rotated = [q.mT @ matrix @ q for q, matrix in zip(self.vectors, matrices, strict=True)]
        products = outer([matrix.diagonal(0, -2, -1).abs() for matrix in self._rotated])
        self.spectrum = first_order(products) + shift

    def rotate(self, x: Tensor) -> Tensor:
        """A tensor's coordinates in the eigenbasis."""
        return multiply([q.mT for q in self.vectors], x)

    def unrotate(self, x: Tensor) -> Tensor:
        """The tensor that has the coordinates x in the eigenbasis."""
        return multiply(self.vectors, x)

    def solve(self, rotated: Tensor) -> Tensor:
        """The inverse times a rotated tensor, still rotated."""
        shape = broadcast_shapes(rotated.shape, self.spectrum.shape)
        spectrum = self.spectrum.detach().expand(shape[len(shape) - self.spectrum.dim() :])
        return _Solve.apply(rotated.expand(shape), spectrum, self._shift, *self._rotated)

    def inverse_root(self, rotated: Tensor) -> Tensor:
        """The inverse of the symmetric square root times a rotated tensor, still rotated."""
        shape = broadcast_shapes(rotated.shape, self.spectrum.shape)
        return _InverseRoot.apply(rotated.expand(shape), self.spectrum.detach().sqrt(), *self._rotated)
