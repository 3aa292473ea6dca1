"""The parameterisation of a field around the data."""

from typing import Any

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_parameter, describe_rows
from pyrogp.distributions import GaussianField
from pyrogp.distributions.field import HALF_LOG_TWO_PI
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.transport import Surrogate
from pyrogp.ops.operator import broadcast_shapes
from pyrogp.reparam.base import FieldReparam, NoiseMaps


class _Noise(Gaussian):
    """The distribution that a field's prior gives the noise of its transport."""

    _starts_standard = True  # Its prior is far wider than its posterior, which is about standard normal.

    def __init__(self, field: GaussianField, surrogate: Surrogate) -> None:
        self._field, self._transport = field, field._transport(surrogate)
        self._latest: list[Any] = [None, None, None]  # The field's value and the density come from one pass.
        super().__init__(field.batch_shape, field.noise_shape, field._dtype, field._device)

    def _pull_back(self, noise: Tensor) -> list[Tensor]:
        if self._latest[0] is not noise:
            self._latest[:] = (
                noise,
                *self._transport.pull_back(self._accept(noise, "noise", self.event_shape)),
            )
        return self._latest[1:]

    def to_field(self, noise: Tensor) -> Tensor:
        return self._field._finish(
            self._field.loc + self._pull_back(noise)[0], self._field.event_shape, noise
        )

    def from_field(self, value: Tensor) -> Tensor:
        residual = self._field._accept(value, "value", self._field.event_shape) - self._field.loc
        return self._finish(self._transport.whiten(residual), self.event_shape, value)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._finish(self._pull_back(value)[1] - self.event_shape.numel() * HALF_LOG_TWO_PI, (), value)

    @property
    def _mean(self) -> Tensor:
        return self._transport.whiten(self._field.loc.new_zeros(self._field.event_shape))

    def _color(self, noise: Tensor) -> Tensor:
        return self._transport.whiten(self._field._color(noise)) - self._mean


class SurrogateReparam(FieldReparam):
    """Sample a field as if the data were Gaussian pseudo-observations, at the site ``<name>_surrogate``.

    For the prior N(μ, K), the field is m + C^½ z, with C = (K⁻¹ + diag w)⁻¹ and m = C (K⁻¹ μ + η). The
    posterior is the same for any w and η. With none it is whitening; with those of Gaussian noise, z is
    independent of the hyperparameters. :func:`auto_reparam` finds them for you. FFT and Kronecker fields use
    the mean of w.

    Args:
        precision: w ≥ 0, a scalar or one value a site: the likelihood's curvature.
        shift: η, likewise: w times the pseudo-observation.

    Reference:
        SURR in Filippone, Zhong and Girolami, "A comparative evaluation of stochastic-based inference methods
        for Gaussian process models".
    """

    suffix = "_surrogate"

    def __init__(self, precision: ArrayLike, shift: ArrayLike = 0.0) -> None:
        weights = as_parameter(precision, "precision").detach()
        if (weights < 0).any():
            raise ValueError(
                f"precision is negative in {describe_rows(weights.flatten() < 0)}; clamp it at 0."
            )
        self._surrogate = Surrogate(weights, as_parameter(shift, "shift").detach())

    @classmethod
    def _of(cls, surrogate: Surrogate) -> "SurrogateReparam":
        made = cls.__new__(cls)
        made._surrogate = surrogate
        return made

    def _noise(self, field: GaussianField) -> NoiseMaps:
        whole, (precision, shift, links) = field.batch_shape + field.event_shape, self._surrogate
        try:
            fits = broadcast_shapes(precision.shape, shift.shape, whole) == whole
        except ValueError:
            fits = False
        if not fits:
            shapes = f"{tuple(precision.shape)} and {tuple(shift.shape)}"
            raise ValueError(f"precision and shift have shapes {shapes}, but the field has {tuple(whole)}.")
        spread = (
            torch.broadcast_to(v.to(field._device), broadcast_shapes(v.shape, field.event_shape))
            for v in (precision, shift)
        )
        noise = _Noise(
            field, Surrogate(next(spread), next(spread), links if links is None else links.to(field._device))
        )
        return NoiseMaps(noise, noise.to_field, noise.from_field)


def handler_for(surrogate: Surrogate) -> SurrogateReparam:
    """The handler of a surrogate that is already checked, and may have links."""
    return SurrogateReparam._of(surrogate)


def surrogate_maps(field: GaussianField, surrogate: Surrogate) -> NoiseMaps:
    """A field as a map of noise, given pseudo-observations."""
    return handler_for(surrogate)._noise(field)
