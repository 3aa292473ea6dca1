"""Kernels for ``pyro.infer.MCMC``, the steps of ``Gibbs``, and a guide for ``pyro.infer.SVI``."""

from pyrogp.infer.gibbs.exact_steps import ConjugateVariance, GaussianDraw, LengthScaleSweep
from pyrogp.infer.gibbs.fisher import FisherMALA
from pyrogp.infer.gibbs.gradient_steps import HMCStep, ManifoldMALA, NUTSStep
from pyrogp.infer.gibbs.kernel import Gibbs
from pyrogp.infer.gibbs.random_steps import CrankNicolson, EllipticalSlice, PriorWalk, RandomWalk
from pyrogp.infer.gibbs.strategies import JointLaplace, SurrogateData, Whitened, interweave
from pyrogp.infer.nuts.kernel import NUTS
from pyrogp.infer.pseudo_marginal.kernel import PseudoMarginal
from pyrogp.infer.svi.auto_field import AutoField
from pyrogp.infer.svi.parallel import DataParallel

__all__ = [
    "NUTS",
    "AutoField",
    "ConjugateVariance",
    "CrankNicolson",
    "DataParallel",
    "EllipticalSlice",
    "FisherMALA",
    "GaussianDraw",
    "Gibbs",
    "HMCStep",
    "JointLaplace",
    "LengthScaleSweep",
    "ManifoldMALA",
    "NUTSStep",
    "PriorWalk",
    "PseudoMarginal",
    "RandomWalk",
    "SurrogateData",
    "Whitened",
    "interweave",
]
