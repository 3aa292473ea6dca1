"""The sparse precision of a product of fields.

The product's state is the table of its factors' states. Its precision is Q₁ ⊗ Q₂, its readout is the product
of theirs, and each factor's constraints hold along every line of its axis.
"""

import math
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp.distributions.sparse_form import MarkovForm, MarkovPattern

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class _Layout(NamedTuple):
    """A product's ``pattern``, and for each of its entries that of the ``first`` and ``second`` factor."""

    pattern: MarkovPattern
    first: Tensor
    second: Tensor


#: A layout is kept for as long as both factors' patterns are.
_LAYOUTS: weakref.WeakKeyDictionary[MarkovPattern, weakref.WeakKeyDictionary[MarkovPattern, _Layout]]
_LAYOUTS = weakref.WeakKeyDictionary()


def _rank(pattern: MarkovPattern) -> int:
    return pattern.size - (0 if pattern.constraints is None else len(pattern.constraints))


def count_entries(patterns: Sequence[MarkovPattern]) -> int:
    """How many numbers the product holds: its lower triangle, and a dense row for each constraint."""
    size = math.prod(pattern.size for pattern in patterns)
    both_triangles = math.prod(2 * len(pattern.rows) - pattern.size for pattern in patterns)
    num_constraints = size - math.prod(map(_rank, patterns))
    return (both_triangles + size) // 2 + num_constraints * size


def _readout(first: MarkovPattern, second: MarkovPattern) -> "csr_array | None":
    from scipy.sparse import csr_array, eye_array, kron

    if first.readout is None and second.readout is None:
        return None
    left, right = (eye_array(each.size) if each.readout is None else each.readout for each in (first, second))
    return csr_array(kron(left, right, "csr"))


def _constraints(first: MarkovPattern, second: MarkovPattern) -> np.ndarray | None:
    """The first factor's on every line, and the second's on the lines that those leave free."""
    from scipy.linalg import null_space

    blocks = []
    if first.constraints is not None:
        blocks.append(np.kron(first.constraints, np.eye(second.size)))
    if second.constraints is not None:
        free = np.eye(first.size) if first.constraints is None else null_space(first.constraints).T
        blocks.append(np.kron(free, second.constraints))
    return np.concatenate(blocks) if blocks else None


def _layout(first: MarkovPattern, second: MarkovPattern) -> _Layout:
    """Each entry of the first is a block, which holds both triangles of the second."""
    mirrored = np.flatnonzero(second.rows != second.columns)
    sources = np.concatenate([np.arange(len(second.rows)), mirrored])
    rows = second.size * first.rows.astype(np.int64)[:, None] + np.r_[second.rows, second.columns[mirrored]]
    starts = second.size * first.columns.astype(np.int64)[:, None]
    columns = starts + np.r_[second.columns, second.rows[mirrored]]
    is_lower = rows >= columns
    blocks, within = np.nonzero(is_lower)
    pattern = MarkovPattern(
        first.size * second.size,
        rows[is_lower],
        columns[is_lower],
        _readout(first, second),
        _constraints(first, second),
    )
    with torch.inference_mode(False):  # The indices may later enter a gradient.
        return _Layout(pattern, torch.tensor(blocks), torch.tensor(sources[within]))


def product_form(first: MarkovForm, second: MarkovForm) -> MarkovForm:
    """The form of the product of two fields, with the first on the slower axis."""
    known = _LAYOUTS.setdefault(first.pattern, weakref.WeakKeyDictionary())
    if second.pattern not in known:
        known[second.pattern] = _layout(first.pattern, second.pattern)
    layout = known[second.pattern]
    of_first = first.values.cpu().index_select(-1, layout.first)
    of_second = second.values.cpu().index_select(-1, layout.second)

    def log_det() -> Tensor:
        return _rank(second.pattern) * first.log_det().cpu() + _rank(first.pattern) * second.log_det().cpu()

    return MarkovForm(layout.pattern, of_first * of_second, log_det)
