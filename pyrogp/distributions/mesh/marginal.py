"""Noisy observations anywhere on a mesh. A row ties three corners, which the precision links already."""

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp._util.transforms import needs_derivative, to_numpy
from pyrogp.distributions.areal.field import GraphMarginal, GraphPosterior
from pyrogp.distributions.areal.gmrf import AddedPrecision, SparseGMRF
from pyrogp.distributions.gaussian import Gaussian, Shifted, variance_from_color
from pyrogp.distributions.mesh.elements import FIRST, SECOND, Elements, summed, taken
from pyrogp.geometry.mesh.mesh import Located, Mesh, locate
from pyrogp.ops.sparse_cholesky import SparseCholesky

_COPIES = (1.0, 1.0, 1.0, 2.0, 2.0, 2.0)  # How often a symmetric matrix holds each pair of corners.


class MeshRows:
    """The matrix A that reads a mesh's vertices at inputs ``x``. None stands for the vertices themselves."""

    def __init__(self, mesh: Mesh, x: ArrayLike, name: str, device: torch.device) -> None:
        self.mesh = mesh
        if x is None:
            corners = torch.from_numpy(np.arange(mesh.num_vertices)).expand(3, -1)
            shares = torch.from_numpy(np.array([[1.0], [0.0], [0.0]])).expand(corners.shape)
            self._located = Located(corners, shares).to(device)
        else:
            self._located = locate(mesh, x, name).to(device)
        self.shape = self._located.corners.shape[1:]

    def read(self, values: Tensor) -> Tensor:
        """A times values (..., vertices). One value stands for every vertex."""
        return self._located.read(values.expand(*values.shape[:-1], self.mesh.num_vertices))

    def pooled(self, rows: Tensor) -> Tensor:
        """Aᵀ times values (..., rows)."""
        corners, shares = self._located
        return summed((rows[..., None, :] * shares).flatten(-2), corners.flatten(), self.mesh.num_vertices)

    def _pairs(self) -> tuple[np.ndarray, Tensor]:
        """For each pair of a row's corners, its place in the precision and the product of its shares."""
        corners, shares = self._located
        places = Elements.of(self.mesh).precision_places(to_numpy(corners))
        return places.ravel(), torch.stack(
            [shares[i] * shares[j] for i, j in zip(FIRST, SECOND, strict=True)]
        )

    def gram(self, weights: Tensor, num_entries: int) -> Tensor:
        """Aᵀ diag(weights) A, on the precision's pattern."""
        places, products = self._pairs()
        return summed((weights[..., None, :] * products).flatten(-2), places, num_entries)

    def variance(self, factor: SparseCholesky) -> Tensor:
        """The diagonal of A Q⁻¹ Aᵀ, from Q's factor, in which it has no derivative."""
        places, products = self._pairs()
        covariances = taken(factor.inverse_entries(), places).unflatten(-1, products.shape)
        return (covariances * products * products.new_tensor(_COPIES)[:, None]).sum(-2)


class AtRows(Gaussian):
    """A Gaussian over the vertices, whose precision has this ``factor``, at some rows."""

    def __init__(
        self, source: Gaussian, factor: SparseCholesky, rows: MeshRows, dtype: torch.dtype | None = None
    ) -> None:
        self._source = source
        self._factor = factor
        self._rows = rows
        super().__init__(source.batch_shape, rows.shape, dtype, source._device)

    @property
    def noise_shape(self) -> torch.Size:
        return self._source.noise_shape

    @property
    def site_mean(self) -> Tensor:
        return self._rows.read(self._source.site_mean)

    @property
    def site_variance(self) -> Tensor:
        if needs_derivative(self._factor.entries):
            return variance_from_color(self)
        return self._rows.variance(self._factor)

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._rows.read(self._source.color_residual(noise))


class MeshMarginal(GraphMarginal):
    """The distribution that ``marginal`` returns for a field on a mesh."""

    field: SparseGMRF

    def __init__(
        self, field: SparseGMRF, mesh: Mesh, noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike
    ) -> None:
        self._rows = MeshRows(mesh, at, "at", field._device)
        self._setup(field, noise_scale, self._rows.shape, at, offset)

    def _read(self, values: Tensor) -> Tensor:
        return self._rows.read(values)

    @property
    def site_variance(self) -> Tensor:
        return AtRows(self.field, self.field._factor, self._rows).site_variance + self.noise_scale.square()

    def _given(self, residual: Tensor, present: Tensor) -> AddedPrecision:
        pattern, values, _ = self.field._precision
        weights = present / self.noise_scale.square()
        factor = SparseCholesky.of(pattern, values + self._rows.gram(weights, len(pattern.indices)))
        return AddedPrecision(self.field, factor, self._rows.pooled(weights * residual))

    def make_posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> "MeshPosterior":
        return MeshPosterior(self, residual, present, dtype)

    def _signal(self, residual: Tensor, present: Tensor, onto: "MeshMarginal") -> Gaussian:
        posterior = self.make_posterior(residual, present, torch.float64)
        return AtRows(Shifted(posterior, -self.field.loc), posterior._given.factor, onto._rows)


class MeshPosterior(GraphPosterior):
    """A field on a mesh, given noisy observations."""

    _given: AddedPrecision

    def __init__(
        self, marginal: MeshMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, present, dtype)
        self._mesh = marginal._rows.mesh

    def predict(self, x_new: ArrayLike) -> Gaussian:
        """The field at inputs (m, 2) on the mesh."""
        rows = MeshRows(self._mesh, x_new, "x_new", self._device)
        return AtRows(self, self._given.factor, rows, self._dtype)
