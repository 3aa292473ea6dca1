"""Large and nonstationary Gaussian processes as ordinary Pyro distributions."""

from pyrogp import distributions, infer, kernels, likelihoods, priors, reparam, sparse
from pyrogp._util.inputs import DataWarning
from pyrogp._version import __version__
from pyrogp.fitting import fit, sample
from pyrogp.geometry import Adjacency, Grid, NeighborGraph, SpaceTimeGraph
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.results import ConvergenceWarning, Fit, Prediction, Predictive, load

# isort: split
# The ready-made programs import the names above from here, as a user's do.
from pyrogp import _legacy, models, plots  # noqa: F401

__all__ = [
    "Adjacency",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "Grid",
    "NeighborGraph",
    "PaddingWarning",
    "Prediction",
    "Predictive",
    "SpaceTimeGraph",
    "__version__",
    "distributions",
    "fit",
    "infer",
    "kernels",
    "likelihoods",
    "load",
    "models",
    "plots",
    "priors",
    "reparam",
    "sample",
    "sparse",
]
