"""The interface that every field implements, and that handlers, samplers and guides are written against."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_parameter, check_memory, describe_rows, float_dtype, validating
from pyrogp._util.shapes import per_site
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.transport import MatrixTransport, Surrogate, Transport, matrix_of
from pyrogp.ops.operator import broadcast_shapes

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def sum_last(value: Tensor, dims: int) -> Tensor:
    """Sum over the last ``dims`` axes."""
    return value.sum(tuple(range(-dims, 0))) if dims else value


class GaussianField(Gaussian):
    """A Gaussian process on a finite set of sites, as a Pyro distribution.

    Beyond ``log_prob``, ``rsample`` and ``mean``, a field can :meth:`whiten` and :meth:`color`, integrate
    itself out (:meth:`marginal`) and :meth:`predict`. It computes in float64, and answers in the dtype of
    its parameters. Where a structure has no fast form of a member, the error names what to use instead.

    Attributes:
        loc: The mean, which broadcasts to the batch and event shapes.
    """

    def __init__(
        self,
        loc: ArrayLike,
        batch_shape: Sequence[int],
        event_shape: Sequence[int],
        dtype: torch.dtype | None,
        device: torch.device,
    ) -> None:
        self.loc = per_site(as_parameter(loc, "loc").to(device), "loc", event_shape, batch_shape)
        batch_shape = broadcast_shapes(batch_shape, self.loc.shape[: -len(event_shape)])
        super().__init__(batch_shape, event_shape, float_dtype(dtype, loc), device)

    @property
    def _mean(self) -> Tensor:
        return self.loc

    def _loc_at(self, count: int, loc: ArrayLike = None) -> Tensor:
        """The mean at ``count`` other inputs. The user must give it if it varies by site."""
        if loc is not None:
            return per_site(as_parameter(loc, "loc").to(self._device), "loc", (count,), self.batch_shape)
        if self.loc.shape[-self.event_dim :].numel() != 1:
            raise ValueError(
                "loc has one value a site, so it is unknown at other inputs. Give predict the new inputs' "
                "loc, or subtract the mean from y and leave the field's loc constant."
            )
        return self.loc.flatten(-self.event_dim)

    def _whiten(self, residual: Tensor) -> Tensor:
        """The inverse of ``_color``."""
        raise self._no_density()

    def _no_density(self) -> Exception:
        return NotImplementedError(
            f"{type(self).__name__} has no density. Sample it under pyrogp.reparam.WhitenReparam, "
            "or observe its marginal(noise_scale)."
        )

    @property
    def _log_jacobian(self) -> Tensor:
        """The log determinant of ``_whiten``."""
        raise self._no_density()

    def _log_density(self, residual: Tensor) -> Tensor:
        """The log density without its 2π, for a field to replace where it has a quicker way."""
        return self._log_jacobian - 0.5 * sum_last(self._whiten(residual).square(), len(self.noise_shape))

    @property
    def _has_transport(self) -> bool:
        """Whether ``_transport`` is cheap enough to choose automatically."""
        return self.event_shape.numel() * self.noise_shape.numel() ** 2 <= 2**28

    def _transport(self, surrogate: Surrogate) -> Transport:
        """The field given pseudo-observations, whose tensors end in the event shape."""

        def color(flat: Tensor) -> Tensor:
            value = self._color(flat.unflatten(-1, self.noise_shape))
            return value.expand(*value.shape[: -self.event_dim], *self.event_shape).flatten(-self.event_dim)

        size = self.noise_shape.numel()
        check_memory(6 * size * self.event_shape.numel(), "This field's surrogate", "Use WhitenReparam.")
        return MatrixTransport(self, matrix_of(color, size, self), surrogate)

    def _pool(self, precision: Tensor) -> Tensor:
        """The nearest precision that ``_transport`` can use."""
        return precision

    def _tune(self, center: Tensor, slope: Tensor, curvature: Tensor) -> Surrogate:
        """The surrogate for a log likelihood that has this slope and curvature at ``center``."""
        precision = self._pool(curvature)
        return Surrogate(precision, precision * center + slope)

    def whiten(self, value: ArrayLike) -> Tensor:
        """Map a value (..., *event_shape) to the standard normal noise that :meth:`color` maps back."""
        residual = self._accept(value, "value", self.event_shape) - self.loc
        return self._finish(self._whiten(residual), self.noise_shape, value)

    def log_prob(self, value: ArrayLike) -> Tensor:
        tensor = self._accept(value, "value", self.event_shape)
        if validating() and not tensor.requires_grad and tensor.isnan().any():
            raise ValueError(
                f"value is NaN in {describe_rows(tensor.isnan().reshape(-1))}. "
                "For data with gaps, observe field.marginal(noise_scale), which treats NaN as missing."
            )
        log_prob = self._log_density(tensor - self.loc) - self.event_shape.numel() * HALF_LOG_TWO_PI
        return self._finish(log_prob, (), value)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None) -> "Marginal":
        """The distribution of ``y = f(at) + noise``, with the field ``f`` integrated out.

        Args:
            noise_scale: The noise's standard deviation: a scalar, or one value a row.
            at: Inputs of shape (m,) or (m, d), in any order and with repeats. None is the field's own rows.

        Returns:
            A distribution over y, in which NaN is missing. Its ``posterior(y)`` is the field given y.
        """
        raise NotImplementedError

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        """The field at new inputs (m,) or (m, d), given its ``value`` at the sites.

        Returns:
            A distribution with ``mean``, ``variance`` and joint ``rsample``.
        """
        raise NotImplementedError


class PooledField(GaussianField):
    """A field whose transport is exact, and cheap, only for one precision at every site."""

    _has_transport = True

    def _pool(self, precision: Tensor) -> Tensor:
        return precision.mean(tuple(range(-self.event_dim, 0)), keepdim=True)


class Marginal(Gaussian):
    """Noisy observations of a field that has been integrated out.

    A subclass supplies ``_log_density`` and ``_posterior``. Both take the observations less their mean,
    and a mask of those that are present; missing ones arrive as zeros.
    """

    def __init__(
        self, field: GaussianField, noise_scale: ArrayLike, rows: Sequence[int], at: ArrayLike = None
    ) -> None:
        noise = as_parameter(noise_scale, "noise_scale", positive=True).to(field._device)
        self.field = field
        self.noise_scale = per_site(noise, "noise_scale", rows, field.batch_shape)
        batch_shape = broadcast_shapes(field.batch_shape, self.noise_scale.shape[: -len(rows)])
        dtype = float_dtype(field._dtype, noise_scale) or float_dtype(at)
        super().__init__(batch_shape, rows, dtype, field._device)

    def _read_offset(self, offset: ArrayLike) -> Tensor:
        """A further mean for each row, whose batch axes become the marginal's too."""
        value = as_parameter(offset, "offset").to(self._device)
        value = per_site(value, "offset", self.event_shape, self.batch_shape)
        self._batch_shape = broadcast_shapes(self.batch_shape, value.shape[: -self.event_dim])
        return value

    def _log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        """The log density without its 2π."""
        raise NotImplementedError

    def _posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> "Posterior":
        raise NotImplementedError

    def _split(self, y: ArrayLike) -> tuple[Tensor, Tensor]:
        tensor = self._accept(y, "y", self.event_shape)
        if validating() and not tensor.requires_grad and tensor.isinf().any():
            rows = describe_rows(tensor.isinf().reshape(-1))
            raise ValueError(f"y is infinite in {rows}; mark a missing value as NaN.")
        present = ~tensor.isnan()
        if tensor.dim() > self.event_dim and not tensor.requires_grad and present.all():
            present = present.new_ones(self.event_shape)  # One factorisation then serves the whole batch.
        return torch.where(present, tensor - self._mean, 0.0), present

    def log_prob(self, value: ArrayLike) -> Tensor:
        residual, present = self._split(value)
        count = sum_last(present.double(), self.event_dim)
        return self._finish(self._log_density(residual, present) - count * HALF_LOG_TWO_PI, (), value)

    def posterior(self, y: ArrayLike) -> "Posterior":
        """The field given observations ``y``, with ``mean``, ``variance``, ``rsample`` and ``predict``."""
        return self._posterior(*self._split(y), float_dtype(self._dtype, y))


class Posterior(Gaussian):
    """A field at its own sites, given noisy observations. By default it is what ``_at_sites`` gives."""

    _at_sites: Any

    def __init__(self, marginal: Marginal, residual: Tensor, dtype: torch.dtype | None) -> None:
        self.field = marginal.field
        batch_shape = broadcast_shapes(marginal.batch_shape, residual.shape[: -marginal.event_dim])
        super().__init__(batch_shape, self.field.event_shape, dtype, marginal._device)

    @property
    def _mean(self) -> Tensor:
        return self._at_sites._mean

    @property
    def _variance(self) -> Tensor:
        return self._at_sites._variance

    def _color(self, noise: Tensor) -> Tensor:
        return self._at_sites._color(noise)

    @property
    def noise_shape(self) -> torch.Size:
        return self.field.noise_shape

    def predict(self, x_new: ArrayLike) -> Gaussian:
        """The field at new inputs given the observations, with ``mean``, ``variance`` and ``rsample``."""
        raise NotImplementedError
