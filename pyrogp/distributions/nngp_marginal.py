"""Noisy observations of an NNGP, as the Vecchia approximation of the noisy process.

Rows at one site reduce exactly to their precision-weighted mean and a term for their scatter. Sites with no
observation leave the graph, and the others choose their neighbours afresh.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._inputs import ArrayLike, describe_rows
from pyrogp.distributions.conditionals import Conditionals
from pyrogp.distributions.field import Marginal, Posterior
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.nngp_kriging import Evidence, Kriging
from pyrogp.geometry import NeighborGraph
from pyrogp.ops import triangular


class _Rows(NamedTuple):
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


def _site_sums(rows: _Rows, value: Tensor) -> Tensor:
    value = value.expand(*value.shape[:-1], len(rows.index))
    zeros = value.new_zeros(*value.shape[:-1], rows.graph.num_sites)
    return zeros.index_add(-1, rows.index.to(value.device), value)


class NNGPMarginal(Marginal):
    field: Any

    def __init__(self, field: Any, noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
        graph = field.graph
        if at is None:
            self._rows = _Rows(graph, graph.index, np.arange(graph.num_sites))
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

    def _reduce(self, rows: _Rows, residual: Tensor, noise_scale: Tensor) -> tuple[Evidence, Tensor | float]:
        """The evidence at the sites, and the log density of the rows' scatter about it."""
        variance, scatter = noise_scale.square(), 0.0
        if len(rows.index) > rows.graph.num_sites or rows.shuffled:
            weight = 1 / variance
            variance = 1 / _site_sums(rows, weight)
            # Normalised weights are exactly 1 for a lone row, whose scatter is then exactly 0.
            means = _site_sums(rows, weight / _take(_site_sums(rows, weight), rows.index) * residual)
            squares = weight * (residual - _take(means, rows.index)).square()
            residual, scatter = means, 0.5 * ((weight.log() - squares).sum(-1) + variance.log().sum(-1))
        return Evidence(rows.graph, self._kernel(rows), self.field.jitter, residual, variance), scatter

    def _observed(self, residual: Tensor, present: np.ndarray) -> tuple[_Rows, Evidence, Tensor | float]:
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
