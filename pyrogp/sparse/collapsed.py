"""Integrating the inducing values out under Gaussian noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI
from pyrogp.ops import dense
from pyrogp.sparse.conditional import Marginals
from pyrogp.sparse.rows import check_rows
from pyrogp.sparse.two_level import Mixtures


class Collapsed(NamedTuple):
    """The log of the ``bound``, and the whitened values' ``mean`` and their precision's lower ``factor``."""

    bound: Tensor
    mean: Tensor
    factor: Tensor


def collapsed(f: Marginals | Mixtures, y: Tensor, noise_scale: Tensor) -> Collapsed:
    """Titsias's bound on the density of ``y`` (n,), and the inducing values' distribution under it.

    For two levels these are equations 16 and 17 of Monterrubio-Gómez and Wade. ``noise_scale`` is a scalar
    or one value a row, and nothing is batched.
    """
    normals, weights = f.components if isinstance(f, Mixtures) else (f, y.new_ones(1))
    prior_factor = normals._process._factor
    size = len(prior_factor)
    prior_mean, amplitude = normals._prior_mean_and_amplitude

    # In units of the noise, the rows are the inducing values times ``cross``, at each quadrature node.
    gain = amplitude / check_rows(noise_scale, "noise_scale", len(y))
    residual = (y - prior_mean) / noise_scale
    root_weights = weights.sqrt()[..., None, :]
    cross = normals._cross * (root_weights * gain)
    mean_cross = (cross * root_weights).reshape(-1, size, len(y)).sum(0)
    columns = cross.movedim(-2, 0).reshape(size, -1)

    half_whitened = torch.linalg.solve_triangular(prior_factor, columns @ columns.T, upper=False)
    gram = torch.linalg.solve_triangular(prior_factor, half_whitened.T, upper=False)
    pull = dense.solve(prior_factor, mean_cross @ residual)
    factor = dense.cholesky(torch.eye(size).to(y) + gram)
    mean = dense.solve_both(factor, pull)

    misfit = (residual.square().sum() - pull @ mean).clamp(min=0)
    unexplained = ((weights * gain.square() * normals._prior_variance).sum() - gram.trace()).clamp(min=0)
    constant = len(y) * (noise_scale.log().mean() + HALF_LOG_TWO_PI)
    return Collapsed(-0.5 * (misfit + unexplained) - dense.log_diagonal(factor) - constant, mean, factor)
