"""The inside of a neighbour graph, which fields and models read as ``graph.structure``."""

import copy
import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.memo import Memo
from pyrogp._util.transforms import to_numpy, varies
from pyrogp.geometry.blocks import Blocks, MovedBlocks
from pyrogp.geometry.search import Search
from pyrogp.geometry.space import Space, carries_gradient
from pyrogp.ops.columns import Pattern

_REMEMBERED = 8  # Enough for a model's masks of missing rows and a few sets of new points.


def site_means(rows: Tensor, index: Tensor, num_sites: int) -> Tensor:
    """The mean of each site's rows, which is exact if they are equal. Sites are in the order of the rows."""
    if len(rows) == num_sites:
        return rows
    index = index.to(rows.device)
    numbers = torch.arange(len(index), device=rows.device)
    first_rows = numbers[:num_sites].scatter_reduce(0, index, numbers, "amin", include_self=False)
    counts = rows.new_zeros(num_sites).index_add(0, index, rows.new_ones(len(index)))
    fixed = rows.detach()[first_rows]
    return fixed.index_add(0, index, (rows - fixed[index]) / counts[index, None])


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
        watched: A view of the user's own tensor of those rows, and a copy of it as it was.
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
    watched: tuple[Tensor, Tensor] | None = None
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
        """The coordinates on the device of ``index``, differentiable in the rows, whose sites it holds.

        A site moves with the mean of its rows, so repeated rows share its gradient equally.
        """
        coordinates = self.blocks.points_on(index.device)
        if self.source is None or not carries_gradient(self.source):
            return coordinates
        if self.watched is not None and not torch.equal(*self.watched):
            raise ValueError(
                "x has changed since it built this graph, which still has its old values. To learn the "
                "inputs, give the field graph.moved(x) inside the model."
            )
        return self.space.attach(coordinates, site_means(self.source, index, len(coordinates)))

    def detached(self) -> "Structure":
        """The same structure, with the same memo, through which no gradient passes."""
        held = copy.copy(self)
        held.source = None
        return held

    def forgetful(self) -> "Structure":
        """The same structure, with an empty memo."""
        fresh = copy.copy(self)
        fresh.source = self.source
        fresh.watched = self.watched
        fresh.memo = Memo(_REMEMBERED)
        return fresh

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"source": None, "watched": None}


class MovedStructure(Structure):
    """Another structure's order and links, at other ``sites``. Only a prediction searches among those."""

    def __init__(self, linked: Structure, rows: Tensor, sites: Tensor, dtype: torch.dtype | None) -> None:
        self._linked = linked
        self.space = Space(int(sites.shape[1]), linked.space.on_sphere)
        self.axis_scale = linked.axis_scale if self.space == linked.space else np.ones(self.space.dim)
        self.ordering = linked.ordering
        self.seed = linked.seed
        self.order = linked.order
        self.blocks = MovedBlocks(linked.blocks, self.space.embed_smoothly(sites))
        self.dtype = dtype
        self.source = rows if varies(rows) else None
        self.memo = Memo(_REMEMBERED)

    @functools.cached_property
    def coordinates(self) -> np.ndarray:  # type: ignore[override]
        return self.blocks.points

    @functools.cached_property
    def search(self) -> Search:  # type: ignore[override]
        return self._linked.search.like(self.coordinates, self.space.search_scale(self.axis_scale))

    @functools.cached_property
    def maxmin_order(self) -> np.ndarray:
        return self.search.order("maxmin")

    @property
    def pattern(self) -> Pattern:
        return self._linked.pattern
