"""The block-Poisson estimator of exp(d) from unbiased estimates of d, and the choice of its size.

With a lower bound a and κ blocks, each holding a Poisson(1) number of estimates,

    Ê = exp(a + κ) Π (d̂ - a) / κ

is unbiased whatever a is. It is negative when an odd number of estimates fall below a.

Reference:
    Algorithm 2 of Monterrubio-Gómez and Wade, "On MCMC for variationally sparse Gaussian processes".
"""

import math

import numpy as np
import torch
from torch import Tensor

_LEAST_BLOCKS = 6  # Estimates have heavier tails than the formulas assume, and fewer blocks leave no margin.
_NORMAL_RATE = 1e4  # Beyond this Poisson rate, each factor is 1 plus a small normal.
_QUADRATURE_NODES = 40
_MOST_BLOCKS = 1000
_NUM_CANDIDATES = 50  # The values of κ that are compared.
_MOST_GROUPS = 100  # Successive estimators count as differing in at least one block in this many.


def log_estimate(
    estimates: Tensor, active: Tensor, bound: Tensor | float, blocks: int
) -> tuple[Tensor, Tensor]:
    """log |Ê| and its sign, from ``estimates`` (..., slots) of which those ``active`` count."""
    factors = torch.where(active, (estimates - bound) / blocks, 1.0)
    return bound + blocks + factors.abs().log().sum(-1), factors.sign().prod(-1)


def log_variance(blocks: int, variance: float) -> float:
    """The variance of log |Ê| at a = d - κ, for normal estimates of the given variance."""
    from scipy.special import polygamma
    from scipy.stats import poisson

    rate = blocks**2 / (2 * variance)
    if rate > _NORMAL_RATE:
        return variance / blocks
    # A factor's square is a non-central chi-square, which is a Poisson mixture of central ones.
    counts = np.arange(int(rate + 12 * rate**0.5 + 30))  # All that have any weight.
    weights = poisson.pmf(counts, rate)
    digamma = polygamma(0, 0.5 + counts)
    trigamma = polygamma(1, 0.5 + counts)
    mean_digamma = weights @ digamma
    factor_mean = 0.5 * (math.log(2 * variance / blocks**2) + mean_digamma)
    factor_variance = 0.25 * (weights @ trigamma + weights @ (digamma - mean_digamma) ** 2)
    return float(blocks * (factor_mean**2 + factor_variance))


def positive_probability(blocks: int, variance: float) -> float:
    """The probability that Ê is positive."""
    return 0.5 * (1 + math.exp(-blocks * math.erfc(blocks / math.sqrt(2 * variance))))


def acceptance(error: np.ndarray, variance: float, correlation: float) -> np.ndarray:
    """The chance of accepting a refreshed estimator, from its log's ``error`` and variance."""
    from scipy.special import log_ndtr, ndtr

    drop = (1 - correlation) * (error + variance / 2)
    spread = math.sqrt(variance * (1 - correlation**2))
    return np.exp(-drop + spread**2 / 2 + log_ndtr(drop / spread - spread)) + ndtr(-drop / spread)


def inefficiency(variance: float, correlation: float) -> float:
    """The autocorrelation time that the estimator's noise would give a perfect proposal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    errors = variance / 2 + math.sqrt(variance) * nodes
    chance = acceptance(errors, variance, correlation).clip(min=1e-300)
    return float(1 + 2 * weights @ ((1 - chance) / chance) / weights.sum())


def best_blocks(variance: float, block_cost: float) -> int:
    """The κ of least cost for an effective draw. ``block_cost`` is relative to the rest of an evaluation."""

    def cost(blocks: int) -> float:
        correlation = 1 - 1 / min(blocks, _MOST_GROUPS)
        slowdown = inefficiency(max(log_variance(blocks, variance), 1e-12), correlation)
        mean_sign = max(2 * positive_probability(blocks, variance) - 1, 1e-100)
        return (1 + blocks * block_cost) * slowdown / mean_sign**2

    candidates = np.unique(np.geomspace(_LEAST_BLOCKS, _MOST_BLOCKS, _NUM_CANDIDATES).round()).astype(int)
    return min(candidates.tolist(), key=cost)
