"""From a Pyro model to a ``Fit``."""

from pyrogp._fitting.mcmc import sample
from pyrogp._fitting.mode import fit_at_mode, maximize
from pyrogp._fitting.svi import approximate

__all__ = ["approximate", "fit_at_mode", "maximize", "sample"]
