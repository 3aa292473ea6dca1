"""A Gaussian as a fixed linear reading of a *state* x whose precision Q is sparse."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclasses.dataclass(frozen=True, eq=False)
class MarkovPattern:
    """Where a state's precision Q has entries, and how a field is read from that state.

    None of it depends on parameters. Patterns are compared by identity, so build one for each geometry.

    Attributes:
        size: That of the state x.
        rows: With ``columns``, the distinct entries of Q's lower triangle, the whole diagonal among them.
        columns: None of them is greater than its row.
        readout: The matrix (values, size) that maps x to the flattened residual. None is the identity.
        constraints: Orthonormal rows C (k, size) with C x = 0. Q may be singular along exactly these.

    Example:
        >>> MarkovPattern(2, rows=np.array([0, 1, 1]), columns=np.array([0, 0, 1])).size
        2
    """

    size: int
    rows: np.ndarray
    columns: np.ndarray
    readout: "csr_array | None" = None
    constraints: np.ndarray | None = None


class MarkovForm(NamedTuple):
    """A sparse precision Q. Its tensors are float64, and differentiable in the field's parameters.

    Attributes:
        pattern: Its entries.
        values: Q at those entries.
        log_det: Computes log det Q, on the subspace C x = 0 if there are constraints.

    Example:
        >>> form = OrnsteinUhlenbeck(Grid(3), length_scale=5.0).sparse_precision()
        >>> form.pattern.rows.tolist(), form.pattern.columns.tolist()
        ([0, 1, 1, 2, 2], [0, 0, 1, 1, 2])
    """

    pattern: MarkovPattern
    values: Tensor
    log_det: Callable[[], Tensor]


class Gram:
    """The matrices WᵀW, for any W whose row i has its entries in the columns ``members[i]``.

    A row may name a column twice, and those entries add. So a short row is padded with zero coefficients.
    """

    def __init__(self, size: int, members: np.ndarray, readout: "csr_array | None" = None) -> None:
        members = members.astype(np.int64)
        first, second = np.tril_indices(members.shape[1])
        later = np.maximum(members[:, first], members[:, second])
        earlier = np.minimum(members[:, first], members[:, second])
        keys, places = np.unique(size * later + earlier, return_inverse=True)
        rows, columns = np.divmod(keys, size)
        self.pattern = MarkovPattern(size, rows, columns, readout)

        pair = np.empty((members.shape[1], members.shape[1]), np.int64)
        pair[first, second] = np.arange(len(first))
        pair[second, first] = np.arange(len(first))
        self._places = places.reshape(later.shape).take(pair.ravel(), 1).ravel()
        self._shares = np.where(rows == columns, 1.0, 0.5)  # A pair off the diagonal comes in both orders.

    def values(self, coefficients: Tensor) -> Tensor:
        """WᵀW (..., entries), from W's ``coefficients`` (..., rows, width)."""
        coefficients = coefficients.cpu()
        products = (coefficients[..., :, None] @ coefficients[..., None, :]).flatten(-3)
        zeros = products.new_zeros(*products.shape[:-1], len(self._shares))
        return zeros.index_add(-1, torch.from_numpy(self._places), products) * torch.from_numpy(self._shares)
