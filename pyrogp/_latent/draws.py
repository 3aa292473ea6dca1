"""From approximations to joint draws of a model's sites."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from pyrogp._latent.approximation import Approximator
from pyrogp._latent.dependencies import Dependencies
from pyrogp._latent.integration import Design, DesignPoint
from pyrogp._latent.runs import SplitModel
from pyrogp._program.layout import Layout
from pyrogp._tracing import TracedFunction
from pyrogp._util.memory import allocate

_VALUES_AT_ONCE = 2**22  # The most residuals to hold beside the draws.


class SiteReader:
    """The latent and deterministic sites, or those named, for many residuals at a time."""

    def __init__(self, model: SplitModel, names: Sequence[str] | None = None) -> None:
        self._model = model
        self._names = list(model.dtypes) if names is None else names
        self._traced: TracedFunction | None = None

    def allocate(self, position: Tensor, residuals: Tensor, count: int) -> dict[str, Tensor]:
        """Room for so many values of each site, on the CPU, with the dtype that the model would give it."""
        model = self._model
        run = model.run(position.detach(), residuals, until=[*self._names, *model.sites])
        return {name: allocate((count, *run.values[name].shape), model.dtypes[name]) for name in self._names}

    def read(self, position: Tensor, residuals: Tensor, into: Mapping[str, Tensor]) -> None:
        """Write each site's value for each row of the residuals."""
        model = self._model
        position = position.detach()
        run = model.run(position, residuals[0], until=[*self._names, *model.sites])
        dependencies = Dependencies(run.sources.values())
        parts = model.gaussians.unflatten(residuals)
        computed = {}
        for name, rows in into.items():
            value = run.values[name]
            is_hyperparameter = name in model.hyperparameters.sites
            if len(residuals) == 1 or (is_hyperparameter and dependencies.is_constant(value)):
                rows[:] = value.detach()
            elif name in parts and dependencies.is_constant(run.priors[name].loc):
                torch.add(parts[name].cpu(), run.priors[name].loc.detach().cpu(), out=rows)
            else:
                computed[name] = value
        if computed:
            layout = Layout(computed)
            for row, values in enumerate(self._compute(layout, position, residuals)):
                for name, value in layout.unflatten(values).items():
                    into[name][row] = value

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
    reader = SiteReader(model, names)
    values = reader.allocate(position, residuals[0], len(residuals))
    reader.read(position, residuals, values)
    return values


def _share_out(weights: Tensor, count: int) -> list[int]:
    """How many of ``count`` draws each point gets: its weight's share, rounded up or down at random."""
    edges = (count * weights.cumsum(0) + torch.rand((), dtype=weights.dtype)).floor().clamp(max=count)
    edges[-1] = count
    return edges.diff(prepend=edges.new_zeros(1)).long().tolist()


def _residuals_at(
    approximator: Approximator, point: DesignPoint, count: int, room: Tensor
) -> Iterator[Tensor]:
    """So many draws in all, in batches that each overwrite the last."""
    if count <= len(point.draws):
        yield point.draws[:count]
        return
    gaussian = point.gaussian or approximator.gaussian_at(point.position, point.pseudo, point.is_whitened)
    for done in range(0, count, len(room)):
        yield gaussian.draw(min(len(room), count - done), point.mean, room)


def draw_from_design(
    approximator: Approximator,
    design: Design,
    count: int,
    names: Sequence[str],
    after_step: Callable[[], object] = lambda: None,
) -> dict[str, Tensor]:
    """Joint draws (count, ...) of the named sites. Those that share their hyperparameters are consecutive."""
    first = design.points[0]
    reader = SiteReader(approximator.model, names)
    draws = reader.allocate(first.position, first.mean, count)
    shares = _share_out(design.weights, count)
    num_pairs = min(max(shares) // 2, _VALUES_AT_ONCE // max(2 * len(first.mean), 1)) + 1
    room = first.mean.new_empty(2 * num_pairs, len(first.mean))
    done = 0
    for point, share in zip(design.points, shares, strict=True):
        if share == 0:
            continue
        for residuals in _residuals_at(approximator, point, share, room):
            rows = {name: values[done : done + len(residuals)] for name, values in draws.items()}
            reader.read(point.position, residuals, rows)
            done += len(residuals)
        after_step()
    return draws
