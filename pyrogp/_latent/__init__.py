"""The Gaussian core: one normal approximation of all the latent Gaussians of a Pyro model.

A model's latent sites are split in two (``discovery``). The *latent Gaussians* are those with Gaussian priors
that enter linearly, and the rest are *hyperparameters* θ. In coordinates x with the prior precision P,

    residuals    r = B(θ) x        each site's value less its prior mean (``jacobian``, ``markov``)
    predictors   s = A(θ) r = J x  what the likelihood reads, less its offset (``linearization``,
    ``loadings``) likelihood   ℓ(s, θ)           with its derivatives, traced once (``rows``)
    pseudo-data  hᵀs - ½ sᵀW s     which stand in for ℓ (``curvature``)
    precision    H = P + Jᵀ W J    by a dense or a sparse factor, or by iteration (``solvers``)

Newton's method sets W and h to ℓ's expansion at the mode, which gives Laplace's method (``newton``), and
expectation propagation refines them (``propagation``). Either gives log p(y, θ) and its gradient
(``approximation``), which is maximised (``objective``) and integrated (``integration``) over θ. The result is
then tried against the model's own density (``check``).
"""

from torch.linalg import LinAlgError

from pyrogp._latent.approximation import Approximation, Approximator
from pyrogp._latent.discovery import split_model
from pyrogp._latent.runs import SplitModel, UnsuitableModelError
from pyrogp._program.start import NoStartError

#: What is raised if the method does not suit a model, finds no start for it, or meets a singular matrix.
UNSUITABLE = (UnsuitableModelError, NoStartError, LinAlgError)

__all__ = ["UNSUITABLE", "Approximation", "Approximator", "SplitModel", "UnsuitableModelError", "split_model"]
