"""Expectations under normal distributions, by Gauss-Hermite quadrature."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


@functools.cache
def gauss_hermite(order: int) -> tuple[tuple[float, float], ...]:
    """Pairs of node and weight for expectations under the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return tuple(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


def expectation(function: Callable[[Tensor], Tensor], loc: Tensor, scale: Tensor, order: int = 20) -> Tensor:
    """The mean of an elementwise function under normals, holding one node in memory at a time."""
    terms = (weight * function(loc + scale * node) for node, weight in gauss_hermite(order))
    return torch.as_tensor(sum(terms))
