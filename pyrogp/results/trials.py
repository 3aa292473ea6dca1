"""What a model does with its arguments and sites, found by varying one of them under one posterior draw."""

import warnings
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from functools import cached_property

import pyro
import torch
from torch import Tensor

from pyrogp._program import overwriting
from pyrogp._program.calls import named, with_arguments
from pyrogp._program.masks import mask_of
from pyrogp._program.observations import BoundModel
from pyrogp._program.sites import Params, is_data, is_derived
from pyrogp.distributions import GaussianField, Marginal
from pyrogp.results import replay
from pyrogp.results.replay import Draw, Replayed

#: How a model refuses arguments that it was not written for. Such a trial shows nothing.
_REFUSALS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)
_NOTICEABLE = 1e-4  # Of a quantity's spread over the rows.
_ROUNDING = 1e-5


def _differs(before: Tensor, now: Tensor) -> Tensor:
    finite = before[before.isfinite()].double()
    spread = finite.std(correction=0).item() if len(finite) else 0.0
    return ~torch.isclose(now.double(), before.double(), _ROUNDING, _NOTICEABLE * spread, equal_nan=True)


def _weights(run: Replayed) -> dict[str, float]:
    """How much of each site of the likelihood counts."""
    data = {name: site for name, site in run.sites.items() if is_data(site)}
    return {name: float((mask_of(site) * site["scale"]).sum()) for name, site in data.items()}


class Trials:
    """Runs of a model at its fitted arguments, with one thing changed in each.

    Args:
        model: The model with its fitted arguments.
        draw: The posterior draw that every run has.
        fitted: The run in which nothing is changed.
        from_prior: The latent sites whose priors enter a prediction.
        running: Sets the scene for a run, with the same random numbers each time.
    """

    def __init__(
        self,
        model: BoundModel,
        draw: Draw,
        fitted: Replayed,
        from_prior: Collection[str],
        running: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self.model = model
        self.fitted = fitted
        self._draw = draw
        self._from_prior = from_prior
        self._running = running

    def site_that_mixes_rows(self, argument: str, only_last: bool) -> str | None:
        """A site whose prediction moves in most rows when a few other rows of an argument are overwritten.

        Rows keep their positions and number, so an index, a lag or a total over the rows is not taken for
        one.
        """
        value = named(self.model)[argument]
        for count in overwriting.row_counts(value):
            if count < 3 or not any(count in each.shape for each in self._baseline.values()):
                continue
            for sources in overwriting.row_maps(value, count, only_last):
                try:
                    varied = with_arguments(self.model, {argument: overwriting.take_rows(value, sources)})
                except _REFUSALS:  # A container of the user's own need not let its rows be taken.
                    return None
                kept = torch.from_numpy(overwriting.kept_rows(value, sources))
                for name, moved in self._moved(varied, self.fitted).items():
                    if count in moved.shape:
                        rows = moved.movedim(moved.shape.index(count), 0).reshape(count, -1).any(1)
                        if 2 * rows[kept].sum() > kept.sum():
                            return name
        return None

    def is_local(self, site: str) -> bool:
        """Whether a site's last element reaches few rows, as a row's effect does, unlike a coefficient."""
        value = self.fitted.value(site).clone(memory_format=torch.contiguous_format)
        value.view(-1)[-1] += 1
        sites = self.fitted.sites | {site: self.fitted.sites[site].copy()}
        sites[site]["value"] = value
        moved = self._moved(self.model, Replayed(sites, self.fitted.observed))
        return any(0 < 2 * each.sum() <= each.numel() for each in moved.values())

    def serves_likelihood(self, argument: str, default: object) -> bool:
        """Whether an argument holds observations or says how they count, which no prediction needs."""
        without = self._attempt(with_arguments(self.model, {argument: default}), self.fitted)
        if without is None:
            return default is None
        return _weights(without[0]) != _weights(self.fitted)

    @cached_property
    def _baseline(self) -> Params:
        found = self._attempt(self.model, self.fitted)
        return found[1] if found else {}

    def _moved(self, model: BoundModel, given: Replayed) -> Params:
        """For each site, where a trial's prediction is not the fitted one."""
        found = self._attempt(model, given)
        now = found[1] if found else {}
        alike = [
            name for name, each in self._baseline.items() if name in now and now[name].shape == each.shape
        ]
        return {name: _differs(self._baseline[name], now[name]) for name in alike}

    def _attempt(self, model: BoundModel, given: Replayed) -> tuple[Replayed, Params] | None:
        with self._running(), pyro.validation_enabled(False), warnings.catch_warnings(action="ignore"):
            try:
                run = replay.run_at_means(model, self._draw, given, pinned=False)
                return run, {name: self._prediction(run, name).cpu() for name in self._predicted(run)}
            except _REFUSALS:
                return None

    def _predicted(self, run: Replayed) -> list[str]:
        """The sites that stand for a run's predictions. With only factors, the deterministic ones."""
        derived = [name for name, site in self.fitted.sites.items() if is_derived(site)]
        return [name for name in [*(self.fitted.observed or derived), *self._from_prior] if name in run.sites]

    def _prediction(self, run: Replayed, name: str) -> Tensor:
        """A number for each of a site's rows, which changes if the row's distribution does."""
        before = self.fitted.distribution(name)
        now = run.distribution(name)
        if is_derived(run.sites[name]):
            return run.value(name)
        if isinstance(before, Marginal) and isinstance(now, Marginal):
            return before.extend(self.fitted.evidence(name), now).mean + now.noise_scale
        if isinstance(before, GaussianField) and isinstance(now, GaussianField):
            return before.extend(self.fitted.value(name), now).mean
        return now.log_prob(self.fitted.value(name).nan_to_num())
