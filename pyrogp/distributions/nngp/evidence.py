"""What is known of an NNGP: exact or noisy values at the sites of a graph."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._util.transforms import all_members
from pyrogp.distributions.nngp.conditionals import Conditionals
from pyrogp.geometry import NeighborGraph
from pyrogp.geometry.graph import moving_coordinates
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel

# Noisy sites screen each other poorly. Kriging takes twice, and then four times, as many of them once the
# noise's variance reaches these shares of the signal's.
_NOISY = 0.1
_VERY_NOISY = 0.4
_SLIGHTLY_NOISY = 0.005  # From this share, it takes far sites too, until it is very noisy.


class Evidence(NamedTuple):
    """Values less their mean (..., sites) on a graph, and the variance (..., sites or 1) of their noise."""

    graph: NeighborGraph
    kernel: Kernel
    jitter: float
    residual: Tensor
    noise_variance: Tensor

    def conditionals(self) -> Conditionals:
        """Those of the noisy process at the sites."""
        dim = self.graph.structure.space.kernel_dim
        return Conditionals(
            self.kernel, self.jitter, self.noise_variance, dim, moving_coordinates(self.graph)
        )

    @torch.no_grad()
    def widening(self) -> tuple[int, bool]:
        """The factor on a prediction's near sites at this level of noise, and whether it needs far ones."""
        noise = all_members(self.noise_variance).median()
        if noise == 0:
            return 1, False
        sites = self.graph.structure.blocks.points_on(noise.device)
        signal = all_members(covariance.diagonal(self.kernel, sites)).median()
        if noise < _NOISY * signal:
            return 1, bool(noise >= _SLIGHTLY_NOISY * signal)
        return (2, True) if noise < _VERY_NOISY * signal else (4, False)
