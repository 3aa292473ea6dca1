"""Large and nonstationary Gaussian processes as ordinary Pyro distributions."""

from pyrogp import _legacy as _legacy
from pyrogp import distributions, infer, kernels, likelihoods, models, plots, priors, reparam, sparse
from pyrogp._util.devices import float32_arithmetic
from pyrogp._util.inputs import DataWarning
from pyrogp._version import __version__
from pyrogp.fitting import fit, sample
from pyrogp.geometry import Adjacency, Grid, Mesh, NeighborGraph, SpaceTimeGraph
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.results import ConvergenceWarning, Fit, Prediction, Predictive, load

__all__ = [
    "Adjacency",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "Grid",
    "Mesh",
    "NeighborGraph",
    "PaddingWarning",
    "Prediction",
    "Predictive",
    "SpaceTimeGraph",
    "__version__",
    "distributions",
    "fit",
    "float32_arithmetic",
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
