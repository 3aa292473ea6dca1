"""A state-space field given pseudo-observations, in linear time.

Let K = L Lᵀ, let W be the pseudo-observations' precisions and A = W^½ L, and let B Bᵀ = I + A Aᵀ be the
factorisation that the Kalman filter gives. The field's whitened noise then has the covariance (I + AᵀA)⁻¹,
whose square root by Andrews's formula is

    R = I - Aᵀ B⁻ᵀ (B + I)⁻¹ A,    with R⁻¹ = I + Aᵀ (Bᵀ + I)⁻¹ A    and    |R| = 1 / |B|.

B and B + I differ only in their diagonals, so each solve is one sweep.

With the mean, the whitened noise is z + Lᵀ s for a *pull* s, so the field is L z + K s. Write K + W⁻¹ as
(S + G) S⁻¹ (S + G)ᵀ, with S = P + W⁻¹. Then s solves (I + S⁻¹ Gᵀ) s = v, and

    K s = G v + P v + Gᵀ s / (1 + W P),

whose terms the sweeps for v and s have left behind. So the map and its density take four sweeps in all.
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

        shift = self._timeline.sort(surrogate.shift - surrogate.precision * field.loc)
        shift = shift.expand(*shift.shape[:-1], *field.event_shape) / self._diagonal.square()
        self._swept_shift = self._noisy.sweep(shift, self._noisy.precisions)
        self._forward_shift = shift - self._noisy.precisions * self._swept_shift  # The mean's part of v.

    def _pull(self, draw: Tensor) -> tuple[Tensor, Tensor]:
        """s and K s, for the prior's draw L z."""
        noisy = self._noisy
        swept = noisy.sweep(self._feedback * draw, self._feedback)
        forward = self._forward_shift - self._feedback * (draw - swept)
        back = noisy.sweep(forward, noisy.precisions, transposed=True)
        move = self._swept_shift - swept + noisy.variances * forward + back / self._diagonal.square()
        return forward - noisy.precisions * back, move

    def _inner(self, noise: Tensor) -> Tensor:
        noise = self._timeline.sort(noise)
        pull, _ = self._pull(self._prior.color(noise))
        return self._timeline.unsort(noise + self._prior.color(pull, transposed=True))

    def color(self, noise: Tensor) -> Tensor:
        return self.pull_back(noise)[0]

    def pull_back(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        noise = self._timeline.sort(noise)
        draw = self._prior.color(noise)
        pull, move = self._pull(draw)
        squares = (noise.square() + pull * (2 * draw + move)).sum(-1)
        return self._timeline.unsort(draw + move), self._inner_log_det - 0.5 * squares

    def whiten(self, residual: Tensor) -> Tensor:
        pull = self._noisy.eliminate(self._forward_shift, self._noisy.precisions, transposed=True)
        center = self._prior.color(pull, transposed=True)
        whitened = self._prior.whiten(self._timeline.sort(residual)) - center
        scaled = self._feedback * self._diagonal * self._prior.color(whitened)
        restored = self._noisy.eliminate(scaled, self._feedback, transposed=True)
        return self._timeline.unsort(whitened + self._prior.color(restored, transposed=True))
