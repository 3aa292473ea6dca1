"""Noisy observations of a banded field, and the field given them, in O(points + rows)."""

from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, as_points
from pyrogp.distributions.extension import is_building_targets
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.gridded import KEEP_THE_GRID, Interpolated
from pyrogp.distributions.marginal import LEAST_RELIABLE_SHARE, Marginal, Posterior, left_out_density
from pyrogp.geometry.grid import locate, read_at
from pyrogp.ops import banded

if TYPE_CHECKING:
    from pyrogp.distributions.banded.field import BandedField


class Chain(Gaussian):
    """A Gaussian over a grid's points, given as a Markov chain (..., n, 4) in the form of ``ops.banded``."""

    def __init__(self, chain: Tensor) -> None:
        self._chain = chain
        super().__init__(chain.shape[:-2], chain.shape[-2:-1], None, chain.device)

    @lazy_property
    def _mean(self) -> Tensor:
        return banded.color(self._chain, self._chain.new_zeros(self.event_shape))

    @lazy_property
    def _moments(self) -> tuple[Tensor, ...]:
        return banded.moments(self._chain)

    @property
    def _variance(self) -> Tensor:
        return self._moments[0]

    def _color(self, noise: Tensor) -> Tensor:
        return banded.color(self._chain, noise) - self._mean

    def variance_at(self, position: Tensor) -> Tensor:
        """The variance of the interpolant at fractional indices (m, 1)."""
        point = position[:, 0].detach().long()
        share = position[:, 0] - point
        of_value, covariance, of_step = (moment[..., point] for moment in self._moments)
        return (of_value + share * (2 * covariance + share * of_step)).clamp(min=0)

    def at(self, position: Tensor) -> Gaussian:
        """The interpolant at fractional indices (m, 1)."""
        return Interpolated(self, position, self.variance_at)


class BandedMarginal(Marginal):
    """Rows that each read a banded field between two of its points."""

    field: "BandedField"

    #: Whether the rows may lie off the grid, so long as they are only extended onto.
    _may_leave_grid = False

    def __init__(
        self, field: "BandedField", noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike
    ) -> None:
        rows = field.event_shape if at is None else as_points(at, "at", 1).shape[:1]
        super().__init__(field, noise_scale, rows, at)
        self._offset = self._read_offset(offset)
        if not (self._may_leave_grid or is_building_targets()):
            _ = self._position  # Rows off the grid are refused at once.

    @lazy_property
    def _position(self) -> Tensor:
        """The rows as fractional indices (m, 1) on the grid."""
        if self._row_inputs is None:
            return torch.arange(self.event_shape[0], dtype=torch.float64, device=self._device)[:, None]
        return locate(self.field.grid, self._row_inputs, "at").to(self._device)

    @property
    def _coordinates(self) -> ArrayLike:
        """The rows' inputs."""
        return self.field.grid.points if self._row_inputs is None else self._row_inputs

    @property
    def _mean(self) -> Tensor:
        loc = self.field.loc
        if loc.shape[-1] > 1:
            loc = read_at(loc, self._position)
        return loc + self._offset

    @property
    def _variance(self) -> Tensor:
        return Chain(self.field._chain).variance_at(self._position) + self.noise_scale.square()

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self.field.event_shape[0] + self.event_shape[0]])

    def _color(self, noise: Tensor) -> Tensor:
        signal, error = noise.split([self.field.event_shape[0], self.event_shape[0]], -1)
        return read_at(self.field._color(signal), self._position) + self.noise_scale * error

    def _condition(self, residual: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The part of the log density that needs a factorisation, and the posterior's chain."""
        weight = present.double() * self.noise_scale**-2
        return banded.condition(self.field._bands, self._position[:, 0], weight, residual)

    def _given(self, residual: Tensor, present: Tensor) -> Chain:
        """The posterior of the field less its ``loc``."""
        return Chain(self._condition(residual, present)[1])

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        count = present.double()
        if self.noise_scale.shape[-1] == 1:
            count = count.sum(-1, keepdim=True)
        log_noise = (count * self.noise_scale.log()).sum(-1)
        return self._condition(residual, present)[0] + self.field._log_jacobian - log_noise

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> Posterior:
        return _BandedPosterior(self, residual, present, dtype)

    def _extend(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        remedy = f"{KEEP_THE_GRID} NonstationaryGMRF can also go on beyond the data: marginal(forecast=True)."
        position = locate(self.field.grid, onto._coordinates, "The new input", remedy)
        return self._given(residual, present).at(position)

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        signal = self._given(residual, present).at(self._position)
        weight = self.noise_scale**-2
        unexplained = 1 - weight * signal._variance  # One less the row's leverage.
        precision = weight * unexplained.clamp(min=LEAST_RELIABLE_SHARE)
        estimate = left_out_density(weight * (residual - signal._mean), precision)
        return self._mend_left_out(estimate, unexplained < LEAST_RELIABLE_SHARE, residual, present)


class _BandedPosterior(Posterior):
    """A banded field given noisy rows."""

    field: "BandedField"

    def __init__(
        self, marginal: BandedMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        self._chain = marginal._given(residual, present)
        self._at_sites = Shifted(self._chain, self.field.loc)

    def predict(self, x_new: ArrayLike) -> Gaussian:
        return Interpolated(self, locate(self.field.grid, x_new, "x_new"), self._chain.variance_at)
