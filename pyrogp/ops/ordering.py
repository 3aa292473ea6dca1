"""An order of elimination that keeps a Cholesky factor sparse, and what the factorisation then costs.

Leaves go first, as they add no entries, and dense rows last. The rest stay in the order given if that adds
few entries, as in a series, or else are ordered by METIS's nested dissection (Karypis and Kumar, 1998).
"""

import math
from typing import NamedTuple

import numpy as np

_DENSE_DEGREE = 10  # Times the root of the size, as in approximate minimum degree.
_NEAR_LEAST = 4  # No better order is sought than one within this factor of a lower bound on the cost.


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
    dissected = inner[_dissect(graph.among(inner))]
    elimination = eliminate(graph, np.concatenate([leaves, dissected, dense]), most_flops)
    return elimination if elimination.flops <= most_flops else None


def _dissect(graph: Graph) -> np.ndarray:
    import pymetis

    if len(graph.neighbors) == 0:
        return np.arange(graph.size)
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.neighbors.astype(index))
    order, _ = pymetis.nested_dissection(adjacency)
    return np.asarray(order, np.int64)
