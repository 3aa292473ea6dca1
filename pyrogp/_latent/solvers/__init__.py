"""The precision H = P + Jᵀ W J behind one interface, and the choice among its three solvers.

=========  ===========================  =====================================================
dense      the priors' noise, so P = I  a Cholesky factor of H
iterative  the same                     conjugate gradients, and random probes for the traces
sparse     the priors' Markov states    a sparse factor, and its selected inverse
=========  ===========================  =====================================================
"""

from pyrogp._latent.solvers.base import InaccurateError, Solver
from pyrogp._latent.solvers.choice import Choice, SolverChooser

__all__ = ["Choice", "InaccurateError", "Solver", "SolverChooser"]
