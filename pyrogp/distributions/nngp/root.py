"""The root of an NNGP, by compiled loops that take many columns in one pass over the graph."""

import torch
from torch import Tensor

from pyrogp.distributions.nngp.vecchia import VecchiaField
from pyrogp.distributions.square_root import Carried, LinearMap, Root, Whitener
from pyrogp.ops.columns import SparseFactor


class NNGPRoot(Root):
    """The root (I - B)⁻¹ D^½ of an NNGP with no batch, for its weights B and conditional variances D."""

    def __init__(self, field: VecchiaField) -> None:
        structure = field.graph.structure
        neighbors = structure.blocks.neighbors
        amplitude = field._conditionals.amplitude.flatten()
        weights = field._factor.weights.reshape(neighbors.shape)
        if len(amplitude) > 1:
            weights = weights * amplitude[:, None] / amplitude[neighbors.long()]
        self.size = field.graph.num_sites
        self.noise_size = self.size
        pattern = structure.pattern
        self._weights = pattern.arrange(weights)
        self._scale = pattern.by_step(amplitude * field._factor.variance.flatten().sqrt())
        self._pattern = pattern
        self._factor = SparseFactor(self._weights.detach(), self._scale.detach(), pattern)

    def times(self, columns: Tensor) -> Tensor:
        return self._pattern.by_site(self._factor.color(self._pattern.by_step(columns)))

    def transposed_times(self, columns: Tensor) -> Tensor:
        return self._pattern.by_site(self._factor.color_transposed(self._pattern.by_step(columns)))

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        by_step = self._pattern.by_step
        weights_gradient, scale_gradient = self._factor.color_gradients(by_step(left), by_step(right))
        return (self._weights * weights_gradient).sum() + self._scale @ scale_gradient

    def whitener(self, precision: Tensor) -> Whitener:
        return _IncompleteCholesky(self._factor, self._factor.given(self._pattern.by_step(precision)))


class _IncompleteCholesky(Whitener):
    """Colours noise by an approximate posterior on the field's own graph, and whitens it by the prior.

    Any order of its columns would do, so they are in that of the steps.
    """

    def __init__(self, prior: SparseFactor, posterior: SparseFactor) -> None:
        self._prior = prior
        self.posterior = posterior
        self.log_det = float(torch.log(posterior.scale / prior.scale).sum())

    def times(self, columns: Tensor) -> Tensor:
        return self._prior.pattern.by_site(self._prior.whiten(self.posterior.color(columns)))

    def transposed_times(self, columns: Tensor) -> Tensor:
        pull = self._prior.whiten_transposed(self._prior.pattern.by_step(columns))
        return self.posterior.color_transposed(pull)

    def carry(self, root: LinearMap, columns: Tensor) -> Carried:
        """The residuals come before the noise, which is left in the order of the steps."""
        residuals = self.posterior.color(columns)
        return Carried(self._prior.whiten(residuals), self._prior.pattern.by_site(residuals))

    def carry_back(self, root: LinearMap, carried: Carried) -> Tensor:
        pull = self._prior.pattern.by_step(carried.residuals)
        return self.posterior.color_transposed(pull.add_(self._prior.whiten_transposed(carried.noise)))
