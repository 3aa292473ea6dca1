"""Noisy observations of a field on a graph, and the field given them."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.marginal import LEAST_RELIABLE_SHARE, Marginal, Posterior, left_out_density

if TYPE_CHECKING:
    from pyrogp.distributions.areal.field import GraphField, GraphTransport


def _at_nodes(values: Tensor, nodes: Tensor | None) -> Tensor:
    """Values (..., nodes) at some nodes, or at all. One value stands for every node."""
    if nodes is None:
        return values
    if values.shape[-1] == 1:
        return values.expand(*values.shape[:-1], len(nodes))
    return values.index_select(-1, nodes)


class GraphMarginal(Marginal):
    """The distribution that ``marginal`` returns for a field on a graph."""

    field: "GraphField"

    def __init__(self, field: "GraphField", noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
        self._nodes = None if at is None else field._read_nodes(at, "at")
        rows = field.event_shape if self._nodes is None else self._nodes.shape
        super().__init__(field, noise_scale, rows, self._nodes)
        self._loc = _at_nodes(field.loc, self._nodes) + self._read_offset(offset)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self.event_shape[0] + self.field.noise_shape[0]])

    @property
    def _mean(self) -> Tensor:
        return self._loc

    @property
    def _variance(self) -> Tensor:
        return _at_nodes(self.field._variance, self._nodes) + self.noise_scale.square()

    def _color(self, noise: Tensor) -> Tensor:
        error, own = noise.split([self.event_shape[0], self.field.noise_shape[0]], -1)
        return _at_nodes(self.field._color(own), self._nodes) + self.noise_scale * error

    def _pooled(self, rows: Tensor) -> Tensor:
        """The sum over each node's rows."""
        if self._nodes is None:
            return rows
        return rows.new_zeros(rows.shape[:-1] + self.field.event_shape).index_add(-1, self._nodes, rows)

    def _given(self, residual: Tensor, present: Tensor) -> "GraphTransport":
        precision = present / self.noise_scale.square()
        return self.field._given(self._pooled(precision), self._pooled(precision * residual))

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        """The joint density at the field's posterior mean, over the posterior's density there."""
        mean, log_ratio = self._given(residual, present).pull_back(residual.new_zeros(self.field.noise_shape))
        error = (residual - _at_nodes(mean, self._nodes)) / self.noise_scale
        return log_ratio - (present * (0.5 * error.square() + self.noise_scale.log())).sum(-1)

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> "GraphPosterior":
        return GraphPosterior(self, residual, present, dtype)

    def _extend(self, residual: Tensor, present: Tensor, onto: "GraphMarginal") -> Gaussian:
        self.field._residual_on(self.field.loc, onto.field)  # It raises unless the field is the same.
        posterior = self._posterior(residual, present, torch.float64)
        return _AtNodes(Shifted(posterior, -self.field.loc), onto._nodes, None)

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        """A row's precision given the others is its noise's, times one less its leverage."""
        signal = _AtNodes(self._posterior(residual, present, None), self._nodes, None)
        noise_variance = self.noise_scale.square()
        share = 1 - signal._variance / noise_variance
        pull = (residual + _at_nodes(self.field.loc, self._nodes) - signal._mean) / noise_variance
        estimate = left_out_density(pull, share.clamp(min=LEAST_RELIABLE_SHARE) / noise_variance)
        return self._mend_left_out(estimate, share < LEAST_RELIABLE_SHARE, residual, present)


class GraphPosterior(Posterior):
    """A field on a graph, given noisy observations."""

    field: "GraphField"

    def __init__(
        self, marginal: GraphMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        self._given = marginal._given(residual, present)
        self._center = self._given.color(residual.new_zeros(self.noise_shape))

    @property
    def _mean(self) -> Tensor:
        return self.field.loc + self._center

    @lazy_property
    def _variance(self) -> Tensor:
        return self._given.variance()

    def _color(self, noise: Tensor) -> Tensor:
        return self._given.color(noise) - self._center

    def predict(self, x_new: ArrayLike) -> Gaussian:
        """The field at the nodes ``x_new``."""
        return _AtNodes(self, self.field._read_nodes(x_new, "x_new"), self._dtype)


class _AtNodes(Gaussian):
    """A Gaussian over all nodes, read at some of them."""

    def __init__(self, whole: Gaussian, nodes: Tensor | None, dtype: torch.dtype | None) -> None:
        self._whole = whole
        self._nodes = nodes
        event_shape = whole.event_shape if nodes is None else nodes.shape
        super().__init__(whole.batch_shape, event_shape, dtype, whole._device)

    @property
    def noise_shape(self) -> torch.Size:
        return self._whole.noise_shape

    @property
    def _mean(self) -> Tensor:
        return _at_nodes(self._whole._mean, self._nodes)

    @property
    def _variance(self) -> Tensor:
        return _at_nodes(self._whole._variance, self._nodes)

    def _color(self, noise: Tensor) -> Tensor:
        return _at_nodes(self._whole._color(noise), self._nodes)
