"""Large and nonstationary Gaussian processes as ordinary Pyro distributions."""

from pyrogp import distributions, kernels, reparam
from pyrogp._version import __version__
from pyrogp.geometry import Grid
