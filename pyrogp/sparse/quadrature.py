"""Integrals of a function of each row's value, under that row's normal distribution."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI
from pyrogp.ops.newton import NewtonStep, maximize
from pyrogp.ops.quadrature import gauss_hermite

#: The normal has no mass to speak of beyond this many standard deviations.
_REACH = 7.0

#: Trapezoids about a peak. They give three digits or more for one a thousandth as wide as the normal.
_TRAPEZOIDS = 40

#: The nodes need only be near the peak: its squared distance from their centre, in its own widths.
_PEAK_TOLERANCE = 1e-2


def normal_nodes(order: int, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite nodes for normals, and their weights, along a new first axis."""
    rule = loc.new_tensor(gauss_hermite(order)).T
    points, weights = rule[(..., *[None] * max(loc.dim(), scale.dim()))]
    return loc + scale * points, weights


def slope_and_curvature(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The first derivative of an elementwise function, and minus the second."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        (slope,) = torch.autograd.grad(function(x).sum(), x, create_graph=True)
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
    t = first + step * torch.arange(_TRAPEZOIDS + 1).to(loc)[(..., *[None] * loc.dim())]
    terms = log_integrand(peak + width * t.sinh()) + (width * t.cosh() * step).log()
    return terms.logsumexp(0) - HALF_LOG_TWO_PI
