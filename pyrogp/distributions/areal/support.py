"""The set of values that sum to zero on each piece of a graph, and coordinates on it for stock Pyro."""

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from pyrogp.distributions.areal.intrinsic import Pieces

# How far a sum may be from zero, as shares of the sizes of its terms. Values may have been held in float32.
_RESIDUAL_ROUNDING = 1e-4
_LOC_ROUNDING = 1e-6
_UNDERFLOW = 1e-35


class ZeroSums(constraints.Constraint):
    """Values whose departures from ``loc`` sum to zero on each piece that is not an island."""

    event_dim = 1

    def __init__(self, pieces: Pieces, loc: Tensor) -> None:
        self.pieces = pieces
        self.loc = loc
        super().__init__()

    def check(self, value: Tensor) -> Tensor:
        """NaN passes, so that a diverging trajectory is rejected by its density and raises no error."""
        pieces = self.pieces
        residual = (value - self.loc).detach()
        rounding = _RESIDUAL_ROUNDING * residual.abs() + _LOC_ROUNDING * self.loc.detach().abs() + _UNDERFLOW
        return ~(pieces.total(pieces.is_linked * residual).abs() > pieces.total(rounding)).any(-1)


class _Reflection(Transform):
    """Reflects each piece's ground onto its constant direction. That keeps lengths, so its Jacobian is 1."""

    domain = constraints.real_vector
    bijective = True

    def __init__(self, codomain: ZeroSums) -> None:
        self.codomain = codomain
        self._pieces = codomain.pieces
        self._loc = codomain.loc
        self._root_sizes = codomain.pieces.spread(codomain.pieces.sizes.sqrt())
        super().__init__()

    def _call(self, x: Tensor) -> Tensor:
        pieces = self._pieces
        padded = pieces.padded(x.double())
        ground = -pieces.spread(pieces.total(pieces.is_linked * padded)) / self._root_sizes
        shares = pieces.is_ground + pieces.is_free / (1 + self._root_sizes)
        return (self._loc + padded + shares * ground).to(x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        pieces = self._pieces
        residual = pieces.centered(y - self._loc)
        free = residual - pieces.at_ground(residual) / (1 + self._root_sizes)
        return free.index_select(-1, pieces.free).to(y.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size([*shape[:-1], len(self._pieces.labels)])

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size([*shape[:-1], len(self._pieces.free)])


biject_to.register(ZeroSums, _Reflection)
transform_to.register(ZeroSums, _Reflection)
