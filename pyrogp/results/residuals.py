"""Randomised quantile residuals (Dunn and Smyth 1996), given one posterior draw of every latent value.

If the model is right, they are independent and standard normal (Waagepetersen 2006). Averaging over draws
would lose that, since a flexible field follows each row.
"""

import torch
from pyro.distributions import Normal, TorchDistribution
from torch import Tensor

from pyrogp._util.inputs import warn_at_user
from pyrogp.distributions import Gaussian, Marginal
from pyrogp.results import replay
from pyrogp.results.left_out.rows import row_sites, row_terms
from pyrogp.results.linked import LinkedPrediction
from pyrogp.results.prediction import Prediction

_REPLICATES = 2000  # Where ranks must serve, residuals then reach about 3.5.
_REPLICATES_AT_ONCE = 50
_LEAST_TAIL = 1e-15


def randomized_ranks(y: Tensor, below: Tensor, equal: Tensor, count: int) -> Tensor:
    """Where each y falls among ``count`` replicates, from 0 to 1, with ties broken at random."""
    return (below + torch.rand_like(y) * (equal + 1)) / (count + 1)


def _by_simulation(distribution: TorchDistribution, y: Tensor) -> Tensor:
    below = torch.zeros_like(y)
    equal = torch.zeros_like(y)
    for _ in range(_REPLICATES // _REPLICATES_AT_ONCE):
        replicates = distribution.sample((_REPLICATES_AT_ONCE,))
        below += (replicates < y).sum(0)
        equal += (replicates == y).sum(0)
    return randomized_ranks(y, below, equal, _REPLICATES)


def _normal_scores(distribution: TorchDistribution, y: Tensor) -> Tensor:
    if isinstance(distribution, Normal):
        return (y - distribution.loc) / distribution.scale
    probability = _by_simulation(distribution.expand(y.shape), y.double())
    scores = torch.special.ndtri(probability.clamp(_LEAST_TAIL, 1 - _LEAST_TAIL))
    return torch.where(y.isnan(), torch.nan, scores)


def of_run(run: replay.Replayed) -> dict[str, Tensor]:
    """The residuals of each observed site that has a number for each row."""
    found = {}
    for name in run.observed:
        distribution = run.distribution(name)
        if isinstance(distribution, Marginal):
            y = run.evidence(name)
            signal = distribution.extend(y, distribution).rsample()
            found[name] = (y - signal) / distribution.noise_scale
        elif isinstance(distribution, Gaussian) and hasattr(distribution, "whiten"):
            found[name] = distribution.whiten(run.value(name))
        elif not replay.is_factor(run.sites[name]) and not distribution.event_shape:
            y = torch.where(replay.mask_of(run.sites[name]), run.value(name), torch.nan)
            found[name] = _normal_scores(distribution, y)
    return _without_factors(run, found)


def _without_factors(run: replay.Replayed, found: dict[str, Tensor]) -> dict[str, Tensor]:
    """Set to NaN the rows that a factor takes part in, whose distribution is not known."""
    factors = []
    for name, sites in row_sites(run).items():
        for factor in (each for each in sites if replay.is_factor(run.sites[each])):
            terms, _ = row_terms([run.sites[factor]])
            found[name] = torch.where(terms != 0, torch.nan, found.get(name, torch.nan))
            factors.append(factor)
    if factors:
        warn_at_user(
            f"The rows of the factors {factors} have no distribution to draw from, so their residuals are "
            "NaN. If they are censored, the other rows' residuals lack that tail."
        )
    return found


def of_predictions(signal: Prediction, noisy: Prediction, y: Tensor) -> Tensor:
    """The residuals of fitted rows, from one draw's predictions there without and with noise."""
    if isinstance(noisy, LinkedPrediction):
        return _normal_scores(noisy._given(noisy.latent.samples[:1]), y[None])[0]
    return (y - signal.samples[0]) / (noisy.std.square() - signal.std.square()).sqrt()
