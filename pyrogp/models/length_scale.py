"""The second level of a two-level model: a Gaussian process on the log length scale along one input."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp.distributions import OrnsteinUhlenbeck
from pyrogp.geometry import Grid
from pyrogp.models.priors import draw, log_normal, log_span, normal
from pyrogp.reparam import WhitenReparam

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
        return Grid.covering(x, size, pad)
    steps = max(1, min(round(width / typical_gap(x)), max(_MAX_STEPS, len(x.unique()))))
    steps *= math.ceil(64 / steps)
    occupied = len(((x - x.min()) * (steps / width)).round().unique())
    if 4 * occupied < min(len(x.unique()), _MAX_STEPS):
        warnings.warn(
            f"x is so clustered that its {len(x.unique())} values fall on {occupied} grid points, which hides "
            f"finer detail. Drop stray inputs, fit the clusters apart, or set grid_size near "
            f"{(width + 2 * pad) / typical_gap(x):.0f}.",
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


def sample_log_length_scale(grid: Grid, hyperprior: str | None, priors: Mapping[str, Any]) -> Tensor:
    """The site ``log_length_scale``: a field over the grid, or with no hyperprior a single number."""
    loc, scale = draw("hyper_loc", priors), draw("hyper_scale", priors)
    if hyperprior is None:
        return pyro.sample("log_length_scale", dist.Normal(loc, scale))
    length_scale = draw("hyper_length_scale", priors)
    if hyperprior == "se":
        return pyro.deterministic("log_length_scale", loc + scale * _smooth_field(grid, length_scale))
    with pyro.poutine.reparam(config={"log_length_scale": WhitenReparam()}):
        return pyro.sample("log_length_scale", OrnsteinUhlenbeck(grid, length_scale, scale, loc=loc))


def _smooth_field(grid: Grid, length_scale: Tensor) -> Tensor:
    """A unit squared-exponential field in O(n log n), from its spectrum on a ring over twice as long."""
    from scipy.fft import next_fast_len

    size = next_fast_len(5 * grid.shape[0] // 2, real=True)
    frequency = (
        2 * math.pi * torch.fft.fftfreq(size, grid.spacing[0], dtype=torch.float64, device=grid.device)
    )
    amplitude = (0.5 * torch.log_softmax(-0.5 * (length_scale * frequency) ** 2, -1)).exp()
    noise = pyro.sample(
        "log_length_scale_whitened", dist.Normal(torch.zeros_like(frequency), 1.0).to_event(1)
    )
    return torch.view_as_real(torch.fft.rfft(amplitude * noise))[: grid.shape[0]].sum(-1)
