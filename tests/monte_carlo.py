"""Comparisons in units of Monte Carlo standard error."""

import torch

from pyrogp.results.diagnostics import diagnose


def z_scores(draws, mean, variance):
    """How far the first two moments of (chains, draws, ...) lie from their exact values."""
    scores = []
    for statistic, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        error = statistic.flatten(0, 1).std(0) / diagnose(statistic)[1].sqrt()
        scores.append((statistic.mean((0, 1)) - expected) / error)
    return torch.stack(scores).abs()


def assert_moments(draws, mean, variance):
    """Fails by chance once in 150,000 comparisons."""
    assert diagnose(draws)[1].min() > 50, "too few effective draws to tell"
    assert z_scores(draws, mean, variance).max() < 4.5
