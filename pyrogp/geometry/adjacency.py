"""Which areas border on which."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import torch

from pyrogp._util.frozen import Frozen
from pyrogp._util.inputs import ArrayLike, as_count, check_memory, describe_rows, warn_about_data
from pyrogp._util.maps import crs_of
from pyrogp._util.memo import Memo
from pyrogp.geometry.labels import as_labels
from pyrogp.geometry.polygons import bordering_pairs, read_polygons

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray, spmatrix

_KEPT_STRUCTURES = 4  # One for each device, in and out of inference mode.
_VALUES_PER_NODE = 16  # The graph's own arrays, and the pattern and the factor of a field on it.


def _rows_of(bad: np.ndarray) -> str:
    return describe_rows(torch.from_numpy(bad))


def _pairs_of_list(edges: ArrayLike, num_nodes: int) -> np.ndarray:
    pairs = as_labels(edges, "edges", num_nodes, "node numbers")
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise ValueError(
            f"edges must have shape (E, 2), but has shape {pairs.shape}. Give two rows of nodes transposed, "
            "and a dense adjacency matrix as scipy.sparse.csr_array(matrix)."
        )
    pairs = pairs.reshape(-1, 2)
    loops = pairs[:, 0] == pairs[:, 1]
    if loops.any():
        raise ValueError(f"edges links a node to itself in {_rows_of(loops)}; drop them.")
    return pairs


def _as_scipy(matrix: torch.Tensor) -> "sparray":
    from scipy.sparse import coo_array

    entries = matrix.detach().cpu().to_sparse_coo().coalesce()
    if entries.sparse_dim() != 2 or entries.dense_dim():
        raise ValueError(
            f"edges must be a matrix that is sparse in both axes, but has shape {tuple(matrix.shape)}."
        )
    return coo_array(
        (entries.values().double().numpy(), tuple(entries.indices().numpy())), tuple(matrix.shape)
    )


def _pairs_of_matrix(matrix: "sparray | spmatrix", num_nodes: int) -> np.ndarray:
    if matrix.shape != (num_nodes, num_nodes):
        raise ValueError(f"edges must be a square matrix of {num_nodes} nodes, but has shape {matrix.shape}.")
    entries = matrix.tocoo()
    values = entries.data.astype(np.float64)
    bad = ~(np.isfinite(values) & (values >= 0)) | ((entries.row == entries.col) & (values != 0))
    if bad.any():
        rows = _rows_of(np.bincount(entries.row[bad]) > 0)
        raise ValueError(
            f"edges has a diagonal, negative or missing entry in {rows}. Give a matrix that is 1 where two "
            "nodes are neighbours, and 0 elsewhere."
        )
    if (values != values.round()).any():
        warn_about_data(
            "edges has weights, which an Adjacency ignores. Pass edges != 0 to say so, or give a weighted "
            "precision to SparseGMRF."
        )
    return np.stack([entries.row, entries.col], 1)[values != 0].astype(np.int64)


class Adjacency(Frozen):
    """An undirected graph of areas: the geometry of ``ICAR`` and ``BYM2``.

    It may have islands and several connected pieces. No field's distribution depends on how its nodes are
    numbered. Build it once, outside the model, since it keeps the sparse factor that those fields share.

    Args:
        edges: Pairs of node numbers counted from 0, of shape (E, 2); or a sparse matrix of SciPy or
            PyTorch that is not zero where two nodes are neighbours. An edge may be given either way round,
            and more than once.
        num_nodes: How many nodes there are, islands included. A matrix needs none.

    Attributes:
        edges: Each edge once, as a read-only array (E, 2) with the lower node first.
        degrees: How many neighbours each node has.
        pieces: The number of each node's connected piece, from 0 to ``num_pieces`` - 1.
        polygons: Each node's shape, if the graph was built from them, and ``crs`` their reference system.

    Example:
        >>> adjacency = Adjacency([(0, 1), (1, 2), (2, 1)], num_nodes=4)
        >>> adjacency.degrees.tolist(), adjacency.num_pieces
        ([1, 2, 1, 0], 2)
    """

    polygons: np.ndarray | None = None
    crs: str | None = None

    def __init__(self, edges: "ArrayLike | sparray | spmatrix", num_nodes: int | None = None) -> None:
        from scipy.sparse import csgraph, issparse

        if isinstance(edges, torch.Tensor) and edges.layout != torch.strided:
            edges = _as_scipy(edges)
        is_matrix = issparse(edges)
        if is_matrix and num_nodes is None:
            num_nodes = np.shape(edges)[0]  # type: ignore[arg-type]
        self.num_nodes = as_count(num_nodes, "num_nodes")
        remedy = "num_nodes counts the nodes. Number them from 0, as pandas.factorize does."
        check_memory(_VALUES_PER_NODE * self.num_nodes, f"A graph of {self.num_nodes:,} nodes", remedy)
        read = _pairs_of_matrix if is_matrix else _pairs_of_list
        self.edges = np.unique(np.sort(read(edges, self.num_nodes)), axis=0)
        self.degrees = np.bincount(self.edges.ravel(), minlength=self.num_nodes)
        self.num_pieces, self.pieces = csgraph.connected_components(self.matrix)
        self.memo = Memo(_KEPT_STRUCTURES)
        for array in (self.edges, self.degrees, self.pieces):
            array.setflags(write=False)

    @classmethod
    def from_polygons(
        cls, geometry: Iterable[object], *, corners: bool = True, tolerance: float | None = None
    ) -> "Adjacency":
        """The graph of a map, in which node i is the i-th polygon, whatever a table's index says.

        Areas are neighbours if they touch, overlap or nearly touch. A multipolygon is one area, and an
        outline that crosses itself is repaired. ``plots.field`` draws values on this graph as a choropleth.

        Args:
            geometry: A GeoSeries, a GeoDataFrame or shapely polygons. None may be missing or empty.
            corners: Whether areas that meet only at a point are neighbours ("queen"), or not ("rook").
            tolerance: The widest gap between neighbours, in the map's units. By default it is a thousandth
                of the square root of the smaller one's area.

        Example:
            >>> from shapely import box
            >>> Adjacency.from_polygons([box(0, 0, 1, 1), box(5, 5, 6, 6), box(1, 0, 2, 1)]).edges.tolist()
            [[0, 2]]
        """
        polygons = read_polygons(geometry)
        adjacency = cls(bordering_pairs(polygons, corners, tolerance), len(polygons))
        vars(adjacency).update(polygons=polygons, crs=crs_of(geometry))
        return adjacency

    @property
    def matrix(self) -> "csr_array":
        """The symmetric SciPy matrix that is 1 where two nodes are neighbours."""
        from scipy.sparse import csr_array

        both_ways = np.concatenate([self.edges, self.edges[:, ::-1]]).astype(np.int32)
        return csr_array((np.ones(len(both_ways)), tuple(both_ways.T)), (self.num_nodes, self.num_nodes))

    @property
    def laplacian(self) -> "csr_array":
        """The SciPy matrix with the degrees on its diagonal, and -1 where two nodes are neighbours."""
        from scipy.sparse import diags_array

        return (diags_array(self.degrees.astype(np.float64)) - self.matrix).tocsr()

    def __repr__(self) -> str:
        return f"Adjacency(nodes={self.num_nodes}, edges={len(self.edges)}, pieces={self.num_pieces})"
