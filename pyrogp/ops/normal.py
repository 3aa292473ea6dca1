"""The density of a dense normal, whose gradient costs one inverse and not a Cholesky factor's adjoint.

With α = K⁻¹ r, the log density has the gradient ½ (α αᵀ - K⁻¹) in K, and -α in r.
"""

import torch
from torch import Tensor

from pyrogp._util.torch_internals import is_transforming
from pyrogp.ops import dense
from pyrogp.ops.derivatives import AutogradContext


def _from_factor(factor: Tensor, residual: Tensor) -> Tensor:
    return -dense.log_diagonal(factor) - 0.5 * dense.solve(factor, residual).square().sum(-1)


def _outer_sum(left: Tensor, right: Tensor, rank: int) -> Tensor:
    """The outer products of vectors, summed over the leading axes that matrices of this rank lack."""
    shape = (-1, *left.shape[left.dim() - rank + 1 :])
    return left.reshape(shape).movedim(0, -1) @ right.reshape(shape).movedim(0, -2)


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: AutogradContext, covariance: Tensor, residual: Tensor) -> Tensor:
        factor = dense.cholesky(covariance)
        ctx.save_for_backward(covariance, residual, factor)
        return _from_factor(factor, residual)

    @staticmethod
    def backward(ctx: AutogradContext, grad: Tensor) -> tuple[Tensor, Tensor]:
        covariance, residual, factor = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative needs the factor's own.
            factor = dense.cholesky(covariance)
        solved = dense.solve_both(factor, residual)
        weighted = grad[..., None] * solved
        outer = _outer_sum(0.5 * weighted, solved, factor.dim()).sum_to_size(factor.shape)
        weight = grad.sum_to_size(factor.shape[:-2])[..., None, None]
        inverse = torch.cholesky_inverse(factor).mT  # It is symmetric, and this way its rows are contiguous.
        return torch.addcmul(outer, -0.5 * weight, inverse), -weighted.sum_to_size(residual.shape)


def log_density(covariance: Tensor, residual: Tensor) -> Tensor:
    """The log density, without its 2π, of ``residual`` (..., n) under a ``covariance`` (..., n, n)."""
    if is_transforming() or not covariance.requires_grad:
        return _from_factor(dense.cholesky(covariance), residual)
    return _LogDensity.apply(covariance, residual)
