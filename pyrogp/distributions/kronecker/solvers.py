"""Conditioning a sum of separable terms on noisy rows.

The rows' covariance is split into a *base*, which holds the noise and perhaps some interactions, and the
other terms, which are a low-rank update of it. Three bases serve different data, and the cheapest is chosen:

- noise alone, when the terms have few weights in all;
- noise and the interaction over all axes, in its eigenbasis, when the rows fill most of a lattice. Each
  missing cell is one more weight, with a flat prior, which is the Schur complement;
- noise and all interactions as one dense matrix, when rows are few.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyrogp._util.inputs import check_memory
from pyrogp.distributions.kronecker.terms import Lattice, Term
from pyrogp.ops import dense, kronecker
from pyrogp.ops.operator import broadcast_shapes


def _dense_rows(index: Tensor, share: Tensor, size: int) -> Tensor:
    return share.new_zeros(len(index), size).scatter_add(1, index, share).T


class _Noise:
    """A base. Its ``gram`` is Z B⁻¹ Zᵀ for the sparse matrix Z whose columns are ``(index, share)``."""

    terms: Sequence[Term] = ()

    def __init__(self, lattice: Lattice, variance: Tensor, present: Tensor) -> None:
        self.lattice, self._variance, self._present = lattice, variance, present.double()
        self.log_det = (self._present * variance.log()).sum(-1)

    def solve(self, rows: Tensor) -> Tensor:
        return rows * self._present / self._variance

    def gram(self, index: Tensor, share: Tensor, size: int) -> Tensor:
        even = self._variance.shape[-1] == 1  # Then the sums are constants, which a trace computes once.
        weight = self._present if even else self._present / self._variance
        products = (weight[..., None, None] * share[:, :, None] * share[:, None]).flatten(-3)
        pairs = (index[:, :, None] * size + index[:, None]).flatten()
        sums = products.new_zeros(*products.shape[:-1], size * size).index_add(-1, pairs, products)
        return (sums / self._variance if even else sums).unflatten(-1, (size, size))


class _Dense:
    def __init__(self, terms: Sequence[Term], lattice: Lattice, variance: Tensor, present: Tensor) -> None:
        self.terms, self.lattice, self._present = terms, lattice, present
        observed = [[line.observed for line in term.lines] for term in terms]
        parts = [t.covariance(m, lattice, m, lattice) for t, m in zip(terms, observed, strict=True)]
        signal = sum(parts[1:], parts[0])
        noise = torch.diag_embed(torch.where(present, variance, 1.0))
        self._factor = dense.cholesky(signal * (present[..., :, None] & present[..., None, :]) + noise)
        self.log_det = 2 * dense.log_diagonal(self._factor)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, columns * self._present[..., None], upper=False)

    def solve(self, rows: Tensor) -> Tensor:
        return dense.solve_both(self._factor, rows * self._present)

    def gram(self, index: Tensor, share: Tensor, size: int) -> Tensor:
        self._design = self._whiten(_dense_rows(index, share, size).T)
        return self._design.mT @ self._design

    def explain(self, terms: Sequence[Term], targets: Lattice, coupled: bool) -> tuple[Tensor, Tensor | None]:
        """For the covariance k of ``terms`` at the targets with the rows: kᵀB⁻¹k, and Z B⁻¹ k."""
        parts = (
            t.covariance([a.observed for a in t.lines], self.lattice, t.features(targets), targets)
            for t in terms
        )
        cross = self._whiten(torch.as_tensor(sum(parts)))
        return cross.square().sum(-2), self._design.mT @ cross if coupled else None


class _Eigen:
    def __init__(self, term: Term, lattice: Lattice, variance: Tensor) -> None:
        self.terms, self.lattice, self._rank = [term], lattice, len(lattice.shape)
        matrices = [line.observed @ line.observed.mT for line in term.lines]
        self._eigen = kronecker.Eigen(matrices, variance[(..., *[None] * (self._rank - 1))])
        self.log_det = self._eigen.spectrum.log().flatten(-self._rank).sum(-1)

    def solve(self, rows: Tensor) -> Tensor:
        eigen = self._eigen
        return eigen.unrotate(eigen.solve(eigen.rotate(rows.unflatten(-1, self.lattice.shape)))).flatten(
            -self._rank
        )

    def _columns(self, matrix: Tensor) -> Tensor:
        """Rows (k, *batch, cells) as lattices, with every batch axis in place."""
        missing = self.log_det.dim() - (matrix.dim() - 2)
        return matrix[(slice(None), *[None] * missing)].unflatten(-1, self.lattice.shape)

    def gram(self, index: Tensor, share: Tensor, size: int) -> Tensor:
        design = self._eigen.rotate(self._columns(_dense_rows(index, share, size)))
        self._solved = self._eigen.solve(design)
        return design.flatten(-self._rank).movedim(0, -2) @ self._solved.flatten(-self._rank).movedim(0, -1)

    def explain(self, terms: Sequence[Term], targets: Lattice, coupled: bool) -> tuple[Tensor, Tensor | None]:
        (term,), eigen = terms, self._eigen
        parts = zip(term.features(targets), term.lines, eigen.vectors, strict=True)
        cross = [features @ line.observed.mT @ vectors for features, line, vectors in parts]
        if eigen.spectrum.requires_grad and torch.is_grad_enabled():  # Only this longer way has a gradient.
            columns = kronecker.outer(
                [matrix[..., i, :].movedim(-2, 0) for matrix, i in zip(cross, targets.index, strict=True)]
            )
            columns = self._columns(columns.flatten(-self._rank))
            explained = (columns * eigen.solve(columns)).flatten(-self._rank).sum(-1).movedim(0, -1)
        else:
            explained = kronecker.read(
                [matrix.square() for matrix in cross], targets.index, 1 / eigen.spectrum
            )
        return explained, kronecker.read(cross, targets.index, self._solved).movedim(
            0, -2
        ) if coupled else None


class Solver:
    """The terms' weights given rows, of which those not ``present`` count for nothing.

    Args:
        variance: The noise's, of shape (..., rows) or (..., 1).
        mask: ``present`` as an array, if it is the same for the whole batch.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        lattice: Lattice,
        variance: Tensor,
        present: Tensor,
        mask: np.ndarray | None,
    ) -> None:
        self.terms, self._present = terms, present
        self._cells: Tensor | None = None
        self._gaps = lattice.index[0][:0]
        self.base = self._choose(lattice, variance, mask)
        self._free = [term for term in terms if term not in self.base.terms]
        self._roots = [kronecker.dense([line.nodes for line in term.lines]) for term in self._free]
        self.log_det = self.base.log_det
        self._size = sum(term.num_nodes for term in self._free) + len(self._gaps)
        if self._size:
            self._index, self._share = self._design(self.base.lattice)
            gram = self._to_weights(self._to_weights(self.base.gram(self._index, self._share, self._size)).mT)
            prior = pad(variance.new_ones(gram.shape[-1] - len(self._gaps)), (0, len(self._gaps)))
            self._factor = dense.cholesky(gram + torch.diag(prior))
            self.log_det = self.log_det + 2 * dense.log_diagonal(self._factor)

    def _choose(
        self, lattice: Lattice, variance: Tensor, mask: np.ndarray | None
    ) -> "_Noise | _Dense | _Eigen":
        rows, cells = len(lattice.index[0]), math.prod(lattice.shape)
        nodes = sum(term.num_nodes for term in self.terms)
        joint = [term for term in self.terms if len(term.axes) > 1]
        costs = {"noise": (4.0 * nodes**3, nodes**2)}  # Operations, and values in memory.
        if joint:
            costs["dense"] = rows**3 + 200.0 * rows**2, rows**2
        whole = [term for term in joint if len(term.axes) == len(lattice.shape)]
        if whole and mask is not None and variance.shape[-1] == 1 and cells < 2**40:
            seen = lattice.cells()[mask]
            if len(np.unique(seen)) == len(seen):
                rank = nodes - whole[0].num_nodes + cells - len(seen)
                costs["eigen"] = (
                    2.0 * (cells + rank) * rank**2 + 8.0 * sum(n**3 for n in lattice.shape),
                    cells * (rank + 1),
                )
        best = min(costs, key=costs.__getitem__)
        remedy = "Impute the missing cells as latent sites, average repeated rows, or use coarser fields."
        check_memory(
            8 * costs[best][1], f"The marginal of {rows:,} rows on a {lattice.shape} lattice", remedy
        )
        if best != "eigen":
            return (
                _Noise(lattice, variance, self._present)
                if best == "noise"
                else _Dense(joint, lattice, variance, self._present)
            )
        self._cells = torch.from_numpy(lattice.cells()).to(variance.device)
        self._gaps = torch.from_numpy(np.flatnonzero(np.bincount(seen, minlength=cells) == 0)).to(
            variance.device
        )
        every = Lattice.of_sites(lattice.shape, variance.device).index
        return _Eigen(whole[0], Lattice(lattice.coordinates, every, lattice.shape), variance)

    def _design(self, lattice: Lattice) -> tuple[Tensor, Tensor]:
        """For each of the base's rows, the nodes of the other terms that it reads, and their shares."""
        indices, shares, start = list[Tensor](), list[Tensor](), 0
        for term in self._free:
            index, share = term.corners(lattice)
            indices, shares, start = [*indices, start + index], [*shares, share], start + term.num_nodes
        if len(self._gaps):
            zeros = torch.zeros_like(lattice.index[0])
            indices.append(
                zeros.index_copy(0, self._gaps, start + torch.arange(len(self._gaps)).to(zeros))[:, None]
            )
            shares.append(zeros.index_fill(0, self._gaps, 1).double()[:, None])
        return torch.cat(indices, 1), torch.cat(shares, 1)

    def _to_weights(self, rows: Tensor) -> Tensor:
        """Rows (..., k, nodes) times the matrix that takes weights to nodes."""
        *parts, gaps = rows.split([*(term.num_nodes for term in self._free), len(self._gaps)], -1)
        return _join([*(part @ root for part, root in zip(parts, self._roots, strict=True)), gaps])

    def regress(self, rows: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        """The posterior mean of the free terms' weights; what they leave of the rows; and B⁻¹ times that."""
        if self._cells is not None:
            rows = rows * self._present
            rows = rows.new_zeros(*rows.shape[:-1], len(self.base.lattice.index[0])).index_add(
                -1, self._cells, rows
            )
        pull = self.base.solve(rows)
        if not self._size:
            return [], rows, pull
        sums = pull.new_zeros(*pull.shape[:-1], self._size)
        sums = sums.index_add(-1, self._index.flatten(), (pull[..., None] * self._share).flatten(-2))
        solution = dense.solve_both(self._factor, self._to_weights(sums[..., None, :])[..., 0, :])
        *weights, gaps = solution.split([*(term.shape.numel() for term in self._free), len(self._gaps)], -1)
        nodes = _join(
            [*(dense.multiply(root, part) for root, part in zip(self._roots, weights, strict=True)), gaps]
        )
        rest = rows - (
            nodes.index_select(-1, self._index.flatten()).unflatten(-1, self._index.shape) * self._share
        ).sum(-1)
        return weights, rest, self.base.solve(rest)

    def log_density(self, rows: Tensor) -> Tensor:
        """Without its 2π. The quadratic form is a sum of squares, so it cannot cancel at small noise."""
        weights, rest, pull = self.regress(rows)
        return -0.5 * (self.log_det + (rest * pull).sum(-1) + sum(part.square().sum(-1) for part in weights))

    def weights(self, rows: Tensor) -> dict[Term, Tensor]:
        """The posterior mean of every term's weights."""
        weights, _, pull = self.regress(rows)
        found, lattice = dict(zip(self._free, weights, strict=True)), self.base.lattice
        for term in self.base.terms:
            index, share = term.corners(lattice)
            sums = pull.new_zeros(*pull.shape[:-1], term.num_nodes)
            sums = sums.index_add(-1, index.flatten(), (pull[..., None] * share).flatten(-2))
            nodes = sums.unflatten(-1, [line.num_nodes for line in term.lines])
            found[term] = kronecker.multiply([line.nodes.mT for line in term.lines], nodes).flatten(
                -len(term.axes)
            )
        return found

    def variance(self, terms: Sequence[Term], targets: Lattice) -> Tensor:
        """The posterior variance of the sum of some terms: that given the free weights, plus their effect."""
        total = sum(term.unexplained_variance(targets) for term in terms)
        inside = [term for term in terms if term in self.base.terms]
        loadings: Tensor | float = 0.0
        if inside:
            assert not isinstance(self.base, _Noise)
            explained, coupling = self.base.explain(inside, targets, self._size > 0)
            total = total + sum(term.variance(term.features(targets), targets) for term in inside) - explained
            if coupling is not None:
                loadings = -torch.linalg.solve_triangular(
                    self._factor, self._to_weights(coupling.mT).mT, upper=False
                )
        start = 0
        for term in self._free:
            end = start + term.shape.numel()
            if term in terms:
                identity = torch.eye(self._factor.shape[-1]).to(self._factor)[:, start:end]
                inverse = torch.linalg.solve_triangular(self._factor, identity, upper=False).movedim(-2, 0)
                loadings = loadings + term.read(term.features(targets), targets, inverse).movedim(0, -2)
            start = end
        return torch.as_tensor(
            total + (loadings.square().sum(-2) if isinstance(loadings, Tensor) else 0.0)
        ).clamp(min=0)


def _join(parts: Sequence[Tensor]) -> Tensor:
    shape = broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shape, part.shape[-1]) for part in parts], -1)
