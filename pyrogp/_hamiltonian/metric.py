"""The mass matrix, estimated from warm-up draws and their gradients.

For a Gaussian, the covariance of the gradients is the inverse of that of the draws, and their geometric
mean is exact from a handful of draws. In general it is the rescaling that brings the posterior closest to a
standard normal in Fisher divergence, as in the nutpie sampler.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_RIDGE = 1e-5  # Sends directions that a window has not explored to the diagonal estimate.
_WIDE_RIDGE = 0.03  # The same, for a window of fewer draws than parameters, whose axes are much noisier.
_CUTOFF = 2.5  # A direction whose variance is within this factor of the diagonal's is left alone.
_LEAST_MOVES = 4  # A window with fewer distinct draws says nothing of the scales.
_STEADY = 1e-9  # A gradient that varies by less than this share of its size is constant.


class Metric(NamedTuple):
    """The inverse mass matrix A Aᵀ, with ``A = diag(scale) (I + basisᵀ diag(stretch) basis)``."""

    scale: np.ndarray
    basis: np.ndarray
    stretch: np.ndarray

    @classmethod
    def diagonal(cls, scale: np.ndarray) -> "Metric":
        """The metric whose variances are the squares of ``scale``."""
        return cls(scale, np.zeros((0, len(scale))), np.zeros(0))

    def stretched(self, index: np.ndarray, axes: np.ndarray, variances: np.ndarray) -> "Metric":
        """This metric with further orthonormal ``axes`` (k, len(index)), and the variances along them."""
        basis = np.zeros((len(axes), len(self.scale)))
        basis[:, index] = axes
        stretch = np.sqrt(variances) - 1
        return Metric(self.scale, np.vstack([self.basis, basis]), np.append(self.stretch, stretch))

    def variances(self) -> np.ndarray:
        """The diagonal of the inverse mass matrix."""
        return self.scale**2 * (1 + (self.stretch * (2 + self.stretch)) @ self.basis**2)

    def block(self, index: np.ndarray) -> np.ndarray:
        """A dense diagonal block of the inverse mass matrix."""
        basis = self.basis[:, index]
        root = self.scale[index, None] * (np.eye(len(index)) + basis.T * self.stretch @ basis)
        return root @ root.T


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=_RIDGE**3) ** exponent @ vectors.T


def _directions(draws: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axes (k, d) and variances (k,) of the geometric mean, within the span of the window."""
    count, size = draws.shape
    centered_draws = torch.from_numpy(draws - draws.mean(0))
    centered_gradients = torch.from_numpy(gradients - gradients.mean(0))
    span = torch.linalg.qr(torch.cat([centered_draws, centered_gradients]).T).Q
    identity = torch.eye(span.shape[1], dtype=span.dtype, device="cpu")
    ridge = (_RIDGE if count > size else _WIDE_RIDGE) * identity

    def covariance(rows: Tensor) -> Tensor:
        projected = rows @ span
        return projected.T @ projected / count + ridge

    spread = covariance(centered_draws)
    curvature = covariance(centered_gradients)
    root = _power(curvature, 0.5)
    inverse_root = _power(curvature, -0.5)
    values, vectors = torch.linalg.eigh(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root)
    keep = (values > _CUTOFF) | (values < 1 / _CUTOFF)
    return (span @ vectors[:, keep]).T.numpy(), values[keep].clamp(min=_RIDGE**2).numpy()


def estimate(
    draws: np.ndarray, gradients: np.ndarray, blocks: Sequence[np.ndarray], previous: Metric
) -> Metric:
    """The metric for a window (draws, d). It is diagonal, except among the indices of each block."""
    if len(np.unique(draws[:, 0])) < _LEAST_MOVES:
        return previous
    with np.errstate(all="ignore"):
        scale = np.sqrt(draws.std(0) / gradients.std(0))
    # A flat or linear potential has a constant gradient, and leaves only the draws to go by.
    steady = gradients.std(0) <= _STEADY * np.abs(gradients).max(0)
    scale = np.where(steady, draws.std(0), scale)
    scale = np.where(np.isfinite(scale) & (scale > 0), scale, previous.scale)
    metric = Metric.diagonal(scale)
    for index in blocks:
        axes, variances = _directions(draws[:, index] / scale[index], gradients[:, index] * scale[index])
        metric = metric.stretched(index, axes, variances)
    return metric
