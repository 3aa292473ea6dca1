"""Gaussian fields as Pyro distributions."""

from pyrogp.distributions.areal.bym2 import BYM2
from pyrogp.distributions.areal.gmrf import SparseGMRF
from pyrogp.distributions.areal.icar import ICAR
from pyrogp.distributions.banded.gmrf import NonstationaryGMRF
from pyrogp.distributions.banded.ornstein_uhlenbeck import OrnsteinUhlenbeck
from pyrogp.distributions.dense.field import DenseGP
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.kronecker.additive import KroneckerAdditive
from pyrogp.distributions.kronecker.field import KroneckerGP
from pyrogp.distributions.low_rank import LocalBasis, LowRankGP, SpatialBasis
from pyrogp.distributions.marginal import Marginal, Posterior
from pyrogp.distributions.mesh.field import MeshGP
from pyrogp.distributions.nngp.field import NNGP
from pyrogp.distributions.nngp.space_time import SpaceTimeGP
from pyrogp.distributions.rfft.field import RFFTGP
from pyrogp.distributions.series.field import StateSpaceGP
from pyrogp.distributions.sparse_form import MarkovForm, MarkovPattern
from pyrogp.distributions.square_root import FieldRoot
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.distributions.walk.field import RandomWalkGP

__all__ = [
    "BYM2",
    "ICAR",
    "NNGP",
    "RFFTGP",
    "DenseGP",
    "FieldRoot",
    "Gaussian",
    "GaussianField",
    "KroneckerAdditive",
    "KroneckerGP",
    "LocalBasis",
    "LowRankGP",
    "Marginal",
    "MarkovForm",
    "MarkovPattern",
    "MeshGP",
    "NonstationaryGMRF",
    "OrnsteinUhlenbeck",
    "Posterior",
    "RandomWalkGP",
    "SpaceTimeGP",
    "SparseGMRF",
    "SpatialBasis",
    "StateSpaceGP",
    "Surrogate",
    "Transport",
]
