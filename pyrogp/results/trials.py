"""What a model does with its arguments and sites, found by varying one of them under one posterior draw."""

import functools
import warnings
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager

import numpy as np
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
_FEWEST = 3  # Rows, for most of some of them to mean anything.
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
        arguments = named(self.model)
        value = arguments[argument]
        for count in overwriting.row_counts(value):
            # The argument has a row for each row of a prediction, or for each group that such rows pick.
            readings = [np.arange(count), *overwriting.indexes_into(count, arguments.values())]
            readings = [index for index in readings if count >= _FEWEST and self._has_rows(len(index))]
            if not readings:
                continue
            rows = len(readings[0])
            for sources in overwriting.row_maps(value, count, only_last):
                change = functools.partial(overwriting.take_rows, count=count, sources=sources)
                kept = overwriting.kept_rows(value, sources)
                kept = np.all([kept[index] for index in readings if len(index) == rows], 0)
                if site := self._site_that_moves(self._varied([argument], change), rows, kept):
                    return site
        return None

    def site_that_counts_rows(self, argument: str) -> str | None:
        """A site whose prediction moves in most rows when the later rows of all arguments are dropped."""
        arguments = named(self.model)
        for count in filter(self._has_rows, overwriting.lengths(arguments[argument])):
            kept = np.ones(count - count // 3, dtype=bool)
            change = functools.partial(overwriting.first_rows, count=count, kept=len(kept))
            if site := self._site_that_moves(self._varied(arguments, change), count, kept):
                return site
        return None

    def is_local(self, site: str) -> bool:
        """Whether a site's last element reaches few rows, as a row's effect does, unlike a coefficient."""
        value = self.fitted.value(site).clone(memory_format=torch.contiguous_format)
        value.view(-1)[-1] += 1
        sites = self.fitted.sites | {site: self.fitted.sites[site].copy()}
        sites[site]["value"] = value
        now = self._predictions(self.model, Replayed(sites, self.fitted.observed))
        moved = [_differs(self._baseline[name], now[name]) for name in self._baseline if name in now]
        return any(0 < 2 * each.sum() <= each.numel() for each in moved)

    def serves_likelihood(self, argument: str, default: object) -> bool:
        """Whether an argument holds observations or says how they count, which no prediction needs."""
        without = self._attempt(with_arguments(self.model, {argument: default}), self.fitted)
        if without is None:
            return default is None
        return _weights(without[0]) != _weights(self.fitted)

    @functools.cached_property
    def _baseline(self) -> Params:
        return self._predictions(self.model, self.fitted)

    def _has_rows(self, count: int) -> bool:
        """Whether some prediction has so many rows."""
        return count >= _FEWEST and any(count in each.shape for each in self._baseline.values())

    def _varied(self, names: Collection[str], change: Callable[[object], object]) -> Params:
        """The predictions with some arguments changed."""
        arguments = named(self.model)
        try:
            varied = with_arguments(self.model, {name: change(arguments[name]) for name in names})
        except _REFUSALS:  # A container of the user's own need not let its rows be taken.
            return {}
        return self._predictions(varied, self.fitted)

    def _site_that_moves(self, now: Params, count: int, kept: np.ndarray) -> str | None:
        """The first site that has moved in most of the kept rows, which are among the first of ``count``."""
        for name, baseline in self._baseline.items():
            if name not in now or count not in baseline.shape:
                continue
            axis = baseline.shape.index(count)
            before = baseline.narrow(axis, 0, len(kept))
            if before.shape == now[name].shape:
                moved = _differs(before, now[name]).movedim(axis, 0).reshape(len(kept), -1).any(1)
                if 2 * moved.numpy()[kept].sum() > kept.sum():
                    return name
        return None

    def _predictions(self, model: BoundModel, given: Replayed) -> Params:
        found = self._attempt(model, given)
        return found[1] if found else {}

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
        value = self.fitted.value(name)
        first = tuple(slice(size) for size in run.value(name).shape)
        return now.log_prob(value[first].nan_to_num())
