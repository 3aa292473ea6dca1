"""An NNGP given pseudo-observations: each site's own is folded into its conditional."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.ops import triangular

if TYPE_CHECKING:
    from pyrogp.distributions.nngp.field import NNGP

# The mode only centres a map whose density is exact anyway, so a rough one is enough.
_MOST_ITERATIONS = 40
_SMALL_SQUARED_GRADIENT = 1e-4  # For each site, in the transport's standard normal noise.
_TINY = 1e-300


class NNGPTransport(Transport):
    """A transport that is the field's own triangular solve, with other weights."""

    field: "NNGP"

    def __init__(self, field: "NNGP", surrogate: Surrogate) -> None:
        self.field = field
        self._neighbors = field._neighbors
        self._amplitude = amplitude = field._conditionals.amplitude
        precision, shift, links = surrogate
        variance = field._factor.variance * amplitude.square()
        prior_share = 1 / (1 + variance * precision)
        self._weights = field._factor.weights * prior_share[..., None]

        # What each pseudo-observation measures, when the field is at its mean.
        level = field.loc.expand(*field.loc.shape[:-1], field.graph.num_sites)
        if links is not None:
            level = level - triangular.multiply(links, self._neighbors, level)
            if amplitude.shape[-1] > 1:
                at_neighbors = amplitude[..., self._neighbors.long().to(amplitude.device)]
                links = links * at_neighbors / amplitude[..., None]
            self._weights = self._weights + links * (1 - prior_share)[..., None]
        self._center = prior_share * variance * (shift - precision * level)
        self._deviation = (prior_share * variance).sqrt()

    def color(self, noise: Tensor) -> Tensor:
        innovations = (self._center + self._deviation * noise) / self._amplitude
        order = self.field.graph.structure.order
        return self._amplitude * triangular.solve(self._weights, self._neighbors, order, innovations)

    def whiten(self, residual: Tensor) -> Tensor:
        expected = triangular.multiply(self._weights, self._neighbors, residual / self._amplitude)
        return (residual - self._amplitude * expected - self._center) / self._deviation

    @property
    def log_det(self) -> Tensor:
        return self._deviation.log().sum(-1)


def _with_descendants(
    field: "NNGP", weights: Tensor, variance: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """Each site's precision and links, with what it hears from its descendants under this field."""
    from pyrogp.ops.loops.messages import backward_pass

    weight_array = weights.detach().cpu().contiguous().numpy()
    variance_array = variance.detach().cpu().contiguous().numpy()
    neighbors = field._neighbors.numpy()
    order = field.graph.structure.order.numpy()
    diagonal = precision.cpu().numpy().copy()
    cross = np.empty(weights.shape)
    for member in np.ndindex(*diagonal.shape[:-1]):
        backward_pass(
            weight_array[member], variance_array[member], neighbors, order, diagonal[member], cross[member]
        )
    total = torch.from_numpy(diagonal).to(precision)
    links = -torch.from_numpy(cross).to(precision) / total.clamp(min=_TINY)[..., None]
    return total, links


def _mode(transport: NNGPTransport, center: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """The field's mode under a quadratic likelihood, by conjugate gradients in the transport's noise."""

    @torch.enable_grad()
    def gradient_at(noise: Tensor) -> Tensor:
        noise = noise.detach().requires_grad_()
        residual, log_prior = transport.pull_back(noise)
        step = transport.field.loc + residual - center
        log_likelihood = (slope - 0.5 * curvature * step) * step
        return torch.autograd.grad(log_prior.sum() + log_likelihood.sum(), noise, retain_graph=True)[0]

    noise = torch.zeros_like(center)
    at_zero = gradient = direction = gradient_at(noise)
    for _ in range(_MOST_ITERATIONS):
        squared_gradient = gradient.square().sum()
        if squared_gradient < _SMALL_SQUARED_GRADIENT * gradient.numel():
            break
        hessian_product = at_zero - gradient_at(direction)  # The objective is quadratic.
        step = squared_gradient / (direction * hessian_product).sum()
        noise = noise + step * direction
        gradient = gradient - step * hessian_product
        direction = gradient + gradient.square().sum() / squared_gradient * direction
    return transport.field.loc + transport.color(noise)


def centering_shift(field: "NNGP", surrogate: Surrogate, residual: Tensor) -> Tensor:
    """The shift with which the transport of this precision and these links maps zero noise to a residual."""
    amplitude = field._conditionals.amplitude
    expected = amplitude * triangular.multiply(field._factor.weights, field._neighbors, residual / amplitude)
    prior_pull = (residual - expected) / (field._factor.variance * amplitude.square())
    return surrogate.precision * field._measure(surrogate.links, field.loc + residual) + prior_pull


def tune(field: "NNGP", center: Tensor, slope: Tensor, curvature: Tensor) -> Surrogate:
    """A surrogate that, at this field's parameters, is an incomplete Cholesky factor centred on the mode."""
    neighbors = field._neighbors
    amplitude = field._conditionals.amplitude.expand(center.shape)
    at_neighbors = amplitude[..., neighbors.long().to(center.device)]
    weights = field._factor.weights * amplitude[..., None] / at_neighbors
    variance = field._factor.variance * amplitude.square()
    precision, links = _with_descendants(field, weights, variance, curvature)

    def centered_on(value: Tensor) -> Surrogate:
        shift = centering_shift(field, Surrogate(precision, slope, links), value - field.loc)
        return Surrogate(precision, shift.detach(), links)

    mode = _mode(NNGPTransport(field, centered_on(center)), center, slope, curvature)
    return centered_on(mode)
