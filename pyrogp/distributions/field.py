"""The interface that every field implements, and that handlers, samplers and guides are written against."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from pyrogp._util.equality import same_attributes
from pyrogp._util.inputs import ArrayLike, as_parameter, check_memory, describe_rows, float_dtype, validating
from pyrogp._util.shapes import per_site
from pyrogp.distributions.extension import CovarianceExtension, check_same_kind
from pyrogp.distributions.gaussian import (
    HALF_LOG_TWO_PI,
    Gaussian,
    Known,
    Shifted,
    matrix_of,
    sum_last,
    unit_vectors,
)
from pyrogp.distributions.marginal import Marginal, Posterior
from pyrogp.distributions.transport import MatrixTransport, Surrogate, Transport
from pyrogp.ops.operator import broadcast_shapes

__all__ = ["HALF_LOG_TWO_PI", "GaussianField", "Marginal", "PooledField", "Posterior", "sum_last"]

#: The most multiplications in a dense transport that is chosen unasked: a few milliseconds for each gradient.
_MOST_TRANSPORT_WORK = 2**28


class GaussianField(Gaussian):
    """A Gaussian process on a finite set of sites, as a Pyro distribution.

    Beyond ``log_prob``, ``rsample`` and ``mean``, a field can :meth:`whiten` and :meth:`color`, integrate
    itself out (:meth:`marginal`), :meth:`predict` and :meth:`extend`. It computes in float64, and answers in
    the dtype of its parameters. Where a structure has no fast form of a member, the error names what to use.

    Attributes:
        loc: The mean, which broadcasts to the batch and event shapes.

    Example:
        >>> field = OrnsteinUhlenbeck(Grid(50), length_scale=5.0)
        >>> noise = torch.randn(field.noise_shape)
        >>> torch.allclose(field.whiten(field.color(noise)), noise, atol=1e-4)
        True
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

    @property
    def precision_diagonal(self) -> Tensor:
        """The diagonal of the inverse covariance: at each site, one over its variance given all the others.

        A field with no density raises ``NotImplementedError``.
        """
        return self._finish(self._precision_diagonal, self.event_shape)

    def marginal(self, noise_scale: ArrayLike, at: ArrayLike = None, *, offset: ArrayLike = 0.0) -> Marginal:
        """The distribution of ``y = f(at) + offset + noise``, with the field ``f`` integrated out.

        Args:
            noise_scale: The noise's standard deviation: a scalar, or one value a row.
            at: Inputs of shape (m,) or (m, d), in any order and with repeats. None is the field's own rows.
            offset: A further mean, such as the covariates' effect: a scalar, or one value a row.

        Returns:
            A distribution over y, in which NaN is missing. Its ``posterior(y)`` is the field given y.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no marginal. Sample it, and observe y given it."
        )

    def predict(self, value: ArrayLike, x_new: ArrayLike) -> Gaussian:
        """The field at new inputs (m,) or (m, d), given its ``value`` at the sites.

        Returns:
            A distribution with ``mean``, ``variance`` and joint ``rsample``.
        """
        raise NotImplementedError(f"{type(self).__name__} has no predict. Use extend(value, onto).")

    def extend(self, value: ArrayLike, onto: Self) -> Gaussian:
        """The distribution of the same field at other sites, given that this one has ``value``.

        A site that the two share keeps its fitted departure from ``loc``.

        Args:
            value: Of shape (..., *event_shape).
            onto: The field built at the new sites, with their own ``loc`` and kernel values.

        Returns:
            A distribution over ``onto.event_shape``, with ``mean``, ``variance`` and joint ``rsample``.
        """
        check_same_kind(self, onto)
        residual = self._accept(value, "value", self.event_shape) - self.loc
        batch_shape = broadcast_shapes(self.batch_shape, onto.batch_shape)
        dtype = float_dtype(self._dtype, value)
        return Shifted(self._residual_on(residual, onto), onto.loc, batch_shape, dtype)

    # What a subclass supplies, with ``_color`` and ``_variance``. A residual is a value less ``loc``.

    def _whiten(self, residual: Tensor) -> Tensor:
        """The inverse of ``_color``."""
        raise self._no_density()

    @property
    def _log_jacobian(self) -> Tensor:
        """The log determinant of ``_whiten``."""
        raise self._no_density()

    def _cross_covariance(self, onto: Self) -> Tensor:
        """The covariance (..., sites, new sites) with the same field at other sites, for :meth:`extend`."""
        name = type(self).__name__
        raise ValueError(
            f"{self} was rebuilt with other sites or parameters, as {onto}, and {name} does not say how the "
            f"two are related. Add the method _cross_covariance(self, onto) to {name}, returning the "
            "covariance (..., sites, new sites) between them; or build the field over all inputs."
        )

    # What a subclass may replace, where it has a quicker way.

    def _log_density(self, residual: Tensor) -> Tensor:
        """The log density without its 2π."""
        return self._log_jacobian - 0.5 * sum_last(self._whiten(residual).square(), len(self.noise_shape))

    @property
    def _precision_diagonal(self) -> Tensor:
        """By default, the squared length of each whitened unit vector."""
        sites = torch.arange(self.event_shape.numel(), device=self._device)
        blocks = unit_vectors(sites, self.event_shape, self)
        squares = [sum_last(self._whiten(units).square(), len(self.noise_shape)) for units in blocks]
        return torch.cat(squares).movedim(0, -1).unflatten(-1, self.event_shape)

    def _same_sites(self, onto: Self) -> bool:
        """Whether ``onto`` is evidently this field again, but for its ``loc``."""
        return same_attributes(self, onto, ignored=("loc", "_batch_shape", "_dtype"))

    def _extend(self, residual: Tensor, onto: Self) -> Gaussian | Tensor:
        """The residual of ``onto``, at other sites, given this field's: a tensor if that determines it."""
        return CovarianceExtension(self, residual, onto)

    @property
    def _has_transport(self) -> bool:
        """Whether ``_transport`` is cheap enough to choose automatically."""
        return self.event_shape.numel() * self.noise_shape.numel() ** 2 <= _MOST_TRANSPORT_WORK

    def _transport(self, surrogate: Surrogate) -> Transport:
        """The field given pseudo-observations, whose tensors end in the event shape."""
        size = self.noise_shape.numel() * self.event_shape.numel()
        check_memory(6 * size, "This field's surrogate", "Use WhitenReparam.")
        return MatrixTransport(self, self._flat_root(), surrogate)

    def _pool(self, precision: Tensor) -> Tensor:
        """The nearest precision that ``_transport`` can use."""
        return precision

    def _tune(self, center: Tensor, slope: Tensor, curvature: Tensor) -> Surrogate:
        """The surrogate for a log likelihood that has this slope and curvature at ``center``."""
        precision = self._pool(curvature)
        return Surrogate(precision, precision * center + slope)

    def _measure(self, links: Tensor | None, value: Tensor) -> Tensor:
        """What pseudo-observations that have these links measure of a value."""
        return value

    def _centering_shift(self, surrogate: Surrogate, residual: Tensor, pull: Tensor) -> Tensor:
        """The shift with which zero noise maps to ``residual``, whose product with K⁻¹ is ``pull``."""
        return surrogate.precision * (self.loc + residual) + pull

    # What every field shares.

    @property
    def _mean(self) -> Tensor:
        return self.loc

    def _residual_on(self, residual: Tensor, onto: Self) -> Gaussian:
        """The distribution of the residual of ``onto``, whose mean is linear in this field's residual."""
        extended = residual if self._same_sites(onto) else self._extend(residual, onto)
        if isinstance(extended, Tensor):
            return Known(extended, (), None, onto.event_dim)
        return extended

    def _flat_root(self) -> Tensor:
        """The matrix (..., sites, noise) of ``_color``, with the sites and the noise each flattened."""

        def color(flat: Tensor) -> Tensor:
            value = self._color(flat.unflatten(-1, self.noise_shape))
            return value.expand(*value.shape[: -self.event_dim], *self.event_shape).flatten(-self.event_dim)

        return matrix_of(color, self.noise_shape.numel(), self)

    def _loc_at(self, count: int, loc: ArrayLike = None) -> Tensor:
        """The mean at ``count`` other inputs. The user must give it if it varies by site."""
        if loc is not None:
            return per_site(as_parameter(loc, "loc").to(self._device), "loc", (count,), self.batch_shape)
        if self.loc.shape[-self.event_dim :].numel() != 1:
            raise ValueError(
                "loc has one value a site, so it is unknown at other inputs. Give predict the new inputs' "
                "loc, or leave the field's loc constant and give marginal an offset."
            )
        return self.loc.flatten(-self.event_dim)

    def _no_density(self) -> Exception:
        return NotImplementedError(
            f"{type(self).__name__} has no density. Sample it under pyrogp.reparam.WhitenReparam, "
            "or observe its marginal(noise_scale)."
        )


class PooledField(GaussianField):
    """A field whose transport is exact, and cheap, only for one precision at every site."""

    @property
    def _has_transport(self) -> bool:
        return True

    def _pool(self, precision: Tensor) -> Tensor:
        return precision.mean(tuple(range(-self.event_dim, 0)), keepdim=True)
