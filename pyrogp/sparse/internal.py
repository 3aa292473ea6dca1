"""What the library's samplers and guides need of the sparse classes beyond their public members."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp.sparse.conditional import Conditional
from pyrogp.sparse.expected import Expected
from pyrogp.sparse.two_level import Mixtures

if TYPE_CHECKING:
    from pyrogp.sparse.layer import SparseLayer


def control_terms(expected: Expected, y: Tensor, cheap: bool) -> Tensor:
    """Each row's term with its random variable at its mean. ``cheap`` also drops a two-level variance."""
    f = expected.f
    if isinstance(f, Mixtures):
        f = f._central
        if not cheap:
            return expected._under(f, y)
    return expected._given(f.mean).log_prob(y)


def estimate_terms(expected: Expected, y: Tensor, rows: Tensor, noise: Tensor) -> Tensor:
    """Unbiased estimates of the terms of some ``rows``, each from one standard normal ``noise``.

    A draw and its mirror image are averaged. That removes the linear term of the Taylor expansion, in the log
    length scale for two levels, without a derivative.
    """
    some = expected._at(rows)
    f = some.f
    mirrored = torch.stack([noise, -noise])
    if isinstance(f, Mixtures):
        terms = some._under(f.given(f.upper.mean + f.upper.stddev * mirrored), y[rows])
    else:
        terms = some._given(f.mean + f.stddev * mirrored).log_prob(y[rows])
    return terms.mean(0)


def is_two_level(expected: Expected) -> bool:
    """Whether the process's length scale is a process too."""
    return isinstance(expected.f, Mixtures)


def num_inducing(expected: Expected) -> int:
    """The number of the process's inducing points."""
    normals = expected.f.upper if isinstance(expected.f, Mixtures) else expected.f
    return len(normals._process.points)


def whitened_values(process: Conditional) -> Tensor:
    """The process's whitened inducing values."""
    return process._whitened


def prior_factor(process: Conditional) -> Tensor:
    """The Cholesky factor of their prior covariance."""
    return process._factor


def variational_draw(layer: "SparseLayer", batch_shape: Sequence[int] = ()) -> dist.Delta:
    """Register a layer's parameters, and give the guide's distribution for its site."""
    return layer._posterior(batch_shape)
