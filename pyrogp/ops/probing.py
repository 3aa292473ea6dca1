"""Reading a sparse matrix off its products with a few vectors.

Sort the columns into classes by their number modulo q. Where a row has a single entry in a class, the product
with the class's indicator gives that entry, and the product with the columns' numbers gives its place. What
is found is subtracted, which frees other entries under the next q. An index takes three products in all.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Product = Callable[[np.ndarray], np.ndarray]

_MODULI = (1, 2, 3, 5, 7, 11, 13, 17, 23, 31, 43, 61, 89)
_FEW_COLUMNS = 64  # So few are read one by one, which is exact whatever their units.


def read_columns(multiply: Product, num_columns: int) -> "csr_array":
    """The matrix of a linear map, by one product for each column."""
    from scipy.sparse import csr_array

    if num_columns == 0:
        return csr_array((len(multiply(np.zeros(0))), 0))
    columns = [multiply(np.eye(1, num_columns, column)[0]) for column in range(num_columns)]
    return csr_array(np.stack(columns, 1))


def read_sparse(
    multiply: Product, num_columns: int, tolerance: float, row_length: int = _MODULI[-1]
) -> "csr_array | None":
    """The matrix of a linear map, or None if its rows have too many entries.

    Args:
        multiply: Maps a vector to the matrix times it.
        num_columns: The length of that vector.
        tolerance: The relative error of a product that is put down to rounding.
        row_length: About the most entries of a row to look for.
    """
    from scipy.sparse import csr_array

    if num_columns <= _FEW_COLUMNS:
        return read_columns(multiply, num_columns)
    check = np.random.default_rng(0).uniform(1, 2, num_columns)
    expected = multiply(check)
    floor = tolerance * np.abs(expected).mean()
    found = csr_array((len(expected), num_columns))
    for modulus in _MODULI:
        if modulus > row_length:
            break
        for remainder in range(modulus):
            member = np.arange(num_columns) % modulus == remainder
            found = found + _lone_entries(multiply, found, member, check, tolerance)
        error = np.abs(expected - found @ check)
        if (error <= floor + 4 * tolerance * (abs(found) @ check)).all():
            return found
    return None


def _lone_entries(
    multiply: Product, found: "csr_array", member: np.ndarray, check: np.ndarray, tolerance: float
) -> "csr_array":
    """The entries, beyond those ``found``, that are alone in their row among the ``member`` columns."""
    from scipy.sparse import csr_array

    def unexplained(vector: np.ndarray) -> np.ndarray:
        return multiply(vector) - found @ vector

    indicator = member.astype(float)
    values = unexplained(indicator)
    rows = np.flatnonzero(np.abs(values) > tolerance * (abs(found) @ indicator))
    values = values[rows]
    places = unexplained(indicator * np.arange(len(member)))[rows] / values
    columns = np.nan_to_num(places).round().clip(0, len(member) - 1).astype(int)
    error = unexplained(indicator * check)[rows] - values * check[columns]
    alone = member[columns] & (np.abs(error) <= 2 * tolerance * np.abs(values))
    return csr_array((values[alone], (rows[alone], columns[alone])), shape=found.shape)


def color_columns(matrix: "csr_array") -> int:
    """A number q such that no row has two entries whose columns are equal modulo q."""
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    modulus = int(lengths.max(initial=1))
    while modulus < matrix.shape[1]:
        if len(np.unique(rows * modulus + matrix.indices % modulus)) == len(rows):
            return modulus
        modulus += 1 + modulus // 8
    return matrix.shape[1]
