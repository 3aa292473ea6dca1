"""Ready-made models. Each is a short Pyro program, in its folder's ``model.py``, to be read and copied."""

from pyrogp.models.base.priors import Priors
from pyrogp.models.base.program import Program
from pyrogp.models.base.rows import Rows
from pyrogp.models.base.variation import Variation

# isort: split
# The programs import the names above from here, as a user's copy does.
from pyrogp.models.two_level.model import sample_log_length_scale

# isort: split
from pyrogp.models.additive.estimator import AdditiveGP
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
