"""The differentiable Cholesky factorisation of sparse symmetric matrices that share a pattern.

The nodes are eliminated in an order that keeps the factor sparse, but every vector stays indexed by node. So
L is triangular up to that order, and L Lᵀ is the matrix itself.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp.ops.operator import broadcast_shapes, define
from pyrogp.ops.supernodal import analyze_in_order, check_fill

_LAYOUT = "Const order, Const starts, Const rows"
_cholesky = define(
    "sparse_factor",
    "sparse_cholesky",
    f"Tensor values, Const indptr, Const indices, Const places, {_LAYOUT}",
    lambda values, indptr, indices, places, order, starts, rows: [(values.shape[0], rows.shape[0])],
)
_inverse_diagonal = define(
    "sparse_factor",
    "inverse_diagonal",
    f"Tensor factors, {_LAYOUT}",
    lambda factors, order, starts, rows: [(factors.shape[0], order.shape[0]), factors.shape],
    workspace=1,
)
_solve = define(
    "sparse_solves",
    "factor_solve",
    f"Tensor factors, Tensor rhs, {_LAYOUT}, bool transposed",
    lambda factors, rhs, *_: [rhs.shape],
)
_whiten = define(
    "sparse_solves", "factor_whiten", f"Tensor factors, Tensor x, {_LAYOUT}", lambda factors, x, *_: [x.shape]
)


class SymmetricPattern(NamedTuple):
    """Where a matrix and its factor have entries. Its tensors stay on the CPU.

    Attributes:
        indptr: With ``indices``, the upper triangle in compressed columns. A matrix's values follow that.
        places: Each value's place among the factor's.
        order: With ``starts`` and ``rows``, the factor's layout, as ``supernodal.Symbolic`` describes it.
    """

    indptr: Tensor
    indices: Tensor
    places: Tensor
    order: Tensor
    starts: Tensor
    rows: Tensor

    @property
    def size(self) -> int:
        return len(self.order)

    @property
    def diagonal(self) -> Tensor:
        """The places of the diagonal among a matrix's values."""
        return self.indptr[1:] - 1


def analyze(size: int, rows: np.ndarray, columns: np.ndarray) -> tuple[SymmetricPattern, np.ndarray]:
    """The pattern that holds the diagonal and these entries of either triangle, and their places in it."""
    nodes = np.arange(size)
    given = _keys(np.maximum(rows, columns), np.minimum(rows, columns), size)
    keys, places = np.unique(np.concatenate([given, _keys(nodes, nodes, size)]), return_inverse=True)
    later, earlier = np.divmod(keys, size)
    indptr = np.searchsorted(later, np.arange(size + 1))
    check_fill(size, earlier, later)  # QDLDL factorises as it orders.
    symbolic = analyze_in_order(earlier, later, _minimum_degree_order(indptr, earlier))
    parts = (indptr, earlier, symbolic.places, symbolic.order, symbolic.starts, symbolic.rows)
    return SymmetricPattern(*map(torch.from_numpy, parts)), places[: len(given)]


def _minimum_degree_order(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """QDLDL's order for an upper triangle. It fixes the map from noise to a field, which saved fits need."""
    import qdldl
    from scipy.sparse import csc_matrix

    identity = np.zeros(len(indices))
    identity[indptr[1:] - 1] = 1.0
    _, _, order = qdldl.Solver(csc_matrix((identity, indices, indptr)), upper=True).factors()
    return order.astype(np.int64)


def _keys(columns: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """A number for each entry, which sorts them by column and then by row."""
    return columns.astype(np.int64) * size + rows


class SparseCholesky(NamedTuple):
    """Factors L with ``entries`` (..., count). They are NaN for a matrix that is not positive definite."""

    pattern: SymmetricPattern
    entries: Tensor

    @classmethod
    def of(cls, pattern: SymmetricPattern, values: Tensor, added: Tensor | None = None) -> "SparseCholesky":
        """Factorise the matrices that have these values (..., count), with ``added`` on their diagonals."""
        if added is not None:
            batch = broadcast_shapes(values.shape[:-1], added.shape[:-1])
            diagonal = pattern.diagonal.to(values.device)
            values = values.expand(*batch, -1).index_add(-1, diagonal, added.expand(*batch, -1))
        entries = _cholesky(values.reshape(-1, values.shape[-1]).contiguous(), *pattern)
        return cls(pattern, entries.reshape(*values.shape[:-1], -1))

    @property
    def _layout(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.pattern.order, self.pattern.starts, self.pattern.rows

    def log_det(self) -> Tensor:
        """The log determinant of L."""
        diagonal = self.pattern.starts[:-1].to(self.entries.device)
        return self.entries.index_select(-1, diagonal).log().sum(-1)

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of the inverse of L Lᵀ, for about twice the cost of factorising."""
        diagonal, _ = _inverse_diagonal(self.entries.reshape(-1, self.entries.shape[-1]), *self._layout)
        return diagonal.reshape(*self.entries.shape[:-1], -1)

    def inverse_entries(self) -> Tensor:
        """The inverse of L Lᵀ where that matrix has entries, at the same cost. It has no derivative."""
        factors = self.entries.detach().reshape(-1, self.entries.shape[-1])
        _, inverse = _inverse_diagonal(factors, *self._layout)
        return inverse.reshape(self.entries.shape).index_select(-1, self.pattern.places.to(inverse.device))

    def solve(self, vector: Tensor) -> Tensor:
        """L⁻¹ times vector (..., size)."""
        return self._apply(_solve, vector, False)

    def color(self, vector: Tensor) -> Tensor:
        """L⁻ᵀ times vector, which gives standard normal noise the precision L Lᵀ."""
        return self._apply(_solve, vector, True)

    def whiten(self, vector: Tensor) -> Tensor:
        """Lᵀ times vector."""
        return self._apply(_whiten, vector)

    def _apply(self, operator: Callable[..., Tensor], vector: Tensor, *settings: bool) -> Tensor:
        """Broadcast over batch axes, without copying a factor for leading axes that it does not vary on."""
        own = self.entries.shape[:-1]
        batch = broadcast_shapes(own, vector.shape[:-1])
        while own and own[0] == 1:
            own = own[1:]
        own_batch = batch[len(batch) - len(own) :]
        factors = self.entries.reshape(*own, -1).expand(*own_batch, -1).reshape(math.prod(own_batch), -1)
        vectors = vector.expand(*batch, -1).reshape(-1, len(factors), self.pattern.size).transpose(0, 1)
        result = operator(factors.contiguous(), vectors.contiguous(), *self._layout, *settings)
        return result.transpose(0, 1).reshape(*batch, self.pattern.size)
