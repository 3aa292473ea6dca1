"""The plot of a fitted two-level model."""

from typing import TYPE_CHECKING

import torch

from pyrogp.models.base import figures
from pyrogp.models.base.program import draw_fit
from pyrogp.models.two_level.program import TwoLevelProgram
from pyrogp.results import panels
from pyrogp.results.draws import Draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 400


@draw_fit.register(TwoLevelProgram)
def draw(program: TwoLevelProgram, draws: Draws) -> "Figure":
    """The signal above those of its length scale, scale and noise that vary, each with a 95% band."""
    ends = program.table.x[[0, -1], 0]
    x = torch.cat([ends, program.grid.points.clamp(*ends)]).unique()
    along = program.schema.for_axis(x)
    draws = draws.thinned(_DRAWS)
    values = {name: value.to(x) for name, value in draws.values.items()}

    varying = {}
    if "range" in program.vary:
        unit, size = figures.length_unit(program)
        varying[f"length scale{unit}"] = program.grid.interpolate(values["log_length_scale"], x).exp() / size
    for name in program._low_rank:
        overall = values["noise_scale" if name == "noise" else name][:, None]
        varying[name] = overall * (values[f"{name}_weights"] @ program._bases["inputs"](x).T).exp()

    figure, (top, *lower) = panels.figure(1 + len(varying), 1, sharex=True)
    figures.plot_observations(top, program)
    signal = figures.typical_signal(program, draws, x[:, None])
    panels.band(top, along, signal.mean, *signal.interval(0.95), label="signal, with 95% band")
    top.set(ylabel=figures.signal_name(program))
    top.legend()
    for ax, (label, curves) in zip(lower, varying.items(), strict=True):
        panels.band_of_draws(ax, along, curves, label, "C1")
        ax.set(ylabel=label, yscale="log")
    program.axis_labels.apply(figure.axes[-1], 1)
    return figure
