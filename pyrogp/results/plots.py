"""The pieces that all plots are made of."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrogp.results import signed


def figure(
    rows: int, columns: int, size: tuple[float, float] = (9.0, 3.0), **options: Any
) -> tuple[Any, Any]:
    """A figure of panels of the given size, and its axes as a flat array."""
    import matplotlib.pyplot as plt

    figsize = size[0] * columns, size[1] * rows
    made, axes = plt.subplots(rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options)
    return made, axes.ravel()


def band(
    ax: Any, x: np.ndarray, middle: Tensor, low: Tensor, high: Tensor, label: str, color: str = "C0"
) -> None:
    """A curve within its interval."""
    order = np.argsort(x)
    curve, lower, upper = (values.cpu().numpy()[order] for values in (middle, low, high))
    ax.fill_between(x[order], lower, upper, color=color, alpha=0.25, linewidth=0)
    ax.plot(x[order], curve, color=color, linewidth=1.2, label=label)


def band_of_draws(
    ax: Any, x: np.ndarray, draws: Tensor, label: str, color: str = "C0", signs: Any = 1.0
) -> None:
    """The median and 95% interval of draws (draws, n)."""
    found = signed.quantiles(draws.cpu().numpy(), np.broadcast_to(signs, len(draws)), [0.5, 0.025, 0.975])
    middle, low, high = torch.from_numpy(found)
    band(ax, x, middle, low, high, label, color)


def surface(ax: Any, x: Tensor, values: Tensor, title: str, **options: Any) -> None:
    """Values at points (n, 2): as an image if they lie on a lattice, otherwise as dots."""
    points, colors = x.cpu().numpy(), values.cpu().numpy()
    (first, i), (second, j) = (np.unique(column, return_inverse=True) for column in points.T)
    if min(len(first), len(second)) > 1 and len(first) * len(second) <= 3 * len(points):
        image = np.full((len(second), len(first)), np.nan)
        image[j, i] = colors
        drawn = ax.pcolormesh(first, second, image, shading="nearest", rasterized=True, **options)
    else:
        size = min(40.0, 40_000 / len(points))
        drawn = ax.scatter(*points.T, c=colors, s=max(size, 1.0), linewidths=0, rasterized=True, **options)
    ax.figure.colorbar(drawn, ax=ax)
    ax.set_title(title)


def sites(samples: Mapping[str, Tensor], signs: np.ndarray) -> Any:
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


def elbo(history: np.ndarray) -> Any:
    """Each step's ELBO and its running median, with the first steep climb cut off below."""
    import pandas as pd

    made, (ax,) = figure(1, 1)
    ax.plot(history, color="0.75", linewidth=0.5)
    ax.plot(pd.Series(history).rolling(51, min_periods=1, center=True).median(), color="C0")
    low, high = np.nanquantile(history[len(history) // 8 :], [0.01, 1.0])
    ax.set(xlabel="step", ylabel="ELBO", ylim=(2 * low - high - 1, high + 0.1 * (high - low) + 0.1))
    return made
