"""The exact Cholesky factorisation of a sparse matrix H, with solves, draws and entries of its inverse.

``analyze`` orders a pattern once, and the ``Symbolic`` that it returns factorises any values on it. All of
this is NumPy, in float64; ``sparse_cholesky`` is the differentiable form.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch

from pyrogp._util.inputs import check_memory, fits_in_memory
from pyrogp._util.limits import find_room
from pyrogp.ops.ordering import Elimination, Graph, eliminate, find_order

_VALUES_PER_ENTRY = 4  # A factor's entry, its row, and its inverse or gradient with their workspace.
_FILLS_IN = (
    "Its graph has links between distant nodes, which fill the factor in. Drop those, or use fewer nodes."
)


@dataclass(frozen=True, eq=False)
class Symbolic:
    """Where the factor L of any matrix with one pattern has entries.

    Attributes:
        flops: The cost of a factorisation, as the sum of the squared lengths of L's columns.
        order: The node that each step eliminates.
        starts: With ``rows``, L in compressed columns, by steps. Rows ascend, so the diagonal comes first.
        places: Each given entry's place in L.
        diagonal: For each step, its diagonal entry's place among the given ones.
    """

    flops: float
    order: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    diagonal: np.ndarray

    @property
    def size(self) -> int:
        return len(self.order)

    @functools.cached_property
    def steps(self) -> np.ndarray:
        """The step that eliminates each node."""
        return np.argsort(self.order)

    @property
    def num_entries(self) -> int:
        """How many numbers a factor stores."""
        return len(self.rows)

    def factor(self, values: np.ndarray) -> "Factor":
        """Factorise the matrix that has these values at the given entries.

        Raises:
            torch.linalg.LinAlgError: If it is not positive definite.
        """
        from pyrogp.ops.loops.blas import one_thread
        from pyrogp.ops.loops.supernodes import factorize

        values = np.ascontiguousarray(values, np.float64)
        if values.shape != self.places.shape:
            raise ValueError(f"values must have shape {self.places.shape}, but has {values.shape}.")
        entries = np.empty(self.num_entries)
        with one_thread():
            factorize(self.starts, self.rows, self.places, values, entries)
        roots = entries[self.starts[:-1]]
        if not (np.isfinite(roots) & (roots > 0)).all():
            raise torch.linalg.LinAlgError("The sparse matrix is not positive definite.")
        shares = roots**2 / values[self.diagonal]
        return Factor(self, entries, 2 * float(np.log(roots).sum()), float(shares.min(initial=1.0)))


@dataclass(frozen=True, eq=False)
class Factor:
    """The Cholesky factor L of a matrix H.

    Attributes:
        log_det: That of H.
        least_pivot_share: The least L[i, i]² / H[i, i]. Near the rounding error, H is as good as singular.
    """

    symbolic: Symbolic
    entries: np.ndarray
    log_det: float
    least_pivot_share: float

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """H⁻¹ times columns (size, count)."""
        work = self._by_step(columns)
        self._substitute(work, transposed=False)
        self._substitute(work, transposed=True)
        return self._by_node(work)

    def color(self, columns: np.ndarray) -> np.ndarray:
        """L⁻ᵀ times columns (size, count), which gives standard normal noise the covariance H⁻¹."""
        work = self._by_step(columns)
        self._substitute(work, transposed=True)
        return self._by_node(work)

    def selected_inverse(self) -> np.ndarray:
        """H⁻¹ at the given entries, for about twice the cost of factorising."""
        from pyrogp.ops.loops.supernodes import invert

        inverse = np.empty_like(self.entries)
        invert(self.symbolic.starts, self.symbolic.rows, self.entries, inverse)
        return inverse[self.symbolic.places]

    def _by_step(self, columns: np.ndarray) -> np.ndarray:
        if columns.ndim != 2 or len(columns) != self.symbolic.size:
            raise ValueError(f"columns must have shape ({self.symbolic.size}, count), not {columns.shape}.")
        return np.asarray(columns, np.float64).take(self.symbolic.order, axis=0)

    def _by_node(self, work: np.ndarray) -> np.ndarray:
        return work.take(self.symbolic.steps, axis=0)

    def _substitute(self, work: np.ndarray, transposed: bool) -> None:
        from pyrogp.ops.loops.blas import one_thread
        from pyrogp.ops.loops.sparse_solves import substitute

        with one_thread():
            substitute(self.entries, self.symbolic.starts, self.symbolic.rows, transposed, work)


def analyze(
    size: int, rows: np.ndarray, columns: np.ndarray, most_flops: float = math.inf
) -> Symbolic | None:
    """Order a pattern so that its factor is sparse, or return None if that would cost over ``most_flops``.

    Args:
        size: The matrix's number of rows.
        rows: With ``columns``, the distinct entries of one triangle, and the whole diagonal.
        most_flops: For a large pattern, an estimate from a part of it may be what exceeds this. Under
            any such bound, a factor that would not fit in memory gives None too.
    """
    rows, columns = _read_entries(size, rows, columns)
    graph = Graph.of(size, rows, columns)
    elimination = find_order(graph, most_flops)
    if elimination is None:
        return None
    if most_flops < math.inf and not fits_in_memory(_VALUES_PER_ENTRY * int(elimination.counts.sum())):
        return None
    return _lay_out(graph, elimination, rows, columns)


def check_fill(size: int, rows: np.ndarray, columns: np.ndarray) -> None:
    """Refuse a pattern, given as to ``analyze``, whose factor would not fit in memory in a good order."""
    if fits_in_memory(_VALUES_PER_ENTRY * size**2 / 2):
        return
    rows, columns = _read_entries(size, rows, columns)
    graph = Graph.of(size, rows, columns)
    if fits_in_memory(_VALUES_PER_ENTRY * _envelope(graph, rows, columns)):
        return
    # A column of length c implies c² / 2 entries, so a factor with e entries costs at most e √(2 e).
    too_many = 2 * find_room().free / (_VALUES_PER_ENTRY * np.float64().itemsize)
    elimination = find_order(graph, too_many * math.sqrt(2 * too_many))
    if elimination is None:
        check_memory(_VALUES_PER_ENTRY * too_many, f"Even a part of the factor of {size:,} nodes", _FILLS_IN)
    else:
        _check_entries(size, int(elimination.counts.sum()))


def _envelope(graph: Graph, rows: np.ndarray, columns: np.ndarray) -> int:
    """The most entries that the factor has in a banded order, which is quick to find."""
    from scipy.sparse import csgraph, csr_array

    links = csr_array((np.ones(len(graph.neighbors), bool), graph.neighbors, graph.indptr), (graph.size,) * 2)
    steps = np.argsort(csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
    widths = np.zeros(graph.size, np.int64)
    np.maximum.at(widths, np.maximum(steps[rows], steps[columns]), np.abs(steps[rows] - steps[columns]))
    return int(widths.sum()) + graph.size


def _check_entries(size: int, count: float) -> None:
    check_memory(_VALUES_PER_ENTRY * count, f"The sparse factor of {size:,} nodes", _FILLS_IN)


def analyze_in_order(rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> Symbolic:
    """As ``analyze``, but each node's column of the factor is the one that this order gives it."""
    rows, columns = _read_entries(len(order), rows, columns)
    graph = Graph.of(len(order), rows, columns)
    return _lay_out(graph, eliminate(graph, order), rows, columns)


def _read_entries(size: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.ascontiguousarray(rows, np.int64)
    columns = np.ascontiguousarray(columns, np.int64)
    if any(part.min(initial=0) < 0 or part.max(initial=-1) >= size for part in (rows, columns)):
        raise ValueError(f"rows and columns must lie between 0 and {size - 1}.")
    if (np.bincount(rows[rows == columns], minlength=size) != 1).any():
        raise ValueError("rows and columns must hold each entry of the diagonal once.")
    return rows, columns


def _lay_out(graph: Graph, elimination: Elimination, rows: np.ndarray, columns: np.ndarray) -> Symbolic:
    """Bring each supernode's columns together, which leaves their values as they are, and list their rows."""
    from pyrogp.ops.loops.elimination import list_rows, pad_supernodes, postorder
    from pyrogp.ops.loops.supernodes import find_places

    _check_entries(graph.size, int(elimination.counts.sum()))
    ranks = np.empty(graph.size + 1, np.int64)
    postorder(elimination.parents, ranks)
    by_rank = np.argsort(ranks[:-1])
    order = elimination.order[by_rank]
    steps = np.argsort(order)
    parents = ranks[elimination.parents[by_rank]]
    counts = elimination.counts[by_rank]

    lasts = np.empty_like(order)
    pad_supernodes(parents, counts, lasts)
    starts = np.concatenate([[0], np.cumsum(counts)])
    factor_rows = np.empty(starts[-1], np.int32)
    list_rows(graph.indptr, graph.neighbors, order, steps, parents, lasts, starts, factor_rows)

    places = np.empty_like(rows)
    find_places(starts, factor_rows, steps, rows, columns, places)
    on_diagonal = np.flatnonzero(rows == columns)
    diagonal = np.empty_like(order)
    diagonal[steps[rows[on_diagonal]]] = on_diagonal
    return Symbolic(elimination.flops, order, starts, factor_rows, places, diagonal)
