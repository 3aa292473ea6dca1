"""A state-space field given pseudo-observations, in linear time.

Let K = L Lᵀ, let W be the pseudo-observations' precisions and A = W^½ L, and let B Bᵀ = I + A Aᵀ be the
factorisation that the Kalman filter gives. The field's whitened noise then has the covariance (I + AᵀA)⁻¹,
whose square root by Andrews's formula is

    R = I - Aᵀ B⁻ᵀ (B + I)⁻¹ A,    with R⁻¹ = I + Aᵀ (Bᵀ + I)⁻¹ A    and    |R| = 1 / |B|.

B and B + I differ only in their diagonals, so each solve is one sweep.
"""

import math

import torch
from torch import Tensor

from pyrogp.distributions.core import FieldCore
from pyrogp.distributions.series.form import Timeline
from pyrogp.distributions.transport import Surrogate, WhitenedTransport
from pyrogp.ops.series import Factor, Form


class SeriesTransport(WhitenedTransport):
    """The exact transport of a ``StateSpaceGP``. Its own vectors are in time order."""

    def __init__(
        self, field: FieldCore, form: Form, timeline: Timeline, prior: Factor, surrogate: Surrogate
    ) -> None:
        self.field = field
        self._timeline = timeline
        self._prior = prior
        precision = self._timeline.sort(surrogate.precision)
        is_informed = precision > 0
        noise = torch.where(is_informed, torch.where(is_informed, precision, 1.0).reciprocal(), math.inf)
        self._noisy = Factor(form, self._timeline.steps, noise)
        self._diagonal = (1 + precision * self._noisy.variances).sqrt()  # That of B.
        self._feedback = self._noisy.precisions * self._diagonal / (1 + self._diagonal)
        self._inner_log_det = -self._diagonal.log().sum(-1)

        # The mean is K times this pull.
        shift = self._timeline.sort(surrogate.shift - surrogate.precision * field.loc)
        shift = shift.expand(*shift.shape[:-1], *field.event_shape)
        self._pull = shift - self._noisy.solve(self._prior.color(self._prior.color(shift, transposed=True)))

    def _inner(self, noise: Tensor) -> Tensor:
        noise = self._timeline.sort(noise)
        explained = self._noisy.eliminate(self._feedback * self._prior.color(noise), self._feedback)
        explained = self._noisy.eliminate(explained, self._noisy.precisions, transposed=True)
        return self._timeline.unsort(noise + self._prior.color(self._pull - explained, transposed=True))

    def whiten(self, residual: Tensor) -> Tensor:
        center = self._prior.color(self._pull, transposed=True)
        whitened = self._prior.whiten(self._timeline.sort(residual)) - center
        scaled = self._feedback * self._diagonal * self._prior.color(whitened)
        restored = self._noisy.eliminate(scaled, self._feedback, transposed=True)
        return self._timeline.unsort(whitened + self._prior.color(restored, transposed=True))
