"""Grids along one input, and the priors of a length scale that varies along one."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._defaults import scales, starts
from pyrogp._defaults.patches import ShortScales
from pyrogp._defaults.priors import Level, log_span
from pyrogp._util.inputs import check_memory, warn_about_data
from pyrogp._util.priors import Prior, log_normal, normal
from pyrogp.geometry import Grid

DEFAULT_PAD = 0.1  # The margin on each side, as a share of the inputs' range.

#: A grid's size, spacing and origin, as a fit saves them.
Axis = tuple[int, float, float]

_LEAST_STEPS = 64
_MOST_STEPS = 2000  # The automatic grid grows beyond this only to give each distinct input a step.
_VALUES_FOR_EACH_POINT = 200  # What a fit holds in memory.
#: How many distinct inputs may share a grid point, on average, without a warning. The levels of a lattice,
#: each of which has many rows, can afford far fewer.
_MOST_MERGED = 4.0
_MOST_MERGED_LEVELS = 1.25
#: The "se" prior puts 2.5% of its hyper length scale below so many steps. Near one step, a length scale that
#: flickers imitates a constant one, and a chain that gets there does not come back.
_SMOOTH_STEPS = 4
_TAIL = 0.025
_NOISE_SHARE = 0.2  # The prior's median noise, as a share of the observations' spread.


def typical_gap(x: Tensor) -> float:
    """The median distance between neighbouring distinct inputs. The least one may be an accident."""
    return x.unique().diff().median().item()


def axis_of(grid: Grid) -> Axis:
    return grid.shape[0], grid.spacing[0], grid.origin[0]


def padded_grid(x: Tensor, size: int | None, pad: float | None) -> Grid:
    """A grid as fine as the inputs, on which evenly spaced ones lie exactly, with a margin on each side."""
    width = (x.max() - x.min()).item()
    pad = DEFAULT_PAD * width if pad is None else pad
    if size is not None:
        check_memory(_VALUES_FOR_EACH_POINT * size, f"A grid of {size:,} points", "Lower grid_size.")
        return Grid.covering(x, size, pad)
    most = max(_MOST_STEPS, len(x.unique()))
    steps = max(1, min(round(width / typical_gap(x)), most))
    steps *= math.ceil(_LEAST_STEPS / steps)
    if not scales.plots_along(x).any():  # Otherwise ``checks.warn_of_coarse_grid`` names the cause.
        _warn_if_merged(x, width / steps, width + 2 * pad)
    margin = math.ceil(pad / width * steps - 1e-6)
    return Grid.covering(x, steps + 1 + 2 * margin, margin * width / steps)


def _warn_if_merged(x: Tensor, spacing: float, length: float) -> None:
    distinct = x.unique()
    occupied = len(((x - x.min()) / spacing).round().unique())
    are_levels = 2 * len(distinct) <= len(x)
    if (_MOST_MERGED_LEVELS if are_levels else _MOST_MERGED) * occupied < min(len(distinct), _MOST_STEPS):
        warn_about_data(
            f"x is so clustered that its {len(distinct)} values fall on {occupied} grid points, "
            "which hides finer detail. Drop stray inputs, fit the clusters apart, or set grid_size near "
            f"{length / distinct.diff().quantile(0.2):.0f}."
        )


def length_scale_priors(x: Tensor, grid: Grid, hyperprior: str | None, width: float) -> dict[str, Prior]:
    """Appendix A of Monterrubio-Gómez et al.: lengths lie between the inputs' gap and their ``width``.

    The paper fixes the field's mean. Here it has a prior around that value, which lowers the error on
    signals that are flat almost everywhere.
    """
    step = max(typical_gap(x), grid.spacing[0])
    center, spread = log_span(step, width)
    loc = center + math.log(3) / 2  # Our length scale is √3 times the paper's.
    hyper_length_scale: Prior = log_normal(center, spread)
    if hyperprior == "se":
        hyper_length_scale = _inverse_gamma_between(_SMOOTH_STEPS * step, width)
    return {
        "hyper_loc": loc if hyperprior is None else normal(loc, 1.0),
        "hyper_scale": spread,
        "hyper_length_scale": hyper_length_scale,
    }


def _inverse_gamma_between(low: float, high: float) -> dist.InverseGamma:
    """A prior with 95% between two lengths, at least fourfold apart, that falls steeply below the first."""
    from scipy import optimize, special

    log_ratio = math.log(max(high / low, 4.0))

    def excess(shape: float) -> float:
        return math.log(special.gammainccinv(shape, _TAIL) / special.gammaincinv(shape, _TAIL)) - log_ratio

    shape = optimize.brentq(excess, 0.05, 100.0)
    rate = low * special.gammainccinv(shape, _TAIL)
    return dist.InverseGamma(*torch.tensor([shape, rate], dtype=torch.float64))


def length_scale_start(found: ShortScales | None, x: Tensor, grid: Grid, varies: bool) -> dict[str, float]:
    """A start for the log length scale, if what was ``found`` along x is far below its prior's median."""
    log_median = length_scale_priors(x, grid, None, scales.width(x))["hyper_loc"]
    assert isinstance(log_median, float)
    if found is None or not starts.is_short(found, math.exp(log_median)):
        return {}
    return {"hyper_loc" if varies else "log_length_scale": math.log(max(found.length_scale, grid.spacing[0]))}


def gaussian_priors(level: Level) -> dict[str, Prior]:
    """Under Gaussian noise the signal's mean is fixed at the data's, as in the paper."""
    return {"loc": level.loc, "noise_scale": log_normal(math.log(_NOISE_SHARE * level.scale), 1.5)}
