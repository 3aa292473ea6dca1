"""A product of fields given pseudo-observations."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pyrogp.distributions.field import GaussianField
from pyrogp.distributions.gaussian import sum_last
from pyrogp.distributions.kronecker.lines import Line
from pyrogp.distributions.transport import Surrogate, WhitenedTransport
from pyrogp.ops import kronecker
from pyrogp.ops.operator import broadcast_shapes

#: Up to this share of their mean is added to a Gram matrix's eigenvalues, so that no two are equal.
_SPLITTING = 1e-6


class EigenTransport(WhitenedTransport):
    """The exact transport for one precision w at every site.

    The precision of the whitened noise is I + w G₁ ⊗ G₂ ⊗ ..., where Gₐ = RₐᵀRₐ for each factor's root. Its
    symmetric root is used, since eigenvectors themselves are not smooth in the hyperparameters.
    """

    def __init__(self, field: GaussianField, factors: Sequence[GaussianField], surrogate: Surrogate) -> None:
        self.field = field
        precision = field._pool(surrogate.precision)
        self._roots = [Line(factor).nodes for factor in factors]
        grams = [root.mT @ root for root in self._roots]
        grams[0] = grams[0] * precision.flatten(-field.event_dim)[..., None]
        self._eigen = kronecker.Eigen(grams, precision.new_ones((1,) * field.event_dim))
        pull = kronecker.multiply([root.mT for root in self._roots], surrogate.shift - precision * field.loc)
        self._center = self._eigen.solve(self._eigen.rotate(pull))
        self._inner_log_det = -0.5 * sum_last(self._eigen.spectrum.log(), field.event_dim)

    def _inner(self, noise: Tensor) -> Tensor:
        return self._eigen.unrotate(self._center + self._eigen.inverse_root(self._eigen.rotate(noise)))

    def whiten(self, residual: Tensor) -> Tensor:
        whitened = kronecker.multiply([torch.linalg.pinv(root) for root in self._roots], residual)
        centred = self._eigen.rotate(whitened) - self._center
        return self._eigen.unrotate(centred * self._eigen.spectrum.sqrt())


class ModeTransport(WhitenedTransport):
    """The transport for a precision w that varies only along one long axis, which is never made dense.

    Let R be the other factors' root, and RᵀR = U Λ Uᵀ. Each column of U is then an independent copy of the
    long factor with the precision λ w, and takes that factor's own transport. The noise is rotated by U and
    back, so the map does not depend on the eigenvectors' signs.
    """

    def __init__(
        self, field: GaussianField, factors: Sequence[GaussianField], axis: int, surrogate: Surrogate
    ) -> None:
        self.field = field
        leading = (part.shape[: -field.event_dim] for part in (surrogate.precision, surrogate.shift))
        self._batch_shape = broadcast_shapes(field.batch_shape, *leading)
        self._axis = axis - field.event_dim
        long = factors[axis]
        others = [*factors[:axis], *factors[axis + 1 :]]
        self._other_noise = [factor.noise_shape[0] for factor in others]
        root = kronecker.dense([Line(factor).nodes for factor in others])
        gram = root.mT @ root
        ramp = torch.linspace(0.5, 1, gram.shape[-1], dtype=gram.dtype, device=gram.device).diag()
        size = gram.diagonal(0, -2, -1).mean(-1)[..., None, None]
        values, self._vectors = torch.linalg.eigh(gram + _SPLITTING * size * ramp)
        self._loadings = root @ self._vectors

        precision = field._pool(surrogate.precision)
        pull = surrogate.shift - precision * field.loc
        shift = self._to_modes(pull.expand(*self._batch_shape, *field.event_shape), self._loadings)
        of_modes = self._to_modes(precision, values[..., None, :])
        of_modes, shift = torch.broadcast_tensors(of_modes, shift)
        self._transport = long.make_transport(Surrogate(of_modes, shift + of_modes * long.loc))
        self._to_noise, log_det = self._transport.to_field_noise()
        self._inner_log_det = log_det.expand(shift.shape[:-1]).sum(0)

    def _to_modes(self, table: Tensor, matrix: Tensor) -> Tensor:
        """A table times a matrix over the other axes, as (modes, ..., long axis)."""
        rows = table.movedim(self._axis, -self.field.event_dim).flatten(1 - self.field.event_dim)
        modes = rows @ matrix
        batch_shape = broadcast_shapes(modes.shape[:-2], self._batch_shape)
        return modes.expand(*batch_shape, -1, -1).movedim(-1, 0)

    def _through(self, function: Callable[[Tensor], Tensor], modes: Tensor) -> Tensor:
        """Apply a map of the long factor to each mode, and rotate the results back to a table of noise."""
        place = modes.dim() - 2 - len(self._batch_shape)  # Axes of draws come before that of the modes.
        rows = function(modes.movedim(0, place)).movedim(place, -1) @ self._vectors.mT
        return rows.unflatten(-1, self._other_noise).movedim(-self.field.event_dim, self._axis)

    def _inner(self, noise: Tensor) -> Tensor:
        return self._through(self._to_noise, self._to_modes(noise, self._vectors))

    def whiten(self, residual: Tensor) -> Tensor:
        modes = self._to_modes(residual, torch.linalg.pinv(self._loadings).mT)
        return self._through(self._transport.whiten, modes)
