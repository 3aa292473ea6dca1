"""Noisy observations of a sum of separable terms, and the terms given them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike
from pyrogp.distributions.banded.field import BandedField
from pyrogp.distributions.marginal import Marginal, Posterior
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.kronecker.solvers import Solver
from pyrogp.distributions.kronecker.terms import Lattice, Line, Term
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes

_TARGETS = 2**13  # Variances are found this many at a time.


class TermMarginal(Marginal):
    """``field._factors`` maps the axes of each term to its one-dimensional fields."""

    field: Any

    def __init__(self, field: Any, noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
        if at is None:
            self._lattice, rows = Lattice.of_sites(field.event_shape, field._device), field.event_shape
        else:
            self._lattice = Lattice.of_rows(at, "at", field.event_dim, field._device)
            rows = self._lattice.index[0].shape
        super().__init__(field, noise_scale, rows, at)
        self._loc = (field.loc if at is None else field._loc_at(rows[0])) + self._read_offset(offset)
        coordinates = self._lattice.coordinates
        self._terms = [
            Term(axes, [Line(factor, coordinates[axis]) for axis, factor in zip(axes, factors, strict=True)])
            for axes, factors in field._factors
        ]

    def _flat(self, rows: Tensor) -> Tensor:
        """One axis for the rows, of length 1 if the value is the same for all."""
        if rows.shape[-self.event_dim :].numel() > 1:
            rows = rows.expand(*rows.shape[: -self.event_dim], *self.event_shape)
        return rows.flatten(-self.event_dim)

    @property
    def _mean(self) -> Tensor:
        return self._loc

    @property
    def _variance(self) -> Tensor:
        signal = sum(
            term.variance([line.observed for line in term.lines], self._lattice) for term in self._terms
        )
        return torch.as_tensor(signal).unflatten(-1, self.event_shape) + self.noise_scale.square()

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([sum(term.shape.numel() for term in self._terms) + self.event_shape.numel()])

    def _simulate(self, noise: Tensor) -> tuple[list[Tensor], Tensor]:
        """Each term's weights, and the rows that they and the rest of the noise give."""
        *weights, error = noise.split(
            [*(term.shape.numel() for term in self._terms), self.event_shape.numel()], -1
        )
        rows = self._flat(self.noise_scale) * error
        for term, part in zip(self._terms, weights, strict=True):
            rows = rows + term.read([line.observed for line in term.lines], self._lattice, part)
        return weights, rows

    def _color(self, noise: Tensor) -> Tensor:
        return self._simulate(noise)[1].unflatten(-1, self.event_shape)

    def _mask(self, present: Tensor) -> np.ndarray | None:
        masks = present.cpu().numpy().reshape(int(present.shape[: -self.event_dim].numel()), -1)
        return masks[0] if (masks == masks[0]).all() else None

    def _solver(self, present: Tensor) -> Solver:
        variance, mask = self._flat(self.noise_scale).square(), self._mask(present)
        return Solver(self._terms, self._lattice, variance, present.flatten(-self.event_dim), mask)

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        rows, lattice = residual.flatten(-self.event_dim), self._lattice
        additive = all(
            len(term.axes) == 1 and isinstance(term.lines[0].field, BandedField) for term in self._terms
        )
        if (
            additive
            and len(self._terms) == len(lattice.shape)
            and self._flat(self.noise_scale).shape[-1] == 1
            and rows.shape[-1] == math.prod(lattice.shape)
        ):
            order, mask = np.argsort(cells := lattice.cells()), self._mask(present)
            if mask is not None and mask.all() and (np.diff(cells[order]) == 1).all():
                table = rows.index_select(-1, torch.from_numpy(order).to(rows.device))
                return self._from_margins(table.unflatten(-1, lattice.shape))
        return self._solver(present).log_density(rows)

    def _from_margins(self, table: Tensor) -> Tensor:
        """Main effects on a full lattice, in O(n): each is seen through its own margin alone.

        Only the effects' levels are tied, through the grand mean. An effect's density is quadratic in a shift
        of its margin, so three values of it give its level's mean and variance given the margin's shape.
        """
        rank, count = len(self._terms), math.prod(self._lattice.shape)
        noise_scale, grand = self._flat(self.noise_scale), table.flatten(-rank).mean(-1, keepdim=True)
        rest, freedom = table - grand[(..., *[None] * (rank - 1))], count - 1
        level = grand[..., 0]
        spread = (1 - rank) * noise_scale[..., 0].square() / count
        total = table.new_zeros(())
        for axis, (term, x) in enumerate(zip(self._terms, self._lattice.coordinates, strict=True)):
            field, size = term.lines[0].field, self._lattice.shape[axis]
            margin = (
                table.movedim(axis - rank, -rank).reshape(*table.shape[:-rank], size, -1).mean(-1) - grand
            )
            rest = rest - margin[(..., *[None] * axis, slice(None), *[None] * (rank - 1 - axis))]
            freedom = freedom - size + 1
            marginal = field.marginal(noise_scale * math.sqrt(size / count), x)
            step = (margin.square().mean(-1, keepdim=True) + noise_scale.square()).sqrt().detach()
            step = step.expand(*broadcast_shapes(step.shape[:-1], marginal.batch_shape), 1)
            shifted = torch.stack([margin - step, margin + 0 * step, margin + step])
            below, middle, above = marginal._log_density(
                shifted, torch.ones_like(margin[(0,) * (margin.dim() - 1)], dtype=torch.bool)
            )
            precision = (2 * middle - below - above) / step[..., 0].square()
            peak = (above - below) / (2 * step[..., 0] * precision)
            constant = (size - 1) * math.log(size / count) + math.log(size)
            total = total + middle + 0.5 * (precision * peak.square() - precision.log() + constant)
            level, spread = level - peak, spread + 1 / precision
        squares = (
            rest.square().flatten(-rank).sum(-1) / noise_scale[..., 0].square() + level.square() / spread
        )
        return total - 0.5 * (squares + (count * spread).log()) - freedom * noise_scale[..., 0].log()

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> Posterior:
        return _TermPosterior(self, residual, present, dtype)


class _TermPosterior(Posterior):
    field: Any

    def __init__(self, marginal: TermMarginal, residual: Tensor, present: Tensor, dtype: Any) -> None:
        super().__init__(marginal, residual, dtype)
        self._marginal, self._solver = marginal, marginal._solver(present)
        self._weights = self._solver.weights(residual.flatten(-marginal.event_dim))

    @property
    def noise_shape(self) -> torch.Size:
        return self._marginal.noise_shape

    @lazy_property
    def _at_sites(self) -> Gaussian:
        sites = Lattice.of_sites(self.event_shape, self._device)
        return _Sum(self, self._marginal._terms, sites, self.field.loc, self.event_shape)

    @property
    def components(self) -> dict[Any, Gaussian]:
        """Each term apart, at its own sites and without ``loc``: main effects by axis, interactions by axes.

        Colouring the same noise with each gives a joint draw. The data fix only the sum of their levels.
        """
        found: dict[Any, Gaussian] = {}
        for term in self._marginal._terms:
            shape = [size if axis in term.axes else 1 for axis, size in enumerate(self.event_shape)]
            sites = Lattice.of_sites(shape, self._device)
            key = term.axes if len(term.axes) > 1 else term.axes[0]
            found[key] = _Sum(self, [term], sites, self.field.loc.new_zeros(()), term.pick(shape))
        return found

    def predict(self, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        targets = Lattice.of_rows(x_new, "x_new", self.event_dim, self._device)
        shape = targets.index[0].shape
        return _Sum(self, self._marginal._terms, targets, self.field._loc_at(shape[0], loc), shape)


class _Sum(Gaussian):
    """Some terms at some targets, given the data. A draw corrects a prior draw by Matheron's rule."""

    def __init__(
        self,
        posterior: _TermPosterior,
        terms: Sequence[Term],
        targets: Lattice,
        loc: Tensor,
        shape: Sequence[int],
    ) -> None:
        self._posterior, self._terms, self._targets, self._loc = posterior, terms, targets, loc
        self._rough = [term for term in terms if not term.is_explained(targets)]
        batch_shape = broadcast_shapes(posterior.batch_shape, loc.shape[: loc.dim() - len(shape)])
        super().__init__(batch_shape, shape, posterior._dtype, posterior._device)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self._posterior.noise_shape[0] + len(self._rough) * self.event_shape.numel()])

    def _read(self, weights: dict[Term, Tensor]) -> Tensor:
        values = (
            term.read(term.features(self._targets), self._targets, weights[term]) for term in self._terms
        )
        return torch.as_tensor(sum(values)).unflatten(-1, self.event_shape)

    @lazy_property
    def _mean(self) -> Tensor:
        return self._loc + self._read(self._posterior._weights)

    @lazy_property
    def _variance(self) -> Tensor:
        starts = range(0, max(self.event_shape.numel(), 1), _TARGETS)
        parts = (self._targets.part(slice(start, start + _TARGETS)) for start in starts)
        variances = [self._posterior._solver.variance(self._terms, part) for part in parts]
        return torch.cat(variances, -1).unflatten(-1, self.event_shape)

    def _color(self, noise: Tensor) -> Tensor:
        marginal, count = self._posterior._marginal, self.event_shape.numel()
        shared, *own = noise.split([marginal.noise_shape[0], *[count] * len(self._rough)], -1)
        weights, rows = marginal._simulate(shared)
        fitted = self._posterior._solver.weights(rows)
        value = self._read(
            {term: part - fitted[term] for term, part in zip(marginal._terms, weights, strict=True)}
        )
        for term, part in zip(self._rough, own, strict=True):
            value = value + dense.multiply(term.unexplained_root(self._targets), part)
        return value
