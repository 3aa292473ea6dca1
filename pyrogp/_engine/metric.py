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


class Metric(NamedTuple):
    """The inverse mass matrix A Aᵀ, with ``A = diag(scale) (I + basisᵀ diag(stretch) basis)``."""

    scale: np.ndarray
    basis: np.ndarray
    stretch: np.ndarray

    @classmethod
    def diagonal(cls, scale: np.ndarray) -> "Metric":
        return cls(scale, np.zeros((0, len(scale))), np.zeros(0))

    def variances(self) -> np.ndarray:
        """The diagonal of the inverse mass matrix."""
        return self.scale**2 * (1 + (self.stretch * (2 + self.stretch)) @ self.basis**2)

    def block(self, index: np.ndarray) -> np.ndarray:
        """A dense diagonal block of the inverse mass matrix."""
        basis, scale = self.basis[:, index], self.scale[index]
        root = scale[:, None] * (np.eye(len(index)) + basis.T * self.stretch @ basis)
        return root @ root.T


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=_RIDGE**3) ** exponent @ vectors.T


def _directions(draws: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The axes (k, d) and variances (k,) of the geometric mean, within the span of the window."""
    x, g = (torch.from_numpy(a - a.mean(0)) for a in (draws, gradients))
    span = torch.linalg.qr(torch.cat([x, g]).T).Q
    ridge = (_RIDGE if len(x) > x.shape[1] else _WIDE_RIDGE) * torch.eye(span.shape[1], dtype=span.dtype)
    spread, curvature = ((a @ span).T @ (a @ span) / len(a) + ridge for a in (x, g))
    root, inverse_root = _power(curvature, 0.5), _power(curvature, -0.5)
    values, vectors = torch.linalg.eigh(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root)
    keep = (values > _CUTOFF) | (values < 1 / _CUTOFF)
    return (span @ vectors[:, keep]).T.numpy(), values[keep].clamp(min=_RIDGE**2).numpy()


def estimate(
    draws: np.ndarray, gradients: np.ndarray, blocks: Sequence[np.ndarray], previous: Metric
) -> Metric:
    """The metric for a window (draws, d). It is diagonal, except among the indices of each block."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(draws.std(0) / gradients.std(0))
    if len(np.unique(draws[:, 0])) < 4:
        return previous
    # A flat or linear potential has a constant gradient, and leaves only the draws to go by.
    steady = gradients.std(0) <= 1e-9 * np.abs(gradients).max(0)
    scale = np.where(steady, draws.std(0), scale)
    metric = Metric.diagonal(np.where(np.isfinite(scale) & (scale > 0), scale, previous.scale))
    for index in blocks:
        scale = metric.scale[index]
        axes, variances = _directions(draws[:, index] / scale, gradients[:, index] * scale)
        basis = np.zeros((len(axes), draws.shape[1]))
        basis[:, index] = axes
        stretch = np.sqrt(variances) - 1
        metric = Metric(metric.scale, np.vstack([metric.basis, basis]), np.append(metric.stretch, stretch))
    return metric
