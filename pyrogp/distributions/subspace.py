"""Fields that lie on a subspace, their support, and coordinates on it for stock Pyro.

Along each axis the subspace is the image of an *isometry*: a linear map of vectors that keeps lengths, and
whose inverse first projects onto that image. None stands for the whole axis.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from pyrogp._util.inputs import ArrayLike
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI, sum_last
from pyrogp.ops import kronecker

# How far a value may be from the subspace, as shares of its parts' sizes. It may have been held in float32.
_RESIDUAL_ROUNDING = 1e-4
_LOC_ROUNDING = 1e-6
_UNDERFLOW = 1e-35

_OFF_SUPPORT = (
    "The value less its loc breaks the constraints of {}: an intrinsic field sums to zero along its axis, a "
    "walk of order 2 has no linear trend, and repeated inputs share a value. For data, observe "
    "field.marginal(noise_scale). If loc depends on a latent site, stock NUTS and AutoNormal cannot follow "
    "the constraints: add the intercept to the field outside it, or use WhitenReparam."
)


class Subspace(constraints.Constraint):
    """Values whose departures from ``loc`` lie in the image of each axis's isometry."""

    def __init__(self, isometries: Sequence[Transform | None], loc: Tensor) -> None:
        self.event_dim = len(isometries)
        self.maps = {axis: each for axis, each in enumerate(isometries) if each is not None}
        self.loc = loc
        super().__init__()

    def embed(self, coordinates: Tensor) -> Tensor:
        """The residual that has these coordinates."""
        for axis, isometry in self.maps.items():
            coordinates = kronecker.along(isometry, coordinates, axis, self.event_dim, 0)
        return coordinates

    def coordinates(self, residual: Tensor) -> Tensor:
        """Those of the nearest residual on the subspace."""
        for axis, isometry in self.maps.items():
            residual = kronecker.along(isometry.inv, residual, axis, self.event_dim, 0)
        return residual

    def check(self, value: Tensor) -> Tensor:
        """NaN passes, so that a diverging trajectory is rejected by its density and raises no error."""
        residual = (value - self.loc).detach()
        miss = residual - self.embed(self.coordinates(residual))
        rounding = _RESIDUAL_ROUNDING * residual.abs() + _LOC_ROUNDING * self.loc.detach().abs() + _UNDERFLOW
        return ~(sum_last(miss.abs() - rounding, self.event_dim) > 0)


class _Embedding(Transform):
    """From coordinates to values on a subspace. It keeps lengths, so its Jacobian is 1."""

    bijective = True

    def __init__(self, subspace: Subspace) -> None:
        self.domain = constraints.independent(constraints.real, subspace.event_dim)
        self.codomain = subspace
        self._subspace = subspace
        super().__init__()

    def _call(self, x: Tensor) -> Tensor:
        return (self._subspace.loc + self._subspace.embed(x.double())).to(x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        return self._subspace.coordinates(y - self._subspace.loc).to(y.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[: -self._subspace.event_dim])

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return self._resized(shape, self._subspace.maps)

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return self._resized(shape, {axis: isometry.inv for axis, isometry in self._subspace.maps.items()})

    def _resized(self, shape: torch.Size, maps: dict[int, Transform]) -> torch.Size:
        sizes = list(shape)
        for axis, transform in maps.items():
            place = axis - self._subspace.event_dim
            sizes[place] = transform.forward_shape(torch.Size([sizes[place]]))[0]
        return torch.Size(sizes)


biject_to.register(Subspace, _Embedding)
transform_to.register(Subspace, _Embedding)


class SubspaceField(GaussianField):
    """A field whose density is normalised on the subspace that its ``_isometries`` give."""

    @property
    def support(self) -> constraints.Constraint:
        subspace = Subspace(self._isometries, self.loc)
        return subspace if subspace.maps else super().support

    def log_prob(self, value: ArrayLike) -> Tensor:
        log_prob = super().log_prob(value)
        support = self.support
        if not isinstance(support, Subspace):
            return log_prob
        tensor = self._accept(value, "value", self.event_shape)
        try:
            self._validate_sample(tensor)  # Always, or a sampler that has left the support would not notice.
        except ValueError:
            raise ValueError(_OFF_SUPPORT.format(self)) from None
        if torch.jit.is_tracing():  # Which drops the check.
            log_prob = torch.where(support.check(tensor), log_prob, -math.inf)
        dimension = _Embedding(support).inverse_shape(self.event_shape).numel()
        return log_prob + (self.event_shape.numel() - dimension) * HALF_LOG_TWO_PI
