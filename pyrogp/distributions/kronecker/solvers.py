"""Conditioning a sum of separable terms on noisy rows.

The rows' covariance is split into a *base*, which holds the noise and perhaps some interactions, and the
other, *free* terms, which are a low-rank update of it. The cheapest of the three bases is chosen. Under the
one that needs a row in every cell, each *gap* is one more weight with a flat prior: the Schur complement.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrogp._util.inputs import check_memory
from pyrogp.distributions.kronecker.bases import Base, DenseBase, EigenBase, NoiseBase
from pyrogp.distributions.kronecker.lattice import Lattice
from pyrogp.distributions.kronecker.lines import Corners
from pyrogp.distributions.kronecker.terms import Reading, Term
from pyrogp.ops import dense, kronecker
from pyrogp.ops.operator import broadcast_shapes

#: A lattice with more cells than this is scattered rows, and its flat indices might overflow.
_MOST_CELLS = 2**40

#: Gathering one entry of a dense covariance takes about as long as this many multiplications.
_GATHER_COST = 200.0


class _Cost(NamedTuple):
    """A rough count of a base's multiplications, and of the values in its largest tensor."""

    operations: float
    values: float


class _Regression(NamedTuple):
    """The posterior mean of each free term's weights, what they leave of the rows, and B⁻¹ times that."""

    weights: list[Tensor]
    rest: Tensor
    pull: Tensor


def _join(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate along the last axis, broadcasting the others."""
    shape = broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shape, part.shape[-1]) for part in parts], -1)


def _scatter(rows: Tensor, corners: Corners, num_nodes: int) -> Tensor:
    """Z rows: each node's share of the rows that read it."""
    sums = rows.new_zeros(*rows.shape[:-1], num_nodes)
    return sums.index_add(-1, corners.nodes.flatten(), (rows[..., None] * corners.share).flatten(-2))


def _gather(nodes: Tensor, corners: Corners) -> Tensor:
    """Zᵀ nodes: the rows that the nodes give."""
    read = nodes.index_select(-1, corners.nodes.flatten()).unflatten(-1, corners.nodes.shape)
    return (read * corners.share).sum(-1)


class Solver:
    """The terms' weights given rows, of which those not ``present`` count for nothing.

    Args:
        variance: The noise's, of shape (..., rows) or (..., 1).
        mask: ``present`` of one member, if it is the same for the whole batch.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        lattice: Lattice,
        variance: Tensor,
        present: Tensor,
        mask: Tensor | None,
    ) -> None:
        self.terms = terms
        self._present = present
        self._cells: Tensor | None = None  # Each row's cell, if the base has a row for every cell instead.
        self._gaps = lattice.index[0][:0]
        self.base = self._choose_base(lattice, variance, mask)
        self._free = [term for term in terms if term not in self.base.terms]
        self._roots = [kronecker.dense([line.nodes for line in term.lines]) for term in self._free]
        self.log_det = self.base.log_det
        num_gaps = len(self._gaps)
        self._num_nodes = sum(term.num_nodes for term in self._free) + num_gaps
        if self._num_nodes:
            self._corners = self._free_corners()
            gram = self._to_weights(self._to_weights(self.base.gram(self._corners, self._num_nodes)).mT)
            prior_precision = pad(variance.new_ones(gram.shape[-1] - num_gaps), (0, num_gaps))
            self._factor = dense.cholesky(gram + torch.diag(prior_precision))
            self.log_det = self.log_det + 2 * dense.log_diagonal(self._factor)

    def log_density(self, rows: Tensor) -> Tensor:
        """The log density without its 2π. It is a sum of squares, so it cannot cancel at small noise."""
        weights, rest, pull = self._regress(rows)
        return -0.5 * (self.log_det + (rest * pull).sum(-1) + sum(part.square().sum(-1) for part in weights))

    def weights(self, rows: Tensor) -> dict[Term, Tensor]:
        """The posterior mean of every term's weights."""
        free_weights, _, pull = self._regress(rows)
        weights = dict(zip(self._free, free_weights, strict=True))
        for term in self.base.terms:
            sums = _scatter(pull, term.corners(self.base.lattice), term.num_nodes)
            table = sums.unflatten(-1, [line.num_nodes for line in term.lines])
            transposed = [line.nodes.mT for line in term.lines]
            weights[term] = kronecker.multiply(transposed, table).flatten(-len(term.axes))
        return weights

    def variance(self, targets: Mapping[Term, Reading]) -> Tensor:
        """The posterior variance of the sum of some terms: that given the free weights, plus their effect."""
        given_free = self.log_det.new_zeros(())
        loadings = []
        in_base = {term: reading for term, reading in targets.items() if term in self.base.terms}
        if in_base:
            explained, coupling = self.base.explain(in_base, self._num_nodes > 0)
            given_free = sum(reading.variance() for reading in in_base.values()) - explained
            if coupling is not None:
                loadings.append(-self._whiten(self._to_weights(coupling.mT).mT))
        if self._free:
            identity = dense.identity(self._factor.shape[-1], self._factor)
            for term, columns in zip(self._free, self._by_term(identity), strict=False):
                if term in targets:
                    loadings.append(targets[term].apply(self._whiten(columns).movedim(-2, 0)).movedim(0, -2))
        if not loadings:
            return given_free.clamp(min=0)
        return (given_free + sum(loadings[1:], loadings[0]).square().sum(-2)).clamp(min=0)

    def precision_times(self, rows: Tensor) -> Tensor:
        """The inverse of the rows' covariance, times ``rows``."""
        return self._at_rows(self._regress(rows).pull)

    def precision_diagonal(self) -> tuple[Tensor, Tensor]:
        """The diagonal of that inverse, and that of B⁻¹, from which it is found by a subtraction."""
        of_base = self.base.inverse_diagonal()
        diagonal = of_base
        if self._num_nodes:
            to_weights = self._to_weights(dense.identity(self._num_nodes, self._factor))
            diagonal = of_base - self.base.leverage(self._whiten(to_weights.mT))
        return self._at_rows(diagonal), self._at_rows(of_base)

    def _choose_base(self, lattice: Lattice, variance: Tensor, mask: Tensor | None) -> Base:
        num_rows = lattice.num_rows
        num_cells = math.prod(lattice.shape)
        num_nodes = sum(term.num_nodes for term in self.terms)
        interactions = [term for term in self.terms if len(term.axes) > 1]
        over_all_axes = [term for term in interactions if len(term.axes) == len(lattice.shape)]

        costs: dict[type[Base], _Cost] = {NoiseBase: _Cost(4.0 * num_nodes**3, num_nodes**2)}
        if interactions:
            costs[DenseBase] = _Cost(num_rows**3 + _GATHER_COST * num_rows**2, num_rows**2)
        if over_all_axes and mask is not None and variance.shape[-1] == 1 and num_cells < _MOST_CELLS:
            seen = lattice.cells()[mask]
            if len(seen.unique()) == len(seen):
                rank = num_nodes - over_all_axes[0].num_nodes + num_cells - len(seen)
                update = 2.0 * (num_cells + rank) * rank**2
                eigenvectors = 8.0 * sum(size**3 for size in lattice.shape)
                costs[EigenBase] = _Cost(update + eigenvectors, num_cells * (rank + 1))

        best = min(costs, key=costs.__getitem__)
        check_memory(
            8 * costs[best].values,
            f"The marginal of {num_rows:,} rows on a {lattice.shape} lattice",
            "Impute the missing cells as latent sites, average repeated rows, or use coarser fields.",
        )
        if best is NoiseBase:
            return NoiseBase(lattice, variance, self._present)
        if best is DenseBase:
            return DenseBase(interactions, lattice, variance, self._present)
        self._gaps = (seen.bincount(minlength=num_cells) == 0).nonzero()[:, 0]
        self._cells = lattice.cells()
        every_cell = Lattice.of_sites(lattice.shape, variance.device).index
        return EigenBase(over_all_axes[0], Lattice(lattice.coordinates, every_cell, lattice.shape), variance)

    def _free_corners(self) -> Corners:
        """The nodes that each of the base's rows reads, among those of the free terms and then the gaps."""
        lattice = self.base.lattice
        indices = []
        shares = []
        start = 0
        for term in self._free:
            corners = term.corners(lattice)
            indices.append(start + corners.nodes)
            shares.append(corners.share)
            start += term.num_nodes
        if len(self._gaps):
            zeros = torch.zeros_like(lattice.index[0])
            gap_nodes = start + torch.arange(len(self._gaps), device=zeros.device)
            indices.append(zeros.index_copy(0, self._gaps, gap_nodes)[:, None])
            shares.append(zeros.index_fill(0, self._gaps, 1).double()[:, None])
        return Corners(torch.cat(indices, 1), torch.cat(shares, 1))

    def _at_rows(self, values: Tensor) -> Tensor:
        """From a value for each of the base's rows to one for each of the data's."""
        return values if self._cells is None else values.index_select(-1, self._cells)

    def _by_term(self, weights: Tensor) -> Sequence[Tensor]:
        """Split the last axis into each free term's weights, and then the gaps'."""
        return weights.split([*(term.num_weights for term in self._free), len(self._gaps)], -1)

    def _to_weights(self, rows: Tensor) -> Tensor:
        """Rows (..., k, nodes) times the matrix that takes weights to nodes."""
        *parts, gaps = rows.split([*(term.num_nodes for term in self._free), len(self._gaps)], -1)
        return _join([*(part @ root for part, root in zip(parts, self._roots, strict=True)), gaps])

    def _whiten(self, columns: Tensor) -> Tensor:
        """Divide columns over the free weights by the factor of their posterior precision."""
        return torch.linalg.solve_triangular(self._factor, columns, upper=False)

    def _regress(self, rows: Tensor) -> _Regression:
        if self._cells is not None:
            rows = rows * self._present
            table = rows.new_zeros(*rows.shape[:-1], self.base.lattice.num_rows)
            rows = table.index_add(-1, self._cells, rows)
        pull = self.base.solve(rows)
        if not self._num_nodes:
            return _Regression([], rows, pull)
        sums = _scatter(pull, self._corners, self._num_nodes)
        solution = dense.solve_both(self._factor, self._to_weights(sums[..., None, :])[..., 0, :])
        *weights, gaps = self._by_term(solution)
        nodes = [dense.multiply(root, part) for root, part in zip(self._roots, weights, strict=True)]
        rest = rows - _gather(_join([*nodes, gaps]), self._corners)
        return _Regression(weights, rest, self.base.solve(rest))
