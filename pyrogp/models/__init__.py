"""Ready-made models. Each is a short Pyro program, in its folder's ``model.py``, to be read and copied."""

from pyrogp.models.additive.estimator import AdditiveGP
from pyrogp.models.base import Priors, Rows, Variation, sample_log_length_scale
from pyrogp.models.base.program import Program
from pyrogp.models.latent.estimator import LatentGP
from pyrogp.models.sparse.estimator import SparseGP
from pyrogp.models.spatial.estimator import SpatialGP
from pyrogp.models.two_level.estimator import TwoLevelGP

__all__ = [
    "AdditiveGP",
    "LatentGP",
    "Priors",
    "Program",
    "Rows",
    "SparseGP",
    "SpatialGP",
    "TwoLevelGP",
    "Variation",
    "sample_log_length_scale",
]
