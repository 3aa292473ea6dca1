"""The covariance roots of Gaussian distributions, as linear maps of many columns at once."""

import torch

from pyrogp.distributions.dense.field import DenseGP
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.nngp.field import NNGP
from pyrogp.distributions.nngp.space_time import SpaceTimeGP
from pyrogp.distributions.roots.base import Carried, DiagonalRoot, LinearMap, Root
from pyrogp.distributions.roots.dense import DenseRoot
from pyrogp.distributions.roots.generic import FieldRoot, TriangularRoot
from pyrogp.distributions.roots.nngp import NNGPRoot

__all__ = ["Carried", "DenseRoot", "DiagonalRoot", "GaussianPrior", "LinearMap", "Root", "root_of"]

_FEWEST_DENSE_SITES = 600  # For fewer, the root of any field is as quick.

GaussianPrior = GaussianField | torch.distributions.Normal | torch.distributions.MultivariateNormal


def root_of(prior: GaussianPrior) -> Root:
    """The root of a distribution's covariance, over its batch and event shapes together."""
    if isinstance(prior, torch.distributions.Normal):
        return DiagonalRoot(prior.scale.flatten().to("cpu", torch.float64))
    if isinstance(prior, torch.distributions.MultivariateNormal):
        return TriangularRoot(prior)
    is_single = prior.batch_shape.numel() == 1 and prior.loc.is_cpu
    if is_single and isinstance(prior, NNGP) and type(prior) in (NNGP, SpaceTimeGP):
        return NNGPRoot(prior)
    if is_single and type(prior) is DenseGP and len(prior.x) >= _FEWEST_DENSE_SITES:
        return DenseRoot(prior)
    return FieldRoot(prior)
