"""Summaries of draws that each have a weight of +1 or -1, as the pseudo-marginal sampler's do."""

from collections.abc import Sequence

import numpy as np


def quantiles(draws: np.ndarray, signs: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Quantiles (levels, columns) of draws (draws, columns)."""
    if (signs > 0).all():
        return np.quantile(draws, levels, axis=0)
    order = draws.argsort(0)
    below = signs[order].cumsum(0) / signs.sum()  # Counting rearranges these sums into a monotone function.
    ranks = np.stack([(below < level).sum(0) for level in levels]).clip(max=len(draws) - 1)
    return np.take_along_axis(np.take_along_axis(draws, order, 0), ranks, 0)


def describe(draws: np.ndarray, signs: np.ndarray) -> list[float]:
    """The mean, sd, and 2.5%, 50% and 97.5% points of draws (draws, ...), with all elements pooled."""
    values = draws.ravel()
    signs = np.repeat(signs, draws[0].size)
    mean = values[0] + np.average(values - values[0], weights=signs)
    variance = np.average((values - mean) ** 2, weights=signs)
    return [mean, np.sqrt(max(variance, 0)), *quantiles(values[:, None], signs, [0.025, 0.5, 0.975])[:, 0]]


def bias(draws: np.ndarray, signs: np.ndarray) -> float:
    """The greatest gap between the plain and weighted means of draws (draws, ...), in their sds."""
    standard = _standardized(draws)
    return float(np.abs(signs @ standard / signs.sum()).max(initial=0.0))


def survivors(draws: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The indices of the draws (draws, ...) that are left once each negative one cancels a positive one.

    Each cancels the nearest that remains. So the survivors need no weights: their plain averages differ from
    the weighted ones only by the small gaps within the pairs.
    """
    standard = _standardized(draws)
    is_left = signs > 0
    sizes = np.square(standard).sum(1)
    for negative in np.flatnonzero(signs < 0)[: is_left.sum() - 1]:
        distances = sizes - 2 * standard @ standard[negative]
        is_left[np.where(is_left, distances, np.inf).argmin()] = False
    return np.flatnonzero(is_left)


def _standardized(draws: np.ndarray) -> np.ndarray:
    """The elements that vary, as columns of mean 0 and standard deviation 1."""
    columns = draws.reshape(len(draws), -1)
    varying = columns[:, np.isfinite(columns).all(0) & (columns != columns[0]).any(0)]
    return (varying - varying.mean(0)) / varying.std(0)
