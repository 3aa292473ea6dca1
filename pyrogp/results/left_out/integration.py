"""Integrating each cluster's own latent value out of its rows' densities.

Given all other latent values, a cluster's own are independent normals. They are moved along the one line that
its rows feel, by t standard deviations. With L(t) the cluster's log likelihood and ℓ(t) one row's,

    p(row | the other rows and latent values) = ∫ N(t) exp L(t) dt / ∫ N(t) exp(L(t) - ℓ(t)) dt.

All clusters move at once, so a draw costs a few dozen evaluations of the likelihood, whatever its size.
"""

import math

import numpy as np
import torch
from torch import Tensor

from pyrogp.ops import newton
from pyrogp.results.left_out.ownership import Clusters
from pyrogp.results.left_out.rows import RowLikelihood

_NODES = 33  # Enough for six digits. Clusters of several rows take twice as many, for their denominators.
_REACH = 7.0  # In the prior's standard deviations.
_SLIGHT = 1e-100  # Stands in for a loading that a draw switches off, so that each line has a direction.
_PEAK_STEP = 0.1  # For finite differences, in the posterior's standard deviations.


class Lines:
    """The clusters' log densities along their lines.

    Args:
        weights: Each residual's loading on the first predictor that reads it.
        spread: Its prior standard deviation given all the others.
        slope: The gradient of the log prior at the draw.

    Attributes:
        prior_mean: Of t, for each cluster. Its prior variance is 1.
        width: The standard deviation of t given the rows, as last measured.
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        clusters: Clusters,
        weights: np.ndarray,
        spread: np.ndarray,
        slope: np.ndarray,
    ) -> None:
        self.clusters = clusters
        self._likelihood = likelihood
        self._shift = np.zeros_like(spread)
        own = spread[clusters.elements]
        effects = own * weights[clusters.elements]
        effects[effects == 0] = _SLIGHT
        self._direction = own * effects / np.sqrt(np.bincount(clusters.owner, effects**2))[clusters.owner]
        self.prior_mean = np.bincount(clusters.owner, self._direction * slope[clusters.elements])
        self.width = np.ones_like(self.prior_mean)

    def at(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's log prior and likelihood together, and each row's log likelihood."""
        self._shift[self.clusters.elements] = t[self.clusters.owner] * self._direction
        terms = self._likelihood(self._shift)
        log_prior = -0.5 * ((t - self.prior_mean) ** 2 + math.log(2 * math.pi))
        return log_prior + self.clusters.total(terms), terms[self.clusters.rows]

    def _objective(self, t: Tensor) -> Tensor:
        return torch.from_numpy(self.at(t.numpy())[0])

    def _newton_step(self, t: Tensor) -> newton.NewtonStep:
        step = _PEAK_STEP * self.width
        below, middle, above = (self.at(t.numpy() + side * step)[0] for side in (-1, 0, 1))
        gradient = (above - below) / (2 * step)
        precision = ((2 * middle - below - above) / step**2).clip(min=1.0)
        self.width = precision**-0.5
        return newton.NewtonStep(torch.from_numpy(gradient), torch.from_numpy(gradient / precision))

    def find_peak(self) -> np.ndarray:
        start = torch.from_numpy(np.zeros_like(self.width))
        return newton.maximize(
            self._objective, self._newton_step, start, tolerance=0.1, max_steps=20
        ).point.numpy()


def integrate(lines: Lines) -> np.ndarray:
    """The log density of each of the clusters' rows.

    It uses the trapezoid rule in u, where t = peak + 2 · width · sinh(u). Nodes are then dense within a sharp
    likelihood and still cover the whole prior.
    """
    from scipy.special import logsumexp

    clusters = lines.clusters
    peak = lines.find_peak()
    is_shared = np.bincount(clusters.cluster)[clusters.cluster] > 1
    last = np.arcsinh((np.abs(peak - lines.prior_mean) + _REACH) / (2 * lines.width))
    nodes = np.linspace(-last, last, 2 * _NODES - 1 if is_shared.any() else _NODES)
    log_weights = np.log(2 * lines.width * np.cosh(nodes) * (nodes[1] - nodes[0]))

    totals, terms = zip(*(lines.at(peak + 2 * lines.width * np.sinh(node)) for node in nodes), strict=True)
    weighted = np.array(totals) + log_weights
    densities = logsumexp(weighted, axis=0)[clusters.cluster]
    without_row = weighted[:, clusters.cluster[is_shared]] - np.array(terms)[:, is_shared]
    densities[is_shared] -= logsumexp(without_row, axis=0)
    return densities
