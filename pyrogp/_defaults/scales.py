"""The scales of the data that default priors, grids and starts are built on.

Each is a plain formula, such as a standard deviation or an extent, applied after setting aside what is
plainly stray or plainly apart. Ordinary data lose nothing, so their scales are exactly the plain ones.

A checkpoint resumes only under the priors that it began with, so to change a threshold here is to change
the checkpoint format.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.strays import stray_values

_FEWEST_ROWS = 10  # Beyond those that the coefficients use up.

#: Groups of sites are plainly apart if they lie this many times farther from each other than any is wide.
_APART = 8.0
_MOST_GROUPS = 64  # Each costs a pass over the sites.
_SITES_PER_GROUP = 5  # The least average, below which pairs of close sites would pass for groups.
#: A group is stray if it has a few sites or this share of them, and all such groups are a small minority.
_FEW = 3
_STRAY_GROUP_SHARE = 0.02
_MOST_STRAY_SITES = 0.2

#: Covariates swamp y if they leave less than this share of its standard deviation.
_SWAMPED = 0.03
_ROUNDING = 1e-12  # A smaller share is no residual at all.
#: Tails are heavy if clipping this share at each end divides the standard deviation by more than a factor.
_TAIL_SHARE = 0.05
_HEAVY_TAILS = 3.0


def location_and_scale(y: Tensor) -> tuple[float, float]:
    """The mean and standard deviation of the observations, without any stray values."""
    if (y == y[0]).all():
        raise ValueError(f"y is constant at {y[0].item()}, so it has no scale to fit. Check the column.")
    kept = y[~stray_values(y)]
    return kept.mean().item(), kept.std().item()


def without_tails(y: Tensor) -> Tensor:
    """The observations, clipped to their central range if heavy tails swamp their standard deviation."""
    low, high = np.quantile(y.numpy(force=True), [_TAIL_SHARE, 1 - _TAIL_SHARE])
    clipped = y.clamp(low, high)
    is_heavy = 0 < _HEAVY_TAILS * clipped.std() < y[~stray_values(y)].std()
    return clipped if is_heavy else y


class Trend(NamedTuple):
    """The least-squares coefficients of centred covariates, and what they leave of the observations."""

    coefficients: Tensor
    residual: Tensor


def swamping_trend(y: Tensor, covariates: Tensor) -> Trend | None:
    """The regression of y on covariates (n, p) if it leaves almost nothing of y's spread, or else None."""
    kept = ~stray_values(y)
    if kept.sum() < 2 * covariates.shape[1] + _FEWEST_ROWS:
        return None
    spread = covariates.std(0)
    standard = (covariates - covariates.mean(0)) / spread
    design = torch.cat([torch.ones_like(y)[:, None], standard], 1)
    solution = np.linalg.lstsq(design[kept].numpy(force=True), y[kept].numpy(force=True), rcond=None)[0]
    weights = torch.from_numpy(solution[1:]).to(y)
    residual = y - standard @ weights
    is_swamped = _ROUNDING < residual[kept].std() / y[kept].std() < _SWAMPED
    return Trend(weights / spread, residual) if is_swamped else None


def extent(points: np.ndarray) -> float:
    """Twice the greatest distance of points (n, d) from their centre."""
    return 2 * float(np.linalg.norm(points - points.mean(0), axis=1).max())


def _group_labels(sites: np.ndarray) -> np.ndarray:
    """Number the groups of distinct sites (n, d) that lie plainly apart. Ordinary sites are all group 0.

    Centres are added one at a time, each at the site farthest from those before. That distance drops sharply
    when the last group gets its centre.
    """
    columns = np.ascontiguousarray(sites.T)
    squared = np.full(len(sites), np.inf)
    nearest = np.zeros(len(sites), dtype=np.int64)
    labels = nearest.copy()
    for centre in range(min(_MOST_GROUPS, len(sites) // _SITES_PER_GROUP)):
        farthest = int(squared.argmax())
        reach = squared[farthest]
        to_centre = sum((column - column[farthest]) ** 2 for column in columns)
        nearest[to_centre < squared] = centre
        squared = np.minimum(squared, to_centre)
        if reach > _APART**2 * squared.max() > 0:
            labels = nearest.copy()
    return labels


class Sites(NamedTuple):
    """Distinct places, sorted into plots that lie plainly apart and strays.

    Attributes:
        points: Of shape (n, d).
        plot: For each, its plot's number, or -1 if it is stray. Ordinary sites are all in plot 0.
    """

    points: np.ndarray
    plot: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "Sites":
        """Sort distinct points (n, d)."""
        labels = _group_labels(points)
        sizes = np.bincount(labels)
        is_stray = sizes <= max(_FEW, _STRAY_GROUP_SHARE * len(points))
        if sizes[is_stray].sum() > _MOST_STRAY_SITES * len(points):
            return cls(points, labels)
        numbers = np.where(is_stray, -1, (~is_stray).cumsum() - 1)
        return cls(points, numbers[labels])

    @property
    def num_plots(self) -> int:
        return int(self.plot.max()) + 1

    @property
    def kept(self) -> np.ndarray:
        """The points that are not stray."""
        return self.points[self.plot >= 0]

    @property
    def largest_plot(self) -> np.ndarray:
        """The points of the plot that has the most."""
        return self.points[self.plot == np.bincount(self.plot[self.plot >= 0]).argmax()]

    def spacing(self, dim: int) -> float:
        """The distance between neighbours, were the largest plot filled evenly in ``dim`` dimensions."""
        plot = self.largest_plot
        return extent(plot) / len(plot) ** (1 / dim)


def plots_along(column: Tensor) -> Tensor:
    """For each entry of one input, the number of its plot on that axis, or -1 if it is stray."""
    distinct, index = column.unique(return_inverse=True)
    sites = Sites.of(distinct.numpy(force=True)[:, None])
    return torch.from_numpy(sites.plot).to(column.device)[index]


def width(column: Tensor) -> float:
    """The range of one input, without stray values."""
    kept = column[plots_along(column) >= 0]
    return (kept.max() - kept.min()).item()


class Spreads(NamedTuple):
    """Each input's standard deviation without strays: ``overall``, and ``within`` plots that lie apart."""

    overall: Tensor
    within: Tensor


def axis_spreads(x: Tensor) -> Spreads:
    """The spreads of the columns of x (n, d). A constant column has 1."""
    overall = x.std(0, correction=0)
    within = overall.clone()
    for axis, column in enumerate(x.T):
        plot = plots_along(column)
        if plot.any():
            values = column[plot >= 0]
            plot = plot[plot >= 0]
            means = values.new_zeros(int(plot.max()) + 1).index_add(0, plot, values) / plot.bincount()
            overall[axis] = values.std(correction=0)
            within[axis] = (values - means[plot]).std(correction=0)
    overall = torch.where(overall > 0, overall, 1.0)
    return Spreads(overall, torch.where(within > 0, within, overall))
