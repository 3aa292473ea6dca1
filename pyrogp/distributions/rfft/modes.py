"""A field whose Fourier modes are independent."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, ParameterError, as_count, validating
from pyrogp._util.transforms import anywhere
from pyrogp.distributions.field import PooledField
from pyrogp.distributions.gaussian import sum_last
from pyrogp.distributions.gridded import GridField
from pyrogp.distributions.transport import Surrogate, Transport, WhitenedTransport
from pyrogp.geometry.grid import Grid, position_of, read_at, rounding_slack, unpadded_shape
from pyrogp.ops import circulant
from pyrogp.ops.dense import TINY


def _lowest_modes(shape: torch.Size, num_modes: int | Sequence[int], device: torch.device) -> list[Tensor]:
    """For each axis, the indices of its ``num_modes`` lowest frequencies, positive and negative."""
    counts = [as_count(count, "num_modes") for count in np.atleast_1d(num_modes).tolist()]
    if len(counts) not in (1, len(shape)):
        raise ValueError(f"num_modes must be one integer, or one for each of {len(shape)} axes.")
    modes = []
    for size, count in zip(shape, np.resize(counts, len(shape)).tolist(), strict=True):
        index = torch.arange(min(size, 2 * count - 1), device=device)
        modes.append(torch.where(index < count, index, index + size - len(index)))
    return modes


class CirculantField(GridField, PooledField):
    """A field on a periodic grid, given by the eigenvalues of its covariance."""

    def _setup(
        self,
        grid: Grid,
        spectrum: Tensor,
        loc: ArrayLike,
        num_modes: int | Sequence[int] | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(loc, spectrum.shape[: -len(grid.shape)], grid.shape, dtype, spectrum.device)
        self.grid = grid
        self._spectrum = spectrum
        self._noise_shape = grid.shape
        self._kept: Tensor | None = None  # The flat indices of the modes, if some are dropped.
        if num_modes is not None:
            self._keep_only(_lowest_modes(grid.shape, num_modes, self._device))

    def _keep_only(self, modes: Sequence[Tensor]) -> None:
        self._noise_shape = torch.Size(map(len, modes))
        if self._noise_shape == self.event_shape:
            return
        kept = modes[0]
        for size, index in zip(self.event_shape[1:], modes[1:], strict=True):
            kept = (kept[:, None] * size + index).flatten()
        self._kept = kept
        mask = self._spread(self._spectrum.new_ones(self._noise_shape))
        self._spectrum = self._spectrum * mask[..., : self._spectrum.shape[-1]]

    @property
    def noise_shape(self) -> torch.Size:
        return self._noise_shape

    def _spread(self, modes: Tensor) -> Tensor:
        """Put the kept modes among all the frequencies."""
        if self._kept is None:
            return modes
        flat = modes.flatten(-self.event_dim)
        zeros = flat.new_zeros(*flat.shape[:-1], self.grid.shape.numel())
        return zeros.index_copy(-1, self._kept, flat).unflatten(-1, self.grid.shape)

    def _synthesize(self, modes: Tensor) -> Tensor:
        """Map the kept modes to values on the grid."""
        return circulant.hartley(self._spread(modes), self.event_dim)

    def _select(self, every: Tensor) -> Tensor:
        """The kept modes among all the frequencies."""
        if self._kept is None:
            return every
        return every.flatten(-self.event_dim).index_select(-1, self._kept).unflatten(-1, self._noise_shape)

    def _analyze(self, value: Tensor) -> Tensor:
        """Map values on the grid to the kept modes."""
        return self._select(circulant.hartley(value, self.event_dim))

    @lazy_property
    def _root(self) -> Tensor:
        """The standard deviation of each kept mode."""
        return self._select(circulant.unfold(self._spectrum.clamp(min=TINY).sqrt(), self.grid.shape))

    def _diagonal_of(self, modes: Tensor) -> Tensor:
        """The constant diagonal of the circulant matrix that has these eigenvalues."""
        return (sum_last(modes, self.event_dim) / self.grid.shape.numel())[(..., *[None] * self.event_dim)]

    @property
    def site_variance(self) -> Tensor:
        return self._diagonal_of(self._root.square())

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._synthesize(self._root * noise)

    def whiten_residual(self, residual: Tensor) -> Tensor:
        if self._kept is not None:
            raise self._no_density()
        return self._analyze(residual) / self._root

    @property
    def log_jacobian(self) -> Tensor:
        return -sum_last(self._root.log(), self.event_dim)

    def residual_log_density(self, residual: Tensor) -> Tensor:
        if self._kept is not None:
            raise self._no_density()
        if validating() and not hasattr(self, "kernel") and anywhere(self._spectrum == 0):
            raise ParameterError("cov_rfft has zeros, so the field has no density. Give it a positive floor.")
        return circulant.log_density(residual, self._spectrum, self.event_dim)

    @property
    def _precision_diagonal(self) -> Tensor:
        if self._kept is not None:
            raise self._no_density()
        return self._diagonal_of(self._root**-2)

    def _mode_variances(self) -> Tensor | None:
        return self._root.square() if self._kept is None and not self.batch_shape else None

    def make_transport(self, surrogate: Surrogate) -> Transport:
        return _CirculantTransport(self, surrogate)

    def extend_residual(self, residual: Tensor, onto: Self) -> Tensor:
        return read_at(residual, self._locate_grid(onto.grid)).unflatten(-1, onto.event_shape)

    def _locate_grid(self, grid: Grid) -> Tensor:
        """Another grid's points as fractional indices on this one.

        Padding aside, the other must lie within this one's cells: a periodic field would forecast by
        repeating its start. The other's own padding, which is to be cropped, does wrap around.
        """
        position = position_of(self.grid, grid.points, "The new grid").to(self._device)
        wanted = grid.crop(position.T.unflatten(-1, grid.shape)).flatten(1).T
        slack = position.new_tensor(rounding_slack(self.grid))
        if ((wanted < -slack) | (wanted > position.new_tensor(unpadded_shape(self.grid)) - slack)).any():
            raise ValueError(
                f"The new {grid} reaches beyond the fitted {self.grid}, less any padding, and a periodic "
                "field is not defined there. Fit it on one grid that covers the new inputs too, and read it "
                "with grid.interpolate(f, x)."
            )
        return position.clamp(min=0) % position.new_tensor(self.event_shape)


class _CirculantTransport(WhitenedTransport):
    """The exact transport for one precision at every site, under which the modes stay independent."""

    def __init__(self, field: CirculantField, surrogate: Surrogate) -> None:
        self.field: CirculantField = field
        precision = field._pool(surrogate.precision)
        loc = field.loc
        if loc.shape[-field.event_dim :].numel() == 1:  # Then both transforms are constants to a trace.
            loc_modes = loc * field._analyze(loc.new_ones(field.event_shape))
        else:
            loc_modes = field._analyze(loc.expand(*loc.shape[: -field.event_dim], *field.event_shape))
        pull = field._analyze(surrogate.shift) - precision * loc_modes
        self._deviation = (1 + precision * field._root.square()).rsqrt()
        self._center = self._deviation * field._root * pull
        self._inner_log_det = sum_last(self._deviation.log(), field.event_dim)

    def _inner(self, noise: Tensor) -> Tensor:
        return self._deviation * (self._center + noise)

    def whiten(self, residual: Tensor) -> Tensor:
        return self.field._analyze(residual) / (self.field._root * self._deviation) - self._center
