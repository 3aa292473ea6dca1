"""The pieces that all plots are made of."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyrogp.results import signed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EMPTIEST_LATTICE = 3  # Points are drawn as an image if their lattice has at most this many cells for each.
_LARGEST_DOT = 40.0  # In square points.
_INK = 40_000  # The dots' total area, in square points.
_ELBO_WINDOW = 51  # The steps in the running median.


def figure(
    rows: int, columns: int, size: tuple[float, float] = (9.0, 3.0), **options: Any
) -> tuple["Figure", np.ndarray]:
    """A figure of panels of the given size, and its axes as a flat array."""
    import matplotlib.pyplot as plt

    figsize = (size[0] * columns, size[1] * rows)
    made, axes = plt.subplots(rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options)
    return made, axes.ravel()


def band(
    ax: "Axes", x: np.ndarray, middle: Tensor, low: Tensor, high: Tensor, label: str, color: str = "C0"
) -> None:
    """A curve within its interval."""
    order = np.argsort(x)
    curve, lower, upper = (values.numpy(force=True)[order] for values in (middle, low, high))
    ax.fill_between(x[order], lower, upper, color=color, alpha=0.25, linewidth=0)
    ax.plot(x[order], curve, color=color, linewidth=1.2, label=label)


def band_of_draws(
    ax: "Axes", x: np.ndarray, draws: Tensor, label: str, color: str = "C0", signs: np.ndarray | float = 1.0
) -> None:
    """The median and 95% interval of draws (draws, n)."""
    found = signed.quantiles(draws.cpu().numpy(), np.broadcast_to(signs, len(draws)), [0.5, 0.025, 0.975])
    middle, low, high = torch.from_numpy(found)
    band(ax, x, middle, low, high, label, color)


def surface(ax: "Axes", x: Tensor, values: Tensor, title: str, **options: Any) -> None:
    """Values at points (n, 2): as an image if they lie on a lattice, otherwise as dots."""
    points = x.numpy(force=True)
    colors = values.numpy(force=True)
    first, column = np.unique(points[:, 0], return_inverse=True)
    second, row = np.unique(points[:, 1], return_inverse=True)
    drawn: Any
    if min(len(first), len(second)) > 1 and len(first) * len(second) <= _EMPTIEST_LATTICE * len(points):
        image = np.full((len(second), len(first)), np.nan)
        image[row, column] = colors
        drawn = ax.pcolormesh(first, second, image, shading="nearest", rasterized=True, **options)
    else:
        size = min(_LARGEST_DOT, _INK / len(points))
        drawn = ax.scatter(
            points[:, 0], points[:, 1], c=colors, s=max(size, 1.0), linewidths=0, rasterized=True, **options
        )
    ax.figure.colorbar(drawn, ax=ax)
    ax.set_title(title)


def sites(samples: Mapping[str, Tensor], signs: np.ndarray) -> "Figure":
    """A panel for each site: the trace of a scalar, or the band of anything larger."""
    made, axes = figure(len(samples), 1, (9.0, 1.8))
    for ax, (name, draws) in zip(axes, samples.items(), strict=True):
        flat = draws.reshape(*draws.shape[:2], -1).double()
        if flat.shape[-1] == 1:
            ax.plot(flat[..., 0].T.numpy(), linewidth=0.5)
            ax.set(xlabel="draw", ylabel=name)
        else:
            band_of_draws(ax, np.arange(flat.shape[-1]), flat.flatten(0, 1), name, signs=signs)
            ax.set(xlabel="element", ylabel=name)
    return made


def elbo(history: np.ndarray) -> "Figure":
    """Each step's ELBO and its running median, with the first steep climb cut off below."""
    import pandas as pd

    made, (ax,) = figure(1, 1)
    ax.plot(history, color="0.75", linewidth=0.5)
    ax.plot(pd.Series(history).rolling(_ELBO_WINDOW, min_periods=1, center=True).median(), color="C0")
    low, high = np.nanquantile(history[len(history) // 8 :], [0.01, 1.0])
    ax.set(xlabel="step", ylabel="ELBO", ylim=(2 * low - high - 1, high + 0.1 * (high - low) + 0.1))
    return made
