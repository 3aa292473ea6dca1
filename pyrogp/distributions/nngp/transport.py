"""An NNGP given pseudo-observations: each site's own is folded into its conditional."""

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.devices import note_crossing
from pyrogp._util.resident import resident
from pyrogp.distributions.nngp.vecchia import VecchiaField
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.ops import triangular
from pyrogp.ops.dense import TINY
from pyrogp.ops.krylov import conjugate_gradients

# The mode only centres a map whose density is exact anyway, so a rough one is enough.
_MOST_ITERATIONS = 40
_SMALL_SQUARED_GRADIENT = 1e-4  # For each site, in the transport's standard normal noise.


class NNGPTransport(Transport):
    """A transport that is the field's own triangular solve, with other weights."""

    field: VecchiaField

    def __init__(self, field: VecchiaField, surrogate: Surrogate) -> None:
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
                at_neighbors = amplitude[..., resident(self._neighbors, amplitude.device).long()]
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
    field: VecchiaField, weights: Tensor, variance: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """Each site's precision and links, with what it hears from its descendants under this field."""
    note_crossing("an NNGP's incomplete factor, when a guide or a sampler is tuned", precision.device)
    pattern = field.graph.structure.pattern
    batch = [part.detach().cpu() for part in (weights, variance.sqrt(), precision)]
    total = torch.empty_like(precision)
    cross = torch.empty_like(weights)
    for member in np.ndindex(*precision.shape[:-1]):
        total[member], cross[member] = pattern.messages(*(part[member] for part in batch))
    return total, -cross / total.clamp(min=TINY)[..., None]


def _mode(transport: NNGPTransport, center: Tensor, slope: Tensor, curvature: Tensor) -> Tensor:
    """The field's mode under a quadratic likelihood, by conjugate gradients in the transport's noise."""

    @torch.enable_grad()
    def gradient_at(noise: Tensor) -> Tensor:
        noise = noise.detach().requires_grad_()
        residual, log_prior = transport.pull_back(noise)
        step = transport.field.loc + residual - center
        log_likelihood = (slope - 0.5 * curvature * step) * step
        return torch.autograd.grad(log_prior.sum() + log_likelihood.sum(), noise, retain_graph=True)[0]

    at_zero = gradient_at(torch.zeros_like(center))

    def multiply(column: Tensor) -> Tensor:
        """The objective is quadratic, so a difference of gradients is a product with its Hessian."""
        return (at_zero - gradient_at(column.reshape(center.shape))).reshape(-1, 1)

    solution = conjugate_gradients(
        multiply,
        at_zero.reshape(-1, 1),
        relative=0.0,
        absolute=_SMALL_SQUARED_GRADIENT * center.numel(),
        max_iterations=_MOST_ITERATIONS,
    )
    return transport.field.loc + transport.color(solution.columns.reshape(center.shape))


def centering_shift(field: VecchiaField, surrogate: Surrogate, residual: Tensor) -> Tensor:
    """The shift with which the transport of this precision and these links maps zero noise to a residual."""
    amplitude = field._conditionals.amplitude
    expected = amplitude * triangular.multiply(field._factor.weights, field._neighbors, residual / amplitude)
    prior_pull = (residual - expected) / (field._factor.variance * amplitude.square())
    return surrogate.precision * field._measure(surrogate.links, field.loc + residual) + prior_pull


def tune(field: VecchiaField, center: Tensor, slope: Tensor, curvature: Tensor) -> Surrogate:
    """A surrogate that, at this field's parameters, is an incomplete Cholesky factor centred on the mode."""
    neighbors = field._neighbors
    amplitude = field._conditionals.amplitude.expand(center.shape)
    at_neighbors = amplitude[..., resident(neighbors, center.device).long()]
    weights = field._factor.weights * amplitude[..., None] / at_neighbors
    variance = field._factor.variance * amplitude.square()
    precision, links = _with_descendants(field, weights, variance, curvature)

    def centered_on(value: Tensor) -> Surrogate:
        shift = centering_shift(field, Surrogate(precision, slope, links), value - field.loc)
        return Surrogate(precision, shift.detach(), links)

    mode = _mode(NNGPTransport(field, centered_on(center)), center, slope, curvature)
    return centered_on(mode)
