"""Cross-validation over groups of rows, from one fit.

The latent Gaussians are conditioned afresh without each group (``cavities``). The hyperparameters θ keep
their draws, weighted by 1 / p(group | the other groups, θ). A group that changes them much leaves few draws
with any weight, and then needs a fit of its own.
"""

import math
from collections.abc import Hashable, Mapping

import pyro
import torch
from pyro.distributions import MultivariateNormal, Normal
from torch import Tensor

from pyrogp._latent import UNSUITABLE, SplitModel
from pyrogp._program.sites import Model, is_tempered
from pyrogp._util.inputs import warn_at_user
from pyrogp._util.progress import progress
from pyrogp.distributions import GaussianField, Marginal
from pyrogp.results import replay
from pyrogp.results.diagnostics import ConvergenceWarning
from pyrogp.results.draws import Draws
from pyrogp.results.left_out.cavities import LeftOutGroups
from pyrogp.results.left_out.folds import Folds, Groups, read_folds
from pyrogp.results.left_out.rows import RowSites, check_observed, is_rowwise, row_sites, row_terms
from pyrogp.results.left_out.splitting import latent_sites, split_about, with_whole_priors
from pyrogp.results.replay import Replayed

# Each group is left out at each of some draws. Many groups are small ones, which need fewer.
_CAVITIES = 1000
_FEWEST_DRAWS = 20
_MOST_DRAWS = 100
_LEAST_SHARE = 0.2  # Of the draws, once they are weighted. A lone hyperparameter has then moved by 1.3 sd.
_MOST_NAMED = 5


class CrossValidation(dict[str, Tensor]):
    """For each observed site, its rows' log densities.

    Attributes:
        effective_share: For each group, the share of the hyperparameters' draws that its weights leave.
    """

    effective_share: dict[Hashable, float]


def _gaussian_sites(run: Replayed) -> list[str]:
    kinds = Normal | MultivariateNormal | GaussianField
    return [name for name in with_whole_priors(run) if isinstance(run.distribution(name), kinds)]


def _check_marginals(run: Replayed) -> list[str]:
    names = [name for name in run.observed if not is_rowwise(run.distribution(name))]
    for name in names:
        if not isinstance(run.distribution(name), Marginal) or is_tempered(run.sites[name]):
            raise NotImplementedError(
                f"Rows cannot be taken out of the site {name!r}, which is neither a plain likelihood nor a "
                "field's marginal with no mask or scale. Fit again without each group, and score it."
            )
    return names


def _weigh(
    model: SplitModel, plain: RowSites, folds: Folds, runs: list[Mapping[str, Tensor]], show: bool
) -> CrossValidation:
    """Mix over the distinct values of the hyperparameters among some draws."""
    positions = torch.stack([model.hyperparameters.flatten(values) for values in runs])
    counts = torch.tensor([len(positions)])
    positions, counts = (
        positions.unique(dim=0, return_counts=True) if positions.numel() else (positions[:1], counts)
    )
    left_out = LeftOutGroups(model, plain, folds)
    found = []
    with progress("Cross-validation", show, len(positions)) as bar:
        for position in positions:
            found.append(left_out.at(position))
            bar.update(1)
    log_prior = (counts / counts.sum()).double().log()[:, None]
    log_weights = (log_prior - torch.stack([each.groups for each in found])).log_softmax(0)
    result = CrossValidation()
    for name, numbers in folds.numbers.items():
        mixed = (torch.stack([each.rows[name] for each in found]) + log_weights[:, numbers]).logsumexp(0)
        result[name] = torch.where(numbers >= 0, mixed, math.nan)
    shares = (-(2 * log_weights - log_prior).logsumexp(0)).exp()
    result.effective_share = dict(zip(folds.labels, shares.tolist(), strict=True))
    return result


def _warn_of_refits(shares: Mapping[Hashable, float]) -> None:
    if doubtful := [label for label, share in shares.items() if not share >= _LEAST_SHARE]:
        more = f" and {len(doubtful) - _MOST_NAMED} more" if len(doubtful) > _MOST_NAMED else ""
        warn_at_user(
            f"Leaving out the groups {doubtful[:_MOST_NAMED]}{more} moves the hyperparameters beyond their "
            "draws, so those groups' scores may be too high. Fit again without each of them, and score it.",
            ConvergenceWarning,
        )


def cross_validate(
    model: Model, draws: Draws, groups: Groups, device: torch.device, show: bool, pinned: bool = False
) -> CrossValidation:
    """Each row's log density with its whole group left out.

    Args:
        model: With the fitted arguments bound.
        show: Whether a long call shows its progress.
        pinned: As for ``replay.run_fitted``.
    """
    with pyro.validation_enabled(False):
        first = next(draws.each(device))
        run = replay.run_fitted(model, first, pinned)
        check_observed(run)
        plain = row_sites(run)
        is_counted = {
            name: row_terms([run.sites[each] for each in names])[1] for name, names in plain.items()
        }
        is_counted |= {name: ~run.value(name).isnan() for name in _check_marginals(run)}
        folds = read_folds(groups, {name: mask.shape for name, mask in is_counted.items()})
        for name, mask in is_counted.items():
            folds.numbers[name][~mask.flatten().cpu()] = -1

        latent = latent_sites(run)
        lacks_sites = not set(latent) <= set(first)
        held = [name for name in first if lacks_sites and name in run.sites and name not in latent]

        def leave_out(chosen: Draws, gaussians: list[str]) -> CrossValidation:
            runs = (replay.run_fitted(model, draw, pinned) for draw in chosen.each(device))
            split = split_about(model, run, gaussians, held)
            values = [{name: each.value(name) for name in split.hyperparameters.sites} for each in runs]
            with torch.enable_grad():
                return _weigh(split, plain, folds, list(values), show)

        try:
            count = min(max(_CAVITIES // len(folds.labels), _FEWEST_DRAWS), _MOST_DRAWS)
            result = leave_out(draws.thinned(count), _gaussian_sites(run))
        except UNSUITABLE:  # Then every site is weighted, as in plain importance sampling.
            result = leave_out(draws, [])
    _warn_of_refits(result.effective_share)
    return result
