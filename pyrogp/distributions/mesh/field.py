"""The Matérn field on a mesh.

It is ``scale`` times the solution u of (1 - ∇·H∇) u = √(4π √det H) W, for white noise W. With H = ℓ² I / 2
that has the Matérn correlation of ν = 1. In finite elements it is K u = D^½ z, where D holds the integrals
of the hat functions times 4π √det H. So whitening is a product with K, and the precision is K D⁻¹ K.
"""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import (
    ArrayLike,
    as_parameter,
    device_of,
    float_dtype,
    validating,
    warn_about_data,
    warn_at_user,
)
from pyrogp._util.shapes import per_site
from pyrogp._util.transforms import anywhere, varies
from pyrogp.distributions.areal.field import GraphField
from pyrogp.distributions.areal.gmrf import SparseGMRF
from pyrogp.distributions.areal.precision import Precision
from pyrogp.distributions.gaussian import Gaussian, Known
from pyrogp.distributions.marginal import Marginal
from pyrogp.distributions.mesh.elements import Elements
from pyrogp.distributions.mesh.marginal import MeshMarginal
from pyrogp.distributions.sparse_form import MarkovForm
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.geometry.mesh.mesh import Mesh, locate, margin_of, read_barrier
from pyrogp.geometry.mesh.polygons import PolygonsLike
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.ops.sparse_cholesky import SparseCholesky

_LAND_SHARE = 0.01  # The length scale on land, as a share of that at sea.
_ASYMMETRY = 1e-5  # Of a log metric. It allows for float32.
_COST_OF_ITERATION = 10.0  # Each step solves with a sparse factor, and data between vertices take many steps.
_COARSE_SHARE = 0.75  # Of the triangles. Fewer may be those of a margin, which are meant to be large.


class MeshGP(SparseGMRF):
    """The Matérn field of ν = 1 on a mesh's vertices, by finite elements. It may vary, and stop at a coast.

    On a fine mesh, away from its edge, the covariance is that of ``Matern(1.0, length_scale, scale)``. The
    *range* of INLA and sdmTMB is twice the length scale. Read the field at the data with
    ``mesh.interpolate``, or observe ``marginal(noise_scale, at=x)``. The density and a draw each cost a
    sparse factorisation: O(n^1.5) time and O(n log n) memory for n vertices, however many rows there are.

    A fit gives a ``PaddingWarning`` if most triangles' sides are longer than the range.

    Args:
        mesh: The triangulation, of n vertices.
        length_scale: A scalar, or one value a vertex (..., n).
        scale: The standard deviation, likewise. The variance is about twice as large at an edge or a coast.
        barrier: Land, which correlation goes around: polygons as ``mesh.within`` takes them, or a flag for
            each triangle. The length scale there is a hundredth of that at sea.
        loc: The mean, a scalar or of shape (..., n).

    Example:
        >>> from pyrogp import Mesh
        >>> mesh = Mesh.around([(0, 0), (4, 4)], spacing=0.25)
        >>> f = MeshGP(mesh, length_scale=1.0, scale=2.0).sample()
        >>> mesh.interpolate(f, [(1.0, 1.2), (3.0, 2.5)]).shape
        torch.Size([2])

    Reference:
        Lindgren, Rue and Lindström, "An explicit link between Gaussian fields and Gaussian Markov random
        fields"; Bakka, Vanhatalo, Illian, Simpson and Rue, "Non-stationary Gaussian models with physical
        barriers".
    """

    #: The log metric less its mean eigenvalue, of shape (..., 2, 2, vertices or 1), if the range is an
    #: ellipse.
    _ellipse: Tensor | None = None

    def __init__(
        self,
        mesh: Mesh,
        length_scale: ArrayLike,
        scale: ArrayLike = 1.0,
        barrier: PolygonsLike = None,
        loc: ArrayLike = 0.0,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise ValueError(
                f"mesh must be a pyrogp.Mesh, such as Mesh.around(x, spacing), not {type(mesh).__name__}."
            )
        device = device_of(length_scale, scale, loc)
        sites = (mesh.num_vertices,)
        self.mesh = mesh
        lengths = as_parameter(length_scale, "length_scale", positive=True).to(device)
        scales = as_parameter(scale, "scale", positive=True).to(device)
        self.length_scale = per_site(lengths, "length_scale", sites, _batch_of(scales, sites))
        self.scale = per_site(scales, "scale", sites, self.length_scale.shape[:-1])
        self.barrier = read_barrier(mesh, barrier)
        self._elements = Elements.of(mesh)
        batch_shape = broadcast_shapes(self.length_scale.shape[:-1], self.scale.shape[:-1])
        GraphField.__init__(self, loc, batch_shape, sites, float_dtype(length_scale, scale), device)
        if validating():
            self._check_mesh(barrier is not None)

    @classmethod
    def elliptic(
        cls,
        mesh: Mesh,
        log_metric: ArrayLike,
        scale: ArrayLike = 1.0,
        barrier: PolygonsLike = None,
        loc: ArrayLike = 0.0,
    ) -> Self:
        """The field whose range is an ellipse, A = exp(log_metric), with eigenvalues ℓ².

        ``log_metric`` is a symmetric matrix (2, 2), or one for each vertex (..., n, 2, 2), as for
        ``Nonstationary.elliptic``. ``2 log ℓ · I`` is round. The other arguments are the class's.
        """
        matrix = as_parameter(log_metric, "log_metric")
        if matrix.shape[-2:] != (2, 2):
            raise ValueError(f"log_metric must have shape (..., vertices, 2, 2), not {tuple(matrix.shape)}.")
        if validating() and anywhere((matrix - matrix.mT).abs() > _ASYMMETRY * (1 + matrix.abs())):
            raise ValueError("log_metric must be symmetric in its last two axes; use (m + m.mT) / 2.")
        size = matrix.diagonal(0, -2, -1).mean(-1)
        field = cls(mesh, (size / 2).exp(), scale, barrier, loc)
        ellipse = (matrix + matrix.mT) / 2 - size[..., None, None] * torch.eye(2).to(matrix)
        field._ellipse = ellipse.reshape(*field.length_scale.shape, 2, 2).movedim(-3, -1).to(field._device)
        field._dtype = float_dtype(log_metric, scale, loc)
        return field

    def _check_mesh(self, has_barrier: bool) -> None:
        """Warn if the mesh cannot stand for this field."""
        if has_barrier and (self.barrier.all() or not self.barrier.any()):
            warn_about_data(
                f"barrier covers {'all' if self.barrier.any() else 'none'} of the mesh's triangles. Give the "
                "land, in the mesh's coordinates, and a spacing that is less than its width."
            )
        if varies(self.length_scale) or self.barrier.all():
            return
        at_sea = torch.from_numpy(~self.barrier)
        lengths = self._elements.on_triangles(self.length_scale).cpu()
        length = lengths.expand(*lengths.shape[:-1], len(at_sea))[..., at_sea]
        sizes = self._elements.sizes[~self.barrier]
        is_coarse = torch.from_numpy(sizes) > 2 * length
        if anywhere(is_coarse.double().mean(-1) > _COARSE_SHARE):
            warn_at_user(
                f"The mesh is too coarse: its triangles' sides, of about {np.median(sizes):.3g}, are longer "
                "than the field's range, which is twice its length scale. Use a spacing of half the length "
                "scale or less.",
                PaddingWarning,
            )
        elif anywhere(length.median(-1).values > (margin_of(self.mesh) or math.inf)):
            warn_at_user(
                f"The length scale has outgrown the mesh's margin of {margin_of(self.mesh):.3g}, so its edge "
                "raises the variance at the inputs. Give Mesh.around a wider margin.",
                PaddingWarning,
            )

    @lazy_property
    def _equation(self) -> tuple[Tensor, Tensor]:
        """K and D^½."""
        shares = self.loc.new_tensor(np.where(self.barrier, _LAND_SHARE, 1.0))
        diffusion = (shares * self._elements.on_triangles(self.length_scale.log()).exp()).square() / 2
        parts = diffusion[..., None, :]
        if self._ellipse is not None:
            ellipse = dense.symmetric_exp(self._elements.on_triangles(self._ellipse).movedim(-1, -3))
            parts = parts * torch.stack([ellipse[..., 0, 0], ellipse[..., 1, 1], ellipse[..., 0, 1]], -2)
        operator = self._elements.operator(parts)
        return operator, self._elements.lumped(4 * math.pi * diffusion).sqrt()

    @property
    def _scales(self) -> Tensor:
        return self.scale.expand(*self.scale.shape[:-1], *self.event_shape)

    def _factorize_operator(self) -> SparseCholesky:
        return SparseCholesky.of(self._elements.operator_pattern, self._equation[0])

    @lazy_property
    def _operator_factor(self) -> SparseCholesky:
        """K's factor is far sparser than the precision's, and far better conditioned."""
        return self._factorize_operator()

    def color_residual(self, noise: Tensor) -> Tensor:
        factor = self._operator_factor
        return self.scale * factor.color(factor.solve(self._equation[1] * noise))

    def whiten_residual(self, residual: Tensor) -> Tensor:
        operator, noise_scale = self._equation
        return self._elements.times(operator, residual / self._scales) / noise_scale

    def _log_jacobian_by(self, factor: SparseCholesky) -> Tensor:
        return 2 * factor.log_det() - (self._equation[1] * self.scale).log().sum(-1)

    @property
    def log_jacobian(self) -> Tensor:
        return self._log_jacobian_by(self._operator_factor)

    def _log_det(self) -> Tensor:
        return 2 * self._log_jacobian_by(self._factorize_operator())

    def _precision_values(self) -> Tensor:
        return self._elements.precision(*self._equation, self._scales)

    @lazy_property
    def _precision(self) -> Precision:
        return Precision(self._elements.precision_pattern, self._precision_values(), self._dtype)

    def sparse_precision(self) -> MarkovForm:
        return MarkovForm(self._elements.markov_pattern, self._precision_values(), self._log_det)

    def _sparse_entries(self) -> int:
        return len(self._elements.markov_pattern.rows)

    @property
    def _iteration_cost(self) -> float:
        return _COST_OF_ITERATION

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """As :meth:`GaussianField.marginal`. ``at`` holds inputs (m, 2) anywhere on the mesh."""
        return MeshMarginal(self, self.mesh, noise_scale, at, offset)

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        """The ``value`` at inputs (m, 2) on the mesh, as ``mesh.interpolate`` reads it."""
        read = locate(self.mesh, x_new, "x_new").read(self._accept(value, "value", self.event_shape))
        return Known(read, self.batch_shape, float_dtype(self._dtype, value))

    def _same_sites(self, onto: "MeshGP") -> bool:
        return self.mesh == onto.mesh

    def extend_residual(self, residual: Tensor, onto: "MeshGP") -> Tensor:
        raise ValueError(
            f"{self} was rebuilt on another mesh, as {onto}. Build one mesh outside the model, around all "
            "inputs, those of predictions too, and read the field with mesh.interpolate(f, x)."
        )


def _batch_of(value: Tensor, sites: tuple[int]) -> torch.Size:
    """The batch shape of a parameter that has one value a vertex. Any other does not tell it."""
    return value.shape[:-1] if value.shape[-1:] == sites else torch.Size()
