"""Gaussian fields as Pyro distributions."""

from pyrogp.distributions.dense import DenseGP
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gmrf import NonstationaryGMRF
from pyrogp.distributions.low_rank import LowRankGP, SpatialBasis
from pyrogp.distributions.nngp import NNGP
from pyrogp.distributions.ornstein_uhlenbeck import OrnsteinUhlenbeck

__all__ = [
    "NNGP",
    "DenseGP",
    "GaussianField",
    "LowRankGP",
    "NonstationaryGMRF",
    "OrnsteinUhlenbeck",
    "SpatialBasis",
]
