"""Kronecker products of small matrices, applied to tensors with one trailing axis for each."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyrogp.ops.operator import broadcast_shapes


def along(function: Callable[[Tensor], Tensor], x: Tensor, axis: int, rank: int, batch_dims: int) -> Tensor:
    """Apply a batched map of vectors along one of the last ``rank`` axes."""
    x = x[(None,) * max(batch_dims + rank - x.dim(), 0)]
    others, front = [k - rank for k in range(rank) if k != axis], list(range(rank - 1))
    return function(x.movedim(others, front)).movedim(front, others)


def multiply(matrices: Sequence[Tensor], x: Tensor) -> Tensor:
    """Each matrix (..., m, n) times its axis of x."""
    rank = len(matrices)
    for matrix in matrices:  # Each product sends the first axis to the back.
        rest = x.shape[x.dim() - rank + 1 :]
        x = x.reshape(*x.shape[: x.dim() - rank + 1], rest.numel()).mT @ matrix.mT
        x = x.reshape(*x.shape[:-2], *rest, x.shape[-1])
    return x


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """The tensor (..., n1, n2, ...) of products."""
    rank = len(vectors)
    spread = (v[(..., *[None] * k, slice(None), *[None] * (rank - 1 - k))] for k, v in enumerate(vectors))
    return functools.reduce(torch.mul, spread)


def dense(matrices: Sequence[Tensor]) -> Tensor:
    """The product itself, where it is small."""
    product = matrices[0]
    for matrix in matrices[1:]:
        product = (product[..., :, None, :, None] * matrix[..., None, :, None, :]).flatten(-4, -3).flatten(-2)
    return product


def read(matrices: Sequence[Tensor], index: Sequence[Any], x: Tensor) -> Tensor:
    """The entries of ``multiply(matrices, x)`` at m positions, given by an index (m,) for each axis."""
    rank, count = len(matrices), len(index[0])
    if torch.Size(matrix.shape[-2] for matrix in matrices).numel() <= 8 * count:
        everywhere: Any = (..., *index)
        return multiply(matrices, x)[everywhere]
    x = (matrices[0] @ x.flatten(1 - rank) if rank > 1 else matrices[0] @ x[..., None])[..., index[0], :]
    if rank == 1:
        return x[..., 0]
    rows = outer([matrix[..., i, :] for matrix, i in zip(matrices[1:], index[1:], strict=True)])
    return (x.flatten(x.dim() - 1) * rows.flatten(1 - rank)).sum(-1)


def _others(matrices: Sequence[Tensor], axis: int) -> Tensor:
    """The product of the eigenvalues along every other axis."""
    values = [matrix.diagonal(0, -2, -1) for matrix in matrices]
    return outer([torch.ones_like(v) if k == axis else v for k, v in enumerate(values)])


class _Solve(torch.autograd.Function):
    """Divides by the eigenvalues, and passes gradients to whole matrices that happen to be diagonal."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, spectrum: Tensor, shift: Tensor, *matrices: Tensor) -> Tensor:
        solution = x / spectrum
        ctx.save_for_backward(solution, spectrum, shift, *matrices)
        return solution

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        solution, spectrum, shift, *matrices = ctx.saved_tensors
        rank, pull, grads = len(matrices), grad / spectrum, []
        batch = spectrum.shape[:-rank]

        def by_axis(tensor: Tensor, axis: int) -> Tensor:
            tensor = tensor.reshape(-1, *tensor.shape[-spectrum.dim() :]).movedim(0, -1)
            return tensor.movedim(len(batch) + axis, len(batch)).flatten(len(batch) + 1)

        for axis, matrix in enumerate(matrices):
            others = _others(matrices, axis)
            grads.append(
                -(by_axis(pull * others, axis) @ by_axis(solution, axis).mT).sum_to_size(matrix.shape)
            )
        return pull, None, -(pull * solution).sum_to_size(shift.shape), *grads


class _InverseRoot(torch.autograd.Function):
    """The same for the symmetric root, whose divided differences are -1 / (s t (s + t)).

    The shift is fixed.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, root: Tensor, *matrices: Tensor) -> Tensor:
        solution = x / root
        ctx.save_for_backward(solution, root, *matrices)
        return solution

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        solution, root, *matrices = ctx.saved_tensors
        rank, pull, grads = len(matrices), grad / root, []
        for axis, matrix in enumerate(matrices):
            left, right, roots = (
                t.movedim(axis - rank, -rank) for t in (pull * _others(matrices, axis), solution, root)
            )
            left, right, roots = (t.reshape(*t.shape[: t.dim() - rank + 1], -1) for t in (left, right, roots))
            pairs = (
                left[..., :, None, :]
                * right[..., None, :, :]
                / (roots[..., :, None, :] + roots[..., None, :, :])
            )
            grads.append(-pairs.sum(-1).sum_to_size(matrix.shape))
        return pull, None, *grads


class Eigen:
    """The matrix K₁ ⊗ K₂ ⊗ ... + shift · I, in its eigenbasis.

    The eigenvectors are constants to autograd, whose own rule for them fails at repeated eigenvalues. First
    derivatives stay exact, because they flow through the rotated matrices QᵀKQ, off the diagonal too.

    Args:
        shift: Of shape (..., 1, 1, ...), with an axis for each matrix.
    """

    def __init__(self, matrices: Sequence[Tensor], shift: Tensor) -> None:
        self.rank, self._shift = len(matrices), shift
        self.vectors = [torch.linalg.eigh(matrix.detach()).eigenvectors for matrix in matrices]
        self._rotated = [q.mT @ matrix @ q for q, matrix in zip(self.vectors, matrices, strict=True)]
        self.spectrum = outer([matrix.diagonal(0, -2, -1).abs() for matrix in self._rotated]) + shift

    def rotate(self, x: Tensor) -> Tensor:
        return multiply([q.mT for q in self.vectors], x)

    def unrotate(self, x: Tensor) -> Tensor:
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
