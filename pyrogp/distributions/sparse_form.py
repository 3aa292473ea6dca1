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

    A short row is padded by naming one of its columns again, with a zero coefficient.
    """

    def __init__(self, size: int, members: np.ndarray, readout: "csr_array | None" = None) -> None:
        slots = members.T.astype(np.int64)
        first, second = np.tril_indices(len(slots))
        later = np.maximum(slots[first], slots[second])
        earlier = np.minimum(slots[first], slots[second])
        keys, places = np.unique((size * later + earlier).ravel(), return_inverse=True)
        rows, columns = np.divmod(keys, size)
        self.pattern = MarkovPattern(size, rows, columns, readout)
        # For each slot, the entries that its products with itself and the earlier slots add to.
        self._places = np.split(places, len(members) * np.arange(1, len(slots)).cumsum())

    def values(self, coefficients: Tensor) -> Tensor:
        """WᵀW (..., entries), from W's ``coefficients`` (..., rows, width)."""
        slots = coefficients.cpu().mT.contiguous()
        values = slots.new_zeros(*slots.shape[:-2], len(self.pattern.rows))
        for slot, (own, places) in enumerate(zip(slots.split(1, -2), self._places, strict=True)):
            products = (own * slots[..., : slot + 1, :]).flatten(-2)
            values.index_add_(-1, torch.from_numpy(places), products)
        return values
