"""Noisy observations of a field that has been integrated out, and the field given them."""

import functools
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_parameter, describe_rows, float_dtype, validating
from pyrogp._util.shapes import per_site
from pyrogp._util.transforms import anywhere, everywhere, in_any_member, shared_by_members
from pyrogp.distributions.core import FieldCore
from pyrogp.distributions.extension import UncertainExtension, check_same_kind
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI, Gaussian, Shifted, sum_last, unit_vectors
from pyrogp.ops.operator import broadcast_shapes

#: A difference below this share of the terms that gave it has too few digits left for ``left_out``.
LEAST_RELIABLE_SHARE = 1e-6


def left_out_density(pull: Tensor, precision: Tensor) -> Tensor:
    """Each row's log density given the others, from P r and the diagonal of P, the rows' joint precision."""
    return 0.5 * (precision.log() - pull.square() / precision) - HALF_LOG_TWO_PI


class Marginal(Gaussian):
    """Noisy observations of a field that has been integrated out. ``field.marginal`` builds one.

    A subclass defines ``site_mean``, ``residual_log_density`` and ``make_posterior``. The last two take the
    observations less their mean, and a mask of those that are present; missing ones arrive as zeros.
    :meth:`extend` and :meth:`left_out` follow from them.

    Args:
        field: The field that is observed.
        noise_scale: The noise's standard deviation: a scalar, or one value a row.
        rows: The shape of the observations.
        at: The rows' inputs, which :meth:`extend` needs. None says that they are the field's own sites.

    Example:
        >>> noisy = DenseGP([0.0, 1.0], RBF(1.0)).marginal(noise_scale=0.5)
        >>> noisy.log_prob([0.3, float("nan")]).round(decimals=2)
        tensor(-1.0700)
    """

    _loc: Tensor  # The rows' mean, unless a subclass defines ``site_mean``.

    def __init__(
        self, field: FieldCore, noise_scale: ArrayLike, rows: Sequence[int], at: ArrayLike = None
    ) -> None:
        noise = as_parameter(noise_scale, "noise_scale", positive=True).to(field._device)
        self.field = field
        self.noise_scale = per_site(noise, "noise_scale", rows, field.batch_shape)
        self._row_inputs = at
        batch_shape = broadcast_shapes(field.batch_shape, self.noise_scale.shape[: -len(rows)])
        dtype = float_dtype(field._dtype, noise_scale) or float_dtype(at)
        super().__init__(batch_shape, rows, dtype, field._device)

    def log_prob(self, value: ArrayLike) -> Tensor:
        residual, present = self._split(value)
        count = sum_last(present.double(), self.event_dim)
        return self._finish(self.residual_log_density(residual, present) - count * HALF_LOG_TWO_PI, (), value)

    def posterior(self, y: ArrayLike) -> "Posterior":
        """The field given observations ``y``, with ``mean``, ``variance``, ``rsample`` and ``predict``."""
        return self.make_posterior(*self._split(y), float_dtype(self._dtype, y))

    def extend(self, y: ArrayLike, onto: Self) -> Gaussian:
        """The noise-free signal at the rows of another marginal, given that this one was observed as ``y``.

        Args:
            y: The observations, in which NaN is missing.
            onto: The same marginal built at new inputs, with their own ``at``, ``loc``, ``offset`` and
                kernel values. Its ``noise_scale`` is not used.

        Returns:
            A distribution over ``onto.event_shape``, with ``mean``, ``variance`` and joint ``rsample``.
        """
        check_same_kind(self, onto)
        check_same_kind(self.field, onto.field)
        signal = self.extend_residual(*self._split(y), onto)
        batch_shape = broadcast_shapes(self.batch_shape, onto.batch_shape)
        return Shifted(signal, onto.site_mean, batch_shape, float_dtype(self._dtype, y))

    def left_out(self, y: ArrayLike) -> Tensor:
        """The log density of each row of ``y`` given the others: (..., *rows), NaN where it is missing."""
        residual, present = self._split(y)
        log_density = torch.where(present, self._left_out(residual, present), math.nan)
        return self._finish(log_density, self.event_shape, y)

    @property
    def site_mean(self) -> Tensor:
        return self._loc

    def residual_log_density(self, residual: Tensor, present: Tensor) -> Tensor:
        """The log density without its 2π."""
        raise NotImplementedError

    def make_posterior(self, residual: Tensor, present: Tensor, dtype: torch.dtype | None) -> "Posterior":
        """The field given the rows, answering in ``dtype``."""
        raise NotImplementedError

    def extend_residual(self, residual: Tensor, present: Tensor, onto: Self) -> Gaussian:
        """The signal at the rows of ``onto``, less ``onto.site_mean``."""
        posterior = self.make_posterior(residual, present, torch.float64)
        if onto._row_inputs is not None:
            # Rows that equal their mean leave the prior's mean, which a prediction includes.
            unmoved = self.make_posterior(torch.zeros_like(residual), present, torch.float64)
            return Shifted(posterior.predict(onto._row_inputs), -unmoved.predict(onto._row_inputs).site_mean)
        if onto.event_shape != onto.field.event_shape:
            raise ValueError(
                f"{onto} has other rows than its field. Pass their inputs to Marginal's __init__."
            )
        at_sites = Shifted(posterior, -self.field.loc)
        if self.field._same_sites(onto.field):
            return at_sites
        if self._row_inputs is not None:
            raise ValueError("The fitted rows were given by at=, so give the new rows by at= too.")
        return UncertainExtension(at_sites, functools.partial(self.field._residual_on, onto=onto.field))

    def _left_out(self, residual: Tensor, present: Tensor) -> Tensor:
        """The log density of each row given the others. It may be anything where a row is missing."""
        return self._mend_left_out(torch.zeros_like(residual), present, residual, present)

    def _left_out_by_leverage(self, signal: Gaussian, residual: Tensor, present: Tensor) -> Tensor:
        """``_left_out`` from the posterior of the rows' signal, less their mean."""
        weight = self.noise_scale**-2
        # A row's precision given the others is its noise's, times one less its leverage.
        share = 1 - weight * signal.site_variance
        precision = weight * share.clamp(min=LEAST_RELIABLE_SHARE)
        estimate = left_out_density(weight * (residual - signal.site_mean), precision)
        return self._mend_left_out(estimate, share < LEAST_RELIABLE_SHARE, residual, present)

    def _mend_left_out(
        self, estimate: Tensor, unreliable: Tensor, residual: Tensor, present: Tensor
    ) -> Tensor:
        """Replace an estimate of ``_left_out`` in the ``unreliable`` rows, from the density alone.

        Along one row the log density is a parabola, which three values fix. That costs two densities a row,
        but nothing in it cancels when the noise is small.
        """
        num_rows = self.event_shape.numel()
        rows = in_any_member(unreliable & present).reshape(-1, num_rows).any(0).nonzero()[:, 0]
        if len(rows) == 0:
            return estimate
        batch_shape = broadcast_shapes(self.batch_shape, residual.shape[: -self.event_dim])
        residual = residual.expand(batch_shape + self.event_shape)
        # A step as large as the data changes the density by far more than its rounding error.
        squares = (residual.square() + self.noise_scale.square()).detach()
        step = (sum_last(squares, self.event_dim) / num_rows).sqrt()
        middle = self.residual_log_density(residual, present)
        parts = []
        for units in unit_vectors(rows, self.event_shape, self.expand(batch_shape)):
            move = units * present * step.reshape(batch_shape + (1,) * self.event_dim)
            below, above = self.residual_log_density(residual + torch.stack([-move, move]), present)
            precision = (2 * middle - below - above) / step.square()
            pull = (below - above) / (2 * step)
            parts.append(left_out_density(pull, torch.where(precision == 0, 1.0, precision)))
        flat = estimate.expand_as(residual).flatten(-self.event_dim)
        return flat.index_copy(-1, rows, torch.cat(parts).movedim(0, -1)).unflatten(-1, self.event_shape)

    def _read_offset(self, offset: ArrayLike) -> Tensor:
        """A further mean for each row, whose batch axes become the marginal's too."""
        value = as_parameter(offset, "offset").to(self._device)
        value = per_site(value, "offset", self.event_shape, self.batch_shape)
        self._batch_shape = broadcast_shapes(self.batch_shape, value.shape[: -self.event_dim])
        return value

    def _split(self, y: ArrayLike) -> tuple[Tensor, Tensor]:
        """The observations less their mean, zero where missing, and the mask of those that are present."""
        tensor = self._accept(y, "y", self.event_shape)
        if validating() and not tensor.requires_grad and anywhere(tensor.isinf()):
            rows = describe_rows(tensor.isinf().reshape(-1))
            raise ValueError(f"y is infinite in {rows}; mark a missing value as NaN.")
        present = shared_by_members(~tensor.isnan())
        if tensor.dim() > self.event_dim and not tensor.requires_grad and everywhere(present):
            present = present.new_ones(self.event_shape)  # One factorisation then serves the whole batch.
        return torch.where(present, tensor - self.site_mean, 0.0), present


class Posterior(Gaussian):
    """A field at its own sites, given noisy observations. ``marginal.posterior`` builds one.

    A subclass defines ``site_mean``, ``site_variance`` and ``color_residual``.

    Attributes:
        field: The field before the observations.

    Example:
        >>> posterior = DenseGP([0.0], RBF(1.0)).marginal(1.0).posterior([2.0])
        >>> posterior.mean, posterior.predict([9.0]).stddev
        (tensor([1.0000]), tensor([1.0000]))
    """

    _at_sites: Gaussian  # The three hooks are read from this, unless a subclass defines them.

    def __init__(self, marginal: Marginal, residual: Tensor, dtype: torch.dtype | None) -> None:
        self.field = marginal.field
        batch_shape = broadcast_shapes(marginal.batch_shape, residual.shape[: -marginal.event_dim])
        super().__init__(batch_shape, self.field.event_shape, dtype, marginal._device)

    @property
    def site_mean(self) -> Tensor:
        return self._at_sites.site_mean

    @property
    def site_variance(self) -> Tensor:
        return self._at_sites.site_variance

    def color_residual(self, noise: Tensor) -> Tensor:
        return self._at_sites.color_residual(noise)

    @property
    def noise_shape(self) -> torch.Size:
        return self.field.noise_shape

    def predict(self, x_new: ArrayLike) -> Gaussian:
        """The field at new inputs given the observations, with ``mean``, ``variance`` and ``rsample``."""
        raise NotImplementedError(f"{type(self).__name__} has no predict(x_new); add one for new inputs.")
