"""Separable terms, as linear maps of their standard normal weights.

A term is a product of one-dimensional fields over some axes: a main effect has one, an interaction more.
Only matrices for single axes are ever formed.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from pyrogp._util.inputs import check_memory
from pyrogp.distributions.kronecker.lattice import Lattice, distinct
from pyrogp.distributions.kronecker.lines import Corners, Line, Projection
from pyrogp.ops import dense, kronecker

Item = TypeVar("Item")


def _product(factors: Iterable[Tensor]) -> Tensor:
    return functools.reduce(torch.mul, factors)


class Reading(NamedTuple):
    """A term at some rows: for each of its axes, a matrix on the weights, and each row's place in that."""

    matrices: Sequence[Tensor]
    places: Sequence[Tensor]

    def apply(self, weights: Tensor) -> Tensor:
        """Map flat weights to the rows."""
        shape = [matrix.shape[-1] for matrix in self.matrices]
        return kronecker.read(self.matrices, self.places, weights.unflatten(-1, shape))

    def variance(self) -> Tensor:
        axes = zip(self.matrices, self.places, strict=True)
        return _product(matrix.square().sum(-1)[..., index] for matrix, index in axes)

    def covariance(self, other: "Reading") -> Tensor:
        """The dense covariance between these rows and others."""
        axes = zip(self.matrices, self.places, other.matrices, other.places, strict=True)
        return _product(
            (mine @ theirs.mT).index_select(-2, rows).index_select(-1, columns)
            for mine, rows, theirs, columns in axes
        )

    def part(self, rows: slice) -> "Reading":
        """Some rows, with only the coordinates that they use."""
        found = [distinct(index[rows]) for index in self.places]
        matrices = [matrix[..., used, :] for matrix, (used, _) in zip(self.matrices, found, strict=True)]
        return Reading(matrices, [place for _, place in found])


class Term:
    """The product of some ``lines``, each on one of ``axes``. Its weights are a flat vector."""

    def __init__(self, axes: Sequence[int], lines: Sequence[Line]) -> None:
        self.axes = tuple(axes)
        self.lines = lines
        self.num_weights = math.prod(line.num_weights for line in lines)
        self.num_nodes = math.prod(line.num_nodes for line in lines)

    def pick(self, items: Sequence[Item]) -> list[Item]:
        """Of an item for every axis, those of this term's axes."""
        return [items[axis] for axis in self.axes]

    def observed(self, lattice: Lattice) -> Reading:
        """The term at the rows whose coordinates its lines were given."""
        return Reading([line.observed for line in self.lines], self.pick(lattice.index))

    def corners(self, lattice: Lattice) -> Corners:
        """The flattened nodes that each of those rows reads."""
        index = lattice.index[0].new_zeros(lattice.num_rows, 1)
        share = torch.ones_like(index).double()
        for line, rows in zip(self.lines, self.pick(lattice.index), strict=True):
            index = (index[:, :, None] * line.num_nodes + line.corners.nodes[rows, None]).flatten(1)
            share = (share[:, :, None] * line.corners.share[rows, None]).flatten(1)
        return Corners(index, share)

    def at(self, targets: Lattice) -> "AxisTarget":
        """The term at other rows."""
        axes = zip(self.lines, self.pick(targets.coordinates), strict=True)
        return AxisTarget([line.at(x) for line, x in axes], self.pick(targets.index))

    def onto(self, other: "Term", targets: Lattice) -> "AxisTarget":
        """The term at the rows of ``other``, which is the same term built at new inputs."""
        axes = zip(self.lines, other.lines, strict=True)
        return AxisTarget([line.onto(new_line) for line, new_line in axes], self.pick(targets.index))


class AxisTarget:
    """A term at new rows: the part that its weights explain, and an independent rest.

    The rest is the product of each axis's explained part and rest, less the product of the explained parts.
    Where the rows are near a lattice it is drawn axis by axis. Scattered rows take a dense factor.
    """

    def __init__(self, projections: Sequence[Projection], index: Sequence[Tensor]) -> None:
        self.explained = Reading([projection.features for projection in projections], index)
        self._projections = projections
        self._num_rows = len(index[0])
        self._own_widths = [0 if rest is None else rest.noise_shape.numel() for _, rest in projections]
        self._widths = [
            features.shape[-1] + own for (features, _), own in zip(projections, self._own_widths, strict=True)
        ]
        self.has_rest = any(self._own_widths)
        self._by_axes = math.prod(self._widths) <= self._num_rows**2

    @property
    def rest_noise_size(self) -> int:
        if not self.has_rest:
            return 0
        return math.prod(self._widths) if self._by_axes else self._num_rows

    def rest_variance(self) -> Tensor:
        totals = []
        for (features, rest), index in zip(self._projections, self.explained.places, strict=True):
            total = features.square().sum(-1) + (0 if rest is None else rest.site_variance)
            totals.append(total[..., index])
        return (_product(totals) - self.explained.variance()).clamp(min=0)

    def color_rest(self, noise: Tensor) -> Tensor:
        """Map noise (..., rest_noise_size) to the rest at the rows."""
        if not self._by_axes:
            return dense.multiply(self._rest_root, noise)
        axes = zip(self._widths, self._own_widths, strict=True)
        is_weight = [torch.arange(width, device=noise.device) < width - own for width, own in axes]
        return self._whole.apply(noise * ~kronecker.outer(is_weight).flatten())

    @lazy_property
    def _whole(self) -> Reading:
        """The term on its weights and, after them on each axis, the noise of that axis's rest."""
        matrices = []
        for features, rest in self._projections:
            if rest is None:
                matrices.append(features)
            else:
                root = rest._covariance_root()
                matrices.append(pad(features, (0, root.shape[-1])) + pad(root, (features.shape[-1], 0)))
        return Reading(matrices, self.explained.places)

    @lazy_property
    def _rest_root(self) -> Tensor:
        remedy = "Use mean and variance, fewer points, or points on a lattice."
        check_memory(6 * self._num_rows**2, f"A joint draw at {self._num_rows:,} points", remedy)
        covariance = self._whole.covariance(self._whole) - self.explained.covariance(self.explained)
        return dense.semidefinite_root(covariance)
