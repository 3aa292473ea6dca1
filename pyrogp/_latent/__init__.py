"""Laplace's method over all the latent Gaussians of a Pyro model at once.

A model's latent sites are split in two (``discovery``). The *latent Gaussians* are those with Gaussian priors
that enter linearly, and the rest are *hyperparameters* θ. With z the latent Gaussians' standard normal noise,

    residuals   r = L(θ) z           each site's value less its prior mean (``distributions.roots``)
    predictors  η = η₀(θ) + A(θ) r   what the likelihood reads (``predictors``, ``loadings``)
    precision   H = I + Jᵀ W J       with J = A L, and W the likelihood's curvature in η (``curvature``)

Given θ, z is about normal around its mode with the precision H (``approximation``, ``solvers``), and
log p(y, θ) is about the log joint density there less ½ log |H|. That is maximised (``objective``), or
integrated (``integration``), over θ.
"""

from torch.linalg import LinAlgError

from pyrogp._latent.approximation import Approximation, Approximator
from pyrogp._latent.discovery import split_model
from pyrogp._latent.runs import SplitModel, UnsuitableModelError
from pyrogp._program.start import NoStartError

#: What is raised if the method does not suit a model, finds no start for it, or meets a singular matrix.
UNSUITABLE = (UnsuitableModelError, NoStartError, LinAlgError)

__all__ = ["UNSUITABLE", "Approximation", "Approximator", "SplitModel", "UnsuitableModelError", "split_model"]
