"""Predictions of counts and labels, which depend on a Gaussian field through a likelihood."""

import math
from typing import Any

import torch
from torch import Tensor

from pyrogp._inputs import ArrayLike
from pyrogp._likelihoods import LIKELIHOODS, expectation, gauss_hermite
from pyrogp.results.prediction import Prediction

_NODES = 256  # The least number of latent values over which a distribution function is averaged.


class LinkedPrediction(Prediction):
    """The rate or probability at m inputs, or with ``noise`` new observations there.

    Attributes:
        latent: The prediction of the Gaussian field itself.
    """

    _kind = "linked prediction"

    def __init__(
        self, latent: Prediction, likelihood: str, values: dict[str, Tensor], noise: bool, samples: Any = None
    ) -> None:
        self.x, self.latent, self._name, self._values, self._noise = (
            latent.x,
            latent,
            likelihood,
            values,
            noise,
        )
        self._likelihood = self._of_draws(torch.arange(len(latent._loc)))
        if samples is None:
            paired = self._of_draws(torch.arange(len(latent.samples)) % len(latent._loc))
            samples = (
                paired(latent.samples.clamp(max=40)).sample() if noise else paired.signal(latent.samples)
            )
        self.samples = samples
        self.mean, square = expectation(self._moments, latent._loc, latent._scale, 32).mean(1)
        self.std = (square - self.mean.square()).clamp(min=0).sqrt()

    def _of_draws(self, draws: Tensor) -> Any:
        return LIKELIHOODS[self._name](**{name: value[draws, None] for name, value in self._values.items()})

    def _moments(self, f: Tensor) -> Tensor:
        if not self._noise:
            return torch.stack([signal := self._likelihood.signal(f), signal.square()])
        given = self._likelihood(f)
        return torch.stack([given.mean, given.mean.square() + given.variance])

    def _quantile(self, probability: float) -> Tensor:
        if not self._noise:
            return self._likelihood.signal(self.latent._quantile(probability))
        loc, scale = self.latent._loc, self.latent._scale
        rank = torch.arange(len(loc) * -(-_NODES // len(loc)))
        draws = (rank * (math.sqrt(5) - 1) / 2 % 1).argsort() % len(loc)  # Spreads each draw over the normal.
        f = loc[draws] + scale[draws] * torch.special.ndtri((rank.to(loc)[:, None] + 0.5) / len(rank))
        likelihood, low, high = (
            self._of_draws(draws),
            -torch.ones_like(self.mean),
            torch.full_like(self.mean, math.inf),
        )
        while (open_ := (high - low > 1.5 + 1e-9 * low) & (low < 1e300)).any():
            trial = torch.where(
                high.isinf(), 4 * low + 4 + self.mean.clamp(max=1e15), (low + high) / 2
            ).floor()[open_]
            enough = likelihood.cdf(trial, f[:, open_]).mean(0) >= probability
            low[open_], high[open_] = (
                torch.where(enough, low[open_], trial),
                torch.where(enough, trial, high[open_]),
            )
        return high

    def log_prob(self, y: ArrayLike) -> Tensor:
        """The log probability of observing each of m values, by quadrature around each integrand's peak."""
        values, likelihood = self._observed(y), self._likelihood
        likelihood.check(values)
        known, loc, scale = values.nan_to_num(), self.latent._loc, self.latent._scale
        z = torch.zeros_like(loc)
        for _ in range(50):
            slope, curvature = likelihood.slopes(known, loc + scale * z)
            precision = 1 + scale.square() * curvature.clamp(min=0)
            step = ((scale * slope - z) / precision).clamp(-1 / scale, 1 / scale)
            z = z + step
            if (step.square() * precision < 1e-3).all():
                break
        total = torch.full_like(loc, -math.inf)
        for node, weight in gauss_hermite(20):
            at = z + node * precision.rsqrt()
            term = likelihood(loc + scale * at).log_prob(known) + 0.5 * (node**2 - at**2 - precision.log())
            total = torch.logaddexp(total, term + math.log(weight))
        return torch.where(values.isnan(), math.nan, total.logsumexp(0) - math.log(len(loc)))

    def _crps(self, y: Tensor) -> Tensor:
        count, ordered = len(self.samples), self.samples.sort(0).values
        ranks = 2 * torch.arange(count).to(ordered) - count + 1
        return (ordered - y).abs().mean(0) - ranks @ ordered / (count * max(count - 1, 1))

    def _content(self) -> dict[str, Any]:
        shown = {
            "likelihood": self._name,
            "values": self._values,
            "noise": self._noise,
            "samples": self.samples,
        }
        return shown | {"latent": self.latent._content()}

    @classmethod
    def _restore(cls, content: dict[str, Any]) -> Prediction:
        return cls(**content | {"latent": Prediction._restore(content["latent"])})
