"""The arguments, priors and predictions of the sparse model."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import pyro
import torch
from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._program.strategies import InitStrategy, init_near_center
from pyrogp._tables import Table
from pyrogp._util.priors import Prior, log_normal
from pyrogp.likelihoods import Likelihood
from pyrogp.models.base import mixing
from pyrogp.models.base.many_inputs import ManyInputProgram
from pyrogp.models.base.priors import Priors
from pyrogp.models.base.rows import Rows
from pyrogp.models.base.variation import Variation
from pyrogp.models.sparse import model
from pyrogp.models.sparse.model import Inducing, Values
from pyrogp.results import replay
from pyrogp.results.draws import Draws
from pyrogp.sparse import Marginals, Mixtures

_BLOCK = 2**20  # The most covariances between rows and inducing points to hold at once.


def _init_from(values: Mapping[str, Tensor], site: Message) -> object:
    """Unlike ``init_to_value``, this may hold sites that one form of the model lacks."""
    return values[str(site["name"])] if site["name"] in values else init_near_center(site)


def _unobserved_model(
    inducing: Inducing, rows: Rows, likelihood: Likelihood, priors: Priors, variation: Variation
) -> tuple[Marginals | Mixtures, Values]:
    """The model up to its last line, which leaves the rows' marginals to be computed a block at a time."""
    values, arguments = model.sample_parameters(inducing, rows, likelihood, priors, variation)
    whitened = pyro.sample("inducing", model.standard_normal(inducing))
    return model.at_rows(model.build_process(inducing, values, whitened), rows, values), arguments


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseProgram(ManyInputProgram):
    """The program of ``SparseGP``. ``start`` holds the parameters under which the ``points`` were placed.

    ``spread`` is each input's unit for ``hyper_length_scale``.
    """

    name = "SparseGP"
    model = staticmethod(model.sparse_model)
    _finer_fit = "Raise num_inducing, or with few inputs use SpatialGP."

    points: Tensor
    order: int
    start: dict[str, Tensor] = field(default_factory=dict)
    spread: Tensor

    def _default_priors(self) -> dict[str, Prior]:
        priors = super()._default_priors()
        if "range" in self.vary:
            priors |= {"hyper_scale": log_normal(-0.5, 0.5), "hyper_length_scale": log_normal(-0.5, 0.7)}
        return priors

    def _centered_sites(self) -> list[str]:
        return ["hyper_scale", "hyper_length_scale"]

    def _init_strategy(self, seeks_mode: bool) -> InitStrategy:
        return functools.partial(_init_from, self.start)

    def _describe_start(self) -> str:
        return "the parameters under which the inducing points were placed"

    @property
    def _absorbed_noise(self) -> None:
        """A few inducing values cannot follow the noise."""
        return None

    def _arguments(self, table: Table) -> tuple:
        inducing = Inducing(self.points, self.nu, self.spread, self.order)
        return inducing, self._rows(table), self.likelihood, self._priors, self._variation(table.x, table.x)

    def _bind(self, table: Table, draws: Draws) -> functools.partial:
        return functools.partial(_unobserved_model, *super()._bind(table, draws).args)

    def _draws_in_blocks(
        self, draws: Draws, num_new: int, progress: str | None = None
    ) -> Iterator[tuple[int, replay.Draw]]:
        """One at a time, since it is the rows that are taken in blocks."""
        return ((1, draw) for draw in draws.each(self.points.device, progress))

    def _blocks(
        self, run: replay.Replayed, count: int
    ) -> Iterator[tuple[Tensor, Marginals | Mixtures, Values]]:
        """A few of a run's rows at a time: their numbers, their f and the likelihood's arguments."""
        assert isinstance(run.returned, tuple)
        f, arguments = run.returned
        size = _BLOCK // (len(self.points) * (self.order if "range" in self.vary else 1))
        for index in torch.arange(count, device=self.points.device).split(max(size, 1)):
            by_row = [
                name for name in ("noise_scale", "trials") if name in arguments and arguments[name].dim()
            ]
            yield index, f.at(index), arguments | {name: arguments[name][index] for name in by_row}

    def _signal(self, fitted: replay.Replayed, run: replay.Replayed, new: Table, rows: Rows) -> mixing.Signal:
        """Given the inducing values, the model takes the rows to be independent."""
        means, variances = zip(
            *((f.mean, f.variance) for _, f, _ in self._blocks(run, len(new.x))), strict=True
        )
        return mixing.Signal.independent(torch.cat(means), torch.cat(variances))

    def left_out(self, draws: Draws) -> Tensor:
        densities = torch.empty(len(draws), len(self._y), dtype=torch.float64)
        for row, (_, run) in zip(densities, self._fitted_runs(draws, "Log likelihood"), strict=True):
            for index, f, arguments in self._blocks(run, len(row)):
                row[index.cpu()] = (
                    model.expected(f, self.likelihood, arguments).left_out(self._y[index]).cpu()
                )
        return densities

    def _plug_in(self, draws: Draws) -> Iterator[Tensor]:
        """For each draw, every row's log likelihood at its conditional mean."""
        for _, run in self._fitted_runs(draws):
            blocks = self._blocks(run, len(self._y))
            yield torch.cat(
                [self.likelihood(f.mean, **given).log_prob(self._y[rows]) for rows, f, given in blocks]
            )

    def log_likelihood(self, draws: Draws) -> Tensor:
        return torch.stack([terms.sum() for terms in self._plug_in(draws)])

    def log_ordinates(self, draws: Draws) -> Tensor:
        """Each row's log conditional predictive ordinate, by the harmonic mean of appendix A.5."""
        losses = -torch.stack(list(self._plug_in(draws)))
        largest = losses.amax(0)
        return -largest - draws.mean((losses - largest).exp()).abs().log()
