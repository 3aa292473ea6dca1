"""The Matérn-3/2 Markov field whose length scale varies along a line."""

import math
from typing import Self

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_parameter, device_of, float_dtype
from pyrogp._util.shapes import per_site
from pyrogp.distributions.banded.field import BandedField, BandedMarginal, check_line
from pyrogp.distributions.banded.forecast import Forecast, Process
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.marginal import Marginal
from pyrogp.geometry import Grid
from pyrogp.geometry.grid import position_of


class NonstationaryGMRF(BandedField):
    """The finite-difference solution of ``(1 - ρ(x)² Δ) f = 2 scale √ρ(x) · white noise``, where ℓ = √3 ρ.

    A constant length scale ℓ gives the Matérn-3/2 kernel. The field is pinned to ``loc`` one step beyond
    each end, so pad the grid by two length scales. Every member costs O(n) in time and memory.

    Args:
        grid: A grid with one axis of n points.
        log_length_scale: log ℓ, a scalar or of shape (..., n). It may be another field.
        scale: The standard deviation, of the batch shape.
        loc: The mean, a scalar or of shape (..., n).
        log_amplitude: Added to log ``scale`` in the equation, a scalar or of shape (..., n). Where it
            changes little within a length scale, the standard deviation is ``scale * exp(log_amplitude)``.

    Reference:
        Monterrubio-Gómez et al., "Posterior inference for sparse hierarchical non-stationary models".

    Example:
        >>> grid = Grid(200, spacing=0.01)
        >>> NonstationaryGMRF(grid, log_length_scale=-1 - grid.points).sample().shape
        torch.Size([200])
    """

    def __init__(
        self,
        grid: Grid,
        log_length_scale: ArrayLike,
        scale: ArrayLike = 1.0,
        loc: ArrayLike = 0.0,
        *,
        log_amplitude: ArrayLike = 0.0,
    ) -> None:
        check_line(grid, "NonstationaryGMRF")
        device = device_of(log_length_scale, scale, loc, log_amplitude, grid)
        self.scale = as_parameter(scale, "scale", positive=True).to(device)

        def per_point(value: ArrayLike, name: str, batch_shape: torch.Size) -> Tensor:
            return per_site(as_parameter(value, name).to(device), name, grid.shape, batch_shape)

        self.log_length_scale = per_point(log_length_scale, "log_length_scale", self.scale.shape)
        self.log_amplitude = per_point(log_amplitude, "log_amplitude", self.scale.shape)
        # Row j of L is √(h/ρ) / (2 scale) · [-a, 1 + 2a, -a], with a = (ρ/h)² and the scale at point j.
        root = torch.exp(0.5 * (self.log_length_scale - math.log(math.sqrt(3) * grid.spacing[0])))
        half = 0.5 * torch.exp(-self.log_amplitude) / self.scale[..., None]
        side = half * root**3
        super().__init__(
            grid, (side, half / root, side), loc, float_dtype(log_length_scale, scale, log_amplitude)
        )

    def marginal(
        self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0, forecast: bool = False
    ) -> Marginal:
        """As :meth:`GaussianField.marginal`.

        With ``forecast``, the marginal's ``extend`` goes on beyond the first and last observed rows as a
        stationary Matérn-3/2 process, with the length scale and scale at that row. New rows may then lie
        outside the grid. The density is the same either way.
        """
        if forecast:
            return _ForecastingMarginal(self, noise_scale, at, offset)
        return super().marginal(noise_scale, at, offset=offset)


class _ForecastingMarginal(BandedMarginal):
    """A GMRF's marginal whose ``extend`` forecasts. In a batch, a row is observed if any member has it."""

    field: NonstationaryGMRF
    _may_leave_grid = True

    def extend_residual(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        if not present.any():
            raise ValueError("y is missing in every row, so there is no edge to forecast from.")
        observed = self._position[present.reshape(-1, self.event_shape[0]).any(0)]
        position = position_of(self.field.grid, onto._coordinates, "at").to(self._device)
        field = self.field
        process = Process(field.grid, field.log_length_scale, field.scale[..., None], field.log_amplitude)
        return Forecast(process, self._given(residual, present), observed, position)
