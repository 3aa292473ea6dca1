"""Rank-normalised R-hat and bulk effective sample size (Vehtari et al., 2021).

These agree with ArviZ's, which visits a field one site at a time and so takes minutes on a large one.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from pyro.ops.stats import gelman_rubin
from torch import Tensor

MAX_R_HAT = 1.05
MIN_ESS = 100
_MOST_NEGATIVE_SIGNS = 0.1  # As a share of the draws.
_MOST_CUT_SHORT = 0.2  # The share of trajectories that may reach the depth limit without comment.
_BLOCK = 2**17  # The most values to diagnose at once.


class ConvergenceWarning(UserWarning):
    """A fit may not represent its posterior.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=pyrogp.ConvergenceWarning):
        ...     fit = pyrogp.fit(lambda: pyro.sample("a", dist.Normal(0.0, 1.0)), method="map")
    """


class Diagnostics(NamedTuple):
    """The R-hat and effective sample size of each element of a site."""

    r_hat: Tensor
    ess: Tensor


def _normal_scores(draws: Tensor) -> Tensor:
    """Replace (sites, chains, draws) by the normal quantiles of their ranks. Ties share a rank."""
    ordered, order = draws.flatten(1).sort()
    ranks = (torch.searchsorted(ordered, ordered) + torch.searchsorted(ordered, ordered, right=True)).double()
    scores = torch.special.ndtri((ranks / 2 + 1 / 8) / (ordered.shape[1] + 1 / 4))
    return torch.empty_like(scores).scatter_(1, order, scores).reshape(draws.shape)


def _effective_size(draws: Tensor) -> Tensor:
    """Geyer's initial monotone sequence estimate, for (sites, chains, draws)."""
    length = draws.shape[-1]
    total = draws[0].numel()
    spectrum = torch.view_as_real(torch.fft.rfft(draws - draws.mean(-1, keepdim=True), 2 * length))
    covariance = torch.fft.irfft(spectrum.square().sum(-1).mean(1))[:, :length] / length
    pooled = covariance[:, :1] + draws.mean(-1).var(-1, keepdim=True)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / pooled
    correlation[:, 0] = 1
    pairs = correlation[:, : length // 2 * 2].unflatten(1, (-1, 2)).sum(-1)
    monotone = pairs.clamp(min=0).cummin(1).values
    # The first lag left out counts half, which steadies the estimate for antithetic chains.
    rest = correlation.gather(1, (2 * (monotone > 0).sum(1, keepdim=True)).clamp(max=length - 1))[:, 0]
    time = 2 * monotone.sum(1) - 1 + rest.clamp(min=0)
    return total / time.clamp(min=1 / math.log10(total))


def _diagnose_block(draws: Tensor) -> Diagnostics:
    """For (sites, chains, draws). Each chain is split in half, so that a trend within it shows."""
    half = draws.shape[-1] // 2
    split = torch.cat([draws[..., :half], draws[..., -half:]], 1).contiguous()
    median = split.flatten(1).median(1).values[:, None, None]
    bulk = _normal_scores(split)
    tail = _normal_scores((split - median).abs())
    r_hat = torch.fmax(gelman_rubin(bulk, 1, 2), gelman_rubin(tail, 1, 2))
    varies = split.amax((1, 2)) > split.amin((1, 2))
    return Diagnostics(
        torch.where(varies, r_hat, math.nan), torch.where(varies, _effective_size(bulk), math.nan)
    )


def diagnose(samples: Tensor) -> Diagnostics:
    """R-hat and ESS for each element of (chains, draws, ...). NaN if it is constant or draws are too few."""
    shape = samples.shape[2:]
    r_hat, ess = torch.full((2, shape.numel()), math.nan, dtype=torch.float64, device="cpu")
    if samples.shape[1] >= 4:
        elements = samples.reshape(*samples.shape[:2], shape.numel()).permute(2, 0, 1)
        step = max(1, _BLOCK // samples.shape[:2].numel())
        for start in range(0, len(elements), step):
            block = slice(start, start + step)
            r_hat[block], ess[block] = _diagnose_block(elements[block].double())
    return Diagnostics(r_hat.reshape(shape), ess.reshape(shape))


def worst(values: Tensor, largest: bool) -> float:
    """The largest or smallest value that is not NaN."""
    known = values[~values.isnan()]
    if len(known) == 0:
        return math.nan
    return float(known.max() if largest else known.min())


def _mixing_problems(diagnostics: Mapping[str, Diagnostics]) -> list[str]:
    r_hats = [(worst(site.r_hat, largest=True), name) for name, site in diagnostics.items()]
    sizes = [(worst(site.ess, largest=False), name) for name, site in diagnostics.items()]
    r_hats = [pair for pair in r_hats if not math.isnan(pair[0])]
    sizes = [pair for pair in sizes if not math.isnan(pair[0])]
    if not r_hats:
        return ["R-hat is undefined: the draws are too few or never moved. Raise num_samples."]
    problems = []
    r_hat, name = max(r_hats)
    if r_hat > MAX_R_HAT:
        problems.append(
            f"R-hat is {r_hat:.3f} for {name!r}, above {MAX_R_HAT}: the chains disagree. "
            "Raise warmup_steps and num_samples, or tighten the priors."
        )
    ess, name = min(sizes, default=(math.inf, ""))
    if ess < MIN_ESS:
        problems.append(f"The ESS is {ess:.0f} for {name!r}, below {MIN_ESS}. Raise num_samples.")
    return problems


def find_problems(diagnostics: Mapping[str, Diagnostics], stats: Mapping[str, Tensor]) -> list[str]:
    """Reasons to doubt MCMC draws, each with what to try."""
    problems = _mixing_problems(diagnostics)
    if "diverging" in stats and stats["diverging"].any():
        problems.append(
            f"{int(stats['diverging'].sum())} of {stats['diverging'].numel()} transitions were divergences. "
            "Raise target_accept_prob towards 0.95, or reparameterise the fields."
        )
    negative = float((stats["sign"] < 0).double().mean()) if "sign" in stats else 0.0
    if negative > _MOST_NEGATIVE_SIGNS:
        problems.append(
            f"{negative:.0%} of the estimator's signs were negative, which leaves "
            f"{(1 - 2 * negative) ** 2:.0%} of the ESS. "
            "Raise warmup_steps, batch_size or the number of inducing points."
        )
    cut_short = stats.get("reached_max_treedepth")
    if problems and cut_short is not None and cut_short.double().mean() > _MOST_CUT_SHORT:
        problems.append("Many trajectories were cut short: raise max_tree_depth, or try full_mass=True.")
    return problems
