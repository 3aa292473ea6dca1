"""Noisy rows of a dense normal, whose density's gradient costs one inverse and no Cholesky adjoint.

The rows' covariance C is that of the ``signal`` (..., n, n), plus the ``noise`` variances on its diagonal.
A row that is not ``present`` is an independent unit normal, whose residual r must be zero. With α = C⁻¹ r,
the log density has the gradient ½ (α αᵀ - C⁻¹) in C, and -α in r.
"""

import torch
from torch import Tensor

from pyrogp._util.torch_internals import is_transforming
from pyrogp.ops import dense
from pyrogp.ops.derivatives import AutogradContext


def factor(signal: Tensor, noise: Tensor, present: Tensor) -> Tensor:
    """The lower Cholesky factor of the rows' covariance."""
    variances = torch.where(present, signal.diagonal(0, -2, -1) + noise, 1.0)
    weights = torch.where(present, torch.ones_like(variances), 0.0)  # With every batch axis of the noise.
    covariance = signal * weights[..., :, None] * weights[..., None, :]
    covariance.diagonal(0, -2, -1).copy_(variances)
    return dense.cholesky(covariance.mT)  # It is symmetric, and LAPACK wants its columns contiguous.


def _from_factor(lower: Tensor, residual: Tensor) -> Tensor:
    return -dense.log_diagonal(lower) - 0.5 * dense.solve(lower, residual).square().sum(-1)


def _outer_sum(left: Tensor, right: Tensor, rank: int) -> Tensor:
    """The outer products of vectors, summed over the leading axes that matrices of this rank lack."""
    shape = (-1, *left.shape[left.dim() - rank + 1 :])
    return left.reshape(shape).movedim(0, -1) @ right.reshape(shape).movedim(0, -2)


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: AutogradContext, signal: Tensor, noise: Tensor, present: Tensor, residual: Tensor
    ) -> Tensor:
        lower = factor(signal, noise, present)
        ctx.save_for_backward(signal, noise, present, residual, lower)
        return _from_factor(lower, residual)

    @staticmethod
    def backward(ctx: AutogradContext, grad: Tensor) -> tuple[Tensor, Tensor, None, Tensor]:
        signal, noise, present, residual, lower = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative needs the factor's own.
            lower = factor(signal, noise, present)
        solved = dense.solve_both(lower, residual)
        weighted = grad[..., None] * solved
        slope = _outer_sum(0.5 * weighted, solved, lower.dim()).sum_to_size(lower.shape)
        weight = grad.sum_to_size(lower.shape[:-2])[..., None, None]
        slope.addcmul_(torch.cholesky_inverse(lower).mT, -0.5 * weight)
        diagonal = slope.diagonal(0, -2, -1).mul_(present)  # A missing row has no other entry.
        d_noise = diagonal.clone().sum_to_size(noise.shape)
        return slope.sum_to_size(signal.shape), d_noise, None, -weighted.sum_to_size(residual.shape)


def log_density(signal: Tensor, noise: Tensor, present: Tensor, residual: Tensor) -> Tensor:
    """The log density of the rows' ``residual`` (..., n), without its 2π."""
    if is_transforming() or not (signal.requires_grad or noise.requires_grad):
        return _from_factor(factor(signal, noise, present), residual)
    return _LogDensity.apply(signal, noise, present, residual)
