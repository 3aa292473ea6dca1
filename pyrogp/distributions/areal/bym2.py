"""The sum of an ICAR field and independent effects, as one field.

Its covariance and its precision are both dense, but given either part the other is sparse. So its noise is
that of the ICAR part, followed by a value for each node's own effect.
"""

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, ParameterError, validating
from pyrogp._util.transforms import anywhere
from pyrogp.distributions.areal.field import GraphTransport
from pyrogp.distributions.areal.icar import AdjacencyField, ScaledIntrinsic
from pyrogp.distributions.sparse_form import MarkovForm
from pyrogp.geometry.adjacency import Adjacency
from pyrogp.ops.operator import broadcast_shapes

# Neither part's share of the variance is less, so that a mixing which has rounded to 0 or 1 has a density.
_LEAST_SHARE = 1e-16


class BYM2(AdjacencyField):
    """An area's effect in disease mapping: part is shared with its neighbours, and part is its own.

    The covariance is ``scale² · (mixing · C + (1 - mixing) · I)``, where C is that of ``ICAR(adjacency)``.
    It is one site with a normalised density and no constraint. A draw costs one sparse solve. The density,
    like conditioning on data, costs a sparse factorisation: on a map, O(n^1.5) time and O(n log n) memory.

    Each part has its own noise, so ``noise_shape`` is nearly twice n. ``whiten`` returns the shortest noise
    that ``color`` maps to the value.

    Args:
        adjacency: The graph, of n nodes.
        scale: About the marginal standard deviation, of the batch shape.
        mixing: The share of the variance that is spatial, from 0 to 1, of the batch shape.
        loc: The mean, a scalar or of shape (..., n).

    Example:
        >>> from pyrogp import Adjacency
        >>> BYM2(Adjacency([(0, 1)], 3), scale=2.0, mixing=0.8).stddev.round().tolist()
        [2.0, 2.0, 2.0]

    Reference:
        Riebler, Sørbye, Simpson and Rue, "An intuitive Bayesian spatial model for disease mapping that
        accounts for scaling".
    """

    def __init__(
        self, adjacency: Adjacency, scale: ArrayLike, mixing: ArrayLike, loc: ArrayLike = 0.0
    ) -> None:
        super().__init__(adjacency, scale, loc, mixing)
        share = self.mixing[..., None]
        is_outside = (share < 0) | (share > 1)
        if validating() and anywhere(is_outside):
            raise ParameterError(f"mixing must be from 0 to 1, but is {share[is_outside][0].item()}.")
        scale = torch.where(is_outside, torch.nan, self.scale[..., None])  # A rejection, to a sampler.
        self._spatial_scale = scale * share.clamp(min=_LEAST_SHARE).sqrt()
        self._own_scale = scale * (1 - share).clamp(min=_LEAST_SHARE).sqrt()

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([len(self._standard.pieces.free) + self.event_shape[0]])

    def _split(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The noise of the ICAR part, and that of the nodes' own effects."""
        return noise[..., : -self.event_shape[0]], noise[..., -self.event_shape[0] :]

    @property
    def site_variance(self) -> Tensor:
        return self._spatial_scale.square() * self._standard.variance + self._own_scale.square()

    def color_residual(self, noise: Tensor) -> Tensor:
        spatial, own = self._split(noise)
        return self._spatial_scale * self._standard.color(spatial) + self._own_scale * own

    def _spatial_given(self, residual: Tensor) -> ScaledIntrinsic:
        """The ICAR part given the field, which is that part observed with noise."""
        precision = (
            self._own_scale.square().reciprocal().expand(*self._own_scale.shape[:-1], *self.event_shape)
        )
        return ScaledIntrinsic(self, self._spatial_scale, precision, precision * residual)

    def _no_noise(self) -> Tensor:
        return self._split(self.loc.new_zeros(self.noise_shape))[0]

    def whiten_residual(self, residual: Tensor) -> Tensor:
        spatial = self._spatial_given(residual).color(self._no_noise())
        own = (residual - spatial) / self._own_scale
        return _joined(self._standard.whiten(spatial / self._spatial_scale), own)

    def residual_log_density(self, residual: Tensor) -> Tensor:
        spatial, log_ratio = self._spatial_given(residual).pull_back(self._no_noise())
        own = (residual - spatial) / self._own_scale
        return log_ratio - (0.5 * own.square() + self._own_scale.log()).sum(-1)

    @lazy_property
    def log_jacobian(self) -> Tensor:
        return self.residual_log_density(self.loc.new_zeros(self.event_shape))

    @property
    def _precision_diagonal(self) -> Tensor:
        own_variance = self._own_scale.square()
        spatial_variance = self._spatial_given(self.loc.new_zeros(self.event_shape)).variance()
        return (1 - spatial_variance / own_variance) / own_variance

    def sparse_precision(self) -> MarkovForm:
        """The state is the two parts. With their sum in it, Q would cancel as ``mixing`` nears 1."""
        standard = self._standard
        own_scale = self._own_scale.expand(*self._own_scale.shape[:-1], *self.event_shape)
        values = _joined(standard.markov_values / self._spatial_scale.square(), own_scale**-2)
        return MarkovForm(
            standard.markov_pattern_with_effects,
            values,
            lambda: standard.markov_log_det(self._spatial_scale[..., 0]) - 2 * own_scale.log().sum(-1),
        )

    def _sparse_entries(self) -> int:
        return super()._sparse_entries() + self.event_shape[0]

    def _given(self, precision: Tensor, shift: Tensor) -> "_BothParts":
        return _BothParts(self, precision, shift)


def _joined(spatial: Tensor, own: Tensor) -> Tensor:
    batch = broadcast_shapes(spatial.shape[:-1], own.shape[:-1])
    return torch.cat([spatial.expand(*batch, -1), own.expand(*batch, -1)], -1)


class _BothParts(GraphTransport):
    """The ICAR part given pseudo-observations, which the own effects blur, and then those effects."""

    field: BYM2

    def __init__(self, field: BYM2, precision: Tensor, shift: Tensor) -> None:
        self.field = field
        self._precision = precision
        self._shift = shift
        self._own_variance = 1 / (1 + precision * field._own_scale.square())  # As a share of their prior's.
        blurred = (self._own_variance * precision, self._own_variance * shift)
        self._spatial = ScaledIntrinsic(field, field._spatial_scale, *blurred)
        self._inner_log_det = self._spatial._inner_log_det + 0.5 * self._own_variance.log().sum(-1)

    def _own_mean(self, spatial: Tensor) -> Tensor:
        """The mean of the own effects' prior noise, given the ICAR part."""
        return self._own_variance * self.field._own_scale * (self._shift - self._precision * spatial)

    def _own(self, spatial: Tensor, noise: Tensor) -> Tensor:
        return self._own_mean(spatial) + self._own_variance.sqrt() * noise

    def color(self, noise: Tensor) -> Tensor:
        spatial_noise, own_noise = self.field._split(noise)
        spatial = self._spatial.color(spatial_noise)
        return spatial + self.field._own_scale * self._own(spatial, own_noise)

    def whiten(self, residual: Tensor) -> Tensor:
        field = self.field
        spatial = field._spatial_given(residual).color(field._no_noise())
        own = (residual - spatial) / field._own_scale
        own_noise = (own - self._own_mean(spatial)) / self._own_variance.sqrt()
        return _joined(self._spatial.whiten(spatial), own_noise)

    def _inner(self, noise: Tensor) -> Tensor:
        field = self.field
        spatial_noise, own_noise = field._split(noise)
        spatial = self._spatial.color(spatial_noise)
        return _joined(field._standard.whiten(spatial / field._spatial_scale), self._own(spatial, own_noise))

    def pull_back(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        spatial_noise, own_noise = self.field._split(noise)
        spatial, log_density = self._spatial.pull_back(spatial_noise)
        own = self._own(spatial, own_noise)
        of_own = 0.5 * (self._own_variance.log() - own.square()).sum(-1)
        return spatial + self.field._own_scale * own, log_density + of_own

    def variance(self) -> Tensor:
        share = self._own_variance
        return share * (share * self._spatial.variance() + self.field._own_scale.square())
