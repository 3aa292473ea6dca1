"""Fields on a line whose square-root precision is tridiagonal."""

import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from pyrogp._util.inputs import ArrayLike, as_points
from pyrogp._util.subclasses import inherits
from pyrogp.distributions.banded.chain import Chain
from pyrogp.distributions.extension import is_building_targets
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.gridded import KEEP_THE_GRID, GridField, Interpolated
from pyrogp.distributions.marginal import Marginal, Posterior
from pyrogp.distributions.sparse_form import Gram, MarkovForm
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.geometry.grid import Grid, check_grid, locate, read_at
from pyrogp.ops import banded


def check_line(grid: Grid, name: str) -> None:
    """Check that a field was given a grid with one axis."""
    check_grid(grid)
    if len(grid.shape) != 1:
        raise ValueError(
            f"grid has {len(grid.shape)} axes, but {name} lives on one. For more, use KroneckerGP."
        )


@functools.lru_cache(maxsize=32)
def _gram(size: int, width: int) -> Gram:
    """For rows that read the point before their own, their own, and if ``width`` is 3 the point after."""
    return Gram(size, (np.arange(size)[:, None] + np.arange(-1, width - 1)).clip(0, size - 1))


class BandedField(GridField):
    """A field for which L (f - loc) is standard normal, with L tridiagonal. It is linear between points.

    Args:
        bands: L's (left, centre, right) coefficients, in the difference form of ``ops.banded``.
    """

    #: How many of L's bands, from the left, may differ from zero.
    _num_bands = 3

    def __init__(
        self, grid: Grid, bands: Sequence[Tensor], loc: ArrayLike, dtype: torch.dtype | None
    ) -> None:
        self.grid = grid
        stacked = torch.stack(torch.broadcast_tensors(*bands), -2)
        self._bands = stacked.expand(stacked.shape[:-1] + grid.shape)
        super().__init__(loc, stacked.shape[:-2], grid.shape, dtype, stacked.device)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        return BandedMarginal(self, noise_scale, at, offset)

    def color_residual(self, noise: Tensor) -> Tensor:
        return banded.solve(self._bands, noise)

    def whiten_residual(self, residual: Tensor) -> Tensor:
        return banded.multiply(self._bands, residual)

    @lazy_property
    def log_jacobian(self) -> Tensor:
        return banded.logdet(self._bands)

    @lazy_property
    def _chain(self) -> Tensor:
        """The prior as a Markov chain, in the form of ``ops.banded``."""
        no_rows = self._bands.new_zeros(0)
        return banded.posterior(self._bands, no_rows, no_rows, no_rows)

    @property
    def site_variance(self) -> Tensor:
        return banded.moments(self._chain)[0]

    @property
    def _precision_diagonal(self) -> Tensor:
        """The squared length of each column of L."""
        left, centre, right = self._bands.unbind(-2)
        above = pad(right[..., :-1], (1, 0))
        below = pad(left[..., 1:], (0, 1))
        return above.square() + (left + centre + right).square() + below.square()

    def sparse_precision(self) -> MarkovForm:
        left, centre, right = self._bands.unbind(-2)
        entries = [pad(-left[..., 1:], (1, 0)), left + centre + right, pad(-right[..., :-1], (0, 1))]
        gram = _gram(self.event_shape[0], self._num_bands)
        values = gram.values(torch.stack(entries[: self._num_bands], -1))
        return MarkovForm(gram.pattern, values, lambda: 2 * self.log_jacobian)

    def _sparse_entries(self) -> int:
        return self._num_bands * self.event_shape[0]

    def _whitening_bands(self) -> Tensor | None:
        return self._bands if inherits(type(self), BandedField, "whiten_residual") else None

    def extend_residual(self, residual: Tensor, onto: Self) -> Gaussian | Tensor:
        position = locate(self.grid, onto.grid.points, "The new grid", KEEP_THE_GRID)
        return read_at(residual, position.to(self._device))

    has_cheap_transport = True
    _has_sparse_transport = True

    def make_transport(self, surrogate: Surrogate) -> Transport:
        return _BandedTransport(self, surrogate)


class _BandedTransport(Transport):
    """The exact transport of a banded field, except that a site with no precision has no shift either."""

    def __init__(self, field: BandedField, surrogate: Surrogate) -> None:
        self.field = field
        informed = surrogate.precision > 0
        divisor = torch.where(informed, surrogate.precision, 1.0)
        pseudo_residual = torch.where(informed, surrogate.shift / divisor, 0.0) - field.loc
        position = torch.arange(field.event_shape[0], dtype=torch.float64, device=field._device)
        self._chain = banded.posterior(field._bands, position, surrogate.precision, pseudo_residual)

    def color(self, noise: Tensor) -> Tensor:
        return banded.color(self._chain, noise)

    def whiten(self, residual: Tensor) -> Tensor:
        return banded.whiten(self._chain, residual)

    @property
    def log_det(self) -> Tensor:
        return -0.5 * self._chain[..., 0].log().sum(-1)


class BandedMarginal(Marginal):
    """Rows that each read a banded field between two of its points."""

    field: BandedField

    #: Whether the rows may lie off the grid, so long as they are only extended onto.
    _may_leave_grid = False

    def __init__(self, field: BandedField, noise_scale: ArrayLike, at: ArrayLike, offset: ArrayLike) -> None:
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
    def site_mean(self) -> Tensor:
        loc = self.field.loc
        if loc.shape[-1] > 1:
            loc = read_at(loc, self._position)
        return loc + self._offset

    @property
    def site_variance(self) -> Tensor:
        return Chain(self.field._chain).variance_at(self._position) + self.noise_scale.square()

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self.field.event_shape[0] + self.event_shape[0]])

    def color_residual(self, noise: Tensor) -> Tensor:
        signal, error = noise.split([self.field.event_shape[0], self.event_shape[0]], -1)
        return read_at(self.field.color_residual(signal), self._position) + self.noise_scale * error

    def _condition(self, residual: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The part of the log density that needs a factorisation, and the posterior's chain."""
        weight = present.double() * self.noise_scale**-2
        return banded.condition(self.field._bands, self._position[:, 0], weight, residual)

    def _given(self, residual: Tensor, present: Tensor) -> Chain:
        """The posterior of the field less its ``loc``."""
        return Chain(self._condition(residual, present)[1])

    def residual_log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        count = present.double()
        if self.noise_scale.shape[-1] == 1:
            count = count.sum(-1, keepdim=True)
        log_noise = (count * self.noise_scale.log()).sum(-1)
        return self._condition(residual, present)[0] + self.field.log_jacobian - log_noise

    def make_posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> Posterior:
        return _BandedPosterior(self, residual, present, dtype)

    def extend_residual(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        remedy = f"{KEEP_THE_GRID} NonstationaryGMRF can also go on beyond the data: marginal(forecast=True)."
        position = locate(self.field.grid, onto._coordinates, "The new input", remedy)
        return self._given(residual, present).at(position)

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        signal = self._given(residual, present).at(self._position)
        return self._left_out_by_leverage(signal, residual, present)


class _BandedPosterior(Posterior):
    """A banded field given noisy rows."""

    field: BandedField

    def __init__(
        self, marginal: BandedMarginal, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        self._chain = marginal._given(residual, present)
        self._at_sites = Shifted(self._chain, self.field.loc)

    def predict(self, x_new: ArrayLike) -> Gaussian:
        return Interpolated(self, locate(self.field.grid, x_new, "x_new"), self._chain.variance_at)
