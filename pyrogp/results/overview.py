"""The plot of a fit to a user's own model: a panel for each site."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pyrogp.results import panels
from pyrogp.results.predictor import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_INTERVALS = 20  # A site with up to so many elements is a list of coefficients, and not a field.
_MOST_NAMES = 60  # Of more elements, only some are named.
_NAME_HEIGHT = 0.18  # In inches.
_PANELS_IN_A_ROW = 3
_PANEL_SIZE = (4.2, 2.8)


def _draw_intervals(ax: "Axes", draws: Tensor, signs: np.ndarray) -> None:
    middle, low, high = panels.quantiles_of(draws, signs)
    elements = np.arange(len(middle))
    ax.errorbar(elements, middle, (middle - low, high - middle), fmt="o", markersize=4)
    ax.locator_params("x", integer=True)


def _draw_named(ax: "Axes", name: str, draws: Tensor, signs: np.ndarray, labels: Sequence[str]) -> None:
    """The intervals of draws (chains, draws, elements), from the top down, each beside its name."""
    middle, low, high = panels.quantiles_of(draws.flatten(0, 1).double(), signs)
    elements = np.arange(len(labels))
    ax.axvline(0, color="0.8", linewidth=0.8)
    ax.errorbar(middle, elements, xerr=(middle - low, high - middle), fmt="o", markersize=4)
    step = math.ceil(len(labels) / _MOST_NAMES)
    ax.set_yticks(elements[::step], labels[::step], parse_math=False)
    ax.set(xlabel=name, ylim=(len(labels) - 0.5, -0.5))


def _points_of(shape: list[int], places: Sequence[Tensor]) -> Tensor | None:
    """The points (n, d) of a site, if just one geometry has its shape. A matrix may do with its indices."""
    matching = [points.flatten(0, -2) for points in places if list(points.shape[:-1]) == shape]
    if matching and all(torch.equal(points, matching[0]) for points in matching):
        return matching[0]
    if len(shape) == 2:
        return torch.cartesian_prod(*(torch.arange(float(side), device="cpu") for side in shape))
    return None


def _draw_number(ax: "Axes", name: str, draws: Tensor, are_chains: bool) -> None:
    """The order of independent draws means nothing, so they get a histogram."""
    if are_chains:
        ax.plot(draws.reshape(draws.shape[:2]).T.numpy(), linewidth=0.5)
        ax.set(xlabel="draw", ylabel=name)
    else:
        ax.hist(draws.flatten().numpy(), panels.bins_for(draws.numpy()))
        ax.set(xlabel=name, ylabel="draws")


def _draw_site(ax: "Axes", name: str, draws: Tensor, signs: np.ndarray, places: Sequence[Tensor]) -> None:
    """The draws (chains, draws, ...) of a site that has several elements."""
    shape = [size for size in draws.shape[2:] if size > 1]
    flat = draws.reshape(draws.shape[:2].numel(), -1).double()
    size = flat.shape[1]
    points = _points_of(shape, places)
    if size <= _MOST_INTERVALS:
        _draw_intervals(ax, flat, signs)
        ax.set(xlabel="element", ylabel=name)
    elif points is not None and points.shape[1] == 2:
        mean = torch.from_numpy(signs / signs.sum()) @ flat
        panels.surface(ax, points, mean, f"{name}: mean", panels.map_aspect(points))
    elif points is not None and points.shape[1] == 1:
        panels.band_of_draws(ax, points[:, 0].numpy(), flat, name, signs=signs)
        ax.set(xlabel="x", ylabel=name)
    else:
        panels.band_of_draws(ax, np.arange(size), flat, name, signs=signs)
        ax.set(xlabel="element", ylabel=name)


def draw(
    samples: Mapping[str, Tensor],
    signs: np.ndarray,
    places: Sequence[Tensor],
    are_chains: bool,
    labels: Labels,
) -> "Figure":
    """The trace or histogram of a number, the intervals of a few, and the band or the map of a field.

    Args:
        places: The points of each grid or graph among the model's arguments. A site of their shape
            is drawn on them.
        labels: The names of some sites' elements.
    """
    num_names = min(max((len(labels.get(name, ())) for name in samples), default=0), _MOST_NAMES)
    width, height = _PANEL_SIZE
    figure, axes = panels.wrapped(
        len(samples), _PANELS_IN_A_ROW, (width, max(height, _NAME_HEIGHT * num_names))
    )
    for ax, (name, draws) in zip(axes, samples.items(), strict=True):
        if draws[0, 0].numel() == 1:
            _draw_number(ax, f"{name}[{labels[name][0]}]" if name in labels else name, draws, are_chains)
        elif name in labels:
            _draw_named(ax, name, draws, signs, labels[name])
        else:
            _draw_site(ax, name, draws, signs, places)
    return figure
