"""The spatial model's priors, for its overall parameters and for how they vary in space."""

import math
from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp.likelihoods.base import LIKELIHOODS
from pyrogp.models import data
from pyrogp.models.priors import draw, draw_standardized, log_normal, log_span, normal
from pyrogp.models.spatial_predictor import SpatialPredictor

NAMES = ("loc", "coefficients", "length_scale", "anisotropy", "scale", "noise_scale", "concentration")


def default_priors(spatial: SpatialPredictor) -> dict[str, Any]:
    """The priors of the sites that this model has.

    Lengths lie between the sites' spacing and their extent.
    """
    covariates, sites = spatial.design.covariates, spatial.graph.num_sites
    if spatial.likelihood == "gaussian":
        loc, scale = data.location_and_scale(spatial.y - spatial.offset)
        priors = {"noise_scale": log_normal(math.log(0.3 * scale), 1.5)}
    else:
        kind, scale = LIKELIHOODS[spatial.likelihood], 1.0
        loc = (kind.guess(spatial.y) - spatial.offset).mean().item()
        priors = dict.fromkeys(kind.parameters, log_normal(math.log(5), 1.5))
    centre, spread = log_span(spatial.extent / sites ** (1 / spatial.x.shape[1]), spatial.extent)
    priors |= {
        "loc": normal(loc, 2.5 * scale),
        "scale": log_normal(math.log(scale), 1.0),
        "length_scale": log_normal(centre, max(spread, 1.0)),
    }
    if "mean" in covariates:
        priors["coefficients"] = dist.Normal(0.0, 2.5 * scale / covariates["mean"].std(0))
    if spatial.anisotropic:
        priors["anisotropy"] = normal(0.0, 0.7)
    rate = torch.tensor(2.0, dtype=torch.float64)
    return priors | {f"{name}_variation": dist.Exponential(rate) for name in spatial.varying}


def sample_parameters(
    spatial: SpatialPredictor, priors: Mapping[str, Any], centered: bool = False
) -> dict[str, Tensor]:
    """Every site but the field and the data. Interweaving wants the parameter fields ``centered``."""
    values, shapes = {}, {"anisotropy": (spatial.num_shapes,)}
    if "mean" in spatial.covariates:
        shapes["coefficients"] = (spatial.covariates["mean"].shape[1],)
    for name in filter(priors.__contains__, NAMES):
        values[name] = draw_standardized(name, priors, shapes.get(name, ()))
    variations = {name: draw(f"{name}_variation", priors) for name in spatial.varying}
    fields = {}
    for name, variation in variations.items():
        # One scale serves a parameter's spatial part and its covariates, so that it can shrink both to 0.
        count = spatial.graph.num_sites if spatial.basis is None else spatial.basis.matrix.shape[1]
        extra = spatial.covariates[name].shape[1] if name in spatial.covariates else 0
        shape = (*shapes.get(name, ()), count + extra)
        site, spread = (f"{name}_field_centered", variation) if centered else (f"{name}_field_whitened", 1.0)
        noise = (
            pyro.sample(site, dist.Normal(variation.new_zeros(shape), spread).to_event(len(shape))) / spread
        )
        fields[name] = noise[..., :count]
        if extra:
            coefficients = variation * noise[..., count:] / math.sqrt(extra)
            values[f"{name}_coefficients"] = pyro.deterministic(f"{name}_coefficients", coefficients)
    if spatial.basis is None and "anisotropy" in fields:  # The matrix log-NNGP's coordinates are correlated.
        concentration = spatial.x.new_tensor(2.0)
        mixing = pyro.sample("metric_correlation", dist.LKJCholesky(1 + spatial.num_shapes, concentration))
        fields["anisotropy"] = (mixing @ torch.cat([fields["range"][None], fields["anisotropy"]]))[1:]
    for name, noise in fields.items():
        if spatial.basis is None:
            site, value = f"{name}_field", spatial.parameter_process.color(noise)
        else:  # The weights of a LowRankGP, which are far smaller to keep than its values.
            site, value = f"{name}_weights", noise
        values[site] = pyro.deterministic(site, variations[name] * value)
    return values
