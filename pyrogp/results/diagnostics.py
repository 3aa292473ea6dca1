"""Rank-normalised R-hat and bulk effective sample size (Vehtari et al., 2021).

These agree with ArviZ's, which visits a field one site at a time and so takes minutes on a large one.
"""

import math
from collections.abc import Mapping

import torch
from pyro.ops.stats import gelman_rubin
from torch import Tensor

MAX_R_HAT, MIN_ESS = 1.05, 100
_BLOCK = 2**20


class ConvergenceWarning(UserWarning):
    """A fit may not represent its posterior."""


def _normal_scores(draws: Tensor) -> Tensor:
    """Replace (sites, chains, draws) by the normal quantiles of their ranks. Ties share a rank."""
    ordered, order = draws.flatten(1).sort()
    ranks = (torch.searchsorted(ordered, ordered) + torch.searchsorted(ordered, ordered, right=True)).double()
    scores = torch.special.ndtri((ranks / 2 + 1 / 8) / (ordered.shape[1] + 1 / 4))
    return torch.empty_like(scores).scatter_(1, order, scores).reshape(draws.shape)


def _effective_size(draws: Tensor) -> Tensor:
    """Geyer's initial monotone sequence estimate, for (sites, chains, draws)."""
    length, total = draws.shape[-1], draws[0].numel()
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


def diagnose(samples: Tensor) -> tuple[Tensor, Tensor]:
    """R-hat and ESS for each element of (chains, draws, ...). NaN if it is constant or draws are too few."""
    r_hat, ess = torch.full((2, math.prod(samples.shape[2:])), math.nan, dtype=torch.float64)
    half = samples.shape[1] // 2
    if half >= 2:
        flat, step = samples.reshape(*samples.shape[:2], -1), max(1, _BLOCK // samples.shape[:2].numel())
        for start in range(0, flat.shape[-1], step):
            block = flat[..., start : start + step].double().permute(2, 0, 1)
            split = torch.cat([block[..., :half], block[..., -half:]], 1).contiguous()
            bulk = _normal_scores(split)
            tail = _normal_scores((split - split.flatten(1).median(1).values[:, None, None]).abs())
            varies = torch.where(split.amax((1, 2)) > split.amin((1, 2)), 1.0, math.nan)
            r_hat[start : start + step] = varies * torch.fmax(
                gelman_rubin(bulk, 1, 2), gelman_rubin(tail, 1, 2)
            )
            ess[start : start + step] = varies * _effective_size(bulk)
    return r_hat.reshape(samples.shape[2:]), ess.reshape(samples.shape[2:])


def worst(values: Tensor, largest: bool) -> float:
    """The largest or smallest value that is not NaN."""
    known = values[~values.isnan()]
    return float(known.max() if largest else known.min()) if len(known) else math.nan


def find_problems(diagnostics: Mapping[str, tuple[Tensor, Tensor]], stats: Mapping[str, Tensor]) -> list[str]:
    """Reasons to doubt MCMC draws, each with what to try."""
    problems = []
    r_hats = {name: r for name, (r_hat, _) in diagnostics.items() if not math.isnan(r := worst(r_hat, True))}
    sizes = {name: n for name, (_, ess) in diagnostics.items() if not math.isnan(n := worst(ess, False))}
    if not r_hats:
        problems.append("R-hat is undefined: the draws are too few or never moved. Raise num_samples.")
    elif r_hats[name := max(r_hats, key=r_hats.__getitem__)] > MAX_R_HAT:
        problems.append(
            f"R-hat is {r_hats[name]:.3f} for {name!r}, above {MAX_R_HAT}: the chains disagree. "
            "Raise warmup_steps and num_samples, or tighten the priors."
        )
    if sizes and sizes[name := min(sizes, key=sizes.__getitem__)] < MIN_ESS:
        problems.append(f"The ESS is {sizes[name]:.0f} for {name!r}, below {MIN_ESS}. Raise num_samples.")
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(
            f"{count} of {stats['diverging'].numel()} transitions were divergences. "
            "Raise target_accept_prob towards 0.95, or reparameterise the fields."
        )
    if "sign" in stats and (share := (stats["sign"] < 0).double().mean()) > 0.1:
        problems.append(
            f"{share:.0%} of the estimator's signs were negative, which leaves "
            f"{(1 - 2 * share) ** 2:.0%} of the ESS. "
            "Raise warmup_steps, batch_size or the number of inducing points."
        )
    if problems and "reached_max_treedepth" in stats and stats["reached_max_treedepth"].double().mean() > 0.2:
        problems.append("Many trajectories were cut short: raise max_tree_depth, or try full_mass=True.")
    return problems
