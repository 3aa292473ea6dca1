"""A few smooth functions that stand for a stationary kernel."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.frozen import Frozen
from pyrogp._util.inputs import ArrayLike, as_count
from pyrogp._util.memo import Memo
from pyrogp._util.transforms import to_numpy
from pyrogp.geometry import NeighborGraph
from pyrogp.geometry.search import Search
from pyrogp.geometry.space import Space, carries_gradient
from pyrogp.kernels import covariance
from pyrogp.kernels.base import Kernel, KernelLike, as_kernel
from pyrogp.ops import dense

_ROWS = 2**12  # Kernel rows to hold at once.
_JITTER = 1e-8  # Relative, among the knots.
_REMEMBERED = 6  # A model asks for the basis at the same few sets of inputs in every run.
_IGNORED = 1e-12  # The relative weight, in the choice of knots, of a column that the kernel does not use.


class _Functions(NamedTuple):
    """The functions ``kernel(x, knots) @ projection`` over a space."""

    space: Space
    kernel: Kernel
    knots: Tensor
    projection: Tensor

    def at(self, coordinates: Tensor) -> Tensor:
        """Their values (m, rank) at inputs as kernels see them."""
        with torch.set_grad_enabled(carries_gradient(coordinates)):
            parts = coordinates.to(self.knots.device).split(_ROWS)
            return torch.cat(
                [covariance.matrix(self.kernel, part, self.knots) @ self.projection for part in parts]
            )


def _knot_order(graph: NeighborGraph, kernel: Kernel) -> np.ndarray:
    """The max-min order in the graph's ``axis_scale``, or if it has none, in the kernel's length scales."""
    structure = graph.structure
    axes = covariance.decay_rates(kernel, structure.coordinates.shape[1])
    if axes is None or np.ptp(structure.axis_scale) > 0 or (axes == axes[0]).all():
        return structure.maxmin_order
    inverse_lengths = to_numpy(axes)
    lengths = 1 / inverse_lengths.clip(min=_IGNORED * inverse_lengths.max())
    return Search(structure.coordinates, lengths).order("maxmin")


@torch.no_grad()
def _leading_functions(graph: NeighborGraph, kernel: Kernel, rank: int, num_knots: int) -> _Functions:
    structure = graph.structure
    sites = torch.from_numpy(structure.coordinates).to(graph.device)
    knots = sites[_knot_order(graph, kernel)[:num_knots]]
    among_knots = covariance.matrix(kernel, knots, knots)
    factor = dense.cholesky(among_knots + torch.diag(_JITTER * among_knots.diag()))
    whitener = torch.linalg.solve_triangular(factor, torch.eye(len(factor)).to(factor), upper=False).T
    whitened = _Functions(structure.space, kernel, knots, whitener)

    gram = torch.zeros_like(factor)
    scheduled = sites[structure.search.schedule]  # In an order that the rows' own cannot change.
    for rows in scheduled.split(_ROWS):
        part = whitened.at(rows)
        gram += part.T @ part
    vectors = torch.linalg.eigh(gram).eigenvectors.flip(1)[:, :rank]
    # An eigenvector's sign is arbitrary; a generic direction settles it.
    direction = torch.arange(1, len(vectors) + 1).to(vectors).rsqrt()
    signs = (direction @ vectors).sign()
    return whitened._replace(projection=whitener @ vectors * signs)


class SpatialBasis(Frozen):
    """The leading eigenfunctions of a stationary kernel over some sites. Call it to read them anywhere.

    They are the singular vectors of the predictive process on the first max-min sites, so ``matrix @
    matrix.T`` approximates the kernel's matrix. Building costs O(sites · num_knots²). Gradients in the
    sites move the places at which the functions are read, and leave the functions as they are.

    Args:
        sites: A ``NeighborGraph``, for one row a site, or inputs (n,) or (n, d), for one row each.
        kernel: A stationary kernel with fixed parameters and a long range.
        rank: The number of functions, at most the number of knots.
        num_knots: The number of sites that carry the predictive process.

    Attributes:
        matrix: The functions at the sites, of shape (sites, rank).

    Reference:
        Appendix F of Coube-Sisqueille, Banerjee and Liquet, "Nonstationary nearest neighbor Gaussian
        process".

    Example:
        >>> basis = SpatialBasis(torch.rand(100, 2), Matern(1.5, 0.3), rank=10)
        >>> basis.matrix.shape, basis([[0.5, 0.5]]).shape
        (torch.Size([100, 10]), torch.Size([1, 10]))
    """

    def __init__(
        self, sites: NeighborGraph | ArrayLike, kernel: KernelLike, rank: int = 25, num_knots: int = 300
    ) -> None:
        graph = sites if isinstance(sites, NeighborGraph) else NeighborGraph(sites, 1)
        kernel = as_kernel(kernel)
        if kernel.batch_shape or kernel.num_sites is not None:
            raise ValueError(
                "kernel must be one stationary kernel, with no batch axes or values for each site."
            )
        num_knots = max(as_count(num_knots, "num_knots"), as_count(rank, "rank"))
        functions = _leading_functions(graph, kernel, rank, num_knots)
        if isinstance(sites, NeighborGraph):
            coordinates = graph.structure.site_coordinates(graph.index)
        else:
            coordinates = functions.space.coordinates(sites, "sites").to("cpu", copy=True)
        self._place(functions, coordinates, graph.structure.dtype)

    def _place(self, functions: _Functions, coordinates: Tensor, dtype: torch.dtype | None) -> None:
        self._functions = functions
        self._coordinates = coordinates
        self._dtype = dtype
        self._memo = Memo(_REMEMBERED)
        self.matrix = functions.at(coordinates)

    def __call__(self, x: ArrayLike) -> Tensor:
        """The functions at inputs (m,) or (m, d), of shape (m, rank). They are differentiable in ``x``."""
        return self._functions.at(self._functions.space.coordinates(x, "x"))

    def at(self, sites: NeighborGraph | ArrayLike) -> "SpatialBasis":
        """The same functions over other sites: a graph, for one row a site, or inputs, for one row each."""
        space = self._functions.space
        if not isinstance(sites, NeighborGraph):
            return self._at_coordinates(space.coordinates(sites, "sites"))
        space.check_same(sites.structure.space)
        return self._at_coordinates(sites.structure.site_coordinates(sites.index))

    def _at_coordinates(self, coordinates: Tensor) -> "SpatialBasis":
        def build() -> SpatialBasis:
            basis = SpatialBasis.__new__(SpatialBasis)
            basis._place(self._functions, coordinates.clone(), self._dtype)
            return basis

        if carries_gradient(coordinates):
            return build()
        return self._memo.recall(["at", coordinates], build)

    def to(self, device: torch.device | str) -> "SpatialBasis":
        """The same basis on ``device``."""
        functions = self._functions
        moved = copy.copy(self)
        vars(moved).update(
            _functions=functions._replace(
                knots=functions.knots.to(device), projection=functions.projection.to(device)
            ),
            _memo=Memo(_REMEMBERED),
            matrix=self.matrix.to(device),
        )
        return moved


def basis_state(basis: SpatialBasis) -> dict[str, Tensor]:
    """The ``knots`` and ``projection`` to save, since eigenvectors differ from machine to machine."""
    return {"knots": basis._functions.knots, "projection": basis._functions.projection}


def restore_basis(graph: NeighborGraph, kernel: Kernel, knots: Tensor, projection: Tensor) -> SpatialBasis:
    """The basis over a graph's sites whose ``basis_state`` was saved."""
    structure = graph.structure
    basis = SpatialBasis.__new__(SpatialBasis)
    functions = _Functions(structure.space, kernel, knots, projection)
    basis._place(functions, torch.from_numpy(structure.coordinates), structure.dtype)
    return basis
