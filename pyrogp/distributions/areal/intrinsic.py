"""The standard ICAR field of a graph, whose scale is 1, alone and given pseudo-observations.

Its precision Q is singular, as it says nothing of a connected piece's level. So one node of each piece is its
*ground*, and the others are *free*. The free nodes' heights above their ground have a proper precision, which
is Q without the grounds, and the field is those heights less their piece's mean. An island is a free node
with a precision of 1, and is not centred.

Vectors have an entry for every node. A ground's row of a factor is that of the identity, and its noise is 0.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.transforms import to_numpy
from pyrogp.distributions.sparse_form import MarkovPattern
from pyrogp.geometry.adjacency import Adjacency
from pyrogp.ops.sparse_cholesky import SparseCholesky, analyze


class Pieces:
    """The connected pieces of a graph, on a device. All the islands count as a last piece, with no ground.

    Attributes:
        labels: Each node's piece.
        sizes: Each piece's number of nodes, and 1 for the islands'.
        is_linked: With ``is_ground`` and ``is_free``, 1.0 at the nodes that are so and 0.0 elsewhere.
        is_islands: Likewise, for each piece.
        free: The free nodes, which have one value of noise each.
    """

    def __init__(self, adjacency: Adjacency, device: torch.device) -> None:
        linked = adjacency.degrees > 0
        names, labels = np.unique(adjacency.pieces[linked], return_inverse=True)
        every_label = np.full(adjacency.num_nodes, len(names))
        every_label[linked] = labels
        # A piece's busiest node is its ground, which keeps the factor sparse and well conditioned.
        by_degree = np.argsort(-adjacency.degrees, kind="stable")[: linked.sum()]
        grounds = by_degree[np.unique(every_label[by_degree], return_index=True)[1]]
        is_ground = np.isin(np.arange(adjacency.num_nodes), grounds)

        def floats(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array.astype(np.float64)).to(device)

        self.labels = torch.from_numpy(every_label).to(device)
        self.free = torch.from_numpy(np.flatnonzero(~is_ground)).to(device)
        self.sizes = floats(np.append(np.bincount(labels), 1))
        self.is_islands = floats(np.arange(len(names) + 1) == len(names))
        self.is_linked = floats(linked)
        self.is_ground = floats(is_ground)
        self.is_free = floats(~is_ground)

    def total(self, values: Tensor) -> Tensor:
        """The sum (..., pieces) over each piece of values (..., nodes)."""
        return values.new_zeros(*values.shape[:-1], len(self.sizes)).index_add(-1, self.labels, values)

    def spread(self, values: Tensor) -> Tensor:
        """Each node's entry of values (..., pieces)."""
        return values.index_select(-1, self.labels)

    def centered(self, values: Tensor) -> Tensor:
        """Values less their piece's mean."""
        return values - self.spread(self.total(self.is_linked * values) / self.sizes)

    def at_ground(self, values: Tensor) -> Tensor:
        """For each node, the value at its piece's ground."""
        return self.spread(self.total(self.is_ground * values))

    def padded(self, noise: Tensor) -> Tensor:
        """The free nodes' values, with zeros for the grounds."""
        return noise.new_zeros(*noise.shape[:-1], len(self.labels)).index_add(-1, self.free, noise)


class Intrinsic:
    """The standard ICAR field. Each piece's Laplacian is scaled so that its variances' geometric mean is 1.

    Attributes:
        diagonal: That of Q.
        variance: Each node's.
        log_jacobian: Half the log of the product of Q's nonzero eigenvalues.
    """

    def __init__(self, adjacency: Adjacency, device: torch.device) -> None:
        pieces = Pieces(adjacency, device)
        self.pieces = pieces
        is_free = to_numpy(pieces.is_free) > 0
        inner = adjacency.edges[is_free[adjacency.edges].all(1)]
        self.pattern, _ = analyze(adjacency.num_nodes, *inner.T)
        self._ends = [torch.from_numpy(end.copy()).to(device) for end in adjacency.edges.T]

        degrees = torch.from_numpy(adjacency.degrees.clip(min=1).astype(np.float64)).to(device)
        unscaled = -degrees.new_ones(len(self.pattern.indices))
        unscaled[self.pattern.diagonal.to(device)] = pieces.is_free * degrees + pieces.is_ground
        variance = _centered_variance(pieces, SparseCholesky.of(self.pattern, unscaled))
        scaling = pieces.spread((pieces.total(variance.log()) / pieces.sizes).exp())
        self.variance = variance / scaling
        self.diagonal = scaling * degrees
        self._edge_weights = scaling[self._ends[0]]

        self.values = (
            unscaled * (pieces.is_free * scaling + pieces.is_ground)[self.pattern.indices.to(device)]
        )
        self.factor = SparseCholesky.of(self.pattern, self.values)
        self.log_det = self.factor.log_det()
        self.log_jacobian = self.log_det + 0.5 * pieces.sizes.log().sum()
        beside_ground = adjacency.matrix @ (~is_free).astype(np.float64)
        self.ground_links = scaling * torch.from_numpy(beside_ground).to(device)

    @classmethod
    def of(cls, adjacency: Adjacency, device: torch.device) -> "Intrinsic":
        """That of a graph, which keeps it."""
        return adjacency.memo.recall([device], lambda: cls(adjacency, device))

    @property
    def markov_values(self) -> Tensor:
        """Q at each node and then at each edge."""
        return torch.cat([self.diagonal, -self._edge_weights])

    @functools.cached_property
    def markov_pattern(self) -> MarkovPattern:
        """The entries of ``markov_values``, and a constraint for each piece that is not an island."""
        labels = to_numpy(self.pieces.labels)
        sizes = to_numpy(self.pieces.sizes[:-1])
        nodes = np.arange(len(labels))
        ends = to_numpy(torch.stack(self._ends))
        constraints = (np.arange(len(sizes))[:, None] == labels) / np.sqrt(sizes)[:, None]
        rows = np.concatenate([nodes, ends.max(0)])
        columns = np.concatenate([nodes, ends.min(0)])
        return MarkovPattern(len(nodes), rows, columns, None, constraints if len(sizes) else None)

    @functools.cached_property
    def markov_pattern_with_effects(self) -> MarkovPattern:
        """That of this field and then an independent effect for each node, which are read as their sum."""
        from scipy.sparse import csr_array, eye_array, hstack

        alone = self.markov_pattern
        effects = alone.size + np.arange(alone.size)
        return MarkovPattern(
            2 * alone.size,
            np.concatenate([alone.rows, effects]),
            np.concatenate([alone.columns, effects]),
            csr_array(hstack([eye_array(alone.size)] * 2)),
            None if alone.constraints is None else np.pad(alone.constraints, [(0, 0), (0, alone.size)]),
        )

    def markov_log_det(self, scale: Tensor) -> Tensor:
        """The log of the product of the nonzero eigenvalues of Q / scale²."""
        return 2 * (self.log_jacobian - len(self.pieces.free) * scale.log())

    def color(self, noise: Tensor) -> Tensor:
        return self.pieces.centered(self.factor.color(self.pieces.padded(noise)))

    def whiten(self, field: Tensor) -> Tensor:
        heights = field - self.pieces.at_ground(field)
        return self.factor.whiten(heights).index_select(-1, self.pieces.free)

    def squares(self, field: Tensor) -> Tensor:
        """The quadratic form in Q, which is the squared length of ``whiten(field)``."""
        steps = field.index_select(-1, self._ends[0]) - field.index_select(-1, self._ends[1])
        on_islands = (1 - self.pieces.is_linked) * field.square()
        return (self._edge_weights * steps.square()).sum(-1) + on_islands.sum(-1)


def _centered_variance(pieces: Pieces, factor: SparseCholesky) -> Tensor:
    """The variance of heights that have this factor, less their piece's mean."""
    with_sum = factor.color(factor.solve(pieces.is_linked * pieces.is_free))
    with_mean = with_sum / pieces.spread(pieces.sizes)
    of_mean = pieces.spread(pieces.total(with_mean) / pieces.sizes)
    return pieces.is_free * factor.inverse_diagonal() - 2 * with_mean + of_mean


class IntrinsicGiven:
    """The standard ICAR field given pseudo-observations with the ``precision`` w and the ``shift`` η.

    Let L Lᵀ be Q + diag(w) without the grounds. Write the field as L⁻ᵀ u + t h, where t is its value at the
    ground, and the *response* h is its conditional mean if that is 1 and η is 0. But for the constraint, u is
    standard normal about L⁻¹ η, and t is independent of it, with the precision wᵀh and the shift ηᵀh.

    A piece sums to zero if t = -aᵀu / H, for the *summing* vector a = L⁻¹ 1 and H = Σh. So u has the
    precision I + κ a aᵀ, with κ = wᵀh / H², which narrows it along a by the factor q = √(1 + κ |a|²). All of
    this holds piece by piece, for any w ≥ 0, and nothing in it cancels when w is very large or zero.

    Attributes:
        log_det: Of the map from this distribution's noise to the prior's.
    """

    def __init__(self, prior: Intrinsic, precision: Tensor, shift: Tensor) -> None:
        pieces = prior.pieces
        self._pieces = pieces
        factor = SparseCholesky.of(prior.pattern, prior.values, pieces.is_free * precision)
        self._factor = factor
        self._summing = factor.solve(pieces.is_linked * pieces.is_free)
        self._response = factor.color(factor.solve(prior.ground_links)) + pieces.is_ground
        self._center = factor.solve(pieces.is_free * shift)

        # Each of these has one value a piece.
        self._total_response = pieces.total(self._response) + pieces.is_islands
        self._summing_squares = pieces.total(self._summing.square())
        self._stiffness = pieces.total(precision * self._response) / self._total_response.square()
        self._narrowing_squared = 1 + self._stiffness * self._summing_squares
        self._narrowing = self._narrowing_squared.sqrt()
        ground_shift = pieces.total(shift * self._response) / self._total_response
        center_sum = pieces.total(self._summing * self._center)
        self._mean_step = (ground_shift + self._stiffness * center_sum) / self._narrowing_squared
        self._mean_sum = (center_sum - self._summing_squares * ground_shift) / self._narrowing_squared

        of_pieces = (pieces.sizes / (self._total_response * self._narrowing)).log().sum(-1)
        self.log_det = prior.log_det - factor.log_det() + of_pieces

    def color(self, noise: Tensor) -> Tensor:
        pieces = self._pieces
        padded = pieces.padded(noise)
        noise_sum = pieces.total(self._summing * padded) / self._narrowing
        step = self._mean_step + noise_sum * self._stiffness / (1 + self._narrowing)
        ground = -(self._mean_sum + noise_sum) / self._total_response
        standard = self._center + padded - self._summing * pieces.spread(step)
        return self._factor.color(standard) + self._response * pieces.spread(ground)

    def whiten(self, field: Tensor) -> Tensor:
        pieces = self._pieces
        standard = self._factor.whiten(field - self._response * pieces.at_ground(field))
        narrowed = standard - self._center + self._summing * pieces.spread(self._mean_step)
        step = pieces.total(self._summing * narrowed) * self._stiffness / (1 + self._narrowing)
        return (narrowed + self._summing * pieces.spread(step)).index_select(-1, pieces.free)

    def variance(self) -> Tensor:
        spread = self._pieces.spread
        with_sum = self._factor.color(self._summing)
        share = self._response / spread(self._total_response)
        lost = spread(self._stiffness) * with_sum.square() + 2 * share * with_sum
        change = (spread(self._summing_squares) * share.square() - lost) / spread(self._narrowing_squared)
        return self._pieces.is_free * self._factor.inverse_diagonal() + change
