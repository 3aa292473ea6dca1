"""Maps of a fitted spatial model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrogp.geometry import Grid, NeighborGraph
from pyrogp.models import data
from pyrogp.models.spatial_design import Design, Values
from pyrogp.ops import dense
from pyrogp.results import plots

_MOST_POINTS, _ELLIPSES = 120_000, 90


def _places(spatial: Any) -> tuple[Tensor, Design]:
    """A lattice over the data, or where covariates or a third input would be unknown there, observed rows."""
    x = spatial.x.clone()
    if spatial.sphere:  # Keep a region that crosses the date line in one piece.
        angle = x[:, 0].deg2rad()
        middle = torch.atan2(angle.sin().mean(), angle.cos().mean()).rad2deg()
        x[:, 0] = (x[:, 0] - middle + 180) % 360 - 180 + middle
    if spatial.covariates or x.shape[1] > 2 or (x == x[0]).all(0).any():
        rows = torch.arange(0, len(x), -(-len(x) // _MOST_POINTS))
        covariates = {
            role: spatial._standardize(role, value[rows]) for role, value in spatial.covariates.items()
        }
        return x[rows], spatial._design(x[rows], None, spatial.basis and spatial.basis(x[rows]), covariates)
    lattice = Grid.covering(x, 400 if x.shape[1] == 1 else 120).points.reshape(-1, x.shape[1])
    lattice = torch.minimum(lattice, x.amax(0))
    return lattice, spatial.design_at(lattice, {}, noise=False)


def _ellipses(ax: Any, x: Tensor, log_metric: Tensor, sphere: bool) -> None:
    """Each ellipse has the shape of the range, and all are shrunk alike to fit."""
    graph = NeighborGraph(x[:, :2], 1)
    rows = np.unique(graph.index.cpu().numpy(), return_index=True)[1][graph._spread[:_ELLIPSES]]
    roots = dense.symmetric_exp(log_metric.expand(len(x), -1, -1)[rows, :2, :2] / 2)
    if sphere:
        roots[:, 0] /= x[rows, 1:2].deg2rad().cos().clamp(min=0.1)
    room = (x[:, :2].amax(0) - x[:, :2].amin(0)).prod().sqrt() / (2.5 * _ELLIPSES**0.5)
    angle = torch.linspace(0, 2 * np.pi, 50).to(x)
    outlines = roots @ torch.stack([angle.cos(), angle.sin()]) * room / roots.norm(dim=(1, 2)).quantile(0.7)
    limits = ax.axis()
    ax.plot(*(x[rows, :2, None] + outlines).permute(1, 2, 0).cpu().numpy(), color="black", linewidth=0.6)
    ax.axis(limits)


def draw(spatial: Any, draws: Values) -> Any:
    """The signal's mean and standard deviation, and the posterior medians of range, scale and noise."""
    x, design = _places(spatial)
    with torch.no_grad():
        signal, there = spatial.predict_at(draws, 0, x, design, noise=False), spatial.extended(draws, x)
        panels = {"range": design.log_length_scale(there).exp(), "scale": design.scale(there)}
        if spatial.likelihood == "gaussian":
            panels["noise"] = design.noise_scale(there)
    maps = {"mean": signal.mean, "sd": signal.std}
    maps |= {name: value.median(0).values.expand(len(x)) for name, value in panels.items()}
    if x.shape[1] == 1:
        figure, axes = plots.figure(len(maps), 1, (9.0, 1.8), sharex=True)
        for ax, (name, values) in zip(axes, maps.items(), strict=True):
            ax.plot(data.for_axis(x[:, 0], spatial.epoch), values.cpu())
            ax.set_ylabel(name)
        return figure
    figure, axes = plots.figure(2, 3, (4.6, 3.5), sharex=True, sharey=True)
    for ax, (name, values) in zip(axes, maps.items(), strict=False):
        if name in panels and values.min() == values.max():
            title, norm = f"{name}: {values[0]:.3g} throughout", None
        else:
            title, norm = name, "log" if name in panels and values.max() > 5 * values.min() else None
        plots.surface(ax, x[:, :2], values, title, cmap="viridis" if name == "mean" else "YlOrBr", norm=norm)
    if spatial.anisotropic:
        _ellipses(axes[2], x, design.log_metric(there).mean(0), spatial.sphere)
    for ax in axes[len(maps) :]:
        ax.remove()
    return figure
