"""Noisy observations of a sum of separable terms, and the terms given them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike
from pyrogp._util.transforms import is_mapped
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.kronecker.lattice import Lattice
from pyrogp.distributions.kronecker.lines import Line
from pyrogp.distributions.kronecker.margins import log_density_from_margins
from pyrogp.distributions.kronecker.solvers import Solver
from pyrogp.distributions.kronecker.terms import AxisTarget, Term
from pyrogp.distributions.marginal import LEAST_RELIABLE_SHARE, Marginal, Posterior, left_out_density

#: Variances are found for this many rows at a time, since each row takes a column over all free weights.
_VARIANCE_BLOCK = 2**13


class Product(NamedTuple):
    """One summand of a separable field: a one-dimensional field on each of some axes."""

    axes: tuple[int, ...]
    factors: Sequence[GaussianField]


class TermMarginal(Marginal):
    """Noisy rows of a field that is the sum of some ``products``."""

    def __init__(
        self,
        field: GaussianField,
        products: Sequence[Product],
        noise_scale: ArrayLike,
        at: ArrayLike,
        offset: ArrayLike,
    ) -> None:
        if at is None:
            self._lattice = Lattice.of_sites(field.event_shape, field._device)
            rows = field.event_shape
        else:
            self._lattice = Lattice.of_rows(at, "at", field.event_dim, field._device)
            rows = self._lattice.index[0].shape
        super().__init__(field, noise_scale, rows, at)
        loc = field.loc if at is None else field._loc_at(rows[0])
        self._loc = loc + self._read_offset(offset)
        coordinates = self._lattice.coordinates
        self._terms = [
            Term(axes, [Line(factor, coordinates[axis]) for axis, factor in zip(axes, factors, strict=True)])
            for axes, factors in products
        ]

    @property
    def _flat_noise_scale(self) -> Tensor:
        """The noise's scale with one axis for the rows, of length 1 if it is the same for all."""
        scale = self.noise_scale
        if scale.shape[-self.event_dim :].numel() > 1:
            scale = scale.expand(*scale.shape[: -self.event_dim], *self.event_shape)
        return scale.flatten(-self.event_dim)

    @property
    def site_variance(self) -> Tensor:
        signal = sum(term.observed(self._lattice).variance() for term in self._terms)
        return torch.as_tensor(signal).unflatten(-1, self.event_shape) + self.noise_scale.square()

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([sum(term.num_weights for term in self._terms) + self.event_shape.numel()])

    def _simulate(self, noise: Tensor) -> tuple[dict[Term, Tensor], Tensor]:
        """Each term's weights, and the rows that they and the rest of the noise give."""
        *parts, error = noise.split(
            [*(term.num_weights for term in self._terms), self.event_shape.numel()], -1
        )
        weights = dict(zip(self._terms, parts, strict=True))
        rows = self._flat_noise_scale * error
        for term in self._terms:
            rows = rows + term.observed(self._lattice).apply(weights[term])
        return weights, rows

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._simulate(noise)[1].unflatten(-1, self.event_shape)

    def _shared_mask(self, present: Tensor) -> Tensor | None:
        """The rows that are present, flattened, if they are the same for the whole batch."""
        if is_mapped(present):
            return None
        masks = present.reshape(int(present.shape[: -self.event_dim].numel()), -1)
        return masks[0] if (masks == masks[0]).all() else None

    def _solver(self, present: Tensor) -> Solver:
        variance = self._flat_noise_scale.square()
        flat_present = present.flatten(-self.event_dim)
        return Solver(self._terms, self._lattice, variance, flat_present, self._shared_mask(present))

    def _table_order(self, present: Tensor) -> Tensor | None:
        """The order that makes the rows a full table, if its margins then suffice for the density."""
        lattice = self._lattice
        main_effects_only = len(self._terms) == len(lattice.shape)
        banded = all(line.field._whitening_bands() is not None for term in self._terms for line in term.lines)
        even_noise = self._flat_noise_scale.shape[-1] == 1
        if not (main_effects_only and banded and even_noise and lattice.num_rows == math.prod(lattice.shape)):
            return None
        cells, order = lattice.cells().sort()
        mask = self._shared_mask(present)
        if mask is None or not mask.all() or (cells.diff() != 1).any():
            return None
        return order

    def residual_log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        rows = residual.flatten(-self.event_dim)
        order = self._table_order(present)
        if order is None:
            return self._solver(present).log_density(rows)
        table = rows.index_select(-1, order).unflatten(-1, self._lattice.shape)
        fields = [term.lines[0].field for term in self._terms]
        return log_density_from_margins(fields, self._lattice.coordinates, table, self._flat_noise_scale)

    def make_posterior(
        self, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> "_TermPosterior":
        return _TermPosterior(self, residual, present, dtype)

    def extend_residual(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        new_terms = {term.axes: term for term in onto._terms}
        fitted_axes = [term.axes for term in self._terms]
        if new_terms.keys() != set(fitted_axes):
            raise ValueError(f"onto must have terms on the axes {fitted_axes}, but has {list(new_terms)}.")
        targets = {term: term.onto(new_terms[term.axes], onto._lattice) for term in self._terms}
        return _SumOfTerms(self.make_posterior(residual, present, None), targets, onto.event_shape)

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        solver = self._solver(present)
        pull = solver.precision_times(residual.flatten(-self.event_dim))
        precision, before_subtraction = solver.precision_diagonal()
        unreliable = precision <= LEAST_RELIABLE_SHARE * before_subtraction
        estimate = left_out_density(pull, torch.where(unreliable, 1.0, precision))
        shape = self.event_shape
        return self._mend_left_out(
            estimate.unflatten(-1, shape), unreliable.unflatten(-1, shape), residual, present
        )


class _TermPosterior(Posterior):
    """A sum of separable terms given noisy rows."""

    def __init__(
        self, marginal: TermMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        self._marginal = marginal
        self._solver = marginal._solver(present)
        self._weights = self._solver.weights(residual.flatten(-marginal.event_dim))

    @property
    def noise_shape(self) -> torch.Size:
        return self._marginal.noise_shape

    @property
    def components(self) -> dict[int | tuple[int, ...], Gaussian]:
        """Each term apart, at its own sites and without ``loc``: main effects by axis, interactions by axes.

        Colouring the same noise with each gives a joint draw. The data fix only the sum of their levels.
        """
        components: dict[int | tuple[int, ...], Gaussian] = {}
        for term in self._marginal._terms:
            shape = [size if axis in term.axes else 1 for axis, size in enumerate(self.event_shape)]
            target = term.at(Lattice.of_sites(shape, self._device))
            key = term.axes if len(term.axes) > 1 else term.axes[0]
            components[key] = _SumOfTerms(self, {term: target}, term.pick(shape))
        return components

    def predict(self, x_new: ArrayLike, *, loc: ArrayLike = None) -> Gaussian:
        rows = Lattice.of_rows(x_new, "x_new", self.event_dim, self._device)
        return self._whole_at(rows, (rows.num_rows,), self.field._loc_at(rows.num_rows, loc))

    @lazy_property
    def _at_sites(self) -> Gaussian:
        return self._whole_at(
            Lattice.of_sites(self.event_shape, self._device), self.event_shape, self.field.loc
        )

    def _whole_at(self, rows: Lattice, shape: Sequence[int], loc: Tensor) -> Gaussian:
        targets = {term: term.at(rows) for term in self._marginal._terms}
        return Shifted(_SumOfTerms(self, targets, shape), loc, dtype=self._dtype)


class _SumOfTerms(Gaussian):
    """The sum of some terms at new rows, given the data. A draw corrects a prior draw by Matheron's rule."""

    def __init__(
        self, posterior: _TermPosterior, targets: Mapping[Term, AxisTarget], shape: Sequence[int]
    ) -> None:
        self._whole = posterior
        self._targets = targets
        self._with_rest = [target for target in targets.values() if target.has_rest]
        self._noise_sizes = [
            posterior.noise_shape[0],
            *(target.rest_noise_size for target in self._with_rest),
        ]
        super().__init__(posterior.batch_shape, shape, posterior._dtype, posterior._device)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([sum(self._noise_sizes)])

    def _explained_by(self, weights: Mapping[Term, Tensor]) -> Tensor:
        parts = (target.explained.apply(weights[term]) for term, target in self._targets.items())
        return torch.as_tensor(sum(parts))

    @lazy_property
    def site_mean(self) -> Tensor:
        return self._explained_by(self._whole._weights).unflatten(-1, self.event_shape)

    @lazy_property
    def site_variance(self) -> Tensor:
        blocks = []
        for start in range(0, max(self.event_shape.numel(), 1), _VARIANCE_BLOCK):
            rows = slice(start, start + _VARIANCE_BLOCK)
            readings = {term: target.explained.part(rows) for term, target in self._targets.items()}
            blocks.append(self._whole._solver.variance(readings))
        variance = torch.cat(blocks, -1) + sum(target.rest_variance() for target in self._with_rest)
        return variance.unflatten(-1, self.event_shape)

    def color_residual(self, noise: Tensor) -> Tensor:
        shared_noise, *rest_noises = noise.split(self._noise_sizes, -1)
        weights, rows = self._whole._marginal._simulate(shared_noise)
        fitted = self._whole._solver.weights(rows)
        value = self._explained_by({term: weights[term] - fitted[term] for term in self._targets})
        for target, rest_noise in zip(self._with_rest, rest_noises, strict=True):
            value = value + target.color_rest(rest_noise)
        return value.unflatten(-1, self.event_shape)
