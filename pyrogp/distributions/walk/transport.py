"""A walk given pseudo-observations, in linear time.

But for its constraints N f = 0, the walk at its knots has the banded precision Q + diag(w) = (S Sᵀ)⁻¹. So
f = S u, for u that is standard normal about Sᵀη. The constraints confine u to the complement of the columns
SᵀNᵀ, and the noise is its coordinates there.
"""

import torch
from torch import Tensor

from pyrogp.distributions.core import FieldCore
from pyrogp.distributions.transport import Surrogate, WhitenedTransport
from pyrogp.distributions.walk.complement import Complement
from pyrogp.distributions.walk.standard import StandardWalk
from pyrogp.ops import banded

#: Shared among the knots, this much further precision makes Q + diag(w) regular where there are no data.
_LEAST_PRECISION = 1e-8


class WalkTransport(WhitenedTransport):
    """The transport of a ``field`` that is the standard ``walk`` times ``scale``."""

    def __init__(self, field: FieldCore, walk: StandardWalk, scale: Tensor, surrogate: Surrogate) -> None:
        self.field = field
        self._walk = walk
        self._scale = scale[..., None]
        size = len(walk.knots)
        shift = self._scale * (surrogate.shift - surrogate.precision * field.loc)
        shift = shift.expand(*shift.shape[:-1], *field.event_shape)
        precision = walk.totals((self._scale.square() * surrogate.precision).expand(shift.shape))
        precision = precision + _LEAST_PRECISION / size

        vectors = torch.stack(
            torch.broadcast_tensors(precision.new_zeros(()), walk.totals(shift), *walk.trends)
        )
        position = torch.arange(size).to(precision)
        chains = banded.posterior(walk.bands, position, precision, vectors / precision)
        self._chain = chains[0]
        center, *constraints = -banded.whiten(chains[1:], torch.zeros_like(position))  # Sᵀ times each.
        self._free = Complement(constraints)
        self._center = self._free.coordinates(center)
        of_chain = self._chain[..., 0].log().sum(-1)
        self._inner_log_det = 0.5 * (walk.log_det - of_chain) - self._free.log_volume

    def _inner(self, noise: Tensor) -> Tensor:
        return self._walk.whiten(banded.color(self._chain, self._free.embed(self._center + noise)))

    def whiten(self, residual: Tensor) -> Tensor:
        standard = banded.whiten(self._chain, self._walk.at_knots(residual) / self._scale)
        return self._free.coordinates(standard) - self._center
