"""From a Pyro model to a ``Fit``."""

from pyrogp.fitting.mcmc import sample
from pyrogp.fitting.methods import fit
from pyrogp.fitting.mode import maximize
from pyrogp.fitting.svi import approximate

__all__ = ["approximate", "fit", "maximize", "sample"]
