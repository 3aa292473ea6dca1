"""An order of elimination that keeps a Cholesky factor sparse, and what the factorisation then costs.

Leaves go first, as they add no entries, and dense rows last. The rest stay in the order given if that adds
few entries, as in a series, or else are ordered by METIS's nested dissection (Karypis and Kumar, 1998).
"""

import math
from typing import NamedTuple

import numpy as np

_DENSE_DEGREE = 10  # Times the root of the size, as in approximate minimum degree.
_NEAR_LEAST = 4  # No better order is sought than one within this factor of a lower bound on the cost.
_LEAST_SAMPLED = 400_000  # Links. A smaller graph is ordered too quickly for an estimate to save time.
_SAMPLED_SHARE = 1 / 10
_GROWTH = 1 / 6  # Of a region, in each round.
_MOST_ROUNDS = 150
_PLANAR_POWER = 1.5  # The cost of a map's factorisation grows as this power of its size.


class Graph(NamedTuple):
    """A symmetric pattern off its diagonal: a node has ``neighbors[indptr[node]:indptr[node + 1]]``."""

    indptr: np.ndarray
    neighbors: np.ndarray

    @classmethod
    def of(cls, size: int, rows: np.ndarray, columns: np.ndarray) -> "Graph":
        """That of the distinct entries of a triangle, with its whole diagonal."""
        from pyrogp.ops.loops.elimination import list_neighbors

        degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size) - 2
        indptr = np.concatenate([[0], np.cumsum(degrees)])
        neighbors = np.empty(indptr[-1], np.int32)
        list_neighbors(rows, columns, indptr, neighbors)
        return cls(indptr, neighbors)

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def degrees(self) -> np.ndarray:
        return np.diff(self.indptr)

    def neighbors_of(self, nodes: np.ndarray) -> np.ndarray:
        """The neighbours of each of these nodes, end to end."""
        degrees = self.degrees[nodes]
        shifts = self.indptr[nodes + 1] - np.cumsum(degrees)
        return self.neighbors[np.arange(degrees.sum()) + np.repeat(shifts, degrees)]

    def among(self, nodes: np.ndarray) -> "Graph":
        """The graph of these nodes alone, numbered in their order."""
        numbers = np.full(self.size, -1, np.int32)
        numbers[nodes] = np.arange(len(nodes))
        neighbors = numbers[self.neighbors_of(nodes)]
        kept = np.flatnonzero(neighbors >= 0)
        ends = np.searchsorted(kept, np.cumsum(self.degrees[nodes]))
        return Graph(np.concatenate([[0], ends]), neighbors[kept])


class Elimination(NamedTuple):
    """An ``order`` of the nodes, each column's parent and length, and the sum of the squared lengths."""

    order: np.ndarray
    parents: np.ndarray
    counts: np.ndarray
    flops: float


def eliminate(graph: Graph, order: np.ndarray, most_flops: float = math.inf) -> Elimination:
    """Count the factor's entries. The result is incomplete if its ``flops`` exceed ``most_flops``."""
    from pyrogp.ops.loops.elimination import count_entries

    parents = np.empty_like(order)
    counts = np.empty_like(order)
    steps = np.argsort(order)
    flops = count_entries(graph.indptr, graph.neighbors, order, steps, float(most_flops), parents, counts)
    return Elimination(order, parents, counts, flops)


def find_order(graph: Graph, most_flops: float) -> Elimination | None:
    """A cheap elimination, or None if none was found within ``most_flops``."""
    # Columns of equal length, with no entries but the matrix's own, would cost the least.
    least_flops = (graph.size + len(graph.neighbors) / 2) ** 2 / max(graph.size, 1)
    if least_flops > most_flops:
        return None
    is_dense = graph.degrees > _DENSE_DEGREE * math.sqrt(graph.size)
    dense = np.flatnonzero(is_dense)
    sparse_degrees = graph.degrees - np.bincount(graph.neighbors_of(dense), minlength=graph.size)
    leaves = np.flatnonzero(~is_dense & (sparse_degrees <= 1))
    inner = np.flatnonzero(~is_dense & (sparse_degrees > 1))

    good_enough = min(_NEAR_LEAST * least_flops, most_flops)
    as_given = eliminate(graph, np.concatenate([leaves, inner, dense]), good_enough)
    if as_given.flops <= good_enough:
        return as_given
    is_worth_sampling = most_flops < math.inf and sparse_degrees[inner].sum() >= _LEAST_SAMPLED
    if is_worth_sampling and _estimate_flops(graph, inner) > most_flops:
        return None
    dissected = inner[_dissect(graph.among(inner))]
    elimination = eliminate(graph, np.concatenate([leaves, dissected, dense]), most_flops)
    return elimination if elimination.flops <= most_flops else None


def _estimate_flops(graph: Graph, nodes: np.ndarray) -> float:
    """The cost of these nodes, from that of a region and of its first quarter. It errs on the low side."""
    degrees = graph.degrees
    wanted = int(_SAMPLED_SHARE * len(nodes))
    region = _grow_region(graph, nodes, wanted)
    if len(region) < max(wanted, 4):  # The graph is thin there, or in small pieces.
        return 0.0
    flops = []
    links = []
    for part in (region[: len(region) // 4], region):
        sample = graph.among(part)
        flops.append(eliminate(sample, _dissect(sample)).flops)
        links.append(degrees[part].sum())
    power = math.log(flops[1] / flops[0]) / math.log(links[1] / links[0])
    return flops[1] * (degrees[nodes].sum() / links[1]) ** min(power, _PLANAR_POWER)


def _grow_region(graph: Graph, nodes: np.ndarray, wanted: int) -> np.ndarray:
    """Some of these nodes, about one of typical degree.

    Those with the greatest share of their neighbours inside join first. A breadth-first search would follow
    an NNGP's few long links, and scatter the region.
    """
    degrees = graph.degrees
    inside = np.full(graph.size, -np.inf)  # How many neighbours are, for the nodes that may yet join.
    inside[nodes] = 0.0
    joining = nodes[np.argsort(degrees[nodes], kind="stable")[[len(nodes) // 2]]]
    region = joining
    for _ in range(_MOST_ROUNDS):
        inside[joining] = -np.inf
        np.add.at(inside, graph.neighbors_of(joining), 1.0)
        border = np.flatnonzero(inside > 0)
        if len(region) >= wanted or len(border) == 0:
            break
        best_first = np.argsort(-inside[border] / degrees[border])
        joining = border[best_first[: math.ceil(_GROWTH * len(region))]]
        region = np.concatenate([region, joining])
    return region


def _dissect(graph: Graph) -> np.ndarray:
    import pymetis

    if len(graph.neighbors) == 0:
        return np.arange(graph.size)
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.neighbors.astype(index))
    order, _ = pymetis.nested_dissection(adjacency)
    return np.asarray(order, np.int64)
