"""Reading a user's sparse precision matrix as a fixed pattern and differentiable values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import (
    ArrayLike,
    as_parameter,
    check_memory,
    describe_rows,
    device_of,
    float_dtype,
    validating,
)
from pyrogp._util.memo import Memo
from pyrogp._util.transforms import anywhere, to_numpy
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.ops.sparse_cholesky import SymmetricPattern, analyze

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

Matrix: TypeAlias = "Tensor | np.ndarray | sparray | spmatrix"
PrecisionLike: TypeAlias = "Matrix | Sequence[tuple[ArrayLike, Matrix]]"

_PATTERNS = Memo(4)  # A model builds its precision afresh in every run, and the ordering is found only once.
_ASYMMETRY = 1e-5  # As a share of the root of the two diagonal entries' product. It allows for float32.
_DENSE_COPIES = 16


class _Entries(NamedTuple):
    """A square matrix of this ``size``: the ``rows`` and ``columns`` of its ``values`` (..., count)."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    values: Tensor


class _Placement(NamedTuple):
    """Where the terms' entries, end to end, go on a ``pattern``.

    Attributes:
        places: Each entry's place in the upper triangle.
        shares: 1 on the diagonal, and ½ off it, where an entry and its mirror image are averaged.
        sides: 1 above the diagonal, 0 on it and -1 below it.
    """

    pattern: SymmetricPattern
    places: Tensor
    shares: Tensor
    sides: Tensor

    @classmethod
    def of(cls, parts: Sequence[_Entries]) -> "_Placement":
        rows = np.concatenate([part.rows for part in parts])
        columns = np.concatenate([part.columns for part in parts])
        pattern, places = analyze(parts[0].size, rows, columns)
        sides = np.sign(columns - rows).astype(np.float64)
        shares = np.where(sides == 0, 1.0, 0.5)
        return cls(pattern, *map(torch.from_numpy, (places, shares, sides)))

    def total(self, values: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum of the entries at each place."""
        zeros = values.new_zeros(*values.shape[:-1], len(self.pattern.indices))
        return zeros.index_add(-1, self.places.to(values.device), values * weights.to(values.device))


class Precision(NamedTuple):
    """The ``values`` (..., count) of symmetric matrices on a ``pattern``, and their parts' ``dtype``."""

    pattern: SymmetricPattern
    values: Tensor
    dtype: torch.dtype | None

    def diagonal(self) -> Tensor:
        return self.values.index_select(-1, self.pattern.diagonal.to(self.values.device))


def _check_square(shape: Sequence[int], may_have_batch: bool) -> int:
    has_rank = len(shape) >= 2 if may_have_batch else len(shape) == 2
    if not has_rank or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(
            f"precision must be a square matrix, but has shape {tuple(shape)}. For a batch of sparse "
            "matrices, give a list of (weight, matrix) terms whose weights have the batch shape."
        )
    return shape[-1]


def _entries(matrix: Matrix) -> _Entries:
    from scipy.sparse import coo_array, issparse

    if isinstance(matrix, Tensor) and matrix.layout == torch.strided:
        # An entry that is zero now need not be so in the next run.
        size = _check_square(matrix.shape, may_have_batch=True)
        check_memory(_DENSE_COPIES * matrix.numel(), "A dense precision", "Give a sparse matrix.")
        rows, columns = np.indices((size, size)).reshape(2, -1)
        return _Entries(size, rows, columns, as_parameter(matrix.flatten(-2), "precision"))
    if isinstance(matrix, Tensor):
        size = _check_square(matrix.shape, may_have_batch=False)
        stored = matrix.to_sparse_coo().coalesce()
        rows, columns = to_numpy(stored.indices())
        return _Entries(size, rows, columns, as_parameter(stored.values(), "precision"))
    if not issparse(matrix) and not isinstance(matrix, np.ndarray):
        raise ValueError(
            "precision must be a SciPy or PyTorch sparse matrix, or a list of (weight, matrix) terms, but "
            f"has a {type(matrix).__name__} in place of a matrix."
        )
    size = _check_square(matrix.shape, may_have_batch=False)
    listed = coo_array(matrix)
    return _Entries(size, listed.row, listed.col, as_parameter(listed.data, "precision"))


def _read_terms(precision: PrecisionLike) -> list[tuple[ArrayLike, Matrix]]:
    if not isinstance(precision, list | tuple):
        return [(1.0, precision)]
    if not precision or not all(isinstance(term, list | tuple) and len(term) == 2 for term in precision):
        raise ValueError("precision is a list, so it must hold (weight, matrix) pairs, and at least one.")
    return [(weight, matrix) for weight, matrix in precision]


def _check_symmetric(precision: Precision, excess: Tensor) -> None:
    """``excess`` is each entry of the upper triangle, less its mirror image."""
    if not anywhere(excess):
        return
    pattern = precision.pattern
    sizes = precision.diagonal().detach().abs().sqrt().cpu()
    columns = torch.repeat_interleave(pattern.indptr.diff())
    bad = excess.cpu().abs() > _ASYMMETRY * sizes[..., pattern.indices] * sizes[..., columns]
    if anywhere(bad):
        rows = pattern.indices[bad.reshape(-1, len(columns)).any(0)]
        raise ValueError(
            f"precision is not symmetric in {describe_rows(torch.bincount(rows) > 0)}. Give both triangles; "
            "for a CAR model, that is tau * (D - alpha * W), and not a row-standardised W."
        )


def read_precision(precision: PrecisionLike, device: torch.device) -> Precision:
    """Check a matrix or a weighted sum of them. It stays on an accelerator, or else goes to ``device``."""
    terms = _read_terms(precision)
    given = [part for term in terms for part in term]
    device = device_of(*given) if device.type == "cpu" else device
    parts = [_entries(matrix) for _, matrix in terms]
    sizes = sorted({part.size for part in parts})
    if len(sizes) > 1:
        raise ValueError(f"The matrices of precision must have one size, but have {sizes} rows.")

    positions = [indices for part in parts for indices in (part.rows, part.columns)]
    placement = _PATTERNS.recall([sizes[0], *positions], lambda: _Placement.of(parts))
    weights = [as_parameter(weight, "A weight of precision").to(device) for weight, _ in terms]
    weighted = [
        weight[..., None] * part.values.to(device) for weight, part in zip(weights, parts, strict=True)
    ]
    batch = broadcast_shapes(*(term.shape[:-1] for term in weighted))
    values = torch.cat([term.expand(*batch, -1) for term in weighted], -1)

    # SciPy's matrices are float64 unasked, so they set the dtype only if no tensor does.
    dtype = float_dtype(*(part for part in given if isinstance(part, Tensor)))
    dtype = dtype or float_dtype(*(part.values for part in parts))
    result = Precision(placement.pattern, placement.total(values, placement.shares), dtype)
    if validating():
        _check_symmetric(result, placement.total(values.detach(), placement.sides))
    return result
