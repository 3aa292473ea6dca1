"""The finite-element matrices of a mesh, as fixed patterns that the triangles' coefficients are summed into.

With φ the vertices' hat functions, K = C + G is the operator 1 - ∇·H∇. C is diagonal and holds ∫φ, and G
holds ∫∇φᵀ H ∇φ for an H that is constant on each triangle. A symmetric matrix is stored as its lower
triangle, row by row, which is the order of both ``SymmetricPattern`` and ``MarkovPattern``.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.memo import Memo
from pyrogp.distributions.sparse_form import MarkovPattern
from pyrogp.geometry.mesh.mesh import Mesh
from pyrogp.geometry.mesh.triangles import sides, slopes
from pyrogp.ops.sparse_cholesky import SymmetricPattern, analyze

#: The pairs of a triangle's corners.
FIRST = (0, 1, 2, 1, 2, 2)
SECOND = (0, 1, 2, 0, 0, 1)

_KEPT_ROWS = 4  # Sets of a marginal's rows.


def summed(values: Tensor, places: np.ndarray | Tensor, size: int) -> Tensor:
    """The total (..., size) of the values (..., count) at each place."""
    index = torch.as_tensor(places, device=values.device)
    return values.new_zeros(*values.shape[:-1], size).index_add(-1, index, values)


def taken(values: Tensor, places: np.ndarray) -> Tensor:
    """The values at some places of the last axis."""
    return values.index_select(-1, torch.from_numpy(places).to(values.device))


class Elements:
    """What every field on a mesh shares.

    Attributes:
        corners: The triangles' vertices, of shape (3, triangles).
        sizes: Each triangle's mean side.
        is_unused: 1.0 at a vertex that is in no triangle. Its row of K is that of the identity.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.size = mesh.num_vertices
        self.corners = mesh.triangles.T.copy()
        points = mesh.vertices[mesh.triangles]
        self.sizes = np.linalg.norm(sides(points), axis=-1).mean(-1)
        self._row_places = Memo(_KEPT_ROWS)
        self._thirds = mesh.areas / 3
        masses = np.bincount(self.corners.ravel(), np.tile(self._thirds, 3), self.size)
        self.is_unused = (masses == 0).astype(np.float64)

        nodes = np.arange(self.size)
        pairs = self._keys(self.corners[list(FIRST)], self.corners[list(SECOND)]).ravel()
        keys, places = np.unique(np.append(pairs, self._keys(nodes, nodes)), return_inverse=True)
        self._rows, self._columns = np.divmod(keys, self.size)
        self._places = places[: len(pairs)]
        self._mass = np.bincount(places[len(pairs) :], masses + self.is_unused, len(keys))

        # What H's entries xx, yy and xy each add to G, at every pair of corners: (3, pairs, triangles).
        gradients = slopes(points).T
        x1, y1 = gradients[:, list(FIRST)]
        x2, y2 = gradients[:, list(SECOND)]
        self._stiffness = mesh.areas * np.stack([x1 * x2, y1 * y2, x1 * y2 + y1 * x2])
        self._round_stiffness = self._stiffness[:1] + self._stiffness[1:2]

        # Both triangles of K, row by row.
        mirrored = np.flatnonzero(self._rows != self._columns)
        rows = np.append(self._rows, self._columns[mirrored])
        order = np.argsort(rows, kind="stable")
        self._full_rows = rows[order]
        self._full_columns = np.append(self._columns, self._rows[mirrored])[order]
        self._full_places = np.append(np.arange(len(keys)), mirrored)[order]

    @classmethod
    def of(cls, mesh: Mesh) -> "Elements":
        """Those of a mesh, which keeps them."""
        return mesh.memo.recall(["elements"], lambda: cls(mesh))

    def _keys(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.maximum(first, second) * self.size + np.minimum(first, second)

    def on_triangles(self, values: Tensor) -> Tensor:
        """The mean over each triangle's corners of values (..., vertices). One value stands for all."""
        if values.shape[-1] == 1:
            return values
        return taken(values, self.corners.ravel()).unflatten(-1, (3, -1)).mean(-2)

    def lumped(self, density: Tensor) -> Tensor:
        """The integral of each hat function times a ``density`` (..., triangles); 1 for an unused vertex."""
        shares = density * density.new_tensor(self._thirds)
        at_corners = torch.cat([shares] * 3, -1)
        return summed(at_corners, self.corners.ravel(), self.size) + density.new_tensor(self.is_unused)

    def operator(self, diffusion: Tensor) -> Tensor:
        """K, from H (..., parts, triangles): one multiple of the identity, or the entries xx, yy and xy."""
        stiffness = self._round_stiffness if diffusion.shape[-2] == 1 else self._stiffness
        local = (diffusion[..., None, :] * torch.from_numpy(stiffness).to(diffusion.device)).sum(-3)
        mass = torch.from_numpy(self._mass).to(diffusion.device)
        return mass + summed(local.flatten(-2), self._places, len(self._mass))

    def times(self, operator: Tensor, vector: Tensor) -> Tensor:
        """K times a vector (..., vertices)."""
        products = taken(operator, self._full_places) * taken(vector, self._full_columns)
        return summed(products, self._full_rows, self.size)

    @functools.cached_property
    def operator_pattern(self) -> SymmetricPattern:
        """That of K and its factor."""
        return analyze(self.size, self._rows, self._columns)[0]

    @functools.cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of entries in a row of K, where its product goes in KᵀK, and that matrix's keys."""
        entries = np.arange(len(self._full_rows))
        row_starts = np.searchsorted(self._full_rows, self._full_rows)
        counts = entries - row_starts + 1
        first = entries.repeat(counts)
        second = np.arange(len(first)) - (counts.cumsum() - counts - row_starts).repeat(counts)
        pairs = self._keys(self._full_columns[first], self._full_columns[second])
        keys, places = np.unique(pairs, return_inverse=True)
        return first, second, places, keys

    @functools.cached_property
    def markov_pattern(self) -> MarkovPattern:
        """That of the precision, which links vertices that are up to two sides apart."""
        return MarkovPattern(self.size, *np.divmod(self._products[-1], self.size))

    @functools.cached_property
    def precision_pattern(self) -> SymmetricPattern:
        """That of the precision and its factor."""
        return analyze(self.size, self.markov_pattern.rows, self.markov_pattern.columns)[0]

    def precision(self, operator: Tensor, row_scale: Tensor, column_scale: Tensor) -> Tensor:
        """WᵀW, where W is K with its rows and its columns divided by these scales (..., vertices)."""
        first, second, places, keys = self._products
        scales = taken(row_scale, self._full_rows) * taken(column_scale, self._full_columns)
        whitening = taken(operator, self._full_places) / scales
        return summed(taken(whitening, first) * taken(whitening, second), places, len(keys))

    def precision_places(self, corners: np.ndarray) -> np.ndarray:
        """Where the precision has each pair (pairs, m) of some triangles' ``corners`` (3, m)."""

        def search() -> np.ndarray:
            pairs = self._keys(corners[list(FIRST)], corners[list(SECOND)])
            return np.searchsorted(self._products[-1], pairs)

        return self._row_places.recall([corners], search)
