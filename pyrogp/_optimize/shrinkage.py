"""The standard deviation of a group of weights, with all weights integrated out by Laplace's method.

A joint mode would be meaningless: it has that scale at zero, or for whitened weights as large as its prior
allows. Weights z are whitened at the current scale. Dividing that by √λ gives them the prior precision λ, and
under a quadratic likelihood the evidence for λ has a closed form.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import Distribution

_SCALES = np.geomspace(2e-3, 10.0, 240)
_REACH = 3.0  # The quadratic is not trusted for scales over this many times the current one.
_SWEEPS = 3  # Over the groups, each of which is solved given the others.
_LEAST_INFORMATION = 1e-6  # Keeps the likelihood's curvature invertible.


class Shrinkage(NamedTuple):
    """The posterior of a scale over a grid that is even in its logarithm."""

    scales: np.ndarray
    probabilities: np.ndarray

    @property
    def mode(self) -> float:
        return float(self.scales[self.probabilities.argmax()])


class _Quadratic(NamedTuple):
    """The log likelihood ``shift @ z - z @ information @ z / 2``."""

    information: np.ndarray
    shift: np.ndarray

    def of_group(self, group: slice, prior_precision: np.ndarray) -> "_Quadratic":
        """The log likelihood of one group, with the other entries integrated over their priors."""
        rest = np.delete(np.arange(len(self.shift)), group)
        rest_precision = (self.information + np.diag(prior_precision))[np.ix_(rest, rest)]
        coupling = self.information[rest, group]
        gain = np.linalg.solve(rest_precision, coupling).T
        return _Quadratic(
            self.information[group, group] - gain @ coupling, self.shift[group] - gain @ self.shift[rest]
        )

    def log_evidence(self, precisions: np.ndarray) -> np.ndarray:
        """The log of the likelihood's mean under each of several isotropic priors, up to a constant."""
        values, vectors = np.linalg.eigh(self.information)
        pull = vectors.T @ self.shift
        posterior_precision = values.clip(min=0) + precisions[:, None]
        return 0.5 * (np.log(precisions[:, None] / posterior_precision) + pull**2 / posterior_precision).sum(
            1
        )


def _log_prior(prior: Distribution) -> np.ndarray:
    """The log density of the scale's logarithm over the grid."""
    with torch.random.fork_rng([]):
        device = prior.sample().device
    scales = torch.from_numpy(_SCALES).to(device)
    assert prior.support is not None
    inside = prior.support.check(scales)
    density = torch.full_like(scales, -np.inf).masked_scatter(inside, prior.log_prob(scales[inside]).double())
    return density.cpu().numpy() + np.log(_SCALES)


def shrink(
    position: np.ndarray,
    hessian: np.ndarray,
    groups: Mapping[str, slice],
    scales: Mapping[str, float],
    priors: Mapping[str, Distribution],
) -> dict[str, Shrinkage]:
    """Each scale's posterior given the others' modes.

    Args:
        position: The mode of the potential at the current scales.
        hessian: Of the potential there.
        groups: Where each scale's standard normal weights lie in ``position``.
        scales: The current ones.
        priors: Of each scale.
    """
    prior_precision = np.zeros(len(position))
    for group in groups.values():
        prior_precision[group] = 1.0
    values, vectors = np.linalg.eigh(hessian - np.diag(prior_precision))
    information = vectors * np.abs(values).clip(min=_LEAST_INFORMATION) @ vectors.T
    likelihood = _Quadratic(information, information @ position + prior_precision * position)
    log_priors = {name: _log_prior(prior) for name, prior in priors.items()}

    posteriors = {}
    for _ in range(_SWEEPS):
        for name, group in groups.items():
            precisions = (scales[name] / _SCALES) ** 2
            log_posterior = likelihood.of_group(group, prior_precision).log_evidence(precisions)
            log_posterior += log_priors[name]
            log_posterior[_REACH * scales[name] < _SCALES] = -np.inf
            weights = np.exp(log_posterior - log_posterior.max())
            posteriors[name] = Shrinkage(_SCALES, weights / weights.sum())
            prior_precision[group] = precisions[weights.argmax()]
    return posteriors
