"""The leave-one-out density of every observed site, draw by draw."""

import math
from collections.abc import Iterable

import pyro
import torch
from pyro.distributions import Normal, TorchDistribution
from torch import Tensor

from pyrogp._latent import UNSUITABLE
from pyrogp._latent.taps import flatten
from pyrogp._program.sites import Model
from pyrogp.distributions import GaussianField
from pyrogp.results import replay
from pyrogp.results.left_out.own_values import OwnValues, full_conditionals
from pyrogp.results.left_out.rows import RowSites, check_observed, row_sites, row_terms
from pyrogp.results.left_out.splitting import split_about, with_whole_priors
from pyrogp.results.replay import Draw, Replayed


def _given_other_rows(distribution: TorchDistribution, y: Tensor) -> Tensor:
    """The rows of a site that integrates its own latent values out, or of an observed field."""
    if hasattr(distribution, "left_out"):
        return distribution.left_out(y)
    spread, slope = full_conditionals(distribution, y)
    return Normal(0.0, spread).log_prob(slope * spread.square())


def _has_conditionals(distribution: TorchDistribution, value: Tensor) -> bool:
    """Whether a site is a Gaussian vector with a density."""
    if value.numel() == 1 or not isinstance(distribution, Normal | GaussianField):
        return False
    try:
        full_conditionals(distribution, value)
    except NotImplementedError:
        return False
    return True


def _own_values(model: Model, run: Replayed, observed: RowSites, pinned: Iterable[str]) -> OwnValues | None:
    """What belongs to the rows, if the model has latent Gaussians that the core can follow."""
    candidates = with_whole_priors(run)
    gaussians = [name for name in candidates if _has_conditionals(run.distribution(name), run.value(name))]
    if not gaussians:
        return None
    held = [name for name in pinned if name in run.sites and name not in run.observed]
    try:
        split = split_about(model, run, gaussians, held)
        return OwnValues(split, observed, run) if split.integrated else None
    except UNSUITABLE:
        return None


class _RowwiseSites:
    """The observed sites whose rows are independent given the latent ones."""

    def __init__(self, model: Model, run: Replayed, pinned: Iterable[str]) -> None:
        rows = row_sites(run).items()
        self._names = {name: sites for name, sites in rows if not hasattr(run.distribution(name), "left_out")}
        self._own = _own_values(model, run, self._names, pinned) if self._names else None

    def densities(self, run: Replayed) -> dict[str, Tensor]:
        if not self._names:
            return {}
        parts = [row_terms([run.sites[name] for name in names]) for names in self._names.values()]
        rows = flatten([terms for terms, _ in parts])
        if self._own is not None:
            self._own.integrate_out(run, rows.numpy())
        rows = torch.where(flatten([counted for _, counted in parts]) > 0, rows, math.nan)
        return dict(zip(self._names, rows.split([terms.numel() for terms, _ in parts]), strict=True))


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
            check_observed(run)
            rowwise = rowwise or _RowwiseSites(model, run, draw if pinned else ())
            found = rowwise.densities(run)
            for name in dict.fromkeys([*run.observed, *found]):
                if name not in found:
                    found[name] = _given_other_rows(run.distribution(name), run.evidence(name))
                columns.setdefault(name, []).append(found[name].reshape(-1).to("cpu", torch.float64))
    return {name: torch.stack(column) for name, column in columns.items()}
