"""Fields that are random combinations of a few basis functions."""

from pyrogp.distributions.low_rank.basis import SpatialBasis
from pyrogp.distributions.low_rank.field import LowRankGP
from pyrogp.distributions.low_rank.local import LocalBasis

__all__ = ["LocalBasis", "LowRankGP", "SpatialBasis"]
