"""Grids along one input, and the priors of a length scale that varies along one."""

import math
from collections.abc import Mapping, Sequence

import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._defaults import scales, starts
from pyrogp._defaults.patches import ShortScales
from pyrogp._defaults.priors import Level, log_span
from pyrogp._util.inputs import check_memory, warn_about_data
from pyrogp._util.priors import Prior, log_normal, normal
from pyrogp._util.strays import is_trimming
from pyrogp.geometry import Grid
from pyrogp.infer import EllipticalSlice, RandomWalk, Whitened
from pyrogp.infer.gibbs.step import Step
from pyrogp.models.base.methods import Blocks, Options
from pyrogp.models.base.program import Program

HYPERPRIORS = ("ar1", "se")
HYPER_SITES = ("hyper_loc", "hyper_scale", "hyper_length_scale")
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


def length_scale_priors(x: Tensor, grid: Grid, hyperprior: str | None) -> dict[str, Prior]:
    """Appendix A of Monterrubio-Gómez et al.: lengths lie between the inputs' gap and their range.

    The paper fixes the field's mean. Here it has a prior around that value, which lowers the error on
    signals that are flat almost everywhere.
    """
    step = max(typical_gap(x), grid.spacing[0])
    center, spread = log_span(step, scales.width(x))
    loc = center + math.log(3) / 2  # Our length scale is √3 times the paper's.
    hyper_length_scale: Prior = log_normal(center, spread)
    if hyperprior == "se" and is_trimming():
        hyper_length_scale = _inverse_gamma_between(_SMOOTH_STEPS * step, scales.width(x))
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
    log_median = length_scale_priors(x, grid, None)["hyper_loc"]
    assert isinstance(log_median, float)
    if found is None or not starts.is_short(found, math.exp(log_median)):
        return {}
    return {"hyper_loc" if varies else "log_length_scale": math.log(max(found.length_scale, grid.spacing[0]))}


def gaussian_priors(level: Level) -> dict[str, Prior]:
    """Under Gaussian noise the signal's mean is fixed at the data's, as in the paper."""
    return {"loc": level.loc, "noise_scale": log_normal(math.log(_NOISE_SHARE * level.scale), 1.5)}


def length_scale_slice(sites: list[str], prefix: str, signals: tuple[str, ...] = ()) -> Blocks:
    """Elliptical slice on a log length scale, and whitened random walks on its hyperparameters.

    Args:
        signals: The fields below it, whose whitened values are held while it moves.
    """

    def holding(step: Step, *fields: str) -> Step:
        return Whitened(step, *fields) if fields else step

    field = next(site for site in sites if site.startswith(f"{prefix}log_length_scale"))
    below_hyperparameters = signals if field.endswith("_whitened") else (field, *signals)
    blocks: Blocks = [(field, holding(EllipticalSlice(), *signals))]
    for site in sites:
        if site.startswith(f"{prefix}hyper_"):
            blocks.append((site, holding(RandomWalk(), *below_hyperparameters)))
    return blocks


def choose_vary(vary: str | Sequence[str] | None, stationary: bool) -> str | Sequence[str]:
    """By default the range varies, unless the model is ``stationary``."""
    if vary is None:
        return () if stationary else ("range",)
    if stationary and "range" in vary:
        raise ValueError("stationary=True contradicts 'range' in vary; give one or the other.")
    return vary


def hyperprior_of(samples: Mapping[str, Tensor], prefix: str) -> str | None:
    """The hyperprior that made a fit's draws, which format versions 1 and 2 do not record."""
    if f"{prefix}hyper_length_scale" not in samples:
        return None
    values = samples[f"{prefix}log_length_scale"]
    is_on_a_ring = samples.get(f"{prefix}log_length_scale_whitened", values).shape != values.shape
    return "se" if is_on_a_ring else "ar1"


def check_papers_model(program: Program, method: str) -> None:
    """Refuse one of the paper's samplers for a model that is not the paper's."""
    if not program.likelihood.is_gaussian or set(program.vary) - {"range"}:
        raise ValueError(
            f"method={method!r} needs Gaussian noise, and only the range may vary. Use method='nuts'."
        )


def nuts_options(program: Program, options: Options) -> Options:
    """With the signal integrated out, the data pin a few combinations of the whitened length scales."""
    if program.likelihood.is_gaussian:
        return {"full_mass": True, "reparam": "whiten", **options}
    return options
