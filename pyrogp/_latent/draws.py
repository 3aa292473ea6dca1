"""From approximations to joint draws of a model's sites."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pyrogp._latent.approximation import Approximator
from pyrogp._latent.integration import Design, DesignPoint
from pyrogp._latent.predictors import Dependencies
from pyrogp._latent.runs import SplitModel


def site_values(
    model: SplitModel, position: Tensor, residuals: Tensor, names: Sequence[str] | None = None
) -> dict[str, Tensor]:
    """The latent and deterministic sites, or those named, for each row of ``residuals``.

    Each has shape (rows, ...), is on the CPU, and has the dtype that the model itself would give it.
    """
    position = position.detach()
    run = model.run(position, residuals[0])
    dependencies = Dependencies(run.sources.values())
    parts = model.gaussians.unflatten(residuals)
    found = {}
    rerun = []
    for name in run.values if names is None else names:
        value = run.values[name]
        found[name] = torch.empty(len(residuals), *value.shape, dtype=model.dtypes[name])
        if name in parts and dependencies.is_constant(run.priors[name].loc):
            found[name][:] = run.priors[name].loc.detach() + parts[name]
        elif name in model.hyperparameters.sites and dependencies.is_constant(value):
            found[name][:] = value.detach()
        else:
            rerun.append(name)
    if rerun:
        with torch.no_grad():
            for row, residual in enumerate(residuals):
                values = model.run(position, residual, until=rerun).values
                for name in rerun:
                    found[name][row] = values[name]
    return found


def _share_out(weights: Tensor, count: int) -> list[int]:
    """How many of ``count`` draws each point gets: its weight's share, rounded up or down at random."""
    edges = (count * weights.cumsum(0) + torch.rand((), dtype=weights.dtype)).floor().clamp(max=count)
    edges[-1] = count
    return edges.diff(prepend=edges.new_zeros(1)).long().tolist()


def _residuals_at(approximator: Approximator, point: DesignPoint, count: int) -> Tensor:
    if count <= len(point.draws):
        return point.draws[:count]
    approximation = approximator.at(point.position, point.mode, rough=True)
    if approximation is None:
        raise ValueError("The model gave different results in two runs at the same values.")
    return approximation.draw(count, point.mean)


def draw_from_design(
    approximator: Approximator,
    design: Design,
    count: int,
    names: Sequence[str],
    after_step: Callable[[], object] = lambda: None,
) -> dict[str, Tensor]:
    """Joint draws (count, ...) of the named sites. Those that share their hyperparameters are consecutive."""
    draws: dict[str, Tensor] = {}
    done = 0
    shares = _share_out(design.weights, count)
    for point, share in zip(design.points, shares, strict=True):
        if share == 0:
            continue
        residuals = _residuals_at(approximator, point, share)
        for name, values in site_values(approximator.model, point.position, residuals, names).items():
            if name not in draws:
                draws[name] = values.new_empty(count, *values.shape[1:])
            draws[name][done : done + share] = values
        done += share
        after_step()
    return draws
