"""The two-level model: equation 3.2 of Monterrubio-Gómez et al., with a trend and any likelihood."""

import pyro
import pyro.distributions as dist
from torch import Tensor

from pyrogp import Grid
from pyrogp.distributions import RFFTGP, DenseGP, NonstationaryGMRF, OrnsteinUhlenbeck
from pyrogp.kernels import RBF
from pyrogp.likelihoods import Likelihood
from pyrogp.models import Priors, Rows, Variation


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


def sample_log_length_scale(grid: Grid, hyperprior: str | None, priors: Priors, prefix: str = "") -> Tensor:
    """Sample the second level of a two-level model, as the site ``<prefix>log_length_scale``.

    Args:
        grid: Where it lives.
        hyperprior: "ar1" for a length scale that may change abruptly, "se" for one that changes smoothly,
            "dense se" for the same with the values themselves as the site, or None for a single number.
        priors: Of ``hyper_loc``, ``hyper_scale`` and ``hyper_length_scale``, each behind the prefix.
        prefix: Tells one field's sites from another's.

    Example:
        >>> priors = Priors({"hyper_loc": 1.0, "hyper_scale": 0.5, "hyper_length_scale": 10.0})
        >>> sample_log_length_scale(Grid(50), "ar1", priors).shape
        torch.Size([50])
    """
    name = f"{prefix}log_length_scale"
    loc = priors.sample(f"{prefix}hyper_loc")
    scale = priors.sample(f"{prefix}hyper_scale")
    if hyperprior is None:
        return pyro.sample(name, dist.Normal(loc, scale))[..., None]
    length_scale = priors.sample(f"{prefix}hyper_length_scale")
    if hyperprior == "ar1":
        return pyro.sample(name, OrnsteinUhlenbeck(grid, length_scale, scale, loc=loc[..., None]))
    if hyperprior == "dense se":
        return pyro.sample(name, DenseGP(grid.points, RBF(length_scale, scale), loc=loc[..., None]))

    # The FFT needs a ring, which is made long enough to keep the grid's two ends apart.
    size = grid.shape[0]
    ring = Grid(grid.padded(size * grid.spacing[0] / 2).shape, grid.spacing).to(grid.device)
    smooth = RFFTGP(ring, RBF(length_scale))
    noise = pyro.sample(f"{name}_whitened", dist.Normal(smooth.mean, 1.0).to_event(1))
    standard = (smooth.color(noise) / smooth.stddev)[..., :size]
    return pyro.deterministic(name, loc[..., None] + scale[..., None] * standard)
