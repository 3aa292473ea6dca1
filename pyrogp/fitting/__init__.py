"""From a Pyro model to a ``Fit``."""

from pyrogp.fitting.mcmc import sample
from pyrogp.fitting.methods import fit
from pyrogp.fitting.mode import fit_at_mode, maximize
from pyrogp.fitting.svi import approximate

__all__ = ["approximate", "fit", "fit_at_mode", "maximize", "sample"]
