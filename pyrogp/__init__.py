"""Large and nonstationary Gaussian processes as ordinary Pyro distributions."""

from pyrogp import distributions, infer, kernels, likelihoods, models, reparam, sparse
from pyrogp._version import __version__
from pyrogp.fitting import sample
from pyrogp.geometry import Grid, NeighborGraph
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.results import ConvergenceWarning, Fit, Prediction, load

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "Grid",
    "NeighborGraph",
    "PaddingWarning",
    "Prediction",
    "__version__",
    "distributions",
    "infer",
    "kernels",
    "likelihoods",
    "load",
    "models",
    "reparam",
    "sample",
    "sparse",
]
