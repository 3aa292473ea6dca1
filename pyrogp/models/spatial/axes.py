"""The units of the spatial model's axes, and the ranges along them that the neighbour search follows."""

import math
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import init_to_value
from torch import Tensor

from pyrogp._defaults import scales
from pyrogp._defaults.patches import nearest_patches, site_means
from pyrogp._defaults.starts import Variography
from pyrogp._optimize.minimize import minimize
from pyrogp._program.start import find_start
from pyrogp._util.isolation import isolated
from pyrogp.distributions import NNGP
from pyrogp.geometry import NeighborGraph
from pyrogp.kernels import Matern

#: Ranges within this factor of each other lose little by a plain search for neighbours.
_UNEQUAL_RANGES = 3.0
#: Columns whose spreads differ by more than this factor may be in different units.
_UNEQUAL_SPREADS = 5.0
_FEWEST_SITES = 100  # With fewer, most of what matters is among any site's neighbours.
_PILOT_PATCH = 700
_PILOT_PATCHES = 3
_PILOT_NEIGHBORS = 12
_PILOT_STEPS = 25
_MOST_ROUNDS = 3
_LOG_RANGE_SPREAD = 2.0  # Of the pilot's prior on each range.


class Axes(NamedTuple):
    """What the inputs are divided by, and then the lengths that count as equal in the search for neighbours.

    Each is None where it would make little difference.
    """

    units: Tensor | None
    axis_scale: Tensor | None

    def describe(self) -> str:
        """What was chosen, and why."""
        units = "the inputs keep their units"
        if self.units is not None:
            units = (
                f"the inputs are divided by {_listed(self.units)}, as their spreads and ranges plainly differ"
            )
        if self.axis_scale is None:
            return f"{units}; neighbours are the nearest, as no pilot fit found very unequal ranges"
        return f"{units}; neighbours follow the relative ranges {_listed(self.axis_scale)} of a pilot fit"


def _listed(lengths: Tensor) -> str:
    return ", ".join(f"{length:.3g}" for length in lengths.tolist())


def _per_column(lengths: Tensor, on_sphere: bool) -> Tensor:
    """On the sphere, degrees of longitude and latitude keep their size, and further columns give way."""
    return lengths / lengths[0] if on_sphere else lengths / lengths.log().mean().exp()


def find_units(x: Tensor, on_sphere: bool) -> Tensor:
    """What to divide each column by, so that all have like spreads. Ones unless they plainly differ."""
    spread = scales.axis_spreads(x).within
    if on_sphere:
        spread[:2] = spread[1]
    if spread.max() <= _UNEQUAL_SPREADS * spread.min():
        return torch.ones_like(spread)
    return _per_column(spread, on_sphere)


def _pilot_mode(points: Tensor, y: Tensor, nu: float, first: dict[str, Tensor]) -> dict[str, Tensor]:
    """The mode of a model with a range for each axis, whose neighbours follow the ``first`` ranges."""
    graph = NeighborGraph(points, _PILOT_NEIGHBORS, axis_scale=first["log_ranges"].exp())
    center = first["log_ranges"].mean().expand(points.shape[1])

    def model() -> None:
        ranges = pyro.sample("log_ranges", dist.Normal(center, _LOG_RANGE_SPREAD).to_event(1)).exp()
        scale, noise_scale = pyro.sample("log_scales", dist.Normal(y.new_zeros(2), 2.0).to_event(1)).exp()
        field = NNGP(graph, Matern(nu, ranges, scale, ard=True))
        pyro.sample("y", field.marginal(noise_scale), obs=y)

    return minimize(find_start(model, 1, init_to_value(values=first), candidates=1), _PILOT_STEPS).point


def _learn_ranges(points: np.ndarray, y_at_rows: np.ndarray, nu: float, on_sphere: bool) -> Tensor:
    """The field's relative range along each axis, by a quick fit to some of the rows."""
    sites, means = site_means(points, y_at_rows)
    ones = torch.ones(sites.shape[1], dtype=torch.float64)
    if len(sites) < _FEWEST_SITES or (on_sphere and len(ones) == 2):
        return ones
    if len(sites) > _PILOT_PATCH * _PILOT_PATCHES:
        chosen = np.unique(nearest_patches(sites, _PILOT_PATCH, _PILOT_PATCHES))
        sites = sites[chosen]
        means = means[chosen]
    y = scales.without_tails(torch.from_numpy(means))
    if not y.std() > 0:
        return ones
    y = (y - y.mean()) / y.std()
    length = 2 * scales.Sites.of(sites).spacing(len(ones))
    found = {"log_ranges": math.log(length) * ones, "log_scales": y.new_tensor([0.0, -1.0])}
    with isolated(0):
        for _ in range(_MOST_ROUNDS):
            before = found["log_ranges"]
            found = _pilot_mode(torch.from_numpy(sites), y, min(nu, 2.5), found)
            change = found["log_ranges"] - before
            if change.max() - change.min() < math.log(_UNEQUAL_RANGES):
                break
    ranges = found["log_ranges"].exp()
    if on_sphere:
        ranges[:2] = ranges[1].item()
    return _per_column(ranges, on_sphere)


def _if_unequal(ranges: Tensor) -> Tensor | None:
    return ranges if ranges.max() > _UNEQUAL_RANGES * ranges.min() else None


def choose_axes(x: Tensor, variography: Variography, on_sphere: bool, may_rescale: bool) -> Axes:
    """The units and the search of an anisotropic model, from the inputs' variography in their own units."""
    units = find_units(x, on_sphere).cpu()
    ranges = _learn_ranges(variography.points / units.numpy(), variography.y, variography.nu, on_sphere)
    as_given = _if_unequal(ranges * units)
    # Equal ranges along unequal spreads are a long, thin region, whose axes do share a unit.
    if (units == 1).all() or as_given is None or not may_rescale:
        return Axes(None, as_given)
    return Axes(units, _if_unequal(ranges))
