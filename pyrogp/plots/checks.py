"""Whether a model describes its data: residuals, their variogram, and calibration on held-out rows."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_tensor
from pyrogp._util.isolation import isolated
from pyrogp.geometry import sphere
from pyrogp.plots.places import Geometry, Places, in_order_of, read_places
from pyrogp.results import Prediction, panels
from pyrogp.results.residuals import randomized_ranks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SQUARE = (4.2, 3.6)
_TAILS = (0.025, 0.975)
_BAND: dict[str, Any] = {"color": "0.85", "linewidth": 0, "label": "95% of correct models"}
_LAGS = 12
_NEIGHBORS = 8  # Each row's nearest, which fill the short lags.
_RANDOM_PAIRS = 200_000
_SHUFFLES = 100
_LEAST_PAIRS = 30
_PROBABILITY_BINS = 10
_EARTH_KILOMETERS = 6371.0
_SECONDS_A_DAY = 86_400


def _square_axes(ax: "Axes | None") -> "Axes":
    return panels.figure(1, 1, _SQUARE)[1][0] if ax is None else ax


def residuals(values: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draw quantile residuals against the standard normal's quantiles.

    A curve that leaves the band at both ends calls for a likelihood with heavier tails.

    Args:
        values: From :meth:`Predictive.residuals` or :meth:`Fit.residuals`. NaN is skipped.
        ax: Where to draw.

    Example:
        >>> plots.residuals(torch.randn(50)).get_ylabel()
        'residual'
    """
    from scipy.special import betaincinv, ndtri

    found = as_tensor(values, "values").numpy(force=True).ravel()
    ordered = np.sort(found[~np.isnan(found)])
    ranks = np.arange(1, len(ordered) + 1)
    low, middle, high = (
        ndtri(betaincinv(ranks, ranks[::-1], level)) for level in (_TAILS[0], 0.5, _TAILS[1])
    )
    ax = _square_axes(ax)
    ax.fill_between(middle, low, high, **_BAND)
    ax.plot(middle, ordered, ".", markersize=3)
    ax.set(xlabel="normal quantile", ylabel="residual")
    ax.legend(frameon=False)
    return ax


def _in_distance_units(places: Places) -> tuple[np.ndarray, str]:
    points = places.points.numpy()
    if places.labels.epoch is not None:
        return points / _SECONDS_A_DAY, "distance (days)"
    if not places.labels.sphere:
        names = ", ".join(filter(None, places.labels.names))
        return points, f"distance in {names}" if names else "distance"
    in_degrees_of_arc = sphere.embed(points[:, :2], "on")
    return _EARTH_KILOMETERS * np.deg2rad(in_degrees_of_arc), "distance (km)"


def _pairs(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Every pair (2, pairs) of a few rows. Of many, each row's nearest and a random sample."""
    from scipy.spatial import KDTree

    size = len(points)
    if size**2 <= 2 * _RANDOM_PAIRS:
        return np.stack(np.triu_indices(size, 1))
    rows = rng.permutation(size)[: _RANDOM_PAIRS // _NEIGHBORS]
    _, nearest = KDTree(points).query(points[rows], _NEIGHBORS)
    near = np.stack([rows.repeat(_NEIGHBORS), nearest.ravel()])
    pairs = np.concatenate([near, rng.integers(size, size=(2, _RANDOM_PAIRS))], 1)
    return pairs[:, pairs[0] != pairs[1]]


def variogram(values: ArrayLike, on: Geometry, *, ax: "Axes | None" = None) -> "Axes":
    """Draw half the mean squared difference of residuals against the distance between their rows.

    The band comes from shuffling the rows. Points below it at short distances show a correlation that the
    model has missed. Distances are binned on a log scale, up to their median.

    Args:
        values: A residual for each row. NaN is skipped.
        on: The rows' places, as for :func:`field`.
        ax: Where to draw.

    Example:
        >>> plots.variogram(torch.randn(50), torch.rand(50, 2)).get_ylabel()
        'semivariance'
    """
    found = as_tensor(in_order_of(values, on), "values").numpy(force=True).ravel()
    points, label = _in_distance_units(read_places(on, len(found), "values"))
    is_known = ~(np.isnan(found) | np.isnan(points).any(1))
    points = points[is_known]
    found = found[is_known]
    rng = np.random.default_rng(0)
    pairs = _pairs(points, rng)
    distances = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
    apart = np.sort(distances[distances > 0])
    if len(apart) < 2 * _LEAST_PAIRS:
        raise ValueError(f"A variogram needs {2 * _LEAST_PAIRS} pairs of distinct places, not {len(apart)}.")
    edges = np.geomspace(apart[_LEAST_PAIRS - 1], np.median(apart), _LAGS)
    lag = np.searchsorted(edges, distances)
    counts = np.bincount(lag, minlength=_LAGS)[:_LAGS]
    is_shown = counts >= _LEAST_PAIRS

    def by_lag(of_pairs: np.ndarray) -> np.ndarray:
        return np.bincount(lag, of_pairs, _LAGS)[:_LAGS][is_shown] / counts[is_shown]

    def semivariance(rows: np.ndarray) -> np.ndarray:
        return by_lag(0.5 * (rows[pairs[0]] - rows[pairs[1]]) ** 2)

    shuffled = [semivariance(rng.permutation(found)) for _ in range(_SHUFFLES)]
    ax = _square_axes(ax)
    ax.fill_between(by_lag(distances), *np.quantile(shuffled, _TAILS, 0), **_BAND)
    ax.plot(by_lag(distances), semivariance(found), "o-", markersize=4)
    ax.set(xlabel=label, ylabel="semivariance", ylim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax


def _coverage(y: Tensor, draws: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each central interval's level, the share of y that it holds, and the number of rows."""
    with isolated(0):
        ranks = randomized_ranks(y, (draws < y).sum(0), (draws == y).sum(0), len(draws)).numpy()
    levels = np.linspace(0, 1, 21)
    return levels, (np.abs(2 * ranks[:, None] - 1) <= levels).mean(0), np.full(len(levels), len(y))


def _reliability(y: Tensor, draws: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For groups of rows with like probabilities: the mean one, the share of ones, and the number of rows."""
    probability = draws.mean(0).numpy()
    groups = np.array_split(probability.argsort(), min(_PROBABILITY_BINS, len(y)))
    summaries = [(probability[rows].mean(), y.numpy()[rows].mean(), len(rows)) for rows in groups]
    stated, observed, counts = np.array(summaries).T
    return stated, observed, counts


def calibration(y: ArrayLike, draws: ArrayLike | Prediction, *, ax: "Axes | None" = None) -> "Axes":
    """Draw how often held-out values fall in their predictive intervals, against how often they should.

    A curve below the band says that the intervals are too narrow. For labels of 0 and 1, it shows the share
    of ones against their predicted probability.

    Args:
        y: Observations that were not fitted. NaN is skipped.
        draws: Their predictions (draws, rows), noise included: an observed site of a ``Predictive``, or a
            ``Prediction`` made with ``noise=True``.
        ax: Where to draw.

    Example:
        >>> plots.calibration(torch.randn(50), torch.randn(400, 50)).get_xlabel()
        "the interval's level"
    """
    from scipy.stats import binom

    observed = as_tensor(y, "y").detach().cpu().reshape(-1)
    samples = as_tensor(draws.samples if isinstance(draws, Prediction) else draws, "draws").detach().cpu()
    if samples.dim() < 2 or samples[0].numel() != len(observed):
        raise ValueError(f"draws must have shape (draws, {len(observed)}), not {tuple(samples.shape)}.")
    samples = samples.flatten(1)[:, ~observed.isnan()]
    observed = observed[~observed.isnan()]
    are_labels = bool(torch.isin(observed, observed.new_tensor([0, 1])).all() and samples.max() <= 1)
    stated, found, counts = (_reliability if are_labels else _coverage)(observed, samples)

    ax = _square_axes(ax)
    ax.fill_between(stated, *(binom.ppf(tail, counts, stated) / counts for tail in _TAILS), **_BAND)
    ax.plot(stated, found, "o-", markersize=3)
    name = getattr(y, "name", None) or "y"
    if are_labels:
        ax.set(xlabel="predicted probability", ylabel=f"share of {name} that is 1")
    else:
        ax.set(xlabel="the interval's level", ylabel=f"share of {name} within it")
    ax.legend(frameon=False)
    return ax
