"""The pieces that the ready-made models' plots share."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pyrogp._tables import Table
from pyrogp.models.base.program import Program
from pyrogp.results import Prediction
from pyrogp.results.draws import Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIME_UNITS = {"days": 86_400.0, "hours": 3600.0, "s": 1.0}
_LEAST_UNITS = 10  # A series is at least so many of its units long.


def span(x: Tensor, count: int) -> Tensor:
    """Evenly spaced points from the least of some inputs to the greatest."""
    return torch.lerp(x.min(), x.max(), torch.linspace(0, 1, count, dtype=x.dtype, device=x.device))


def input_names(program: Program) -> list[str]:
    """The columns of x, by the user's names if it had any."""
    return list(program.axis_labels.names) or [f"x{axis}" for axis in range(program.table.x.shape[1])]


def signal_name(program: Program) -> str:
    """What the signal is, in the terms of the user's table."""
    name = program.schema.y_name or "y"
    if program.likelihood.in_units_of_y:
        return name
    if "trials" in program.table.columns:
        return f"{name} for each trial"
    return f"{name} without its offset" if "offset" in program.table.columns else f"signal of {name}"


def length_unit(program: Program) -> tuple[str, float]:
    """For dates, the unit in which to show a length scale and its seconds. Otherwise nothing and 1."""
    if program.schema.epoch is None:
        return "", 1.0
    span = (program.table.x.max() - program.table.x.min()).item()
    name = next((name for name, seconds in _TIME_UNITS.items() if span >= _LEAST_UNITS * seconds), "s")
    return f" ({name})", _TIME_UNITS[name]


def typical_rows(program: Program, x: Tensor) -> Table:
    """Rows at some inputs, with every covariate at its mean and no offset or group effect."""
    means = {name: program.table.columns[name].mean(0) for name in program.schema.codings}
    return Table(x, columns={name: mean.expand(len(x), -1) for name, mean in means.items()})


def typical_signal(program: Program, draws: Draws, x: Tensor) -> Prediction:
    """The signal of ``typical_rows``, without samples."""
    return program._predict_at(draws, typical_rows(program, x), noise=False, count=0, seed=0)


def plot_observations(ax: "Axes", program: Program) -> None:
    """Draw the rows along a single input, on the scale of the signal, if they have one there."""
    table = program.table
    y = program._y
    if program.likelihood.in_units_of_y:
        shown = y - table.columns.get("offset", 0.0)
    elif "trials" in table.columns:
        shown = y / table.columns["trials"]
    elif "cutpoints" in program.likelihood.parameters:
        return
    else:  # A count over its exposure, a label, or the size of a return.
        shown = y.abs() / table.columns.get("offset", torch.zeros_like(y)).exp()
    ax.plot(
        program.schema.for_axis(table.x[:, 0]), shown.cpu(), ".", color="0.4", markersize=2.5, label="data"
    )
