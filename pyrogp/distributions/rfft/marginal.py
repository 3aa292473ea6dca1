"""Noisy observations of an FFT field at every point of its grid, and the field given them."""

import itertools
import math
from typing import Self

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp._util.inputs import ArrayLike, validating
from pyrogp._util.transforms import everywhere
from pyrogp.distributions.gaussian import Gaussian, Shifted
from pyrogp.distributions.gridded import Interpolated
from pyrogp.distributions.marginal import Marginal, Posterior, left_out_density
from pyrogp.distributions.rfft.modes import CirculantField
from pyrogp.geometry.grid import locate
from pyrogp.ops import circulant

ALTERNATIVE = "Sample the field itself and observe grid.interpolate(f, x), or use the marginal of an NNGP."


class CirculantMarginal(Marginal):
    """An FFT field plus even noise, which is circulant too."""

    field: CirculantField

    def __init__(self, field: CirculantField, noise_scale: ArrayLike, offset: ArrayLike) -> None:
        super().__init__(field, noise_scale, field.event_shape)
        if self.noise_scale.shape[-self.event_dim :].numel() > 1:
            raise NotImplementedError(f"An FFT field has no marginal under uneven noise. {ALTERNATIVE}")
        self._loc = field.loc + self._read_offset(offset)
        self._spectrum = field._spectrum + self.noise_scale.square()

    @property
    def site_variance(self) -> Tensor:
        return self.field.site_variance + self.noise_scale.square()

    def color_residual(self, noise: Tensor) -> Tensor:
        root = circulant.unfold(self._spectrum.sqrt(), self.event_shape)
        return circulant.hartley(root * noise, self.event_dim)

    def _complete(self, residual: Tensor, present: Tensor) -> Tensor:
        """The residual, checked to have no gaps. Inside a sampler a gap gives NaN, which is a rejection."""
        if residual.requires_grad and not validating():
            return torch.where(present, residual, math.nan)
        if not everywhere(present):
            raise NotImplementedError(f"An FFT field has no marginal with missing values. {ALTERNATIVE}")
        return residual

    def residual_log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        return circulant.log_density(self._complete(residual, present), self._spectrum, self.event_dim)

    def make_posterior(
        self, residual: Tensor, present: Tensor, dtype: torch.dtype | None
    ) -> "_CirculantPosterior":
        return _CirculantPosterior(self, self._complete(residual, present), dtype)

    def extend_residual(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        posterior = self.make_posterior(residual, present, None)
        on_grid = Shifted(posterior, -self.field.loc)
        if self.field._same_sites(onto.field):
            return on_grid
        position = self.field._locate_grid(onto.field.grid)
        return Interpolated(on_grid, position, posterior._variance_at, onto.event_shape)

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        mode_precision = circulant.unfold(1 / self._spectrum, self.event_shape)
        modes = circulant.hartley(self._complete(residual, present), self.event_dim)
        pull = circulant.hartley(mode_precision * modes, self.event_dim)
        return left_out_density(pull, self.field._diagonal_of(mode_precision))


class _CirculantPosterior(Posterior):
    """An FFT field given noisy observations. Each Fourier mode is conditioned by itself."""

    field: CirculantField

    def __init__(self, marginal: CirculantMarginal, residual: Tensor, dtype: torch.dtype | None) -> None:
        super().__init__(marginal, residual, dtype)
        prior_variance = self.field._root.square()
        noise_variance = marginal.noise_scale.square()
        self._residual = residual
        self._gain = prior_variance / (prior_variance + noise_variance)
        self._mode_variance = self._gain * noise_variance

    def predict(self, x_new: ArrayLike) -> Gaussian:
        return Interpolated(self, locate(self.field.grid, x_new, "x_new"), self._variance_at)

    @lazy_property
    def site_mean(self) -> Tensor:
        return self.field.loc + self.field._synthesize(self._gain * self.field._analyze(self._residual))

    @property
    def site_variance(self) -> Tensor:
        return self.field._diagonal_of(self._mode_variance)

    def color_residual(self, noise: Tensor) -> Tensor:
        return self.field._synthesize(self._mode_variance.sqrt() * noise)

    def _variance_at(self, position: Tensor) -> Tensor:
        """The variance of the interpolant. A cell's corners are a step apart at most, so few lags matter."""
        shape = self.event_shape
        covariance = self.field._synthesize(self._mode_variance) / math.sqrt(shape.numel())
        share = position - position.detach().floor()
        same_corner = share.square() + (1 - share).square()
        other_corner = share * (1 - share)
        total = position.new_zeros(())
        for lag in itertools.product((-1, 0, 1), repeat=len(shape)):
            weights = [(other_corner if step else same_corner)[:, axis] for axis, step in enumerate(lag)]
            index = [step % size for step, size in zip(lag, shape, strict=True)]
            total = total + torch.stack(weights).prod(0) * covariance[(..., *index, None)]
        return total
