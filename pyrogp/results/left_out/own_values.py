"""Rows' densities with their own latent values integrated out, on the Gaussian core's split of the model."""

import numpy as np
import torch
from pyro.distributions import Normal, TorchDistribution
from torch import Tensor

from pyrogp._latent import SplitModel
from pyrogp._latent.discovery import find_structure
from pyrogp._latent.linearization import Linearization
from pyrogp._latent.loadings import Loadings, varying_loadings
from pyrogp._latent.rows import RowRun
from pyrogp._latent.taps import gradient_of
from pyrogp._program.sites import site_log_prob, total
from pyrogp.results.left_out.integration import Lines, integrate
from pyrogp.results.left_out.ownership import Clusters, find_clusters
from pyrogp.results.left_out.rows import RowLikelihood, RowSites, predictors_read, terms_of
from pyrogp.results.replay import Replayed

_NUDGE = 0.1  # In conditional standard deviations. It moves a row off its peak, where it has no slope.


def full_conditionals(distribution: TorchDistribution, value: Tensor) -> tuple[Tensor, Tensor]:
    """For a Gaussian site, each element's sd given the others, and the slope of the log density."""
    if isinstance(distribution, Normal):
        return distribution.scale.expand(value.shape), (distribution.loc - value) / distribution.variance
    with torch.enable_grad():
        value = value.detach().requires_grad_()
        (slope,) = torch.autograd.grad(distribution.log_prob(value).sum(), value)
    return distribution.precision_diagonal.detach().rsqrt().expand(value.shape), slope


class OwnValues:
    """What belongs to each row of the ``observed`` sites, as found at one run of a model."""

    def __init__(self, model: SplitModel, observed: RowSites, run: Replayed) -> None:
        self._model = model
        with torch.enable_grad():
            self._reading, coupling = find_structure(model)
            linearization = Linearization(model, model.start.requires_grad_(), self._reading)
            self._loadings = Loadings.read(linearization, model.resolution)
            self._loadings_vary = bool(varying_loadings(linearization))
            residuals, spread, _ = self._conditionals(run)
            nudged = residuals + _NUDGE * spread * np.sin(1 + np.arange(len(spread)))
            predictors = torch.from_numpy(self._loadings.matrix[: coupling.size] @ nudged)
            rows = RowRun(model, self._reading.taps, model.start, predictors)
            curvature = coupling.scatter(rows.blocks(coupling).diagonal(0, 1, 2)[..., None])[:, 0]
            self._clusters = self._find_clusters(rows, observed, curvature.abs().numpy(), spread)
        self._likelihood = RowLikelihood(model, observed, residuals) if self._clusters else None

    def _find_clusters(
        self, rows: RowRun, observed: RowSites, curvature: np.ndarray, spread: np.ndarray
    ) -> list[Clusters]:
        """A value stays put if any term but these rows reads it."""
        reads = predictors_read(terms_of(rows.run, observed), rows.predictors, self._model.resolution)
        if reads is None:
            return []
        counted = {name for names in observed.values() for name in names}
        others = total([site_log_prob(site) for site in rows.run.observed if site["name"] not in counted])
        loadings = self._loadings.matrix
        is_closed = np.ones(loadings.shape[0], dtype=bool)  # The later ones are the correlated sites'.
        is_closed[: len(curvature)] = gradient_of(others, rows.predictors) != 0
        variance = np.where(abs(loadings).T @ is_closed > 0, 0.0, spread**2)
        sizes = [kind.shape.numel() for kind in self._model.gaussians.sites.values()]
        site = np.repeat(np.arange(len(sizes)), sizes)
        return find_clusters(reads, loadings[: len(curvature)], curvature, variance, site)

    def _conditionals(self, run: Replayed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A run's residuals and their ``full_conditionals``, as flat vectors."""
        layout = self._model.gaussians
        residuals = {}
        spreads = {}
        slopes = {}
        for name in layout.sites:
            prior = run.distribution(name)
            residuals[name] = run.value(name) - prior.loc
            spreads[name], slopes[name] = full_conditionals(prior, run.value(name))
        return layout.pack(residuals), layout.pack(spreads), layout.pack(slopes)

    def _weights(self, position: Tensor) -> np.ndarray:
        """Each residual's loading on the first predictor that reads it."""
        if self._loadings_vary:
            with torch.enable_grad():
                linearization = Linearization(self._model, position, self._reading)
                self._loadings = Loadings.read(linearization, self._model.resolution, self._loadings)
        return self._loadings.leading_entries

    def integrate_out(self, run: Replayed, terms: np.ndarray) -> None:
        """Replace the plain ``terms`` of a run, for the rows that have values of their own."""
        if self._likelihood is None:
            return
        layout = self._model.hyperparameters
        position = layout.flatten({name: run.value(name) for name in layout.sites})
        residuals, spread, slope = self._conditionals(run)
        self._likelihood.center_on(position, residuals)
        weights = self._weights(position)
        for clusters in self._clusters:
            densities = integrate(Lines(self._likelihood, clusters, weights, spread, slope))
            terms[clusters.rows[clusters.chosen]] = densities[clusters.chosen]
