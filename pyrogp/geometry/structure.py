"""The inside of a neighbour graph, which fields and models read as ``graph.structure``."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.memo import Memo
from pyrogp._util.transforms import to_numpy
from pyrogp.geometry.blocks import Blocks
from pyrogp.geometry.search import Search
from pyrogp.geometry.space import Space, carries_gradient
from pyrogp.ops.columns import Pattern

_REMEMBERED = 8  # Enough for a model's masks of missing rows and a few sets of new points.


@dataclasses.dataclass(eq=False)
class Structure:
    """A graph's sites as kernels see them, their order and their links. It stays on the CPU.

    Attributes:
        space: The space of the inputs.
        coordinates: The sites as kernels see them, of shape (sites, d), or (sites, d + 1) on the sphere.
        axis_scale: The unit of each input column in the search for neighbours.
        search: The k-d tree over the sites.
        ordering: The name of the ordering, or "given", or "edges" for a network.
        seed: That of the random ordering.
        order: The sites, each after its neighbours.
        blocks: Each site with its neighbours.
        dtype: That of the inputs, or None if they had no floating dtype.
        source: The rows that built the graph, if they require a gradient.
        memo: Geometry that a model asks for at every step, such as the graph of its observed sites.
    """

    space: Space
    coordinates: np.ndarray
    axis_scale: np.ndarray
    search: Search
    ordering: str
    seed: int
    order: Tensor
    blocks: Blocks
    dtype: torch.dtype | None
    source: Tensor | None
    memo: Memo = dataclasses.field(init=False, default_factory=lambda: Memo(_REMEMBERED))

    @functools.cached_property
    def maxmin_order(self) -> np.ndarray:
        """The sites in max-min order, in which every prefix covers the region evenly."""
        return to_numpy(self.order) if self.ordering == "maxmin" else self.search.order("maxmin")

    @property
    def pattern(self) -> Pattern:
        """The links, prepared for passes over many columns."""
        neighbors = to_numpy(self.blocks.neighbors)
        return self.memo.recall(["pattern"], lambda: Pattern(neighbors, self.search.schedule))

    def site_coordinates(self, index: Tensor) -> Tensor:
        """The coordinates, differentiable in the rows, whose sites are ``index``.

        A site moves with the mean of its rows, so repeated rows share its gradient equally.
        """
        coordinates = torch.from_numpy(self.coordinates)
        if self.source is None or not carries_gradient(self.source):
            return coordinates
        index = index.to(self.source.device)
        first_rows = np.unique(to_numpy(index), return_index=True)[1]
        fixed = self.source.detach()
        shares = (self.source - fixed) / index.bincount()[index, None]
        return self.space.attach(coordinates, fixed[first_rows].index_add(0, index, shares))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"source": None}
