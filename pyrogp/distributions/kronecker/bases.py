"""The part B of the rows' covariance that a solver inverts directly: the noise, and perhaps interactions.

The other terms reach the rows through Z, the sparse matrix (nodes, rows) whose columns are ``Corners``.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyrogp._util.transforms import needs_derivative
from pyrogp.distributions.kronecker.lattice import Lattice
from pyrogp.distributions.kronecker.lines import Corners
from pyrogp.distributions.kronecker.terms import Reading, Term
from pyrogp.ops import dense, kronecker


def _dense_design(corners: Corners, num_nodes: int) -> Tensor:
    """Z as a dense matrix."""
    return corners.share.new_zeros(len(corners.nodes), num_nodes).scatter_add(1, *corners).T


class Base:
    """The covariance B of the noise and some ``terms``, over the rows of ``lattice``."""

    terms: Sequence[Term]
    lattice: Lattice
    log_det: Tensor

    def solve(self, rows: Tensor) -> Tensor:
        """B⁻¹ rows."""
        raise NotImplementedError

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of B⁻¹."""
        raise NotImplementedError

    def gram(self, corners: Corners, num_nodes: int) -> Tensor:
        """Z B⁻¹ Zᵀ. It also keeps what the members below need of Z."""
        raise NotImplementedError

    def leverage(self, matrix: Tensor) -> Tensor:
        """The squared length of each column of ``matrix`` Z B⁻¹."""
        raise NotImplementedError

    def explain(self, targets: Mapping[Term, Reading], coupled: bool) -> tuple[Tensor, Tensor | None]:
        """For the covariance k of the rows with some of the terms: kᵀB⁻¹k and, if ``coupled``, Z B⁻¹ k."""
        raise NotImplementedError


class NoiseBase(Base):
    """The noise alone, for terms with few weights in all."""

    def __init__(self, lattice: Lattice, variance: Tensor, present: Tensor) -> None:
        self.terms = ()
        self.lattice = lattice
        self._variance = variance
        self._present = present.double()
        self.log_det = (self._present * variance.log()).sum(-1)

    def solve(self, rows: Tensor) -> Tensor:
        return rows * self._present / self._variance

    def inverse_diagonal(self) -> Tensor:
        return self._present / self._variance

    def gram(self, corners: Corners, num_nodes: int) -> Tensor:
        self._corners = corners
        index, share = corners
        even = self._variance.shape[-1] == 1  # Then the sums are constants, which a trace computes once.
        weight = self._present if even else self._present / self._variance
        products = (weight[..., None, None] * share[:, :, None] * share[:, None]).flatten(-3)
        pairs = (index[:, :, None] * num_nodes + index[:, None]).flatten()
        sums = products.new_zeros(*products.shape[:-1], num_nodes**2).index_add(-1, pairs, products)
        if even:
            sums = sums / self._variance
        return sums.unflatten(-1, (num_nodes, num_nodes))

    def leverage(self, matrix: Tensor) -> Tensor:
        index, share = self._corners
        products = (matrix.mT @ matrix)[..., index[:, :, None], index[:, None]]
        return (products * share[:, :, None] * share[:, None]).sum(
            (-2, -1)
        ) * self.inverse_diagonal().square()


class DenseBase(Base):
    """The noise and all interactions as one dense matrix, for few rows."""

    def __init__(self, terms: Sequence[Term], lattice: Lattice, variance: Tensor, present: Tensor) -> None:
        self.terms = terms
        self.lattice = lattice
        self._present = present
        readings = [term.observed(lattice) for term in terms]
        first, *others = (reading.covariance(reading) for reading in readings)
        signal = sum(others, first) * (present[..., :, None] & present[..., None, :])
        self._factor = dense.cholesky(signal + torch.diag_embed(torch.where(present, variance, 1.0)))
        self.log_det = 2 * dense.log_diagonal(self._factor)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, columns * self._present[..., None], upper=False)

    def solve(self, rows: Tensor) -> Tensor:
        return dense.solve_both(self._factor, rows * self._present)

    def inverse_diagonal(self) -> Tensor:
        return self._whiten(dense.identity(self.lattice.num_rows, self._factor)).square().sum(-2)

    def gram(self, corners: Corners, num_nodes: int) -> Tensor:
        self._design = self._whiten(_dense_design(corners, num_nodes).T)
        return self._design.mT @ self._design

    def leverage(self, matrix: Tensor) -> Tensor:
        solved = torch.linalg.solve_triangular(self._factor.mT, self._design @ matrix.mT, upper=True)
        return solved.square().sum(-1)

    def explain(self, targets: Mapping[Term, Reading], coupled: bool) -> tuple[Tensor, Tensor | None]:
        parts = (term.observed(self.lattice).covariance(reading) for term, reading in targets.items())
        cross = self._whiten(torch.as_tensor(sum(parts)))
        coupling = self._design.mT @ cross if coupled else None
        return cross.square().sum(-2), coupling


class EigenBase(Base):
    """Even noise and the interaction over all axes, in its eigenbasis, with a row in every cell."""

    def __init__(self, term: Term, lattice: Lattice, variance: Tensor) -> None:
        self.terms = [term]
        self.lattice = lattice
        self._rank = len(lattice.shape)
        matrices = [line.observed @ line.observed.mT for line in term.lines]
        self._eigen = kronecker.Eigen(matrices, variance[(..., *[None] * (self._rank - 1))])
        self.log_det = self._flat(self._eigen.spectrum.log()).sum(-1)

    @property
    def _needs_gradient(self) -> bool:
        """Whether to take the longer ways through ``solve``, since eigenvectors carry no gradient."""
        return needs_derivative(self._eigen.spectrum)

    def _flat(self, table: Tensor) -> Tensor:
        return table.flatten(-self._rank)

    def _tables(self, stack: Tensor) -> Tensor:
        """A stack (k, *batch, cells) as lattices, with every batch axis in place."""
        missing = self.log_det.dim() - (stack.dim() - 2)
        return stack[(slice(None), *[None] * missing)].unflatten(-1, self.lattice.shape)

    def solve(self, rows: Tensor) -> Tensor:
        rotated = self._eigen.rotate(rows.unflatten(-1, self.lattice.shape))
        return self._flat(self._eigen.unrotate(self._eigen.solve(rotated)))

    def inverse_diagonal(self) -> Tensor:
        if self._needs_gradient:
            identity = self._tables(dense.identity(self.lattice.num_rows, self.log_det))
            return self.solve(self._flat(identity)).diagonal(0, 0, -1)
        squares = [vectors.square() for vectors in self._eigen.vectors]
        return self._flat(kronecker.multiply(squares, 1 / self._eigen.spectrum))

    def gram(self, corners: Corners, num_nodes: int) -> Tensor:
        design = self._eigen.rotate(self._tables(_dense_design(corners, num_nodes)))
        self._solved = self._eigen.solve(design)
        return self._flat(design).movedim(0, -2) @ self._flat(self._solved).movedim(0, -1)

    def leverage(self, matrix: Tensor) -> Tensor:
        solved = self._flat(self._eigen.unrotate(self._solved)).movedim(0, -2)
        return (matrix @ solved).square().sum(-2)

    def explain(self, targets: Mapping[Term, Reading], coupled: bool) -> tuple[Tensor, Tensor | None]:
        ((term, reading),) = targets.items()
        axes = zip(reading.matrices, term.lines, self._eigen.vectors, strict=True)
        cross = [features @ line.observed.mT @ vectors for features, line, vectors in axes]
        if self._needs_gradient:
            pairs = zip(cross, reading.places, strict=True)
            columns = kronecker.outer([matrix[..., index, :].movedim(-2, 0) for matrix, index in pairs])
            columns = self._tables(self._flat(columns))
            explained = self._flat(columns * self._eigen.solve(columns)).sum(-1).movedim(0, -1)
        else:
            squares = [matrix.square() for matrix in cross]
            explained = kronecker.read(squares, reading.places, 1 / self._eigen.spectrum)
        if not coupled:
            return explained, None
        return explained, kronecker.read(cross, reading.places, self._solved).movedim(0, -2)
