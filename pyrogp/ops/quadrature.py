"""Integrals of elementwise functions under normal distributions."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pyrogp.ops.newton import NewtonStep, maximize

#: The normal has no mass to speak of beyond this many standard deviations.
_REACH = 7.0

#: Trapezoids about a peak. They give three digits or more for one a thousandth as wide as the normal.
_TRAPEZOIDS = 40

#: The nodes need only be near the peak: its squared distance from their centre, in its own widths.
_PEAK_TOLERANCE = 1e-2


@functools.cache
def gauss_hermite(order: int) -> tuple[tuple[float, float], ...]:
    """Pairs of node and weight for expectations under the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return tuple(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


def expectation(function: Callable[[Tensor], Tensor], loc: Tensor, scale: Tensor, order: int = 20) -> Tensor:
    """The mean of an elementwise function under normals, holding one node in memory at a time."""
    terms = (weight * function(loc + scale * node) for node, weight in gauss_hermite(order))
    return torch.as_tensor(sum(terms))


def normal_nodes(order: int, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite nodes for normals, and their weights, along a new first axis."""
    trailing = [1] * max(loc.dim(), scale.dim())
    points, weights = loc.new_tensor(gauss_hermite(order)).T.reshape(2, order, *trailing)
    return loc + scale * points, weights


def slope_and_curvature(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The first derivative of an elementwise function, and minus the second."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        (slope,) = torch.autograd.grad(function(x).sum(), x, create_graph=True)
        if not slope.requires_grad:  # The function is piecewise linear, as the log of Laplace noise is.
            return slope, torch.zeros_like(slope)
        (second,) = torch.autograd.grad(slope.sum(), x, materialize_grads=True)
    return slope.detach(), -second


def log_expected_exp(function: Callable[[Tensor], Tensor], loc: Tensor, scale: Tensor) -> Tensor:
    """The log of the mean of ``exp(function(f))``, elementwise, for f normal with ``loc`` and ``scale``.

    A likelihood can be far narrower than the normal, and have heavy tails. So the nodes are centred on the
    integrand's peak, and spread out from it as sinh does.
    """

    def log_integrand(z: Tensor) -> Tensor:
        return function(loc + scale * z) - 0.5 * z.square()

    width = torch.ones_like(loc)

    def newton_step(z: Tensor) -> NewtonStep:
        nonlocal width
        slope, curvature = slope_and_curvature(log_integrand, z)
        width = curvature.clamp(min=1).rsqrt()
        return NewtonStep(slope, (slope * width.square()).clamp(-_REACH, _REACH))

    with torch.no_grad():
        peak = maximize(log_integrand, newton_step, torch.zeros_like(loc), tolerance=_PEAK_TOLERANCE).point
    first = torch.asinh(-(_REACH + peak.clamp(min=0)) / width)
    last = torch.asinh((_REACH - peak.clamp(max=0)) / width)
    step = (last - first) / _TRAPEZOIDS
    total = torch.full_like(step, -math.inf)
    for node in range(_TRAPEZOIDS + 1):
        t = first + node * step
        total = torch.logaddexp(total, log_integrand(peak + width * t.sinh()) + t.cosh().log())
    return total + (width * step).log() - 0.5 * math.log(2 * math.pi)
