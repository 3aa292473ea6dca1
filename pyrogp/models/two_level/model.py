"""The two-level model: equation 3.2 of Monterrubio-Gómez et al., with a trend and any likelihood."""

import pyro
from torch import Tensor

from pyrogp.distributions import NonstationaryGMRF
from pyrogp.geometry import Grid
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base import Priors, Rows, Variation, sample_log_length_scale


def two_level_model(
    grid: Grid,
    rows: Rows,
    likelihood: Likelihood,
    priors: Priors,
    variation: Variation,
    hyperprior: str | None,
    integrate: bool = True,
) -> tuple[Tensor | None, dict[str, Tensor]]:
    """A Markov field on a line, whose log length scale is a second Gaussian process.

    Under Gaussian noise the field is integrated out, unless ``integrate`` is False.

    Returns:
        Each row's f, or None if it is integrated out, and the likelihood's arguments.
    """
    log_length_scale = sample_log_length_scale(grid, hyperprior, priors)
    scale = priors.sample("scale")
    loc = priors.sample("loc")[..., None]
    parameters = priors.sample_for_rows(likelihood.parameters)
    trend = rows.trend(rows.sample_effects(priors))
    deviations = variation.sample(priors)

    signal = NonstationaryGMRF(grid, log_length_scale, scale, loc, log_amplitude=deviations.get("scale", 0.0))
    arguments = rows.likelihood_arguments(parameters, deviations.get("noise"))
    if integrate and likelihood.is_gaussian:
        marginal = signal.marginal(arguments["noise_scale"], at=rows.x, offset=trend, forecast=True)
        pyro.sample("y", marginal, obs=rows.y)
        return None, arguments
    f = grid.interpolate(pyro.sample("f", signal), rows.x) + trend
    pyro.sample("y", likelihood(f, **arguments).to_event(1), obs=rows.y)
    return f, arguments
