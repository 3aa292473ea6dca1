"""Predictions of data that depend on a Gaussian field through a likelihood."""

import math
from typing import Any

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp.likelihoods.base import LIKELIHOODS
from pyrogp.ops.quadrature import expectation, gauss_hermite
from pyrogp.results.prediction import Prediction

_NODES = 256  # The least number of latent values over which a distribution function is averaged.


class LinkedPrediction(Prediction):
    """The signal at m inputs, such as a rate or a probability, or with ``noise`` new observations there.

    Attributes:
        latent: The prediction of the Gaussian field itself.
    """

    _kind = "linked prediction"
    _center: Any = 0.0

    def __init__(
        self, latent: Prediction, likelihood: str, values: dict[str, Tensor], noise: bool, samples: Any = None
    ) -> None:
        self.x = latent.x
        self.latent = latent
        self._name = likelihood
        self._values = values
        self._noise = noise
        self._likelihood = self._of_draws(torch.arange(len(latent._loc)))
        if samples is None:
            paired = self._of_draws(torch.arange(len(latent.samples)) % len(latent._loc))
            samples = (
                paired(latent.samples.clamp(max=40) if paired.discrete else latent.samples).sample()
                if noise
                else paired.signal(latent.samples)
            )
        self.samples = samples
        self._center = self._moments(latent._loc)[0].mean(0)  # Squares about it do not cancel.
        self.mean, square = latent._weights @ expectation(self._moments, latent._loc, latent._scale, 32)
        self.std = (square - (self.mean - self._center).square()).clamp(min=0).sqrt()

    def _signed(self, signs: Tensor) -> Prediction:
        kept = signs.repeat(-(-len(self.samples) // len(signs)))[: len(self.samples)] > 0
        return LinkedPrediction(
            self.latent._signed(signs), self._name, self._values, self._noise, self.samples[kept]
        )

    def _of_draws(self, draws: Tensor) -> Any:
        return LIKELIHOODS[self._name](**{name: value[draws, None] for name, value in self._values.items()})

    def _moments(self, f: Tensor) -> Tensor:
        if not self._noise:
            return torch.stack([signal := self._likelihood.signal(f), (signal - self._center).square()])
        given = self._likelihood(f)
        return torch.stack([given.mean, (given.mean - self._center).square() + given.variance])

    def _quantile(self, probability: float) -> Tensor:
        if not self._noise:
            return self._likelihood.signal(self.latent._quantile(probability))
        loc, scale = self.latent._loc, self.latent._scale
        rank = torch.arange(len(loc) * -(-_NODES // len(loc)))
        draws = (rank * (math.sqrt(5) - 1) / 2 % 1).argsort() % len(loc)  # Spreads each draw over the normal.
        f = loc[draws] + scale[draws] * torch.special.ndtri((rank.to(loc)[:, None] + 0.5) / len(rank))
        likelihood, reach = self._of_draws(draws), self.std.nan_to_num(posinf=1.0).clamp(1e-300, 1e15)
        discrete = likelihood.discrete
        low = torch.full_like(reach, -math.inf)
        high = torch.full_like(reach, math.inf)
        low, trial = low.clamp(min=-1) if discrete else low, self.mean.nan_to_num().clamp(max=1e15)
        weights = self.latent._weights[draws] * len(loc) / len(draws)
        least = 1.5 if discrete else 1e-7 * reach
        for _ in range(200):  # Reach out until the quantile is bracketed, and then bisect.
            if not (open_ := high - low > least).any():
                break
            trial, enough = trial.floor() if discrete else trial, torch.zeros_like(open_)
            enough[open_] = weights @ likelihood.cdf(trial[open_], f[:, open_]) >= probability
            low, high = torch.where(open_ & ~enough, trial, low), torch.where(enough, trial, high)
            reach = 2 * reach + discrete
            trial = torch.where(
                high.isinf(), low + reach, torch.where(low.isinf(), high - reach, (low + high) / 2)
            )
        return high

    @property
    def probabilities(self) -> Tensor:
        """The probability of each class, of shape (m, classes), for labels and ordinal data."""
        if self._name not in ("bernoulli", "ordinal"):
            raise AttributeError(f"The {self._name} likelihood has no classes; use log_prob(y).")

        def probs(f: Tensor) -> Tensor:
            given = self._likelihood(f).probs
            return given if self._name == "ordinal" else torch.stack([1 - given, given], -1)

        return torch.tensordot(
            self.latent._weights, expectation(probs, self.latent._loc, self.latent._scale, 32), 1
        )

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
        return torch.where(values.isnan(), math.nan, self.latent._log_average(total))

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
        return cls(Prediction._restore(content.pop("latent")), **content)
