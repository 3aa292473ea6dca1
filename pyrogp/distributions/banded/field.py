"""Fields on a line whose square-root precision is tridiagonal."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, float_dtype
from pyrogp.distributions.field import GaussianField, Marginal, Posterior
from pyrogp.distributions.gaussian import Gaussian, Known
from pyrogp.distributions.gridded import Interpolated
from pyrogp.distributions.transport import Surrogate, Transport
from pyrogp.geometry.grid import Grid, check_grid
from pyrogp.ops import banded


def check_line(grid: Grid, name: str) -> None:
    """Check that a field was given a grid with one axis."""
    check_grid(grid)
    if len(grid.shape) != 1:
        raise ValueError(
            f"grid has {len(grid.shape)} axes, but {name} lives on one. For more, use KroneckerGP."
        )


def _variance_at(chain: Tensor, position: Tensor) -> Tensor:
    """The variance of a chain, interpolated at fractional indices (m, 1)."""
    node = position[:, 0].detach().long()
    share = position[:, 0] - node
    value, cross, step = (moment[..., node] for moment in banded.moments(chain))
    return (value + share * (2 * cross + share * step)).clamp(min=0)


class BandedField(GaussianField):
    """A field for which L (f - loc) is standard normal. Between grid points it is linear.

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

    def _color(self, noise: Tensor) -> Tensor:
        return banded.solve(self._bands, noise)

    def _whiten(self, residual: Tensor) -> Tensor:
        return banded.multiply(self._bands, residual)

    @lazy_property
    def _log_jacobian(self) -> Tensor:
        return banded.logdet(self._bands)

    @lazy_property
    def _chain(self) -> Tensor:
        nothing = self._bands.new_zeros(0)
        return banded.condition(self._bands, nothing, nothing, nothing)[1]

    @property
    def _variance(self) -> Tensor:
        return banded.moments(self._chain)[0]

    def _locate(self, x: ArrayLike, name: str) -> Tensor:
        return self.grid._locate(x, name).to(self._device)

    _has_transport = True

    def _transport(self, surrogate: Surrogate) -> Transport:
        return _BandedTransport(self, surrogate)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None) -> Marginal:
        return _BandedMarginal(self, noise_scale, at)

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        read = self.grid._read(self._accept(value, "value", self.event_shape), self._locate(x_new, "x_new"))
        return Known(read, self.batch_shape, float_dtype(self._dtype, value))


class _BandedTransport(Transport):
    """Exact, except that a site with no precision has no shift either."""

    def __init__(self, field: BandedField, surrogate: Surrogate) -> None:
        precision, shift = surrogate.precision, surrogate.shift
        known = precision > 0
        data = torch.where(known, shift / torch.where(known, precision, 1.0), 0.0) - field.loc
        position = torch.arange(field.event_shape[0]).to(data)
        self.field, self._chain = field, banded.condition(field._bands, position, precision, data)[1]

    def color(self, noise: Tensor) -> Tensor:
        return banded.color(self._chain, noise)

    def whiten(self, residual: Tensor) -> Tensor:
        return banded.whiten(self._chain, residual)

    @property
    def log_det(self) -> Tensor:
        return -0.5 * self._chain[..., 0].log().sum(-1)


class _BandedMarginal(Marginal):
    field: BandedField

    def __init__(self, field: BandedField, noise_scale: ArrayLike, at: ArrayLike) -> None:
        if at is None:
            self._position = torch.arange(field.grid.shape[0], dtype=torch.float64, device=field._device)[
                :, None
            ]
        else:
            self._position = field._locate(at, "at")
        super().__init__(field, noise_scale, self._position.shape[:1], at)

    @property
    def _mean(self) -> Tensor:
        loc = self.field.loc
        return loc if loc.shape[-1] == 1 else self.field.grid._read(loc, self._position)

    @property
    def _variance(self) -> Tensor:
        return _variance_at(self.field._chain, self._position) + self.noise_scale.square()

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self.field.event_shape[0] + self.event_shape[0]])

    def _color(self, noise: Tensor) -> Tensor:
        signal, error = noise.split([self.field.event_shape[0], self.event_shape[0]], -1)
        return self.field.grid._read(self.field._color(signal), self._position) + self.noise_scale * error

    def _condition(self, residual: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        weight = present.double() * self.noise_scale**-2
        return banded.condition(self.field._bands, self._position[:, 0], weight, residual)

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        count = present.double()
        count = count.sum(-1, keepdim=True) if self.noise_scale.shape[-1] == 1 else count
        log_noise = (count * self.noise_scale.log()).sum(-1)
        return self._condition(residual, present)[0] + self.field._log_jacobian - log_noise

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> Posterior:
        return _BandedPosterior(self, residual, self._condition(residual, present)[1], dtype)


class _BandedPosterior(Posterior):
    field: BandedField

    def __init__(
        self, marginal: Marginal, residual: Tensor, chain: Tensor, dtype: torch.dtype | None
    ) -> None:
        super().__init__(marginal, residual, dtype)
        self._chain = chain

    @lazy_property
    def _shift(self) -> Tensor:
        return banded.color(self._chain, self._chain.new_zeros(self.event_shape))

    @property
    def _mean(self) -> Tensor:
        return self.field.loc + self._shift

    @property
    def _variance(self) -> Tensor:
        return banded.moments(self._chain)[0]

    def _color(self, noise: Tensor) -> Tensor:
        return banded.color(self._chain, noise) - self._shift

    def _variance_at(self, position: Tensor) -> Tensor:
        return _variance_at(self._chain, position)

    def predict(self, x_new: ArrayLike) -> Gaussian:
        return Interpolated(self, self.field.grid._locate(x_new, "x_new"), self._variance_at)
