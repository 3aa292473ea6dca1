"""The scales of whitened weights, with the weights integrated out by Laplace's method.

A joint mode would be meaningless: the scale grows until the weights can follow the noise at no cost. Dividing
a scale by √λ is the same as giving its weights the prior precision λ, and under a quadratic likelihood the
evidence for λ has a closed form. So rounds alternate between climbing with the scales held, and setting each
to the mode of that evidence times its prior.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from scipy.special import softmax
from torch.distributions import biject_to

from pyrogp._optimize.climb import Peak, climb
from pyrogp._optimize.hessian import hessian_at
from pyrogp._optimize.noise import NoiseSite
from pyrogp._optimize.objective import Objective, Point, State
from pyrogp._program.coordinates import Coordinates

#: The logarithms of the factors by which a round may change a scale. The quadratic is not trusted far above.
_LOG_FACTORS = np.linspace(-7.0, 1.1, 244)
_SWEEPS = 3  # Over the scales, each of which is solved given the others.
_LEAST_INFORMATION = 1e-6  # Keeps the likelihood's curvature invertible.
_LEAST_CURVATURE = 0.1  # Keeps steps short along flat directions.
# Steps for the Hessian, in units of the prior's spread. An error in its large eigenvalues would pass for
# information in the others, so they are as short as the gradient's own error allows.
_EXACT_STEP = 1e-5
_SINGLE_STEP = 1e-3  # In float32.
_ITERATED_STEP = 0.03  # For an objective with an iteration or probes inside it.
_MOST_ROUNDS = 8
_STEPS_IN_A_ROUND = 70  # Before the first Hessian that many are needed, and after it few.
_SETTLED = 0.28  # The rounds end once no scale's logarithm changes by more than this.


class ScalePosterior(NamedTuple):
    """The posterior of a site's entry over a grid of its ``values``."""

    values: np.ndarray
    probabilities: np.ndarray


class Quadratic(NamedTuple):
    """The log likelihood ``shift @ z - z @ information @ z / 2``."""

    information: np.ndarray
    shift: np.ndarray

    @classmethod
    def at_mode(cls, mode: np.ndarray, hessian: np.ndarray, prior_precision: np.ndarray) -> "Quadratic":
        values, vectors = np.linalg.eigh(hessian - np.diag(prior_precision))
        information = vectors * np.abs(values).clip(min=_LEAST_INFORMATION) @ vectors.T
        return cls(information, information @ mode + prior_precision * mode)

    def of_group(self, group: np.ndarray, prior_precision: np.ndarray) -> "Quadratic":
        """The log likelihood of some entries, with the others integrated over their priors."""
        rest = np.delete(np.arange(len(self.shift)), group)
        rest_precision = (self.information + np.diag(prior_precision))[np.ix_(rest, rest)]
        coupling = self.information[np.ix_(rest, group)]
        gain = np.linalg.solve(rest_precision, coupling).T
        own = self.information[np.ix_(group, group)]
        return Quadratic(own - gain @ coupling, self.shift[group] - gain @ self.shift[rest])

    def log_evidence(self, precisions: np.ndarray) -> np.ndarray:
        """The log of the likelihood's mean under each of several isotropic priors, up to a constant."""
        values, vectors = np.linalg.eigh(self.information)
        pull = vectors.T @ self.shift
        posterior_precision = values.clip(min=0) + precisions[:, None]
        terms = np.log(precisions[:, None] / posterior_precision) + pull**2 / posterior_precision
        return 0.5 * terms.sum(1)


class _Scale(NamedTuple):
    """One entry of a position, the site that it is in, and the entries of the weights that it scales."""

    site: str
    entry: int
    weights: np.ndarray
    log_slope: float

    def prior_on_grid(
        self, prior: TorchDistribution, coordinates: Coordinates, position: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The entry's constrained values, and its log prior, at each of the factors."""
        layout = coordinates.hyperparameters
        grid = np.tile(position[layout.slices[self.site]], (len(_LOG_FACTORS), 1))
        column = self.entry - layout.slices[self.site].start
        grid[:, column] += _LOG_FACTORS / self.log_slope
        shape, dtype, device = layout.sites[self.site]
        free = torch.from_numpy(grid).reshape(-1, *shape).to(device, dtype)
        transform = biject_to(prior.support)
        values = transform(free)
        terms = (prior.log_prob(values), transform.log_abs_det_jacobian(free, values))
        log_prior = sum(term.reshape(len(grid), -1).sum(1).numpy(force=True) for term in terms)
        return values.reshape(len(grid), -1)[:, column].numpy(force=True), np.nan_to_num(
            log_prior, nan=-np.inf
        )


def _scales_of(coordinates: Coordinates, weights: Mapping[str, NoiseSite]) -> list[_Scale]:
    site_at = coordinates.hyperparameters.site_at
    return [
        _Scale(site_at(entry), entry, site.entries, log_slope)
        for site in weights.values()
        for entry, log_slope in site.scales.items()
    ]


def _difference_step(objective: Objective[State], coordinates: Coordinates) -> float:
    if objective.effort.slack > 0:
        return _ITERATED_STEP
    is_double = all(site.dtype == torch.float64 for site in coordinates.hyperparameters.sites.values())
    return _EXACT_STEP if is_double else _SINGLE_STEP


def _preconditioned(columns: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Axes that are each a standard deviation long, from the Hessian along some columns."""
    values, vectors = np.linalg.eigh(hessian)
    return columns @ (vectors / np.sqrt(np.abs(values).clip(min=_LEAST_CURVATURE)))


def shrink(
    objective: Objective[State],
    coordinates: Coordinates,
    point: Point[State],
    weights: Mapping[str, NoiseSite],
    units: np.ndarray,
    max_steps: int,
) -> tuple[Peak[State], dict[str, ScalePosterior]]:
    """The mode given the scales of some ``weights``, and each scale's posterior by its site's name.

    Args:
        units: The prior's spread in each entry, or zero if the entry is held, as the scales are.
    """
    scales = _scales_of(coordinates, weights)
    free = np.flatnonzero(units)
    columns = np.zeros((len(units), len(free)))
    columns[free, np.arange(len(free))] = units[free]
    groups = [np.searchsorted(free, scale.weights) for scale in scales]
    axes = units
    without_weights = units.copy()
    without_weights[np.concatenate([scale.weights for scale in scales])] = 0.0
    plain = climb(objective, point, without_weights, min(_STEPS_IN_A_ROUND, max_steps)).point
    posteriors: dict[str, ScalePosterior] = {}
    for _ in range(_MOST_ROUNDS):
        point = climb(objective, point, axes, min(_STEPS_IN_A_ROUND, max_steps)).point
        precision = np.zeros(len(free))
        precision[np.concatenate(groups)] = 1.0
        hessian = hessian_at(objective, point, columns, _difference_step(objective, coordinates))
        likelihood = Quadratic.at_mode(point.position[free] / units[free], hessian, precision)
        priors = coordinates.priors_at(torch.from_numpy(point.position)).priors
        grids = [scale.prior_on_grid(priors[scale.site], coordinates, point.position) for scale in scales]

        log_factors = np.zeros(len(scales))
        for index in list(range(len(scales))) * _SWEEPS:
            values, log_prior = grids[index]
            evidence = likelihood.of_group(groups[index], precision).log_evidence(np.exp(-2 * _LOG_FACTORS))
            probabilities = softmax(evidence + log_prior)
            posteriors[scales[index].site] = ScalePosterior(values, probabilities)
            log_factors[index] = _LOG_FACTORS[probabilities.argmax()]
            precision[groups[index]] = np.exp(-2 * log_factors[index])

        # Go on from the quadratic's mode under the new scales. If the weights had only followed the noise,
        # they have led the other entries astray, and the point without them is the better one.
        stretch = np.where(precision > 0, precision, 1.0) ** 0.5
        curvature = likelihood.information + np.diag(precision)
        position = point.position.copy()
        position[free] = units[free] * stretch * np.linalg.solve(curvature, likelihood.shift)
        restart = plain.position.copy()
        for scale, log_factor in zip(scales, log_factors, strict=True):
            position[scale.entry] += log_factor / scale.log_slope
            restart[scale.entry] = position[scale.entry]
        reached = [there for each in (position, restart) if (there := objective.at(each, point))]
        point = min(reached, key=lambda there: there.energy, default=point)
        axes = _preconditioned(columns, curvature / np.outer(stretch, stretch))
        if np.abs(log_factors).max() < _SETTLED:
            break
    return climb(objective, point, axes, max_steps), posteriors
