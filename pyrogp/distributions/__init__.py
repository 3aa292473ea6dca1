"""Gaussian fields as Pyro distributions."""

from pyrogp.distributions.dense import DenseGP
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gmrf import NonstationaryGMRF
from pyrogp.distributions.kronecker import KroneckerAdditive, KroneckerGP
from pyrogp.distributions.low_rank import LowRankGP, SpatialBasis
from pyrogp.distributions.nngp import NNGP
from pyrogp.distributions.ornstein_uhlenbeck import OrnsteinUhlenbeck
from pyrogp.distributions.rfft import RFFTGP

__all__ = [
    "NNGP",
    "RFFTGP",
    "DenseGP",
    "GaussianField",
    "KroneckerAdditive",
    "KroneckerGP",
    "LowRankGP",
    "NonstationaryGMRF",
    "OrnsteinUhlenbeck",
    "SpatialBasis",
]
