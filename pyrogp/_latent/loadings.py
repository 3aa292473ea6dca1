"""The matrix A from the latent Gaussians' residuals to the predictors, read off the autograd graph."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pyrogp._latent.linearization import Linearization
from pyrogp._latent.taps import gradient_of
from pyrogp._program.sites import total
from pyrogp.ops.probing import color_columns, read_columns, read_sparse

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LARGEST_DENSE = 2**24  # The most entries of a site's loadings, if they are not sparse.
#: With such a share of its entries filled, as by a cumulative sum, a matrix is quicker as a dense one.
DENSE_SHARE = 0.1


class DenseLoadingsError(ValueError):
    """Most of a large site's values enter each predictor."""


def sparse_times(matrix: "csr_array", columns: Tensor) -> Tensor:
    """A SciPy matrix times a tensor."""
    return torch.from_numpy(matrix @ columns.numpy())


def _read_site(linearization: Linearization, name: str, tolerance: float) -> "csr_array":
    """One site's loadings. Autograd gives Aᵀ u, whose derivative in u gives products with A."""
    from scipy.sparse import csr_array

    seed = torch.zeros(linearization.num_predictors, dtype=torch.float64, requires_grad=True)
    pulled = linearization.pull_back(seed, create_graph=True)[name]
    if not pulled.requires_grad:
        return csr_array((len(seed), len(pulled)))

    def multiply(vector: np.ndarray) -> np.ndarray:
        return gradient_of(pulled @ torch.from_numpy(vector), seed).numpy()

    matrix = read_sparse(multiply, len(pulled), tolerance)
    if matrix is not None:
        return matrix
    if len(seed) * len(pulled) > _LARGEST_DENSE:
        raise DenseLoadingsError(f"each predictor reads most of the {len(pulled):,} values of {name!r}")
    return read_columns(multiply, len(pulled))


@functools.lru_cache(maxsize=1)
def _check_vector(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(size)


def _rescaled(matrix: "csr_array", pulled: np.ndarray, tolerance: float) -> "csr_array | None":
    """The multiple of a matrix whose transpose maps the check vector to ``pulled``, if there is one."""
    if not len(pulled):
        return matrix
    known = matrix.T @ _check_vector(matrix.shape[0])
    bound = tolerance * (np.abs(pulled) + np.median(np.abs(pulled)))
    if (np.abs(pulled - known) <= bound).all():
        return matrix
    if not known.any():
        return None
    ratio = (known @ pulled) / (known @ known)
    return ratio * matrix if (np.abs(pulled - ratio * known) <= bound).all() else None


class Loadings:
    """A sparse matrix (predictors, residuals).

    Attributes:
        parts: Each latent Gaussian's columns.
        matrix: All of them, side by side.
    """

    def __init__(self, parts: dict[str, "csr_array"]) -> None:
        from scipy.sparse import csr_array, hstack

        self.parts = parts
        self.matrix = hstack(list(parts.values()), format="csr") if parts else csr_array((0, 0))
        is_dense = self.matrix.nnz > DENSE_SHARE * np.prod(self.matrix.shape)
        self._operator = self.matrix.toarray() if is_dense else self.matrix
        self._transposed = self._operator.T if is_dense else self.matrix.T.tocsr()

    @classmethod
    def read(
        cls, linearization: Linearization, tolerance: float, last: "Loadings | None" = None
    ) -> "Loadings":
        """The loadings of a run. One product shows which are multiples of those in the ``last`` run."""
        if last is None:
            return cls(
                {name: _read_site(linearization, name, tolerance) for name in linearization.run.sources}
            )
        pulled = linearization.pull_back(torch.from_numpy(_check_vector(linearization.num_predictors)))
        parts = {}
        for name, matrix in last.parts.items():
            same = _rescaled(matrix, pulled[name].numpy(), tolerance)
            parts[name] = _read_site(linearization, name, tolerance) if same is None else same
        return last if all(parts[name] is last.parts[name] for name in parts) else cls(parts)

    @functools.cached_property
    def leading_entries(self) -> np.ndarray:
        """The first entry of each column, or 0 if it has none."""
        columns = self.matrix.tocsc().sorted_indices()
        return np.append(columns.data, 0.0)[np.where(np.diff(columns.indptr), columns.indptr[:-1], -1)]

    def times(self, columns: Tensor) -> Tensor:
        return sparse_times(self._operator, columns)

    def transposed_times(self, columns: Tensor) -> Tensor:
        return sparse_times(self._transposed, columns)

    def paired(self, linearization: Linearization, entries: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """A scalar with the gradient, in the hyperparameters, of the sum of A times another matrix.

        Args:
            entries: Gives that matrix at some rows and columns.
        """
        varying = varying_loadings(linearization)
        terms = []
        start = 0
        for name, matrix in self.parts.items():
            if name in varying:
                rows, columns = (torch.from_numpy(index).long() for index in matrix.tocoo().coords)
                values = entries(rows, start + columns)
                modulus = color_columns(matrix)
                for color in range(modulus):  # The entries of one colour make one vector.
                    chosen = columns % modulus == color
                    seed = values.new_zeros(matrix.shape[0]).index_put([rows[chosen]], values[chosen])
                    terms.append(linearization.pull_back(seed, create_graph=True)[name][color::modulus])
            start += matrix.shape[1]
        return total(terms)


def varying_loadings(linearization: Linearization) -> list[str]:
    """The latent Gaussians whose loadings depend on anything that has a gradient."""
    seed = torch.zeros(linearization.num_predictors, dtype=torch.float64)
    pulled = linearization.pull_back(seed, create_graph=True)
    return [name for name, vector in pulled.items() if vector.requires_grad]
