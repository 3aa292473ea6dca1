"""Ready-made models. Each is a short Pyro program, meant to be read and copied."""

from pyrogp.models.additive import AdditiveGP
from pyrogp.models.latent import LatentGP
from pyrogp.models.sparse import SparseGP
from pyrogp.models.spatial import SpatialGP
from pyrogp.models.two_level import TwoLevelGP

__all__ = ["AdditiveGP", "LatentGP", "SparseGP", "SpatialGP", "TwoLevelGP"]
