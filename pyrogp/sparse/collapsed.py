"""Integrating the inducing values out under Gaussian noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp.ops import dense
from pyrogp.sparse.conditional import Marginals
from pyrogp.sparse.rows import check_rows
from pyrogp.sparse.two_level import Mixtures

_ROOT_TWO_PI = (2 * torch.pi) ** 0.5


class Collapsed(NamedTuple):
    """The log of the ``bound``, and the whitened values' ``mean`` and their precision's lower ``factor``."""

    bound: Tensor
    mean: Tensor
    factor: Tensor


def collapsed(f: Marginals | Mixtures, y: Tensor, noise_scale: Tensor) -> Collapsed:
    """Titsias's bound on the density of ``y`` (n,), and the inducing values' distribution under it.

    For two levels these are equations 16 and 17 of Monterrubio-Gómez and Wade. ``noise_scale`` is a scalar
    or one value a row, and nothing is batched.

    Keep the order of the arithmetic. The inducing points are optimised on this bound, which magnifies any
    change in rounding, and a checkpoint resumes only with the points that it was made with.
    """
    normals, weights = f.components if isinstance(f, Mixtures) else (f, y.new_ones(1))
    size = len(normals._process.points)
    prior_mean, amplitude = normals._prior_mean_and_amplitude

    # In units of the noise, the rows are the inducing values times ``cross``, at each quadrature node.
    root_weights = weights.sqrt()[..., None, :]
    cross = normals._cross * (root_weights * amplitude) / check_rows(noise_scale, "noise_scale", len(y))
    residual = (y - prior_mean) / noise_scale
    mean_cross = (cross * root_weights).reshape(-1, size, len(y)).sum(0)
    cross_residual = mean_cross @ residual
    columns = cross.movedim(-2, 0).reshape(size, -1)

    prior_factor = normals._process._factor
    half_whitened = torch.linalg.solve_triangular(prior_factor, columns @ columns.T, upper=False)
    gram = torch.linalg.solve_triangular(prior_factor, half_whitened.T, upper=False)
    factor = dense.cholesky(torch.eye(size).to(y) + gram)
    pull = dense.solve(prior_factor, cross_residual)
    mean = dense.solve_both(factor, pull)

    prior_variance = (weights * amplitude.square() * normals._prior_variance).sum_to_size(noise_scale.shape)
    misfit = (residual.square().sum() - pull @ mean).clamp(min=0)
    unexplained = ((prior_variance / noise_scale**2).sum() - gram.trace()).clamp(min=0)
    constant = len(y) * (noise_scale * _ROOT_TWO_PI).log().mean()
    return Collapsed(-0.5 * (misfit + unexplained) - dense.log_diagonal(factor) - constant, mean, factor)
