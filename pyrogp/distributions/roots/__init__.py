"""The covariance roots of Gaussian distributions, as linear maps of many columns at once."""

import torch

from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.nngp.field import NNGP
from pyrogp.distributions.roots.base import Carried, DiagonalRoot, LinearMap, Root
from pyrogp.distributions.roots.generic import FieldRoot, TriangularRoot
from pyrogp.distributions.roots.nngp import NNGPRoot

__all__ = ["Carried", "DiagonalRoot", "GaussianPrior", "LinearMap", "Root", "root_of"]

GaussianPrior = GaussianField | torch.distributions.Normal | torch.distributions.MultivariateNormal


def root_of(prior: GaussianPrior) -> Root:
    """The root of a distribution's covariance, over its batch and event shapes together."""
    if isinstance(prior, torch.distributions.Normal):
        return DiagonalRoot(prior.scale.flatten().to("cpu", torch.float64))
    if isinstance(prior, torch.distributions.MultivariateNormal):
        return TriangularRoot(prior)
    if type(prior) is NNGP and prior.batch_shape.numel() == 1 and prior.loc.is_cpu:
        return NNGPRoot(prior)
    return FieldRoot(prior)
