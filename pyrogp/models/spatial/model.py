"""The nonstationary nearest-neighbour model of Coube-Sisqueille, Banerjee and Liquet."""

import itertools
import math

import pyro
import torch
from torch import Tensor

from pyrogp.distributions import NNGP
from pyrogp.geometry import NeighborGraph
from pyrogp.kernels import RBF, Kernel, Matern, Nonstationary
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base import Priors, Rows, Variation

Values = dict[str, Tensor]


def spatial_model(
    graph: NeighborGraph,
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    nu: float,
    frames: Tensor | None,
) -> tuple[Tensor | None, Values]:
    """A trend plus an NNGP, whose log range, scale and noise may vary. Gaussian noise integrates it out.

    Args:
        frames: For an ellipse on the sphere, the matrices (sites, d, d + 1) that lay local axes into space.

    Returns:
        Each row's f, or None if it is integrated out, and the likelihood's arguments.
    """
    trend, kernel, arguments = sample_parameters(rows, likelihood, priors, variation, nu, frames)
    field = NNGP(graph, kernel)
    if likelihood.is_gaussian:
        pyro.sample("y", field.marginal(arguments["noise_scale"], offset=trend), obs=rows.y)
        return None, arguments
    f = pyro.sample("f", field).index_select(-1, graph.index) + trend
    pyro.sample("y", likelihood(f, **arguments).to_event(1), obs=rows.y)
    return f, arguments


def sample_parameters(
    rows: Rows, likelihood: Likelihood, priors: Priors, variation: Variation, nu: float, frames: Tensor | None
) -> tuple[Tensor | float, Kernel, Values]:
    """Sample all but the field. Returns the trend, the kernel and the likelihood's arguments."""
    loc = priors.sample("loc")[..., None]
    trend = rows.trend(rows.sample_effects(priors), start=loc)
    overall = priors.sample_each(["length_scale", "anisotropy", "scale"])
    parameters = priors.sample_for_rows(likelihood.parameters)
    deviations = variation.sample(priors)
    kernel = covariance(nu, overall, deviations, rows.x.shape[1], frames)
    return trend, kernel, rows.likelihood_arguments(parameters, deviations.get("noise"))


def covariance(nu: float, overall: Values, deviations: Values, dim: int, frames: Tensor | None) -> Kernel:
    """Paciorek's kernel from the overall parameters and each site's deviations, or the stationary one."""
    if "anisotropy" not in overall and "range" not in deviations and "scale" not in deviations:
        return matern(nu, overall["length_scale"], overall["scale"])
    log_length_scale = overall["length_scale"].log()[..., None] + deviations.get("range", 0.0)
    scale = overall["scale"][..., None]
    if "scale" in deviations:
        scale = scale * deviations["scale"].exp()
    if "anisotropy" not in overall:
        return Nonstationary(matern(nu), log_length_scale, scale)

    # The matrix logarithm of the range is a multiple of the identity, for its size, plus a traceless shape.
    shape = traceless(overall["anisotropy"][..., None] + deviations.get("anisotropy", 0.0), dim)
    if frames is not None:
        shape = frames.mT @ shape @ frames
    size = log_length_scale[..., None, None] * torch.eye(shape.shape[-1]).to(shape)
    return Nonstationary.elliptic(matern(nu), 2 * (size + shape), scale)


def matern(nu: float, length_scale: Tensor | float = 1.0, scale: Tensor | float = 1.0) -> RBF | Matern:
    """The Matérn kernel, which for infinite smoothness is the RBF."""
    return RBF(length_scale, scale) if math.isinf(nu) else Matern(nu, length_scale, scale)


def traceless(coordinates: Tensor, dim: int) -> Tensor:
    """Symmetric matrices (sites, dim, dim) with zero trace, from orthonormal coordinates (k, sites)."""
    unit = torch.eye(dim, dtype=torch.float64)
    stretches = [torch.diag(unit[:k].sum(0) - k * unit[k]) / math.sqrt(k * (k + 1)) for k in range(1, dim)]
    shears = [(a.outer(b) + b.outer(a)) / math.sqrt(2) for a, b in itertools.combinations(unit, 2)]
    basis = torch.stack(stretches + shears).to(coordinates)
    return (coordinates.mT @ basis.flatten(1)).unflatten(-1, (dim, dim))
