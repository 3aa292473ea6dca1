"""What the library's samplers and guides need of the sparse classes beyond their public members."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pyro.distributions as dist
from torch import Tensor

from pyrogp.sparse.conditional import Mixtures
from pyrogp.sparse.expected import Expected

if TYPE_CHECKING:
    from pyrogp.sparse.layer import SparseLayer


def control_terms(expected: Expected, y: Tensor, cheap: bool) -> Tensor:
    """Each row's term with its random variable at its mean. ``cheap`` also drops a two-level variance."""
    return expected._control(y, cheap)


def estimate_terms(expected: Expected, y: Tensor, rows: Tensor, noise: Tensor) -> Tensor:
    """Unbiased estimates of the terms of some ``rows``, each from one standard normal ``noise``."""
    return expected._draw_terms(y, rows, noise)


def is_two_level(expected: Expected) -> bool:
    """Whether the process's length scale is a process too."""
    return isinstance(expected.f, Mixtures)


def num_inducing(expected: Expected) -> int:
    """The number of the process's inducing points."""
    normals = expected.f.upper if isinstance(expected.f, Mixtures) else expected.f
    return len(normals._conditional.points)


def variational_draw(layer: "SparseLayer", batch_shape: Sequence[int] = ()) -> dist.Delta:
    """Register a layer's parameters, and give the guide's distribution for its site."""
    return layer._posterior(batch_shape)
