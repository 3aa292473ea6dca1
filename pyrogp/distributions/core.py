"""The law of a field, on which its marginals, transports and square roots are built."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from pyrogp._util.equality import same_attributes
from pyrogp._util.inputs import ArrayLike, as_parameter, check_memory, float_dtype
from pyrogp._util.shapes import per_site
from pyrogp.distributions.extension import CovarianceExtension
from pyrogp.distributions.gaussian import Gaussian, Known, sum_last
from pyrogp.ops.operator import broadcast_shapes


class FieldCore(Gaussian):
    """The hooks that define a field. They work in float64 on a *residual*: a value less ``loc``."""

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

    def whiten_residual(self, residual: Tensor) -> Tensor:
        """The inverse of ``color_residual``."""
        raise self._no_density()

    @property
    def log_jacobian(self) -> Tensor:
        """The log determinant of ``whiten_residual``."""
        raise self._no_density()

    def cross_covariance(self, onto: Self) -> Tensor:
        """The covariance (..., sites, new sites) with the same field at other sites, for :meth:`extend`."""
        name = type(self).__name__
        raise ValueError(
            f"{self} was rebuilt with other sites or parameters, as {onto}, and {name} does not say how the "
            f"two are related. Add the method cross_covariance(self, onto) to {name}, returning the "
            "covariance (..., sites, new sites) between them; or build the field over all inputs."
        )

    def residual_log_density(self, residual: Tensor) -> Tensor:
        """The log density without its 2π."""
        squares = sum_last(self.whiten_residual(residual).square(), len(self.noise_shape))
        return self.log_jacobian - 0.5 * squares

    def _same_sites(self, onto: Self) -> bool:
        """Whether ``onto`` is evidently this field again, but for its ``loc``."""
        return same_attributes(self, onto, ignored=("loc", "_batch_shape", "_dtype"))

    def extend_residual(self, residual: Tensor, onto: Self) -> Gaussian | Tensor:
        """The residual of ``onto``, at other sites, given this field's: a tensor if that determines it."""
        size = max(self.event_shape.numel(), onto.event_shape.numel())
        check_memory(6 * size**2, f"Extending {self} by its covariance", "Give its class an extend_residual.")
        cross = self.cross_covariance(onto).double()
        return CovarianceExtension(self, self.whiten_residual, cross, residual, onto)

    @property
    def site_mean(self) -> Tensor:
        return self.loc

    def _residual_on(self, residual: Tensor, onto: Self) -> Gaussian:
        """The distribution of the residual of ``onto``, whose mean is linear in this field's residual."""
        extended = residual if self._same_sites(onto) else self.extend_residual(residual, onto)
        if isinstance(extended, Tensor):
            return Known(extended, (), None, onto.event_dim)
        return extended

    def _noise_given(self, precision: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor] | None:
        """A cheap linear map to the noise given pseudo-observations, and its log determinant, or None."""
        return None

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
