"""An NNGP given pseudo-observations: each site's own is folded into its conditional."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.ops import triangular

_ITERATIONS = 40


class NNGPTransport(Transport):
    """The same triangular solve as the field's, with other weights."""

    def __init__(self, field: Any, surrogate: Surrogate) -> None:
        self.field = field
        self._neighbors = field.graph.structure.blocks.neighbors
        amplitude = field._conditionals.amplitude
        (weights, variance), (precision, shift, links) = field._factor, surrogate
        sites = field.loc.expand(*field.loc.shape[:-1], field.graph.num_sites)
        self._amplitude, variance = amplitude, variance * amplitude.square()
        keep, level = 1 / (1 + variance * precision), sites
        self._weights = weights * keep[..., None]
        if links is not None:
            level = sites - triangular.multiply(links, self._neighbors, sites)
            if amplitude.shape[-1] > 1:
                links = (
                    links * amplitude[..., self._neighbors.long().to(amplitude.device)] / amplitude[..., None]
                )
            self._weights = self._weights + links * (1 - keep)[..., None]
        self._center = keep * variance * (shift - precision * level)
        self._deviation = (keep * variance).sqrt()

    def color(self, noise: Tensor) -> Tensor:
        innovations = (self._center + self._deviation * noise) / self._amplitude
        return self._amplitude * triangular.solve(
            self._weights, self._neighbors, self.field.graph.structure.order, innovations
        )

    def whiten(self, residual: Tensor) -> Tensor:
        expected = self._amplitude * triangular.multiply(
            self._weights, self._neighbors, residual / self._amplitude
        )
        return (residual - expected - self._center) / self._deviation

    @property
    def log_det(self) -> Tensor:
        return self._deviation.log().sum(-1)


def _with_descendants(
    field: Any, weights: Tensor, variance: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """Each site's precision and links, with what it hears from its descendants under this field."""
    from pyrogp.ops.loops.messages import backward_pass

    graph, total = field.graph, precision.cpu().numpy().copy()
    arrays = [a.detach().cpu().contiguous().numpy() for a in (weights, variance)]
    cross = np.empty(weights.shape)
    for member in np.ndindex(*total.shape[:-1]):
        pattern = graph.structure.blocks.neighbors.numpy(), graph.structure.order.numpy()
        backward_pass(arrays[0][member], arrays[1][member], *pattern, total[member], cross[member])
    precision = torch.from_numpy(total).to(precision)
    return precision, -torch.from_numpy(cross).to(precision) / precision.clamp(min=1e-300)[..., None]


def _mode(transport: NNGPTransport, center: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """The field's mode under a quadratic likelihood, by conjugate gradients in the transport's noise."""

    def gradient(noise: Tensor) -> Tensor:
        with torch.enable_grad():
            residual, log_prior = transport.pull_back(noise := noise.detach().requires_grad_())
            step = transport.field.loc + residual - center
            return torch.autograd.grad(
                log_prior.sum() + ((slope - 0.5 * curvature * step) * step).sum(), noise, retain_graph=True
            )[0]

    noise = torch.zeros_like(center)
    first = rest = direction = gradient(noise)
    for _ in range(_ITERATIONS):
        size, bend = rest.square().sum(), first - gradient(direction)
        if size < 1e-4 * rest.numel():
            break
        step = size / (direction * bend).sum()
        noise, rest = noise + step * direction, rest - step * bend
        direction = rest + rest.square().sum() / size * direction
    return transport.field.loc + transport.color(noise)


def tune(field: Any, center: Tensor, slope: Tensor, curvature: Tensor) -> Surrogate:
    """A surrogate that, at this field's parameters, is an incomplete Cholesky factor centred on the mode."""
    neighbors, amplitude = (
        field.graph.structure.blocks.neighbors,
        field._conditionals.amplitude.expand(center.shape),
    )
    weights = (
        field._factor.weights * amplitude[..., None] / amplitude[..., neighbors.long().to(center.device)]
    )
    variance = field._factor.variance * amplitude.square()
    precision, links = _with_descendants(field, weights, variance, curvature)

    def aimed_at(value: Tensor) -> Surrogate:
        residual = value - field.loc
        pull = (residual - triangular.multiply(weights, neighbors, residual)) / variance
        shift = precision * (value - triangular.multiply(links, neighbors, value)) + pull
        return Surrogate(precision, shift.detach(), links)

    return aimed_at(_mode(NNGPTransport(field, aimed_at(center)), center, slope, curvature))
