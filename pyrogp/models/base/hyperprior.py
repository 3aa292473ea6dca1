"""The second level of the two-level and additive models: a Gaussian process for the log length scale."""

from collections.abc import Sequence

import pyro
import pyro.distributions as dist
from torch import Tensor

from pyrogp.distributions import RFFTGP, DenseGP, OrnsteinUhlenbeck
from pyrogp.geometry import Grid
from pyrogp.kernels import RBF
from pyrogp.models.base.priors import Priors

HYPERPRIORS = ("ar1", "se")
HYPER_SITES = ("hyper_loc", "hyper_scale", "hyper_length_scale")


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


def choose_vary(vary: str | Sequence[str] | None, stationary: bool) -> str | Sequence[str]:
    """By default the range varies, unless the model is ``stationary``."""
    if vary is None:
        return () if stationary else ("range",)
    if stationary and "range" in vary:
        raise ValueError("stationary=True contradicts 'range' in vary; give one or the other.")
    return vary
