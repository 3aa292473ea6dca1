"""The plot of a fitted additive model."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrogp.models.additive.program import AdditiveProgram
from pyrogp.models.base import figures
from pyrogp.models.base.program import draw_fit
from pyrogp.results import panels, replay
from pyrogp.results.draws import Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRAWS = 60
_SURFACE_DRAWS = 20
_CURVES = 400  # How many joint draws of a main effect make its band.
_POINTS = 120


def _effects(program: AdditiveProgram, draws: Draws) -> list[Tensor]:
    """For each term, draws over its grids. An interaction that is integrated out gives only its means."""
    device = program.table.x.device
    if not program.likelihood.is_gaussian:
        return [draws.values[f"{term}.effect"].to(device) for term in program.terms]
    model = program._bind(program.table, draws)
    repeats = math.ceil(_CURVES / len(draws))
    found = []
    with pyro.validation_enabled(False):
        for draw in draws.each(device):
            run = replay.run_fitted(model, draw, pinned=True)
            parts = run.distribution("y").posterior(run.value("y")).components.values()
            found.append(
                [part.rsample((repeats,)) if part.event_dim == 1 else part.mean[None] for part in parts]
            )
    return [torch.cat(parts) for parts in zip(*found, strict=True)]


def _draw_surface(program: AdditiveProgram, draws: Draws, axes: np.ndarray, spans: list[Tensor]) -> None:
    """The signal over the first two inputs, with the others at their medians."""
    plane = torch.cartesian_prod(*spans[:2])
    others = program.table.x.median(0).values[2:].expand(len(plane), -1)
    signal = figures.typical_signal(program, draws.thinned(_SURFACE_DRAWS), torch.cat([plane, others], 1))
    names = figures.input_names(program)
    for ax, moment in zip(axes, ("mean", "std"), strict=True):
        panels.surface(ax, plane, getattr(signal, moment), f"surface: {moment}")
        ax.set(xlabel=names[0], ylabel=names[1])


def _draw_effect(
    program: AdditiveProgram, ax: "Axes", term: str, effect: Tensor, spans: list[Tensor]
) -> None:
    """The data fix only the sum of the effects' levels, so each is centred."""
    inputs = list(program.terms[term].values())
    for axis in inputs:
        effect = program.grids[axis].interpolate(effect.movedim(1, -1), spans[axis])
    effect = effect - effect.mean(tuple(range(1, effect.dim())), keepdim=True)
    if len(inputs) == 1:
        panels.band_of_draws(ax, program.schema.for_axis(spans[inputs[0]]), effect, term)
        ax.set(title=f"{term}: effect", xlabel=term)
        return
    first, second = inputs[:2]
    mean = effect.mean(0).reshape(_POINTS**2, -1).mean(1)
    panels.surface(ax, torch.cartesian_prod(spans[first], spans[second]), mean, f"{term}: effect")
    names = figures.input_names(program)
    ax.set(xlabel=names[first], ylabel=names[second])


def _draw_length_scales(
    program: AdditiveProgram, ax: "Axes", term: str, values: Mapping[str, Tensor], spans: list[Tensor]
) -> None:
    lines = program.terms[term]
    is_main = len(lines) == 1
    unit, size = figures.length_unit(program)
    for color, (prefix, axis) in enumerate(lines.items(), 1):
        grid = program.grids[axis]
        logs = values[f"{prefix}log_length_scale"].to(spans[axis])
        curves = grid.interpolate(logs.reshape(len(logs), -1).expand(-1, *grid.shape), spans[axis]).exp()
        along = program.schema.for_axis(spans[axis]) if is_main else np.linspace(0, 1, _POINTS)
        panels.band_of_draws(ax, along, curves / size, figures.input_names(program)[axis], f"C{color}")
    ax.set(
        title=f"{term}: length scale{unit}", yscale="log", xlabel=term if is_main else "share of the range"
    )
    if not is_main:
        ax.legend()


@draw_fit.register(AdditiveProgram)
def draw(program: AdditiveProgram, draws: Draws) -> "Figure":
    """The surface over the first two inputs, and each term's centred effect and any varying length scales."""
    draws = draws.thinned(_DRAWS)
    spans = [figures.span(column, _POINTS) for column in program.table.x.T]
    surfaces = 2 if len(spans) > 1 else 0
    for_each_term = 2 if "range" in program.vary else 1
    figure, axes = panels.wrapped(surfaces + for_each_term * len(program.terms), 2, (5.5, 2.9))
    if surfaces:
        _draw_surface(program, draws, axes[:surfaces], spans)
    of_terms = axes[surfaces:].reshape(-1, for_each_term)
    for term, effect, own in zip(program.terms, _effects(program, draws), of_terms, strict=True):
        _draw_effect(program, own[0], term, effect, spans)
        if "range" in program.vary:
            _draw_length_scales(program, own[1], term, draws.values, spans)
    return figure
