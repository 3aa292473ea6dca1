"""The latent Gaussians as Markov states, in which H = Q + Ãᵀ W Ã is sparse. Here Ã is A times the readout."""

import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor

from pyrogp._latent.curvature import Coupling
from pyrogp._latent.loadings import Loadings, sparse_times
from pyrogp._latent.solvers.base import Jacobian
from pyrogp._latent.taps import flat_gradient, flatten
from pyrogp._program.sites import total
from pyrogp.distributions.markov import MarkovForm, MarkovPattern


class States:
    """All the priors' states in one vector.

    Attributes:
        rows: With ``columns``, the entries of Q's lower triangle.
        readout: The matrix from the states to the residuals.
        constraints: Orthonormal rows (count, size) whose products with the states are zero.
    """

    def __init__(self, patterns: Sequence[MarkovPattern]) -> None:
        self.patterns = list(patterns)
        starts = np.cumsum([0, *(pattern.size for pattern in patterns)])
        self.size = int(starts[-1])
        placed = list(zip(patterns, starts, strict=False))
        self.rows = np.concatenate([pattern.rows + start for pattern, start in placed])
        self.columns = np.concatenate([pattern.columns + start for pattern, start in placed])
        readouts = [
            sparse.eye_array(each.size) if each.readout is None else each.readout for each in patterns
        ]
        self.readout = sparse.csr_array(sparse.block_diag(readouts))
        self.is_read_directly = all(pattern.readout is None for pattern in patterns)
        constraints = [
            np.pad(pattern.constraints, [(0, 0), (start, self.size - start - pattern.size)])
            for pattern, start in placed
            if pattern.constraints is not None
        ]
        self.constraints = np.concatenate([np.zeros((0, self.size)), *constraints])
        #: How often each entry counts in the whole matrix.
        self.multiplicity = np.where(self.rows == self.columns, 1.0, 2.0)
        entries = np.arange(len(self.rows))
        mirrored = entries[self.rows != self.columns]
        positions = (np.r_[self.rows, self.columns[mirrored]], np.r_[self.columns, self.rows[mirrored]])
        self._numbered = sparse.csr_array((1 + np.r_[entries, mirrored], positions), (self.size, self.size))

    @functools.cached_property
    def anchors(self) -> np.ndarray:
        """A state for each constraint, such that fixing them all leaves Q no singular direction."""
        _, pivots = linalg.qr(self.constraints, mode="r", pivoting=True)
        return pivots[: len(self.constraints)].astype(np.int64)

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """Q, from the values of its lower triangle."""
        numbered = self._numbered
        return sparse.csr_array(
            (values[numbered.data - 1], numbered.indices, numbered.indptr), numbered.shape
        )


def count_pairs(loadings: sparse.csr_array, coupling: Coupling) -> float:
    """About how many products of two loadings pooling takes."""
    lengths = np.append(np.diff(loadings.indptr), 0)[coupling.members.numpy()].sum(1).astype(float)
    return float(lengths @ (lengths + 1) / 2)


def by_block(loadings: sparse.csr_array, coupling: Coupling) -> sparse.csr_array:
    """The loadings with a row for each place in each block of the curvature. Padding has no entries."""
    if coupling.width > 1:
        padded = sparse.vstack([loadings, sparse.csr_array((1, loadings.shape[1]))], format="csr")
        loadings = padded[coupling.members.numpy().ravel()]
    loadings.sort_indices()
    return loadings


class Pooling:
    """The pairs of loadings that share a block of W, and where each pair falls among the entries of H.

    Args:
        loadings: Ã, from ``by_block``. Only its pattern counts.

    Attributes:
        rows: With ``columns``, the entries of H's lower triangle.
        prior_places: Where Q's entries are among them.
    """

    def __init__(self, states: States, loadings: sparse.csr_array, width: int) -> None:
        self._pattern = loadings
        starts = loadings.indptr[::width]
        lengths = np.diff(starts)
        block = np.repeat(np.arange(len(lengths)), lengths)
        partners = lengths[block]
        first = np.repeat(np.arange(loadings.nnz), partners)
        second = np.arange(len(first)) - np.repeat(partners.cumsum() - partners - starts[block], partners)
        is_lower = loadings.indices[first] >= loadings.indices[second]
        first = first[is_lower]
        second = second[is_lower]

        row = np.repeat(np.arange(loadings.shape[0]), np.diff(loadings.indptr))
        weight = row[first] * width + row[second] % width  # The pair's place among W's blocks, flattened.
        order = np.argsort(weight, kind="stable")
        self._first = first[order]
        self._second = second[order]
        self._starts = np.searchsorted(weight[order], np.arange(loadings.shape[0] * width + 1))

        pair_keys = (
            loadings.indices[self._first].astype(np.int64) * states.size + loadings.indices[self._second]
        )
        prior_keys = states.rows.astype(np.int64) * states.size + states.columns
        keys, places = np.unique(np.concatenate([prior_keys, pair_keys]), return_inverse=True)
        self.rows, self.columns = np.divmod(keys, states.size)
        self.prior_places = places[: len(prior_keys)]
        self._places = places[len(prior_keys) :]
        #: An entry's share of the two triangles, so that one triangle's sum plus its transpose is the whole.
        self.halving = np.where(self.rows == self.columns, 0.5, 1.0)

    def suits(self, loadings: sparse.csr_array) -> bool:
        pattern = self._pattern
        return np.array_equal(pattern.indptr, loadings.indptr) and np.array_equal(
            pattern.indices, loadings.indices
        )

    def products(self, loadings: sparse.csr_array) -> sparse.csr_array:
        """The matrix whose transpose maps W's blocks to the entries of Ãᵀ W Ã."""
        values = loadings.data[self._first] * loadings.data[self._second]
        return sparse.csr_array((values, self._places, self._starts), (len(self._starts) - 1, len(self.rows)))

    def weighted_covariance(
        self, loadings: sparse.csr_array, blocks: np.ndarray, inverse: np.ndarray
    ) -> sparse.csr_array:
        """W Ã H⁻¹ on the pattern of Ã, from the entries of H⁻¹."""
        pairs = np.repeat(blocks.ravel(), np.diff(self._starts)) * (self.halving * inverse)[self._places]
        values = np.bincount(self._first, pairs * loadings.data[self._second], loadings.nnz)
        values += np.bincount(self._second, pairs * loadings.data[self._first], loadings.nnz)
        return sparse.csr_array((values, loadings.indices, loadings.indptr), loadings.shape)


class PriorLogDet:
    """log |Q| at a position. Each part is computed once, and may take a factorisation of its own."""

    def __init__(self, forms: Iterable[MarkovForm], leaves: Sequence[Tensor]) -> None:
        self._forms = list(forms)
        self._leaves = leaves
        self._value: Tensor | None = None
        self._gradient: Tensor | None = None

    def value(self) -> Tensor:
        if self._value is None:
            self._value = total([form.log_det() for form in self._forms])
        return self._value

    def tangent(self) -> Tensor:
        """A scalar with the same gradient in the ``leaves``. The value's graph, and any factor, is let go."""
        if self._gradient is None:
            self._gradient = flat_gradient(self.value(), self._leaves)
            self._value = self.value().detach()
        return self._gradient @ flatten(self._leaves)


class MarkovJacobian(Jacobian):
    """The map from the states to the predictors. ``values`` are Q's, with their gradient."""

    is_whitened = False

    def __init__(
        self, states: States, forms: Mapping[str, MarkovForm], loadings: Loadings, leaves: Sequence[Tensor]
    ) -> None:
        self.states = states
        self.size = states.size
        self.loadings = loadings
        self.values = torch.cat([form.values for form in forms.values()])
        self.prior_log_det = PriorLogDet(forms.values(), leaves)
        self._precision = states.matrix(self.values.detach().numpy())

    def color(self, columns: Tensor) -> Tensor:
        return columns if self.states.is_read_directly else sparse_times(self.states.readout, columns)

    def color_transposed(self, columns: Tensor) -> Tensor:
        return columns if self.states.is_read_directly else sparse_times(self.states.readout.T, columns)

    def prior_times(self, columns: Tensor) -> Tensor:
        return sparse_times(self._precision, columns)

    def near_zero(self) -> Tensor:
        point = super().near_zero()
        constraints = torch.from_numpy(self.states.constraints)
        return point - (constraints @ point) @ constraints
