"""Local functions at several resolutions, of which only a few are nonzero at any place."""

import copy
from collections.abc import Sequence

import torch
from scipy.spatial import KDTree
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_count
from pyrogp._util.transforms import to_numpy
from pyrogp.geometry import NeighborGraph

_OVERLAP = 9  # How many functions are nonzero at a place.
_TIE = 1e-6  # Widens the support by this share, so that knots at equal distances leave no gap.


class LocalBasis:
    """Bumps around evenly spread knots. Each place reads only its nearest few, so thousands are cheap.

    The bump of a knot at distance d is (1 - d²/r²)², where r is the distance to the tenth nearest knot, and
    the squares of a place's bumps are scaled to sum to one. So standard normal weights give a continuous
    field of unit variance, whose range is about the knots' spacing. A sum over bases of 10, 40, 160, ...
    knots, each with a scale that can shrink to zero, lets the data choose how finely something varies.

    Args:
        sites: A ``NeighborGraph``, for one value a site, or inputs (n,) or (n, d), for one value each.
        rank: The number of knots, which are the first sites in max-min order. At most all sites are taken.

    Attributes:
        rank: The number of functions.
        index: The functions that are nonzero at each place, of shape (places, k).
        values: Their values there, of the same shape.

    Example:
        >>> basis = LocalBasis(torch.rand(500, 2), rank=40)
        >>> weights = torch.randn(40)
        >>> basis.combine(weights).shape, basis.at([[0.5, 0.5]]).combine(weights).shape
        (torch.Size([500]), torch.Size([1]))
    """

    def __init__(self, sites: NeighborGraph | ArrayLike, rank: int) -> None:
        graph = sites if isinstance(sites, NeighborGraph) else NeighborGraph(sites, 1)
        structure = graph.structure
        chosen = structure.maxmin_order[: as_count(rank, "rank")]
        self._space = structure.space
        self._lengths = torch.tensor(self._space.search_scale(structure.axis_scale), dtype=torch.float64)
        self._knots = torch.from_numpy(structure.coordinates[chosen]) / self._lengths
        self.rank = len(chosen)
        self._place(sites)

    def _place(self, sites: NeighborGraph | ArrayLike) -> None:
        if isinstance(sites, NeighborGraph):
            self._space.check_same(sites.structure.space)
            points = sites.structure.site_coordinates(sites.index)
        else:
            points = self._space.coordinates(sites, "sites")
        points = points / self._lengths.to(points.device)
        count = min(_OVERLAP + 1, self.rank)
        _, nearest = KDTree(self._knots.numpy()).query(to_numpy(points), range(1, count + 1))
        index = torch.from_numpy(nearest).to(points.device)
        squares = (points[:, None] - self._knots.to(points.device)[index]).square().sum(-1)
        support = (1 + _TIE) * squares[:, -1:] + torch.finfo(squares.dtype).tiny
        bumps = (1 - squares / support)[:, :_OVERLAP].square()
        self.index = index[:, :_OVERLAP].contiguous()
        self.values = bumps / bumps.norm(dim=-1, keepdim=True)

    def combine(self, weights: Tensor) -> Tensor:
        """The field (..., places) of ``weights`` (..., rank), in time linear in the places."""
        if weights.shape[-1:] != (self.rank,):
            raise ValueError(f"weights must have shape (..., {self.rank}), not {tuple(weights.shape)}.")
        read = weights.index_select(-1, self.index.flatten()).unflatten(-1, self.index.shape)
        return (read * self.values.to(weights.dtype)).sum(-1)

    def at(self, sites: NeighborGraph | ArrayLike) -> "LocalBasis":
        """The same functions at other sites, in which they are differentiable."""
        basis = copy.copy(self)
        basis._place(sites)
        return basis

    def __getitem__(self, places: Tensor | slice | Sequence[int]) -> "LocalBasis":
        """The same functions at some of the places, such as those of a minibatch."""
        basis = copy.copy(self)
        basis.index = self.index[places]
        basis.values = self.values[places]
        return basis
