"""The latent Gaussian process model of Filippone, Zhong and Girolami, with a trend."""

import math

import pyro
from torch import Tensor

from pyrogp.distributions import DenseGP
from pyrogp.kernels import RBF, Kernel, Matern, Nonstationary
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base import Priors, Rows, Variation


def latent_model(
    sites: Tensor,
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    nu: float,
    integrate: bool,
) -> tuple[Tensor | None, dict[str, Tensor]]:
    """An exact Gaussian process on ``sites``, with a length scale for each input.

    To ``integrate`` it out, the noise must be Gaussian and the sites must be the rows.

    Returns:
        Each row's f, or None if it is integrated out, and the likelihood's arguments.
    """
    loc = priors.sample("loc")[..., None]
    scale = priors.sample("scale")
    length_scale = priors.sample("length_scale")
    parameters = priors.sample_for_rows(likelihood.parameters)
    trend = rows.trend(rows.sample_effects(priors))
    deviations = variation.sample(priors)

    field = DenseGP(sites, covariance(nu, length_scale, scale, deviations), loc=loc)
    arguments = rows.likelihood_arguments(parameters, deviations.get("noise"))
    if integrate:
        pyro.sample("y", field.marginal(arguments["noise_scale"], offset=trend), obs=rows.y)
        return None, arguments
    f = pyro.sample("f", field)[..., rows.site] + trend
    pyro.sample("y", likelihood(f, **arguments).to_event(1), obs=rows.y)
    return f, arguments


def covariance(nu: float, length_scale: Tensor, scale: Tensor, deviations: dict[str, Tensor]) -> Kernel:
    """A Matérn or RBF kernel, whose log length scales and log scale may deviate from site to site."""
    kernel = (
        RBF(length_scale, scale, ard=True) if math.isinf(nu) else Matern(nu, length_scale, scale, ard=True)
    )
    if "range" not in deviations and "scale" not in deviations:
        return kernel
    amplitude = deviations["scale"].exp() if "scale" in deviations else 1.0
    return Nonstationary(kernel, deviations.get("range", 0.0), amplitude)
