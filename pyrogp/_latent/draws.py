"""From approximations to joint draws of a model's sites."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from pyrogp._latent.approximation import Approximator
from pyrogp._latent.dependencies import Dependencies
from pyrogp._latent.integration import Design, DesignPoint
from pyrogp._latent.runs import SplitModel
from pyrogp._program.layout import Layout
from pyrogp._tracing import TracedFunction


class SiteReader:
    """The latent and deterministic sites, or those named, for many residuals at a time."""

    def __init__(self, model: SplitModel, names: Sequence[str] | None = None) -> None:
        self._model = model
        self._names = list(model.dtypes) if names is None else names
        self._traced: TracedFunction | None = None

    def __call__(self, position: Tensor, residuals: Tensor) -> dict[str, Tensor]:
        """Each site has shape (rows, ...), is on the CPU, and has the dtype that the model would give it."""
        model = self._model
        position = position.detach()
        run = model.run(position, residuals[0], until=[*self._names, *model.sites])
        dependencies = Dependencies(run.sources.values())
        parts = model.gaussians.unflatten(residuals)
        found = {}
        computed = {}
        for name in self._names:
            value = run.values[name]
            found[name] = torch.empty(len(residuals), *value.shape, dtype=model.dtypes[name])
            if len(residuals) == 1 or (
                name in model.hyperparameters.sites and dependencies.is_constant(value)
            ):
                found[name][:] = value.detach()
            elif name in parts and dependencies.is_constant(run.priors[name].loc):
                found[name][:] = run.priors[name].loc.detach() + parts[name]
            else:
                computed[name] = value
        if computed:
            layout = Layout(computed)
            for row, values in enumerate(self._compute(layout, position, residuals)):
                for name, value in layout.unflatten(values).items():
                    found[name][row] = value
        return found

    def _compute(self, layout: Layout, position: Tensor, residuals: Tensor) -> Iterator[Tensor]:
        """The sites that the model computes from the latent Gaussians, by a trace of that part of it."""

        def flat_values(residual: Tensor, at: Tensor) -> Tensor:
            return layout.flatten(self._model.run(at, residual, until=layout.sites).values)

        context = [position.numpy()]
        if self._traced is None:
            with torch.no_grad():
                self._traced = TracedFunction(flat_values, residuals[0].numpy(), context=context)
        self._traced.set_context(context)
        for residual in residuals:
            self._traced.point[:] = residual.numpy()
            yield torch.from_numpy(self._traced())


def site_values(
    model: SplitModel, position: Tensor, residuals: Tensor, names: Sequence[str] | None = None
) -> dict[str, Tensor]:
    """One use of a ``SiteReader``."""
    return SiteReader(model, names)(position, residuals)


def _share_out(weights: Tensor, count: int) -> list[int]:
    """How many of ``count`` draws each point gets: its weight's share, rounded up or down at random."""
    edges = (count * weights.cumsum(0) + torch.rand((), dtype=weights.dtype)).floor().clamp(max=count)
    edges[-1] = count
    return edges.diff(prepend=edges.new_zeros(1)).long().tolist()


def _residuals_at(approximator: Approximator, point: DesignPoint, count: int) -> Tensor:
    if count <= len(point.draws):
        return point.draws[:count]
    return approximator.gaussian_at(point.position, point.pseudo, point.is_whitened).draw(count, point.mean)


def draw_from_design(
    approximator: Approximator,
    design: Design,
    count: int,
    names: Sequence[str],
    after_step: Callable[[], object] = lambda: None,
) -> dict[str, Tensor]:
    """Joint draws (count, ...) of the named sites. Those that share their hyperparameters are consecutive."""
    draws: dict[str, Tensor] = {}
    read = SiteReader(approximator.model, names)
    done = 0
    shares = _share_out(design.weights, count)
    for point, share in zip(design.points, shares, strict=True):
        if share == 0:
            continue
        residuals = _residuals_at(approximator, point, share)
        for name, values in read(point.position, residuals).items():
            if name not in draws:
                draws[name] = values.new_empty(count, *values.shape[1:])
            draws[name][done : done + share] = values
        done += share
        after_step()
    return draws
