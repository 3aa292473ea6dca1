"""The base of the ready-made models. Their Pyro programs take these names from here."""

from pyrogp.models.base.hyperprior import sample_log_length_scale
from pyrogp.models.base.priors import Priors
from pyrogp.models.base.rows import Rows
from pyrogp.models.base.variation import Variation

__all__ = ["Priors", "Rows", "Variation", "sample_log_length_scale"]
