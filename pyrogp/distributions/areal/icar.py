"""The intrinsic conditional autoregression."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform, biject_to

from pyrogp._util.inputs import ArrayLike, as_parameter, describe_rows, device_of, float_dtype, validating
from pyrogp._util.transforms import anywhere
from pyrogp.distributions.areal.field import GraphField, GraphTransport
from pyrogp.distributions.areal.intrinsic import Intrinsic, IntrinsicGiven
from pyrogp.distributions.areal.support import ZeroSums
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI
from pyrogp.distributions.sparse_form import MarkovForm
from pyrogp.geometry.adjacency import Adjacency
from pyrogp.ops.operator import broadcast_shapes

_OFF_SUPPORT = (
    "An ICAR's value less its loc must sum to zero on each connected piece, and this one does not. Centre "
    "it, or observe field.marginal(noise_scale). If loc depends on a latent site, stock NUTS and AutoNormal "
    "cannot follow the constraint: add the intercept to the field outside it, or use WhitenReparam."
)


class AdjacencyField(GraphField):
    """A field that is built on the standard ICAR field of an ``adjacency``, with one ``scale``."""

    def __init__(
        self, adjacency: Adjacency, scale: ArrayLike, loc: ArrayLike, mixing: ArrayLike = 1.0
    ) -> None:
        if not isinstance(adjacency, Adjacency):
            raise ValueError(
                f"adjacency must be a pyrogp.Adjacency, but is a {type(adjacency).__name__}. Build one "
                "outside the model, from edges or from a SciPy sparse matrix."
            )
        device = device_of(scale, mixing, loc)
        self.adjacency = adjacency
        self.scale = as_parameter(scale, "scale", positive=True).to(device)
        self.mixing = as_parameter(mixing, "mixing").to(device)
        batch_shape = broadcast_shapes(self.scale.shape, self.mixing.shape)
        super().__init__(loc, batch_shape, (adjacency.num_nodes,), float_dtype(scale, mixing), device)

    @property
    def _standard(self) -> Intrinsic:
        return Intrinsic.of(self.adjacency, self._device)

    def _sparse_entries(self) -> int:
        """The nodes and the edges, and a dense constraint for each piece that is not an island."""
        adjacency = self.adjacency
        num_constraints = np.count_nonzero(np.bincount(adjacency.pieces) > 1)
        return len(adjacency.edges) + (1 + int(num_constraints)) * adjacency.num_nodes

    def _same_sites(self, onto: "AdjacencyField") -> bool:
        return (
            self.event_shape == onto.event_shape
            and np.array_equal(self.adjacency.edges, onto.adjacency.edges)
            and torch.equal(self.scale, onto.scale)
            and torch.equal(self.mixing, onto.mixing)
        )


class ICAR(AdjacencyField):
    """The intrinsic conditional autoregression: each area is normal about the mean of its neighbours.

    It sums to zero exactly on each connected piece, so a model needs an intercept beside it. Each piece is
    scaled so that ``scale`` is the geometric mean of its marginal standard deviations. An island is an
    independent normal with that scale. ``log_prob`` is the normalised density on the set of such values,
    which is the field's ``support``; any other value is an error.

    The graph is factorised once. ``log_prob`` then costs O(edges), and a draw one sparse solve. Conditioning
    on data costs a sparse factorisation, which on a map is O(n^1.5) in time and O(n log n) in memory.

    Args:
        adjacency: The graph, of n nodes.
        scale: Of the batch shape.
        loc: The mean, a scalar or of shape (..., n). It is the field less ``loc`` that sums to zero.

    Example:
        >>> from pyrogp import Adjacency
        >>> value = ICAR(Adjacency([(0, 1), (1, 2)], 3), scale=2.0).sample()
        >>> bool(value.sum().abs() < 1e-5)
        True

    Reference:
        Besag, York and Mollié, "Bayesian image restoration, with two applications in spatial statistics";
        Freni-Sterrantino, Ventrucci and Rue, "A note on intrinsic conditional autoregressive models for
        disconnected graphs".
    """

    def __init__(self, adjacency: Adjacency, scale: ArrayLike = 1.0, loc: ArrayLike = 0.0) -> None:
        super().__init__(adjacency, scale, loc)

    @property
    def support(self) -> ZeroSums:
        return ZeroSums(self._standard.pieces, self.loc)

    @property
    def _isometries(self) -> list[Transform | None]:
        return [biject_to(ZeroSums(self._standard.pieces, self.loc.new_zeros(1)))]

    @property
    def noise_shape(self) -> torch.Size:
        return self._standard.pieces.free.shape

    def log_prob(self, value: ArrayLike) -> Tensor:
        tensor = self._accept(value, "value", self.event_shape)
        if validating() and not tensor.requires_grad and anywhere(tensor.isnan()):
            rows = describe_rows(tensor.isnan().reshape(-1))
            raise ValueError(f"value is NaN in {rows}. For data with gaps, observe marginal(noise_scale).")
        try:
            self._validate_sample(tensor)  # Always, or a sampler that has left the support would not notice.
        except ValueError:
            raise ValueError(_OFF_SUPPORT) from None
        log_prob = self.residual_log_density(tensor - self.loc) - self.noise_shape[0] * HALF_LOG_TWO_PI
        if torch.jit.is_tracing():  # Which drops the check.
            log_prob = torch.where(self.support.check(tensor), log_prob, -math.inf)
        return self._finish(log_prob, (), value)

    @property
    def site_variance(self) -> Tensor:
        return self.scale[..., None].square() * self._standard.variance

    def color_residual(self, noise: Tensor) -> Tensor:
        return self.scale[..., None] * self._standard.color(noise)

    def whiten_residual(self, residual: Tensor) -> Tensor:
        return self._standard.whiten(residual) / self.scale[..., None]

    @property
    def log_jacobian(self) -> Tensor:
        return self._standard.log_jacobian - self.noise_shape[0] * self.scale.log()

    def residual_log_density(self, residual: Tensor) -> Tensor:
        return self.log_jacobian - 0.5 * self._standard.squares(residual / self.scale[..., None])

    @property
    def _precision_diagonal(self) -> Tensor:
        raise NotImplementedError(
            "An ICAR has no density off its support: a node is determined by the rest of its piece."
        )

    def sparse_precision(self) -> MarkovForm:
        standard = self._standard
        values = standard.markov_values / self.scale[..., None].square()
        return MarkovForm(standard.markov_pattern, values, lambda: standard.markov_log_det(self.scale))

    def _given(self, precision: Tensor, shift: Tensor) -> "ScaledIntrinsic":
        return ScaledIntrinsic(self, self.scale[..., None], precision, shift)


class ScaledIntrinsic(GraphTransport):
    """The standard ICAR field times a ``scale`` (..., 1), given pseudo-observations of that product."""

    def __init__(self, field: AdjacencyField, scale: Tensor, precision: Tensor, shift: Tensor) -> None:
        self.field = field
        self._prior = field._standard
        self._scale = scale
        self._given = IntrinsicGiven(self._prior, scale.square() * precision, scale * shift)
        self._inner_log_det = self._given.log_det

    def color(self, noise: Tensor) -> Tensor:
        return self._scale * self._given.color(noise)

    def whiten(self, residual: Tensor) -> Tensor:
        return self._given.whiten(residual / self._scale)

    def _inner(self, noise: Tensor) -> Tensor:
        return self._prior.whiten(self._given.color(noise))

    def pull_back(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        standard = self._given.color(noise)
        return self._scale * standard, self._inner_log_det - 0.5 * self._prior.squares(standard)

    def variance(self) -> Tensor:
        return self._scale.square() * self._given.variance()
