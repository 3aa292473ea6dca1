"""The plot of a fitted two-level model."""

from typing import TYPE_CHECKING

import torch

from pyrogp.models.shared import figures
from pyrogp.results import Fit, plots
from pyrogp.results.fit import draws_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pyrogp.models.two_level.program import TwoLevelProgram

_DRAWS = 400


def draw(program: "TwoLevelProgram", fit: Fit) -> "Figure":
    """The signal above its length scale, and above its scale and noise if they vary, each with a 95% band."""
    ends = program.table.x[[0, -1], 0]
    x = torch.cat([ends, program.grid.points.clamp(*ends)]).unique()
    along = program.schema.for_axis(x)
    draws = draws_of(fit).thinned(_DRAWS)
    values = {name: value.to(x) for name, value in draws.values.items()}

    on_grid = values["log_length_scale"].reshape(len(draws), -1).expand(-1, *program.grid.shape)
    unit = " (s)" if program.schema.epoch else ""
    panels = {f"length scale{unit}": program.grid.interpolate(on_grid, x).exp()}
    for name in program._low_rank:
        overall = values["noise_scale" if name == "noise" else name][:, None]
        panels[name] = overall * (values[f"{name}_weights"] @ program._bases["inputs"](x).T).exp()

    figure, (top, *lower) = plots.figure(1 + len(panels), 1, sharex=True)
    figures.plot_observations(top, program)
    signal = figures.typical_signal(program, draws, x[:, None])
    plots.band(top, along, signal.mean, *signal.interval(0.95), label="signal, with 95% band")
    top.set(ylabel=program.schema.y_name or "y")
    top.legend()
    for ax, (label, curves) in zip(lower, panels.items(), strict=True):
        plots.band_of_draws(ax, along, curves, label, "C1")
        ax.set(ylabel=label, yscale="log")
    lower[-1].set(xlabel=program.schema.x_name or "x")
    return figure
