"""Noisy observations of an NNGP, as the Vecchia approximation of the noisy process.

Rows at one site reduce exactly to their precision-weighted mean and a term for their scatter. Sites with no
observation leave the graph, and the others choose their neighbours afresh.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, describe_rows
from pyrogp.distributions.field import HALF_LOG_TWO_PI, Marginal, Posterior
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.nngp.conditionals import Conditionals
from pyrogp.distributions.nngp.kriging import Evidence, Kriging
from pyrogp.geometry import NeighborGraph
from pyrogp.geometry.minibatch import Minibatch
from pyrogp.ops import triangular


@dataclass
class _Rows:
    """Rows on a graph: the site of each, and for each of its sites the field's own, or -1."""

    graph: NeighborGraph
    index: Tensor
    sites: np.ndarray
    shuffled: bool = False  # Whether rows may come in another order than their sites.

    @classmethod
    def at(cls, graph: NeighborGraph, points: np.ndarray) -> "_Rows":
        if len(points) == 0:
            return cls(graph, graph.index[:0], np.arange(graph.num_sites))
        own = graph._like(points)
        return cls(own, own.index, graph._find(own._read(own.points, "at")))

    def only(self, present: np.ndarray) -> "_Rows":
        index = self.index.cpu().numpy()[present]
        kept = np.bincount(index, minlength=self.graph.num_sites) > 0
        index = torch.from_numpy((kept.cumsum() - 1)[index]).to(self.index.device)
        graph = self.graph if kept.all() else self.graph._among(kept)
        return _Rows(graph, index, self.sites[kept], len(self.index) > len(kept))


def _take(value: Tensor, index: Tensor) -> Tensor:
    return value if value.shape[-1] == 1 else value.index_select(-1, index.to(value.device))


def _merge(index: Tensor, count: int, residual: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each site, its rows' weighted mean, that mean's noise variance, and the log density of their
    scatter.
    """

    def sums(value: Tensor) -> Tensor:
        value = value.expand(*value.shape[:-1], len(index))
        return value.new_zeros(*value.shape[:-1], count).index_add(-1, index.to(value.device), value)

    weight = 1 / variance
    total = sums(weight)
    # A lone row's share is exactly 1, and its scatter 0.
    means = sums(weight / _take(total, index) * residual)
    squares = weight * (residual - _take(means, index)).square()
    return means, 1 / total, 0.5 * (sums(weight.log() - squares) - total.log())


def minibatch_log_prob(
    batch: Minibatch, kernel: Any, jitter: float, residual: Tensor, noise_scale: Tensor
) -> Tensor:
    """The batch's terms of the log density, from the kernel at its sites and the residuals and noise of its
    rows.
    """
    blocks, own = batch.blocks, batch.blocks.own.long()
    means, variance, scatter = _merge(batch.index, len(batch.sites), residual, noise_scale.square())
    conditionals = Conditionals(kernel, jitter, variance, blocks.points.shape[1])
    (weights, variance), value = conditionals.factor(blocks, positive=True), means / conditionals.amplitude
    error = _take(value, own) - triangular.multiply(weights, blocks.neighbors, value)
    constants = (
        _take(conditionals.amplitude, own).log() + HALF_LOG_TWO_PI * batch.index.bincount()[own].double()
    )
    return _take(scatter, own) - 0.5 * (variance.log() + error.square() / variance) - constants


class NNGPMarginal(Marginal):
    field: Any

    def __init__(self, field: Any, noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
        graph = field.graph
        if at is None:
            self._rows = graph._remember(
                "own", np.zeros(0), lambda: _Rows(graph, graph.index, np.arange(graph.num_sites))
            )
        else:
            points = graph._read(at, "at")
            self._rows = graph._remember("at", points, lambda: _Rows.at(graph, points))
            strange = torch.from_numpy(self._rows.sites < 0)[self._rows.index.cpu()]
            if strange.any() and (field.kernel.num_sites is not None or field.loc.shape[-1] != 1):
                raise ValueError(
                    f"at is not a site of the graph in {describe_rows(strange)}, so the kernel or loc, which "
                    "has one value a site, is unknown there. Build the graph over all inputs."
                )
        count = len(self._rows.index)
        super().__init__(field, noise_scale, (count,), at)
        self._offset = self._read_offset(offset)

    def _kernel(self, rows: _Rows) -> Any:
        kernel = self.field.kernel
        return (
            kernel if rows.graph is self.field.graph else kernel._at(torch.from_numpy(rows.sites.clip(min=0)))
        )

    @property
    def _mean(self) -> Tensor:
        if self.field.loc.shape[-1] == 1:
            return self.field.loc + self._offset
        return (
            _take(self.field.loc, torch.from_numpy(self._rows.sites)[self._rows.index.cpu()]) + self._offset
        )

    @property
    def _variance(self) -> Tensor:
        x = torch.from_numpy(self._rows.graph._coordinates).to(self._device)
        signal = (1 + self.field.jitter) * self._kernel(self._rows)._diagonal(x)
        return signal[..., self._rows.index] + self.noise_scale.square()

    def _reduce(self, rows: _Rows, residual: Tensor, noise_scale: Tensor) -> tuple[Evidence, Tensor]:
        """The evidence at the sites, and the log density of the rows' scatter about it."""
        variance, scatter = noise_scale.square(), residual.new_zeros(())
        if len(rows.index) > rows.graph.num_sites or rows.shuffled:
            residual, variance, terms = _merge(rows.index, rows.graph.num_sites, residual, variance)
            scatter = terms.sum(-1)
        return Evidence(rows.graph, self._kernel(rows), self.field.jitter, residual, variance), scatter

    def _observed(self, residual: Tensor, present: np.ndarray) -> tuple[_Rows, Evidence, Tensor]:
        rows, noise_scale = self._rows, self.noise_scale
        if not present.all():
            rows = rows.graph._remember("present", present, lambda: self._rows.only(present))
            chosen = torch.from_numpy(np.flatnonzero(present))
            residual, noise_scale = _take(residual, chosen), _take(noise_scale, chosen)
        return rows, *self._reduce(rows, residual, noise_scale)

    def _masks(self, present: Tensor) -> np.ndarray:
        masks = present.cpu().numpy().reshape(int(present.shape[:-1].numel()), -1)
        return (
            masks[:1]
            if (masks == masks[:1]).all()
            else np.array(list({m.tobytes(): m for m in masks}.values()))
        )

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        total, masks = residual.new_zeros(residual.shape[:-1]), self._masks(present)
        for mask in masks[masks.any(1)]:
            _, evidence, scatter = self._observed(residual, mask)
            term = _conditionals(evidence).log_density(evidence.graph._blocks, evidence.residual) + scatter
            matches = (
                (present == torch.from_numpy(mask).to(present.device)).all(-1) if len(masks) > 1 else None
            )
            total = term if matches is None else torch.where(matches, term, total)
        return total

    def conditional_log_prob(self, y: ArrayLike, sites: ArrayLike) -> Tensor:
        """The terms of ``log_prob(y)`` that belong to some sites, in time proportional to their number.

        Over all sites they sum to it, so as a ``pyro.factor`` in a subsampled plate they are unbiased for it.

        Args:
            y: All the observations, with none missing. A float64 tensor is not copied.
            sites: Site numbers, of shape (b,).
        """
        batch, field = Minibatch.of(self._rows.graph, sites), self.field
        values = _take(self._accept(y, "y", self.event_shape), batch.rows)
        if not values.isfinite().all():
            raise ValueError(
                "y must be finite for conditional_log_prob. Build the graph on the observed rows."
            )
        own = torch.from_numpy(self._rows.sites[batch.sites.cpu().numpy()].clip(min=0))
        residual = values - _take(_take(field.loc, own), batch.index) - _take(self._offset, batch.rows)
        noise_scale = _take(self.noise_scale, batch.rows)
        terms = minibatch_log_prob(batch, field.kernel._at(own), field.jitter, residual, noise_scale)
        return self._finish(terms, terms.shape[-1:], y)

    @property
    def noise_shape(self) -> torch.Size:
        """Noise for the sites' means, and if rows repeat, for the rows' scatter."""
        rows, sites = len(self._rows.index), self._rows.graph.num_sites
        return torch.Size([sites + rows * (rows > sites)])

    def _color(self, noise: Tensor) -> Tensor:
        rows, graph = self._rows, self._rows.graph
        error = noise[..., graph.num_sites :]
        error = self.noise_scale * error if error.shape[-1] else noise.new_zeros(self.event_shape)
        evidence, _ = self._reduce(rows, error, self.noise_scale)
        conditionals = _conditionals(evidence)
        weights, variance = conditionals.factor(graph._blocks)
        innovations = variance.sqrt() * noise[..., : graph.num_sites]
        means = conditionals.amplitude * triangular.solve(
            weights, graph._blocks.neighbors, graph._order, innovations
        )
        return (means - evidence.residual)[..., rows.index] + error

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> Posterior:
        masks = self._masks(present)
        if len(masks) > 1:
            raise ValueError(
                "y is missing in different rows across its batch; take each member's posterior apart."
            )
        return _NNGPPosterior(self, residual, masks[0], dtype)


def _conditionals(evidence: Evidence) -> Conditionals:
    dim = evidence.graph._coordinates.shape[1]
    return Conditionals(evidence.kernel, evidence.jitter, evidence.noise_variance, dim)


class _NNGPPosterior(Posterior):
    field: Any

    def __init__(self, marginal: NNGPMarginal, residual: Tensor, present: np.ndarray, dtype: Any) -> None:
        super().__init__(marginal, residual, dtype)
        field, self._twins = self.field, np.full(self.field.graph.num_sites, -1)
        if present.any():
            rows, self._evidence, _ = marginal._observed(residual, present)
            self._twins[rows.sites[rows.sites >= 0]] = np.flatnonzero(rows.sites >= 0)
        else:  # Noise this large says nothing.
            nothing = field.loc.new_zeros(field.event_shape), field.loc.new_full((1,), 1e100)
            self._evidence = Evidence(field.graph, field.kernel, field.jitter, *nothing)

    @lazy_property
    def _at_sites(self) -> Gaussian:
        field, form = self.field, (self.batch_shape, self._dtype)
        return Kriging(self._evidence, field.graph._coordinates, self._twins, field.loc, field.kernel, *form)

    def predict(self, x_new: ArrayLike, *, loc: ArrayLike = None, kernel: Any = None) -> Gaussian:
        return Kriging.at(self.field, self._evidence, x_new, loc, kernel, self.batch_shape, self._dtype)
