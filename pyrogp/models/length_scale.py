"""The second level of a two-level model: a Gaussian process on the log length scale along one input."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
from torch import Tensor

from pyrogp._util.inputs import check_memory
from pyrogp.distributions import RFFTGP, DenseGP, OrnsteinUhlenbeck
from pyrogp.geometry import Grid
from pyrogp.kernels import RBF
from pyrogp.models.priors import draw, log_normal, log_span, normal

HYPERPRIORS = ("ar1", "se")
PRIOR_NAMES = ("hyper_loc", "hyper_scale", "hyper_length_scale")
_MAX_STEPS = 2000  # The automatic grid grows beyond this only to give each distinct input a step.


def typical_gap(x: Tensor) -> float:
    """The median distance between neighbouring distinct inputs. The least one may be an accident."""
    return x.unique().diff().median().item()


def padded_grid(x: Tensor, size: int | None, pad: float | None) -> Grid:
    """A grid as fine as the inputs, on which evenly spaced ones lie exactly, with a margin on each side."""
    width = (x.max() - x.min()).item()
    pad = 0.1 * width if pad is None else pad
    if size is not None:
        check_memory(200 * size, f"A grid of {size:,} points", "Lower grid_size.")
        return Grid.covering(x, size, pad)
    steps = max(1, min(round(width / typical_gap(x)), max(_MAX_STEPS, len(x.unique()))))
    steps *= math.ceil(64 / steps)
    occupied = len(((x - x.min()) * (steps / width)).round().unique())
    levels = 2 * len(x.unique()) <= len(x)  # Those of a lattice, where a merged pair is a loss.
    if (1.25 if levels else 4) * occupied < min(len(x.unique()), _MAX_STEPS):
        warnings.warn(
            f"x is so clustered that its {len(x.unique())} values fall on {occupied} grid points, "
            "which hides finer detail. Drop stray inputs, fit the clusters apart, or set grid_size near "
            f"{(width + 2 * pad) / x.unique().diff().quantile(0.2):.0f}.",
            stacklevel=4,
        )
    margin = math.ceil(pad / width * steps - 1e-6)
    return Grid.covering(x, steps + 1 + 2 * margin, margin * width / steps)


def default_priors(x: Tensor, grid: Grid, hyperprior: str | None) -> dict[str, Any]:
    """Appendix A of Monterrubio-Gómez et al.: lengths lie between the inputs' gap and their range.

    The paper fixes the field's mean. Here it has a prior around that value, which lowers the error on
    signals that are flat almost everywhere.
    """
    centre, spread = log_span(max(typical_gap(x), grid.spacing[0]), (x.max() - x.min()).item())
    loc = centre + math.log(3) / 2  # Our length scale is √3 times the paper's.
    return {
        "hyper_loc": loc if hyperprior is None else normal(loc, 1.0),
        "hyper_scale": spread,
        "hyper_length_scale": log_normal(centre, spread),
    }


def sample_log_length_scale(
    grid: Grid, hyperprior: str | None, priors: Mapping[str, Any], prefix: str = ""
) -> Tensor:
    """The site ``log_length_scale``: a field over the grid, or with no hyperprior a single number."""
    name = f"{prefix}log_length_scale"
    loc, scale = draw(f"{prefix}hyper_loc", priors), draw(f"{prefix}hyper_scale", priors)
    if hyperprior is None:
        return pyro.sample(name, dist.Normal(loc, scale))
    length_scale = draw(f"{prefix}hyper_length_scale", priors)
    if hyperprior == "ar1":
        return pyro.sample(name, OrnsteinUhlenbeck(grid, length_scale, scale, loc=loc))
    if hyperprior == "dense se":  # For a sampler that needs the values themselves as the site.
        return pyro.sample(name, DenseGP(grid.points, RBF(length_scale, scale), loc=loc))
    ring = Grid(grid.padded(grid.shape[0] * grid.spacing[0] / 2).shape, grid.spacing).to(grid.device)
    field = RFFTGP(ring, RBF(length_scale))
    noise = pyro.sample(f"{name}_whitened", dist.Normal(field.mean, 1.0).to_event(1))
    return pyro.deterministic(name, loc + scale * (field.color(noise) / field.stddev)[: grid.shape[0]])
