"""Conditional distributions of a field at other sites that serve any kind of field.

Each describes a *residual*: the field less its ``loc``.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp.distributions.gaussian import Gaussian, variance_from_color
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes

#: A conditional variance below this share of the prior's is rounding error, at a site that is already known.
_KNOWN_SHARE = 1e-12

_building_targets = contextvars.ContextVar("building_targets", default=False)


@contextlib.contextmanager
def building_targets() -> Iterator[None]:
    """A context in which fields are built to be extended onto, so checks that only a density needs wait."""
    token = _building_targets.set(True)
    try:
        yield
    finally:
        _building_targets.reset(token)


def is_building_targets() -> bool:
    """Whether :func:`building_targets` is in force."""
    return _building_targets.get()


def check_same_kind(fitted: Gaussian, onto: Gaussian) -> None:
    """Check that a distribution is being extended onto another of its class."""
    if type(onto) is not type(fitted):
        raise ValueError(
            f"onto must be the same kind of distribution as {fitted}, built at new inputs, but is {onto}."
        )
    sizes = zip(reversed(fitted.batch_shape), reversed(onto.batch_shape), strict=False)
    if any(1 not in pair and pair[0] != pair[1] for pair in sizes):
        raise ValueError(
            f"onto has the batch shape {tuple(onto.batch_shape)}, but the fitted one was "
            f"{tuple(fitted.batch_shape)}. Keep the plates around a field at their fitted sizes."
        )


class CovarianceExtension(Gaussian):
    """The residual of ``onto`` given that of ``field``, by dense algebra on their ``cross`` covariance."""

    def __init__(
        self,
        field: Gaussian,
        whiten: Callable[[Tensor], Tensor],
        cross: Tensor,
        residual: Tensor,
        onto: Gaussian,
    ) -> None:
        batch_shape = broadcast_shapes(field.batch_shape, onto.batch_shape, cross.shape[:-2])
        columns = cross.expand(*batch_shape, -1, -1).movedim(-1, 0).unflatten(-1, field.event_shape)
        noise_dim = len(field.noise_shape)
        self._onto = onto
        self._loadings = whiten(columns).flatten(-noise_dim).movedim(0, -2)
        self._whitened = whiten(residual).flatten(-noise_dim)
        batch_shape = broadcast_shapes(batch_shape, self._whitened.shape[:-1])
        super().__init__(batch_shape, onto.event_shape, None, field._device)

    @lazy_property
    def _covariance(self) -> Tensor:
        prior_root = self._onto._flat_root()
        prior = prior_root @ prior_root.mT
        covariance = prior - self._loadings @ self._loadings.mT
        uncertain = covariance.diagonal(0, -2, -1) > _KNOWN_SHARE * prior.diagonal(0, -2, -1)
        return covariance * (uncertain[..., :, None] & uncertain[..., None, :])

    @property
    def site_mean(self) -> Tensor:
        return dense.multiply(self._loadings, self._whitened).unflatten(-1, self.event_shape)

    @property
    def site_variance(self) -> Tensor:
        return self._covariance.diagonal(0, -2, -1).unflatten(-1, self.event_shape)

    def color_residual(self, noise: Tensor) -> Tensor:
        # A known site gets a unit variance, so that the matrix can be factorised, and is then zeroed.
        known = self._covariance.diagonal(0, -2, -1) == 0
        root = dense.semidefinite_root(self._covariance + torch.diag_embed(known.double()))
        value = dense.multiply(root, noise.flatten(-self.event_dim)) * ~known
        return value.unflatten(-1, self.event_shape)


class UncertainExtension(Gaussian):
    """A residual at other sites, where the fitted one is not known but has the distribution ``fitted``.

    ``given`` maps a fitted residual to the distribution at the other sites, whose mean is linear in it.
    """

    def __init__(self, fitted: Gaussian, given: Callable[[Tensor], Gaussian]) -> None:
        self._fitted = fitted
        self._given = given
        mean = fitted.site_mean
        self._given_mean = given(mean.expand(*mean.shape[: -fitted.event_dim], *fitted.event_shape))
        batch_shape = broadcast_shapes(fitted.batch_shape, self._given_mean.batch_shape)
        super().__init__(batch_shape, self._given_mean.event_shape, None, fitted._device)

    @property
    def noise_shape(self) -> torch.Size:
        return torch.Size([self._fitted.noise_shape.numel() + self._given_mean.noise_shape.numel()])

    @property
    def site_mean(self) -> Tensor:
        return self._given_mean.site_mean

    @lazy_property
    def site_variance(self) -> Tensor:
        return variance_from_color(self)

    def color_residual(self, noise: Tensor) -> Tensor:
        fitted_shape = self._fitted.noise_shape
        fresh_shape = self._given_mean.noise_shape
        fitted_noise, fresh_noise = noise.split([fitted_shape.numel(), fresh_shape.numel()], -1)
        deviation = self._fitted.color_residual(fitted_noise.unflatten(-1, fitted_shape))
        return self.carry(deviation) + self._given_mean.color_residual(fresh_noise.unflatten(-1, fresh_shape))

    def carry(self, residual: Tensor) -> Tensor:
        """What a fitted residual implies at the other sites."""
        return self._given(residual).site_mean

    @property
    def fresh_variance(self) -> Tensor:
        """The variance that would remain if the fitted residual were known."""
        return self._given_mean.site_variance
