"""Solves with a symmetric matrix B, and functions of it, from its products alone.

Reference:
    Gardner, Pleiss, Bindel, Weinberger and Wilson, "GPyTorch: blackbox matrix-matrix Gaussian process
    inference with GPU acceleration".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

#: A remainder below this share of its product ends Lanczos's method. Products may be finite differences.
_EXHAUSTED = 1e-5


class Solution(NamedTuple):
    """The solution of B x = b for each column b.

    Attributes:
        columns: x, of shape (size, columns).
        converged: Whether every column met its tolerance.
        squares: Each right-hand side's squared length.
        step_sizes: The coefficients α of each iteration, of shape (iterations, columns). They are 0 once a
            column has finished.
        ratios: Likewise the coefficients β, the ratios of successive squared residuals.
    """

    columns: Tensor
    converged: bool
    squares: Tensor
    step_sizes: list[Tensor]
    ratios: list[Tensor]

    def log_quadratic_form(self) -> float:
        """The sum of bᵀ log(B) b over the columns. If b bᵀ sums to I on average, it estimates log |B|."""
        from scipy.linalg import eigh_tridiagonal

        if not self.step_sizes:
            return 0.0
        total = 0.0
        step_sizes = torch.stack(self.step_sizes, 1).numpy()
        ratios = torch.stack(self.ratios, 1).numpy()
        for square, alpha, beta in zip(self.squares.tolist(), step_sizes, ratios, strict=True):
            length = np.count_nonzero(alpha)
            if length == 0:
                continue
            diagonal = 1 / alpha[:length]
            carried = beta[: length - 1] * diagonal[:-1]
            beside = np.sqrt(beta[: length - 1]) * diagonal[:-1]
            nodes, vectors = eigh_tridiagonal(diagonal + np.append(0.0, carried), beside)
            total += square * float(vectors[0] ** 2 @ np.log(nodes))
        return total


def _dots(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(0)


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    right_hand_sides: Tensor,
    *,
    relative: float,
    absolute: float = 0.0,
    max_iterations: int = 1000,
) -> Solution:
    """Solve B x = b for a symmetric positive definite B. A column that meets negative curvature stops there.

    Args:
        multiply: Maps columns (size, columns) to B times them.
        right_hand_sides: b, of shape (size, columns).
        relative: A column has finished once its squared residual is this share of its squared length,
        absolute: or is below this.
        max_iterations: The most products with B.
    """
    solution = torch.zeros_like(right_hand_sides)
    residual = right_hand_sides.clone()
    direction = right_hand_sides.clone()
    initial_squares = _dots(residual, residual)
    squares = initial_squares
    goal = (relative * initial_squares).clamp(min=absolute)
    active = squares > goal
    step_sizes: list[Tensor] = []
    ratios: list[Tensor] = []
    while active.any() and len(step_sizes) < max_iterations:
        product = multiply(direction)
        curvature = _dots(direction, product)
        active = active & (curvature > 0)
        step_size = torch.where(active, squares / curvature, 0.0)
        solution.addcmul_(direction, step_size)
        residual.addcmul_(product, -step_size)
        new_squares = _dots(residual, residual)
        ratio = torch.where(active, new_squares / squares, 0.0)
        torch.addcmul(residual, direction, ratio, out=direction)
        squares = new_squares
        active = active & (squares > goal)
        step_sizes.append(step_size)
        ratios.append(ratio)
    converged = bool((squares <= goal).all() and squares.isfinite().all())
    return Solution(solution, converged, initial_squares, step_sizes, ratios)


def lanczos(multiply: Callable[[Tensor], Tensor], vector: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """B's eigenvalues (k,), ascending, and eigenvectors (k, size) within the span of v, B v, B² v and so on.

    Args:
        multiply: Maps a vector (size,) to B times it.
        vector: v, which is not zero.
        steps: The most products with B, and so the greatest k.
    """
    basis = vector.new_zeros(min(steps, len(vector)), len(vector))
    projected = vector.new_zeros(len(basis), len(basis))
    remainder = vector
    for step in range(len(basis)):
        basis[step] = remainder / remainder.norm()
        spanned = basis[: step + 1]
        product = multiply(basis[step])
        overlaps = spanned @ product
        projected[step, : step + 1] = overlaps
        remainder = product - overlaps @ spanned
        if remainder.norm() <= _EXHAUSTED * product.norm():
            break
        remainder = remainder - (spanned @ remainder) @ spanned  # One pass leaves rounding errors that grow.
    values, vectors = torch.linalg.eigh(projected[: len(spanned), : len(spanned)])
    return values, vectors.T @ spanned


def lanczos_apply(
    multiply: Callable[[Tensor], Tensor], vector: Tensor, function: Callable[[Tensor], Tensor], steps: int
) -> Tensor:
    """f(B) times a ``vector`` (size,), by :func:`lanczos`. ``function`` maps a tensor of eigenvalues to f."""
    if not vector.any():
        return vector
    values, vectors = lanczos(multiply, vector, steps)
    return (function(values) * (vectors @ vector)) @ vectors
