"""Warnings about data that a ready-made model cannot fit well, and doubts about a fit that has converged."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from pyrogp._defaults import scales
from pyrogp._defaults.patches import CLEAR_GAIN
from pyrogp._defaults.priors import is_robust
from pyrogp._defaults.starts import Variography
from pyrogp._tables import Table
from pyrogp._tables.fitted_checks import find_sentinels
from pyrogp._util.inputs import warn_about_data
from pyrogp._util.strays import stray_values
from pyrogp.geometry import Grid
from pyrogp.likelihoods import Likelihood

#: With strays or plots, a grid is too coarse if the inputs fall on under this share of the points they need.
_LEAST_OCCUPIED = 0.5

_NEIGHBORS = 8
_FEWEST_ROWS = 100  # With fewer, neighbours may predict a row well by chance.
_MOST_CHECKED_ROWS = 5000
_MOST_JOINT_AXES = 4  # Beyond this, nearest neighbours are slow to find and are not near.
_MOST_AXES = 10  # Each costs a search for neighbours.
#: The noise is inflated if it is this many times the error of predicting rows from their neighbours.
_INFLATED = 1.5
_COLLAPSED = 0.7  # The noise has collapsed if its draws stay below this share of what the patches show.


def warn_of_stray_values(table: Table, likelihood: Likelihood) -> None:
    """Warn of far observations under Gaussian noise, and of codes for missing data among counts."""
    assert table.y is not None
    if is_robust(likelihood):
        return
    values = table.y.numpy(force=True)
    stray = torch.from_numpy(find_sentinels(values, values)).to(table.y.device)
    if likelihood.is_gaussian:  # Counts are skewed by nature, so among them a wide gap alone says nothing.
        stray |= stray_values(table.y - table.columns.get("offset", 0.0))
    if stray.any():
        others = table.y[~stray]
        warn_about_data(
            f"y is {table.y[stray][0].item():g} in {table.describe(stray)}, far outside its other "
            f"values, {others.min().item():.4g} to {others.max().item():.4g}. Such outliers ruin a fit. "
            "Mark missing values as NaN, or for measurements use likelihood='student_t'."
        )


def warn_of_coarse_grid(table: Table, axis: int, name: str, grid: Grid) -> None:
    """Warn if stray inputs, or the gaps between clusters, take up most of the grid along one input."""
    column = table.x[:, axis]
    plot = scales.plots_along(column)
    if not plot.any():
        return
    distinct = column[plot >= 0].unique()
    occupied = len(((distinct - grid.origin[0]) / grid.spacing[0]).round().unique())
    if occupied >= _LEAST_OCCUPIED * min(len(distinct), grid.shape[0]):
        return
    if (plot < 0).any():
        cause = f"has stray values in {table.describe(plot < 0)}, far from the others"
        remedy = "Correct or drop those rows"
    else:
        cause = f"is clustered in {int(plot.max()) + 1} groups that lie far apart"
        remedy = "Fit the groups apart"
    needed = grid.shape[0] * grid.spacing[0] / distinct.diff().median().item()
    warn_about_data(
        f"{name} {cause}, so {len(distinct)} values fall on {occupied} grid points, which hides finer "
        f"detail. {remedy}, use SpatialGP, which needs no grid, or set grid_size near {needed:.0f}."
    )


def warn_of_unequal_axes(variography: Variography, units: Tensor) -> None:
    """Warn if one length scale suits the data far better once the axes are divided by their ``units``."""
    if (units == 1).all():
        return
    lengths = units.numpy(force=True)
    rescaled = Variography(
        variography.points / lengths, variography.y, variography.nu, variography.heavy_tails
    )
    if rescaled.patches is None or rescaled.joint is None:
        return
    as_given = rescaled.patches._replace(places=rescaled.patches.places * lengths).scan(variography.nu)
    if rescaled.joint.gain > as_given.gain + CLEAR_GAIN:
        warn_about_data(
            f"The columns of x seem to be in different units: one spreads "
            f"{lengths.max() / lengths.min():.3g} times as far as another, yet they share one length scale. "
            "Pass anisotropic=True, or rescale them."
        )


def _neighbor_error(points: np.ndarray, y: np.ndarray) -> float:
    """The sd of the error when rows are regressed on their nearest neighbours, which bounds the noise's."""
    order = np.random.default_rng(0).permutation(len(y))  # Rows that tie on x come sorted by y.
    points = points[order]
    y = y[order] - y.mean()
    rows = np.arange(min(len(y), _MOST_CHECKED_ROWS))
    nearest = KDTree(points, balanced_tree=False).query(points[rows], _NEIGHBORS + 1)[1]
    itself_last = (nearest == rows[:, None]).argsort(1, kind="stable")
    design = y[np.take_along_axis(nearest, itself_last, 1)[:, :-1]]
    residual = y[rows] - design @ np.linalg.lstsq(design, y[rows], rcond=None)[0]
    return float(np.sqrt(np.square(residual).sum() / (len(rows) - _NEIGHBORS)))


def residual_problems(points: Tensor, y: Tensor, noise_scale: Tensor, remedy: str) -> list[str]:
    """Say if the fit's noise is more than the data can hold, so that it hides structure.

    Args:
        points: Of shape (n, d).
        y: The observations less the fitted trend.
        noise_scale: The fit's draws.
        remedy: What else to try with this model.
    """
    kept = ~stray_values(y)
    places = points[kept].numpy(force=True)
    values = y[kept].numpy(force=True)
    dim = places.shape[1]
    views = [places] if dim <= _MOST_JOINT_AXES else []
    if 1 < dim <= _MOST_AXES:
        views += [places[:, [axis]] for axis in range(dim)]
    if len(values) < _FEWEST_ROWS or not views:
        return []
    bound = min(_neighbor_error(view, values) for view in views)
    fitted = noise_scale.median().item()
    if fitted <= _INFLATED * bound:
        return []
    return [
        f"The residuals have strong structure: noise_scale is {fitted:.3g}, but neighbouring rows predict "
        f"each other to within {bound:.3g}, so part of the signal was taken for noise. {remedy}"
    ]


def collapse_problems(floor: float | None, noise_scale: Tensor) -> list[str]:
    """Say if the draws of the noise are far below the ``floor`` that the data's short scales show."""
    if floor is None or torch.quantile(noise_scale.flatten().double(), 0.9) > _COLLAPSED * floor:
        return []
    return [
        f"noise_scale has collapsed to {noise_scale.median().item():.2g}, but the data show noise of "
        f"{floor:.2g}: the kernel is rougher than the signal, and follows the noise. Hold it with "
        f"priors={{'noise_scale': {floor:.2g}}}, or use a smoother kernel."
    ]
