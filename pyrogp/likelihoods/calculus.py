"""Derivatives and integrals of a likelihood over f, row by row."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyrogp.ops import newton
from pyrogp.ops.quadrature import gauss_hermite

#: Maps values of f to the log likelihood of each, elementwise.
RowLogLikelihood = Callable[[Tensor], Tensor]

_NODES = 20


def slopes(log_likelihood: RowLogLikelihood, f: Tensor) -> tuple[Tensor, Tensor]:
    """The first derivative of each log likelihood at f, and minus the second."""
    with torch.enable_grad():
        f = f.detach().requires_grad_()
        (slope,) = torch.autograd.grad(log_likelihood(f).sum(), f, create_graph=True)
        if not slope.requires_grad:  # The log likelihood is linear in f, as under Laplace noise.
            return slope, torch.zeros_like(slope)
        (second,) = torch.autograd.grad(slope.sum(), f, materialize_grads=True)
    return slope.detach(), -second


def log_integral(log_likelihood: RowLogLikelihood, loc: Tensor, scale: Tensor) -> Tensor:
    """The log of each likelihood's mean under f ~ Normal(loc, scale), by quadrature around its peak."""
    precision = torch.ones_like(loc)

    def log_integrand(z: Tensor) -> Tensor:
        return log_likelihood(loc + scale * z) - 0.5 * z.square()

    def newton_step(z: Tensor) -> newton.NewtonStep:
        nonlocal precision
        slope, curvature = slopes(log_likelihood, loc + scale * z)
        precision = 1 + scale.square() * curvature.clamp(min=0)
        gradient = scale * slope - z
        return newton.NewtonStep(gradient, gradient / precision)

    with torch.no_grad():
        peak = newton.maximize(log_integrand, newton_step, torch.zeros_like(loc), tolerance=1e-3).point
    total = torch.full_like(loc, -math.inf)
    for node, weight in gauss_hermite(_NODES):
        term = log_integrand(peak + node * precision.rsqrt()) + 0.5 * (node**2 - precision.log())
        total = torch.logaddexp(total, term + math.log(weight))
    return total
