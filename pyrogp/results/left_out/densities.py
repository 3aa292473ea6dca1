"""The leave-one-out density of every observed site, draw by draw."""

import math
from collections.abc import Iterable

import numpy as np
import pyro
import torch
from pyro.distributions import Normal, TorchDistribution
from torch import Tensor

from pyrogp._program.sites import Model, is_derived
from pyrogp.distributions import GaussianField
from pyrogp.results import replay
from pyrogp.results.left_out.integration import integrate
from pyrogp.results.left_out.ownership import find_clusters
from pyrogp.results.left_out.rows import RowLikelihood, row_terms
from pyrogp.results.replay import Draw, Replayed


def _full_conditionals(distribution: TorchDistribution, value: Tensor) -> tuple[Tensor, Tensor]:
    """For a Gaussian site, each element's sd given the others, and the slope of the log density."""
    if isinstance(distribution, Normal):
        return distribution.scale.expand(value.shape), (distribution.loc - value) / distribution.variance
    with torch.enable_grad():
        value = value.detach().requires_grad_()
        (slope,) = torch.autograd.grad(distribution.log_prob(value).sum(), value)
    return distribution.precision_diagonal.detach().rsqrt().expand(value.shape), slope


def _is_rowwise(distribution: TorchDistribution) -> bool:
    """Whether an observed site's rows are independent given the latent sites."""
    return not (hasattr(distribution, "left_out") or isinstance(distribution, GaussianField))


def _given_other_rows(distribution: TorchDistribution, y: Tensor) -> Tensor:
    """The rows of a site that integrates its own latent values out, or of an observed field."""
    if hasattr(distribution, "left_out"):
        return distribution.left_out(y)
    spread, slope = _full_conditionals(distribution, y)
    return Normal(0.0, spread).log_prob(slope * spread.square())


def _signatures(run: Replayed, names: Iterable[str]) -> list[Tensor]:
    """For each site, numbers that change whenever its distribution does."""
    found = []
    for name in names:
        distribution = run.distribution(name)
        try:
            found.append(distribution.log_prob(run.value(name)))
        except NotImplementedError:  # A field with no density.
            found.append(distribution.color(run.value(name).new_ones(distribution.noise_shape)))
    return found


class _RowwiseSites:
    """The observed sites whose rows are independent, with the Gaussian values that single rows own."""

    def __init__(self, model: Model, draw: Draw, run: Replayed, pinned: bool) -> None:
        self._model = model
        self._pinned = pinned
        self._names = [name for name in run.observed if _is_rowwise(run.distribution(name))]
        self._stored = list(draw) if pinned else []
        self._latent = [name for name, site in run.sites.items() if not site["is_observed"]]
        draw = self._whole_draw(draw, run)
        self._moving = [
            name for name in self._latent if self._names and self._only_rows_read(name, draw, run)
        ]
        if self._moving:
            self._likelihood = RowLikelihood(model, self._names, self._moving, draw, pinned)
            grid_axes = {name: _grid_axes(run.distribution(name)) for name in self._moving}
            self._groupings = find_clusters(self._likelihood, grid_axes, self._priors(run)[0])

    def _whole_draw(self, draw: Draw, run: Replayed) -> Draw:
        return {name: draw[name] for name in self._stored} | {name: run.value(name) for name in self._latent}

    def _only_rows_read(self, name: str, draw: Draw, run: Replayed) -> bool:
        """Whether a site is a Gaussian vector with a density, on which no other site's density depends."""
        distribution = run.distribution(name)
        value = run.value(name)
        if value.numel() == 1 or not isinstance(distribution, Normal | GaussianField):
            return False
        try:
            spread, _ = _full_conditionals(distribution, value)
        except NotImplementedError:
            return False
        others = [other for other, site in run.sites.items() if not is_derived(site)]
        others = [other for other in others if other != name and other not in self._names]
        nudged_draw = {**draw, name: value + spread.to(value) * torch.rand_like(value)}
        nudged = replay.run_fitted(self._model, nudged_draw, self._pinned)
        return all(map(torch.equal, _signatures(run, others), _signatures(nudged, others)))

    def _priors(self, run: Replayed) -> tuple[np.ndarray, np.ndarray]:
        """The full conditionals of the moving sites, as flat vectors."""
        spreads = {}
        slopes = {}
        for name in self._moving:
            spreads[name], slopes[name] = _full_conditionals(run.distribution(name), run.value(name))
        return self._likelihood.layout.pack(spreads), self._likelihood.layout.pack(slopes)

    def densities(self, draw: Draw, run: Replayed) -> dict[str, Tensor]:
        if not self._names:
            return {}
        terms, counted = zip(*(row_terms(run.sites[name]) for name in self._names), strict=True)
        rows = torch.cat(terms).to("cpu", torch.float64)
        if self._moving and self._groupings:
            self._likelihood.center_on(self._whole_draw(draw, run))
            spread, slope = self._priors(run)
            for clusters in self._groupings:
                integrated = integrate(self._likelihood, clusters, spread, slope)
                rows.numpy()[clusters.rows[clusters.chosen]] = integrated[clusters.chosen]
        rows = torch.where(torch.cat(counted).cpu(), rows, math.nan)
        return dict(zip(self._names, rows.split([len(part) for part in terms]), strict=True))


def _grid_axes(distribution: TorchDistribution) -> int:
    """How many axes of a site rows might interpolate along."""
    return distribution.event_dim if isinstance(distribution, GaussianField) else 0


def left_out(model: Model, draws: Iterable[Draw], pinned: bool = False) -> dict[str, Tensor]:
    """For each observed site, its rows' log densities (draws, rows) in float64 on the CPU.

    Args:
        model: With the fitted arguments bound.
        pinned: As for ``replay.run_fitted``.
    """
    columns: dict[str, list[Tensor]] = {}
    rowwise = None
    with pyro.validation_enabled(False):
        for draw in draws:
            run = replay.run_fitted(model, draw, pinned)
            if not run.observed:
                raise ValueError(
                    "The model observed nothing. Give Predictive the observations that were fitted."
                )
            rowwise = rowwise or _RowwiseSites(model, draw, run, pinned)
            found = rowwise.densities(draw, run)
            for name in run.observed:
                if name not in found:
                    found[name] = _given_other_rows(run.distribution(name), run.evidence(name))
                columns.setdefault(name, []).append(found[name].reshape(-1).to("cpu", torch.float64))
    return {name: torch.stack(column) for name, column in columns.items()}
