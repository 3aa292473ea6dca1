"""The map J = A L from the latent Gaussians' noise to the predictors, at one value of the hyperparameters."""

import functools
import itertools
from collections.abc import Mapping

import torch
from torch import Tensor

from pyrogp._latent.loadings import Loadings
from pyrogp._latent.solvers.base import Jacobian
from pyrogp._program.sites import total
from pyrogp.distributions.roots import GaussianPrior, root_of


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = itertools.pairwise(itertools.accumulate(sizes.values(), initial=0))
    return {name: slice(*pair) for name, pair in zip(sizes, ends, strict=True)}


class WhitenedJacobian(Jacobian):
    """The loadings A times the block diagonal matrix L of the priors' roots.

    Attributes:
        roots: Each latent Gaussian's block of L.
        noise_slices: Where each lies in a vector of noise.
        size: The length of that vector.
    """

    is_whitened = True

    def __init__(self, priors: Mapping[str, GaussianPrior], loadings: Loadings) -> None:
        self.loadings = loadings
        self.roots = {name: root_of(priors[name]) for name in loadings.parts}
        self.noise_slices = _slices({name: root.noise_size for name, root in self.roots.items()})
        self.size = sum(root.noise_size for root in self.roots.values())
        self._residual_slices = _slices({name: root.size for name, root in self.roots.items()})
        self.is_costly = any(root.is_costly for root in self.roots.values())

    def color(self, noise: Tensor) -> Tensor:
        """L times columns."""
        parts = [root.times(noise[self.noise_slices[name]]) for name, root in self.roots.items()]
        return torch.cat([noise[:0], *parts])

    def color_transposed(self, columns: Tensor) -> Tensor:
        """Lᵀ times columns."""
        parts = [root.transposed_times(columns[self._residual_slices[k]]) for k, root in self.roots.items()]
        return torch.cat([columns[:0], *parts])

    def prior_times(self, columns: Tensor) -> Tensor:
        return columns

    @functools.cached_property
    def dense_root(self) -> Tensor:
        """L as a dense matrix."""
        matrix = torch.zeros(self.loadings.matrix.shape[1], self.size, dtype=torch.float64)
        for name, root in self.roots.items():
            identity = torch.eye(root.noise_size, dtype=torch.float64)
            matrix[self._residual_slices[name], self.noise_slices[name]] = root.times(identity)
        return matrix

    @functools.cached_property
    def dense(self) -> Tensor:
        """J as a dense matrix."""
        return self.loadings.times(self.dense_root)

    def root_paired(self, left: Tensor, right: Tensor) -> Tensor:
        """A scalar with the gradient, in the hyperparameters, of the trace of leftᵀ L right."""
        return total(
            [
                root.paired(left[self._residual_slices[name]], right[self.noise_slices[name]])
                for name, root in self.roots.items()
            ]
        )
