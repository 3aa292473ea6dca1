"""The root of an NNGP, by compiled loops that take many columns in one pass over the graph."""

import torch
from torch import Tensor

from pyrogp.distributions.nngp.field import NNGP
from pyrogp.distributions.roots.base import Root, Whitener
from pyrogp.ops.columns import SparseFactor


class NNGPRoot(Root):
    """The root (I - B)⁻¹ D^½ of an NNGP with no batch, for its weights B and conditional variances D."""

    def __init__(self, field: NNGP) -> None:
        structure = field.graph.structure
        neighbors = structure.blocks.neighbors
        amplitude = field._conditionals.amplitude.flatten()
        weights = field._factor.weights.reshape(neighbors.shape)
        if len(amplitude) > 1:
            weights = weights * amplitude[:, None] / amplitude[neighbors.long()]
        self.size = field.graph.num_sites
        self.noise_size = self.size
        order = structure.order
        self._weights = weights.index_select(0, order)
        self._scale = (amplitude * field._factor.variance.flatten().sqrt()).index_select(0, order)
        pattern = neighbors.index_select(0, order)
        self._factor = SparseFactor(self._weights.detach(), self._scale.detach(), pattern, order)

    def times(self, columns: Tensor) -> Tensor:
        return self._factor.color(columns)

    def transposed_times(self, columns: Tensor) -> Tensor:
        return self._factor.color_transposed(columns)

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        weights_gradient, scale_gradient = self._factor.color_gradients(left, right)
        return (self._weights * weights_gradient).sum() + self._scale @ scale_gradient

    def whitener(self, precision: Tensor) -> Whitener:
        return _IncompleteCholesky(self._factor, self._factor.given(precision))


class _IncompleteCholesky:
    """Colours noise by an approximate posterior on the field's own graph, and whitens it by the prior."""

    def __init__(self, prior: SparseFactor, posterior: SparseFactor) -> None:
        self._prior = prior
        self._posterior = posterior
        self.log_det = float(torch.log(posterior.scale / prior.scale).sum())

    def times(self, columns: Tensor) -> Tensor:
        return self._prior.whiten(self._posterior.color(columns))

    def transposed_times(self, columns: Tensor) -> Tensor:
        return self._posterior.color_transposed(self._prior.whiten_transposed(columns))
