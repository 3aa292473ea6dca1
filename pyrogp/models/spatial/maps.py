"""Maps of a fitted spatial model."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrogp._tables import Table
from pyrogp._tables.coordinates import unwrapped
from pyrogp.geometry import Grid, NeighborGraph
from pyrogp.models.base import figures
from pyrogp.models.base.program import draw_fit
from pyrogp.models.spatial.model import traceless
from pyrogp.models.spatial.program import SpatialProgram
from pyrogp.ops import dense
from pyrogp.results import panels, replay
from pyrogp.results.draws import Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWS = 40
_MOST_POINTS = 120_000
_LINE_POINTS = 400
_LATTICE_SIDE = 120
_ELLIPSES = 90
_MAPS_IN_A_ROW = 3
_LOG_COLORS = 5.0  # A parameter or a rate that varies by more than this factor is coloured on a log scale.
_OVERALL = {"range": "length_scale", "scale": "scale", "noise": "noise_scale"}


def _places(program: SpatialProgram) -> Table:
    """A lattice over the data, or where covariates or a third input would be unknown there, observed rows."""
    x = program.table.x
    if program.sphere:
        x = x.new_tensor(unwrapped(x.numpy(force=True), around=x.numpy(force=True)))
    covariates = {name: program.table.columns[name] for name in program.schema.codings}
    if covariates or x.shape[1] > 2 or (x == x[0]).all(0).any():
        rows = slice(None, None, math.ceil(len(x) / _MOST_POINTS))
        return Table(x[rows], columns={name: values[rows] for name, values in covariates.items()})
    grid = Grid.covering(x, _LINE_POINTS if x.shape[1] == 1 else _LATTICE_SIDE)
    return Table(torch.minimum(grid.points.reshape(-1, x.shape[1]), x.amax(0)))


def _parameters(program: SpatialProgram, draws: Draws, places: Table) -> dict[str, Tensor]:
    """Draws of the range, scale and noise (draws, places), and of any ellipse's shape (draws, k, places)."""
    draws = program._readable(draws)
    _, _, _, priors, fitted_variation, *_ = program.arguments
    graph, _, _, _, variation, *_ = program._arguments(places)
    found: dict[str, list[Tensor]] = {}
    for draw in draws.each(places.x.device):
        with pyro.validation_enabled(False):
            fitted = replay.run_fitted(lambda: fitted_variation.sample(priors), draw, pinned=True)
            deviations = replay.run_at_means(lambda: variation.sample(priors), draw, fitted).returned
        assert isinstance(deviations, dict)
        at_rows = {
            name: value if name == "noise" else value[..., graph.index] for name, value in deviations.items()
        }
        nothing = torch.zeros_like(places.x[:, 0])
        for name, site in _OVERALL.items():
            if site in draw:
                found.setdefault(name, []).append(draw[site] * at_rows.get(name, nothing).exp())
        if "anisotropy" in draw:
            found.setdefault("anisotropy", []).append(
                draw["anisotropy"][:, None] + at_rows.get("anisotropy", nothing)
            )
    return {name: torch.stack(values) for name, values in found.items()}


def _draw_ellipses(ax: "Axes", program: SpatialProgram, x: Tensor, log_range: Tensor) -> None:
    """Each ellipse has the shape of the range (places, d, d) there, and all are shrunk alike to fit."""
    units = torch.ones_like(x[0, :2]) if program.units is None else program.units[:2].to(x)
    graph = NeighborGraph(x[:, :2], 1, axis_scale=units)
    first_row = np.unique(graph.index.cpu().numpy(), return_index=True)[1]
    rows = first_row[graph.structure.maxmin_order[:_ELLIPSES]]
    roots = dense.symmetric_exp(log_range[rows, :2, :2])
    if program.sphere:
        roots[:, 0] /= x[rows, 1:2].deg2rad().cos().clamp(min=0.1)
    room = ((x[:, :2].amax(0) - x[:, :2].amin(0)) / units).prod().sqrt() / (2.5 * _ELLIPSES**0.5)
    angle = torch.linspace(0, 2 * math.pi, 50).to(x)
    outlines = roots @ torch.stack([angle.cos(), angle.sin()]) * room / roots.norm(dim=(1, 2)).quantile(0.7)
    limits = ax.axis()
    ax.plot(
        *(x[rows, :2, None] + units[:, None] * outlines).permute(1, 2, 0).cpu().numpy(),
        color="black",
        linewidth=0.6,
    )
    ax.axis(limits)


def _draw_lines(program: SpatialProgram, x: Tensor, maps: dict[str, Tensor]) -> "Figure":
    figure, axes = panels.figure(len(maps), 1, (9.0, 1.8), sharex=True)
    for ax, (name, values) in zip(axes, maps.items(), strict=True):
        unit, size = figures.length_unit(program) if name == "range" else ("", 1.0)
        ax.plot(program.schema.for_axis(x[:, 0]), values.cpu() / size)
        ax.set_ylabel(name + unit)
    program.axis_labels.apply(axes[-1], 1)
    return figure


def _draw_maps(program: SpatialProgram, x: Tensor, maps: dict[str, Tensor]) -> "Figure":
    figure, axes = panels.wrapped(len(maps), _MAPS_IN_A_ROW, (4.6, 3.8))
    aspect = panels.map_aspect(x, program.sphere)
    for ax, (name, values) in zip(axes, maps.items(), strict=True):
        is_positive = name in _OVERALL or (not program.likelihood.in_units_of_y and values.min() > 0)
        is_bounded = name not in _OVERALL and values.max() <= 1  # As a probability is.
        is_wide = is_positive and not is_bounded and values.max() > _LOG_COLORS * values.min()
        colors = {"cmap": "viridis" if name == "mean" else "YlOrBr", "norm": "log" if is_wide else None}
        panels.surface(ax, x[:, :2], values, name, aspect, **colors)
        program.axis_labels.apply(ax, 2)
    return figure


@draw_fit.register(SpatialProgram)
def draw(program: SpatialProgram, draws: Draws) -> "Figure":
    """The signal's mean and sd without any offset, and the medians of the parameters that vary."""
    places = _places(program)
    x = places.x
    draws = draws.thinned(_DRAWS)
    signal = program._predict_at(draws, places, noise=False, count=0, seed=0)
    parameters = _parameters(program, draws, places)
    maps = {"mean": signal.mean, "sd": signal.std}
    for name in _OVERALL:
        if name in parameters and (parameters[name] != parameters[name][:, :1]).any():
            maps[name] = parameters[name].median(0).values

    figure = _draw_lines(program, x, maps) if x.shape[1] == 1 else _draw_maps(program, x, maps)
    figure.suptitle(figures.signal_name(program))
    if program.anisotropic:
        size = parameters["range"].log().mean(0)[:, None, None] * torch.eye(x.shape[1]).to(x)
        ax = figure.axes[list(maps).index("range" if "range" in maps else "mean")]
        _draw_ellipses(ax, program, x, size + traceless(parameters["anisotropy"].mean(0), x.shape[1]))
    return figure
