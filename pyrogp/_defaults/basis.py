"""The smooth functions from which a varying parameter is built."""

from collections.abc import Mapping

import torch
from torch import Tensor

from pyrogp.distributions import SpatialBasis
from pyrogp.distributions.low_rank.basis import basis_state, restore_basis
from pyrogp.geometry import NeighborGraph
from pyrogp.kernels import Matern

DEFAULT_RANK = 25
#: By default the smooth fields' length scale is this share of the inputs' extent.
SHARE_OF_EXTENT = 0.2


def smooth_kernel(length_scale: Tensor | float) -> Matern:
    """The kernel of a varying parameter's field, with one length scale or one for each input."""
    return Matern(1.5, length_scale, ard=isinstance(length_scale, Tensor) and length_scale.dim() == 1)


class CenteredBasis:
    """A ``SpatialBasis`` less its mean over the fitted sites, so that an overall parameter is their average.

    Args:
        saved: The ``state`` of an earlier one. It is not rebuilt, since eigenvectors differ between machines.

    Attributes:
        matrix: The functions at the graph's sites.
    """

    def __init__(
        self,
        graph: NeighborGraph,
        length_scale: Tensor | float,
        rank: int,
        saved: Mapping[str, Tensor] | None,
    ) -> None:
        if saved is None:
            self._basis = SpatialBasis(graph, smooth_kernel(length_scale), rank)
        else:
            length_scale = saved["length_scale"]
            self._basis = restore_basis(
                graph, smooth_kernel(length_scale), saved["knots"], saved["projection"]
            )
        self._length_scale = torch.as_tensor(length_scale, dtype=torch.float64)
        self._mean = self._basis.matrix.mean(0)
        self.matrix = self._basis.matrix - self._mean

    def __call__(self, x: Tensor) -> Tensor:
        """The functions at any inputs."""
        return self._basis(x) - self._mean

    def at(self, graph: NeighborGraph) -> Tensor:
        """The functions at another graph's sites."""
        return self._basis.at(graph).matrix - self._mean

    def state(self) -> dict[str, Tensor]:
        return basis_state(self._basis) | {"length_scale": self._length_scale}
