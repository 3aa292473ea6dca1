"""The pieces that all plots are made of."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp.results import signed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_EMPTIEST_LATTICE = 3  # Points are drawn as an image if their lattice has at most this many cells for each.
_LARGEST_DOT = 40.0  # In square points.
_INK = 40_000  # The dots' total area, in square points.
_ELBO_WINDOW = 51  # The steps in the running median.
_LONGEST_MAP = 12.0  # Two inputs whose extents differ by more than this factor are not in the same units.
_LINE_SIZE = (9.0, 3.0)
_MAP_SIZE = (5.5, 4.2)


class AxisLabels(NamedTuple):
    """What a plot needs to know of a table's inputs.

    Attributes:
        names: Of the columns.
        epoch: For dates, the instant from which they are counted in seconds.
        zone: Their time zone.
        sphere: Whether the inputs are longitude and latitude.
        response: The name of y.
    """

    names: Sequence[str] = ()
    epoch: str | None = None
    zone: str | None = None
    sphere: bool = False
    response: str | None = None

    def along(self, x: Tensor) -> "np.ndarray | pd.DatetimeIndex":
        """One input as numbers, or as the dates that it stands for."""
        numbers = x.numpy(force=True)
        if self.epoch is None:
            return numbers
        instants = np.datetime64(self.epoch) + np.round(numbers * 1e6).astype("timedelta64[us]")
        if self.zone is None:
            return instants

        import pandas as pd

        return pd.DatetimeIndex(instants.reshape(-1), tz="UTC").tz_convert(self.zone)

    def apply(self, ax: "Axes", dim: int) -> None:
        """Name the axes of a plot over one input or two, and keep any dates from crowding."""
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        if self.epoch is not None:
            locator = AutoDateLocator(self.zone, minticks=3, maxticks=8)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, self.zone))
        for axis, name in zip([ax.xaxis, ax.yaxis][:dim], self.names, strict=False):
            axis.set_label_text(name)


def figure(
    rows: int, columns: int, size: tuple[float, float] = _LINE_SIZE, **options: Any
) -> tuple["Figure", np.ndarray]:
    """A figure of panels of the given size, and its axes as a flat array."""
    import matplotlib.pyplot as plt

    figsize = (size[0] * columns, size[1] * rows)
    made, axes = plt.subplots(rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options)
    return made, axes.ravel()


def wrapped(
    count: int, in_a_row: int, size: tuple[float, float], **options: Any
) -> tuple["Figure", np.ndarray]:
    """A figure of ``count`` panels, in as few and as even rows as hold them."""
    rows = math.ceil(count / in_a_row)
    made, axes = figure(rows, math.ceil(count / rows), size, **options)
    for ax in axes[count:]:
        ax.remove()
    return made, axes[:count]


def axes_for(ax: "Axes | None", dim: int) -> "Axes":
    """The axes that were given, or else new ones that suit so many inputs."""
    if ax is not None:
        return ax
    _, (made,) = figure(1, 1, _MAP_SIZE if dim == 2 else _LINE_SIZE)
    return made


def map_aspect(x: Tensor, sphere: bool = False) -> float | None:
    """The aspect at which points (n, 2) keep their shape, or None if they cannot be a map."""
    width, height = (x[:, :2].amax(0) - x[:, :2].amin(0)).tolist()
    if max(width, height) >= _LONGEST_MAP * min(width, height):
        return None
    return 1 / max(math.cos(math.radians(x[:, 1].mean().item())), 0.1) if sphere else 1.0


def bins_for(draws: np.ndarray) -> int:
    """Rice's rule for a histogram, on the distinct values, since the draws of Laplace's method repeat."""
    return math.ceil(2 * len(np.unique(draws)) ** (1 / 3))


def quantiles_of(draws: Tensor, signs: np.ndarray | float = 1.0) -> np.ndarray:
    """The median and the ends of the 95% interval (3, n) of draws (draws, n)."""
    return signed.quantiles(draws.cpu().numpy(), np.broadcast_to(signs, len(draws)), [0.5, 0.025, 0.975])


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
    middle, low, high = torch.from_numpy(quantiles_of(draws, signs))
    band(ax, x, middle, low, high, label, color)


def surface(
    ax: "Axes", x: Tensor, values: Tensor, title: str, aspect: float | None = None, **options: Any
) -> None:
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
    finish_map(ax, drawn, title, aspect)


def finish_map(ax: "Axes", drawn: "ScalarMappable", title: str, aspect: float | None) -> None:
    """Give a map its shape, its colour bar, plain ticks and a title."""
    if aspect is not None:
        ax.set_aspect(aspect)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0.0, 0.04, 1.0)))  # As tall as the map itself.
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=4)
    ax.set_title(title)


def elbo(history: np.ndarray) -> "Figure":
    """Each step's ELBO and its running median, with the first steep climb cut off below."""
    import pandas as pd

    made, (ax,) = figure(1, 1)
    ax.plot(history, color="0.75", linewidth=0.5)
    ax.plot(pd.Series(history).rolling(_ELBO_WINDOW, min_periods=1, center=True).median(), color="C0")
    low, high = np.nanquantile(history[len(history) // 8 :], [0.01, 1.0])
    ax.set(xlabel="step", ylabel="ELBO", ylim=(2 * low - high - 1, high + 0.1 * (high - low) + 0.1))
    return made
