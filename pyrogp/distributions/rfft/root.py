"""The root of an FFT field, and a preconditioner for data whose strength varies over the grid."""

import numpy as np
import torch
from torch import Tensor

from pyrogp.distributions.rfft.modes import CirculantField
from pyrogp.distributions.square_root import FieldRoot, Whitener

#: Solving so many modes exactly costs about as much as the transforms of a few thousand cells.
_LEADING_MODES = 500
_TIE = 1e-6  # Modes whose deviations agree so closely are taken or left together.


class CirculantRoot(FieldRoot):
    """The root F S^½ of a field with no batch, for the Hartley transform F and the modes' variances S."""

    field: CirculantField

    def __init__(self, field: CirculantField) -> None:
        super().__init__(field)
        self._deviations = field._root.detach().flatten()

    def transposed_times(self, columns: Tensor) -> Tensor:
        modes = self.field._analyze(columns.detach().T.reshape(-1, *self.field.event_shape))
        return (modes.flatten(1) * self._deviations).T

    def whitener(self, precision: Tensor) -> Whitener:
        """The modes of greatest variance are solved together, and the others feel the mean precision."""
        deviations = self._deviations
        leading = _leading(deviations)
        kept = self.field._kept
        block = _between_modes(
            precision.reshape(self.field.event_shape), leading if kept is None else kept[leading]
        )
        block.mul_(deviations[leading, None]).mul_(deviations[leading]).diagonal().add_(1.0)
        pooled = torch.rsqrt(1 + precision.mean() * deviations.square())
        lower, failed = torch.linalg.cholesky_ex(block)
        if failed:  # The data outweigh the prior by more than float64 holds.
            return _LeadingModes(pooled, leading[:0], lower[:0, :0])
        return _LeadingModes(pooled, leading, lower)


def _leading(deviations: Tensor) -> Tensor:
    """The modes of greatest variance, in an order that does not change with the kernel's parameters."""
    if len(deviations) <= _LEADING_MODES:
        return torch.arange(len(deviations))
    first_left_out = deviations.topk(_LEADING_MODES + 1).values[-1]
    return (deviations > (1 + _TIE) * first_left_out).nonzero()[:, 0]


def _between_modes(precision: Tensor, modes: Tensor) -> Tensor:
    """The block of F diag(w) F at some flat frequencies.

    As cas a cas b = cos(a - b) + sin(a + b), its entry (k, l) is Re ŵ[k - l] - Im ŵ[k + l], for the mean ŵ of
    w times each complex wave. Over two periods of each axis, those sums of frequencies need no wrapping.
    """
    shape = np.array(precision.shape)
    waves = np.tile(torch.fft.fftn(precision, norm="forward").numpy(), [2] * len(shape))
    places = np.ravel_multi_index(np.unravel_index(modes.numpy(), precision.shape), waves.shape)
    period = np.ravel_multi_index(tuple(shape), waves.shape)
    flat = waves.ravel()
    return torch.from_numpy(
        flat.real[period + places[:, None] - places] - flat.imag[places[:, None] + places]
    )


class _LeadingModes(Whitener):
    """A diagonal of ``factors``, but for the block of the ``leading`` modes, which is ``lower``⁻ᵀ."""

    def __init__(self, factors: Tensor, leading: Tensor, lower: Tensor) -> None:
        self._factors = factors.index_fill(0, leading, 1.0)[:, None]
        self._leading = leading
        self._lower = lower
        self.log_det = float(self._factors.log().sum() - lower.diagonal().log().sum())

    def times(self, columns: Tensor) -> Tensor:
        solved = torch.linalg.solve_triangular(self._lower.T, columns[self._leading], upper=True)
        return (self._factors * columns).index_copy_(0, self._leading, solved)

    def transposed_times(self, columns: Tensor) -> Tensor:
        solved = torch.linalg.solve_triangular(self._lower, columns[self._leading], upper=False)
        return (self._factors * columns).index_copy_(0, self._leading, solved)
