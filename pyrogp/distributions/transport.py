"""A field given Gaussian pseudo-observations, as an affine map of standard normal noise.

The pseudo-likelihood is exp(-w f² / 2 + η f) at each site. A map need only approximate that conditional:
whatever it is, its density and Jacobian are exact, so the posterior is unchanged.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp.distributions.core import FieldCore
from pyrogp.distributions.gaussian import HALF_LOG_TWO_PI
from pyrogp.ops import dense


class Surrogate(NamedTuple):
    """Gaussian pseudo-observations of a field, as their ``precision`` w and ``shift`` η.

    Attributes:
        links: For an NNGP, weights (sites, m) on the neighbours: site i's term is about f[i] less their sum.

    Example:
        >>> y, noise_variance = torch.tensor([4.0]), torch.tensor([2.0])
        >>> Surrogate(precision=1 / noise_variance, shift=y / noise_variance).shift
        tensor([2.])
    """

    precision: Tensor
    shift: Tensor
    links: Tensor | None = None


class Transport:
    """An affine map from noise of the field's ``noise_shape`` to the field less its ``loc``.

    A subclass sets ``field``, and defines :meth:`color`, :meth:`whiten` and :attr:`log_det`, in float64.

    Example:
        >>> surrogate = Surrogate(precision=torch.ones(1).double(), shift=torch.full((1,), 4.0).double())
        >>> round(DenseGP([0.0], RBF(1.0)).make_transport(surrogate).color(torch.zeros(1)).item(), 3)
        2.0
    """

    field: FieldCore

    def color(self, noise: Tensor) -> Tensor:
        """Map standard normal noise to a residual, which is about a draw given the pseudo-observations."""
        raise NotImplementedError

    def whiten(self, residual: Tensor) -> Tensor:
        """The inverse of :meth:`color`."""
        raise NotImplementedError

    @property
    def log_det(self) -> Tensor:
        """The log determinant of ``color``."""
        raise NotImplementedError

    def push_forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """``color(noise)``, and what a guide takes from its noise's log density to give the field's.

        That is the log determinant, unless a field has more noise than sites. Then the guide must count as
        the joint one of the field and its spare noise, over the prior's density of that given the field.
        """
        spare = self.field.noise_shape.numel() - self.field.event_shape.numel()
        if spare <= 0:
            return self.color(noise), self.log_det
        residual, log_density = self.pull_back(noise)
        return residual, log_density - self.field.residual_log_density(residual) - spare * HALF_LOG_TWO_PI

    def pull_back(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """``color(noise)``, and the log density, without its 2π, that the field's prior gives the noise."""
        residual = self.color(noise)
        return residual, self.field.residual_log_density(residual) + self.log_det

    def to_field_noise(self) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The map from this noise to the field's own, and its log determinant."""
        log_det = self.log_det + self.field.log_jacobian
        return lambda noise: self.field.whiten_residual(self.color(noise)), log_det


class WhitenedTransport(Transport):
    """A transport through the field's own whitened noise, which serves a field with no density too."""

    _inner_log_det: Tensor

    def _inner(self, noise: Tensor) -> Tensor:
        """Map the transport's noise to the field's."""
        raise NotImplementedError

    def color(self, noise: Tensor) -> Tensor:
        return self.field.color_residual(self._inner(noise))

    @property
    def log_det(self) -> Tensor:
        return self._inner_log_det - self.field.log_jacobian

    def pull_back(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        whitened = self._inner(noise)
        squares = whitened.square().flatten(-len(self.field.noise_shape)).sum(-1)
        return self.field.color_residual(whitened), self._inner_log_det - 0.5 * squares

    def to_field_noise(self) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        return self._inner, self._inner_log_det


class MatrixTransport(WhitenedTransport):
    """The exact transport of a field that is ``root`` (..., sites, k) times its flattened noise.

    The precision I + rootᵀ W root is factorised from its last row up. A triangular ``root`` then keeps the
    whole map triangular, and it tends to a fixed diagonal as the data grow strong.
    """

    def __init__(self, field: FieldCore, root: Tensor, surrogate: Surrogate) -> None:
        self.field = field
        self._root = root
        precision = surrogate.precision.flatten(-field.event_dim)
        shift = (surrogate.shift - surrogate.precision * field.loc).flatten(-field.event_dim)
        gram = root.mT @ (precision[..., None] * root) + dense.identity(root.shape[-1], root)
        self._upper = dense.upper_cholesky(gram)
        self._center = dense.solve(self._upper, dense.multiply(root.mT, shift), upper=True)
        self._inner_log_det = -dense.log_diagonal(self._upper)

    def _inner(self, noise: Tensor) -> Tensor:
        shape = self.field.noise_shape
        return dense.solve(self._upper.mT, self._center + noise.flatten(-len(shape))).unflatten(-1, shape)

    def whiten(self, residual: Tensor) -> Tensor:
        try:
            whitened = self.field.whiten_residual(residual).flatten(-len(self.field.noise_shape))
        except NotImplementedError:
            whitened = dense.multiply(torch.linalg.pinv(self._root), residual.flatten(-self.field.event_dim))
        return (dense.multiply(self._upper.mT, whitened) - self._center).unflatten(-1, self.field.noise_shape)
