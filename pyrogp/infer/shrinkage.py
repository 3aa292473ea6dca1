"""The standard deviation of a group of weights, with all weights integrated out by Laplace's method.

A joint mode would be meaningless: it has that scale at zero, or for whitened weights as large as its prior
allows. Weights z are whitened at the current scale. Dividing that by √λ gives them the prior precision λ, and
under a quadratic likelihood the evidence for λ has a closed form.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

_SCALES = np.geomspace(2e-3, 10.0, 240)
_REACH = 3.0  # The quadratic is not trusted for scales over this many times the current one.


class Shrinkage(NamedTuple):
    """The posterior of a scale over a grid that is even in its logarithm."""

    scales: np.ndarray
    probabilities: np.ndarray

    @property
    def mode(self) -> float:
        return float(self.scales[self.probabilities.argmax()])


def _log_prior(prior: Any) -> np.ndarray:
    scales = torch.from_numpy(_SCALES).to(prior.sample().device)
    inside = prior.support.check(scales)
    density = torch.full_like(scales, -np.inf).masked_scatter(inside, prior.log_prob(scales[inside]).double())
    return density.cpu().numpy() + np.log(_SCALES)


def shrink(
    position: np.ndarray,
    hessian: np.ndarray,
    groups: Mapping[str, slice],
    scales: Mapping[str, float],
    priors: Mapping[str, Any],
) -> dict[str, Shrinkage]:
    """Each scale's posterior given the others' modes, from a mode and the Hessian of the potential there."""
    whitened = np.zeros(len(position))
    for group in groups.values():
        whitened[group] = 1.0
    values, vectors = np.linalg.eigh(hessian - np.diag(whitened))
    information = vectors * np.abs(values).clip(min=1e-6) @ vectors.T
    shift, precision, results = information @ position + whitened * position, whitened.copy(), {}
    with torch.random.fork_rng([]):
        log_priors = {name: _log_prior(prior) for name, prior in priors.items()}
    for name, group in [*groups.items()] * 3:
        rest = np.delete(np.arange(len(position)), group)
        gain = np.linalg.solve(
            (information + np.diag(precision))[np.ix_(rest, rest)], information[rest, group]
        ).T
        values, vectors = np.linalg.eigh(information[group, group] - gain @ information[rest, group])
        pull = vectors.T @ (shift[group] - gain @ shift[rest])
        ratio = (scales[name] / _SCALES[:, None]) ** 2
        total = values.clip(min=0) + ratio
        log_posterior = 0.5 * (np.log(ratio / total) + pull**2 / total).sum(1) + log_priors[name]
        log_posterior[_REACH * scales[name] < _SCALES] = -np.inf
        weights = np.exp(log_posterior - log_posterior.max())
        results[name] = Shrinkage(_SCALES, weights / weights.sum())
        precision[group] = (scales[name] / results[name].mode) ** 2
    return results
