"""Fields on a line whose square-root precision is tridiagonal."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from pyrogp._util.inputs import ArrayLike, float_dtype
from pyrogp.distributions.banded.marginal import BandedMarginal
from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import Gaussian, Known
from pyrogp.distributions.gridded import KEEP_THE_GRID
from pyrogp.distributions.marginal import Marginal
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.geometry.grid import Grid, check_grid, locate, read_at, same_points
from pyrogp.ops import banded


def check_line(grid: Grid, name: str) -> None:
    """Check that a field was given a grid with one axis."""
    check_grid(grid)
    if len(grid.shape) != 1:
        raise ValueError(
            f"grid has {len(grid.shape)} axes, but {name} lives on one. For more, use KroneckerGP."
        )


class BandedField(GaussianField):
    """A field for which L (f - loc) is standard normal, with L tridiagonal. It is linear between points.

    Args:
        bands: L's (left, centre, right) coefficients, in the difference form of ``ops.banded``.
    """

    def __init__(
        self, grid: Grid, bands: Sequence[Tensor], loc: ArrayLike, dtype: torch.dtype | None
    ) -> None:
        self.grid = grid
        stacked = torch.stack(torch.broadcast_tensors(*bands), -2)
        self._bands = stacked.expand(stacked.shape[:-1] + grid.shape)
        super().__init__(loc, stacked.shape[:-2], grid.shape, dtype, stacked.device)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        return BandedMarginal(self, noise_scale, at, offset)

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        position = locate(self.grid, x_new, "x_new").to(self._device)
        interpolated = read_at(self._accept(value, "value", self.event_shape), position)
        return Known(interpolated, self.batch_shape, float_dtype(self._dtype, value))

    def _color(self, noise: Tensor) -> Tensor:
        return banded.solve(self._bands, noise)

    def _whiten(self, residual: Tensor) -> Tensor:
        return banded.multiply(self._bands, residual)

    @lazy_property
    def _log_jacobian(self) -> Tensor:
        return banded.logdet(self._bands)

    @lazy_property
    def _chain(self) -> Tensor:
        """The prior as a Markov chain, in the form of ``ops.banded``."""
        no_rows = self._bands.new_zeros(0)
        return banded.condition(self._bands, no_rows, no_rows, no_rows)[1]

    @property
    def _variance(self) -> Tensor:
        return banded.moments(self._chain)[0]

    @property
    def _precision_diagonal(self) -> Tensor:
        """The squared length of each column of L."""
        left, centre, right = self._bands.unbind(-2)
        above = pad(right[..., :-1], (1, 0))
        below = pad(left[..., 1:], (0, 1))
        return above.square() + (left + centre + right).square() + below.square()

    def _same_sites(self, onto: Self) -> bool:
        return same_points(self.grid, onto.grid)

    def _extend(self, residual: Tensor, onto: Self) -> Gaussian | Tensor:
        position = locate(self.grid, onto.grid.points, "The new grid", KEEP_THE_GRID)
        return read_at(residual, position.to(self._device))

    @property
    def _has_transport(self) -> bool:
        return True

    def _transport(self, surrogate: Surrogate) -> Transport:
        return _BandedTransport(self, surrogate)


class _BandedTransport(Transport):
    """The exact transport of a banded field, except that a site with no precision has no shift either."""

    def __init__(self, field: BandedField, surrogate: Surrogate) -> None:
        self.field = field
        informed = surrogate.precision > 0
        divisor = torch.where(informed, surrogate.precision, 1.0)
        pseudo_residual = torch.where(informed, surrogate.shift / divisor, 0.0) - field.loc
        position = torch.arange(field.event_shape[0]).to(pseudo_residual)
        _, self._chain = banded.condition(field._bands, position, surrogate.precision, pseudo_residual)

    def color(self, noise: Tensor) -> Tensor:
        return banded.color(self._chain, noise)

    def whiten(self, residual: Tensor) -> Tensor:
        return banded.whiten(self._chain, residual)

    @property
    def log_det(self) -> Tensor:
        return -0.5 * self._chain[..., 0].log().sum(-1)
