"""The square root and the density of any Gaussian prior: a field, or one of PyTorch's normals."""

import torch
from torch import Tensor

from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.marginal import Marginal
from pyrogp.distributions.square_root import Carried, DiagonalRoot, LinearMap, Root, TriangularRoot
from pyrogp.ops import dense

__all__ = ["Carried", "DiagonalRoot", "GaussianPrior", "LinearMap", "Root", "centered_log_density", "root_of"]

GaussianPrior = GaussianField | torch.distributions.Normal | torch.distributions.MultivariateNormal


def root_of(prior: GaussianPrior) -> Root:
    """The root of a distribution's covariance, over its batch and event shapes together."""
    if isinstance(prior, torch.distributions.Normal):
        return DiagonalRoot(prior.scale.flatten().to("cpu", torch.float64))
    if isinstance(prior, torch.distributions.MultivariateNormal):
        return TriangularRoot(prior)
    return prior.square_root()


def centered_log_density(
    gaussian: Gaussian | torch.distributions.MultivariateNormal, residual: Tensor, present: Tensor
) -> Tensor:
    """The log density, up to a fixed constant, of values that lie ``residual`` from a Gaussian's mean.

    It does not depend on the mean. ``present`` marks the rows of a marginal that were observed.
    """
    if isinstance(gaussian, Marginal):
        return gaussian.residual_log_density(residual * present, present)
    if isinstance(gaussian, GaussianField):
        return gaussian.residual_log_density(residual)
    if not isinstance(gaussian, torch.distributions.MultivariateNormal):
        raise NotImplementedError(f"{type(gaussian).__name__} has no density.")
    factor = gaussian.scale_tril.double()
    return -0.5 * dense.solve(factor, residual).square().sum(-1) - dense.log_diagonal(factor)
