"""Predictions of data that depend on a Gaussian field through a likelihood."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyro
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp._util.turns import takes_turn
from pyrogp.likelihoods import Likelihood
from pyrogp.likelihoods.names import UndefinedLikelihood, as_likelihood, load_likelihood, save_likelihood
from pyrogp.ops.quadrature import expectation, log_expected_exp
from pyrogp.results.prediction import Prediction

_CACHED_VALUES = 2**16  # The quadrature takes about so many at a time, which stay in the cache.
_ORDER = 32  # Of the quadrature for moments.
_NODES = 256  # The least number of latent values over which a distribution function is averaged.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples, modulo 1, are as even as any sequence.
_LARGEST_LOG_COUNT = 40.0  # PyTorch's Poisson sampler overflows beyond this.
_LARGEST = 1e15  # Whole numbers are exact up to about here.
_MOST_STEPS = 200

ALL = slice(None)


def crps_of_samples(samples: Tensor, y: Tensor) -> Tensor:
    """An unbiased estimate of the CRPS at each of m values, from samples (draws, m)."""
    count = len(samples)
    ordered = samples.sort(0).values
    ranks = 2 * torch.arange(count).to(ordered) - count + 1
    return (ordered - y).abs().mean(0) - ranks @ ordered / (count * max(count - 1, 1))


class LinkedPrediction(Prediction):
    """The signal at m inputs, such as a rate or a probability, or with ``noise`` new observations there.

    Args:
        latent: The prediction of the Gaussian field itself, which is also an attribute.
        likelihood: How observations depend on it.
        values: The likelihood's parameters that hold for all inputs, each (draws, ...).
        noise: Whether to predict observations.
        samples: Joint draws, if they have been made already.
        row_values: Its arguments that have a value for each input, each (draws, m).
        classes: The names of the observations 0, 1, ..., if they were fitted by name. Also an attribute.
    """

    _kind = "linked prediction"

    def __init__(
        self,
        latent: Prediction,
        likelihood: str | Likelihood,
        values: Mapping[str, Tensor],
        noise: bool,
        samples: Tensor | None = None,
        row_values: Mapping[str, Tensor] | None = None,
        classes: Sequence[str] = (),
    ) -> None:
        self.x = latent.x
        self.latent = latent
        self._likelihood = as_likelihood(likelihood)
        self._values = dict(values)
        self._row_values = dict(row_values or {})
        self._noise = noise
        self.classes = list(classes)
        self.samples = self._draw_samples() if samples is None else samples
        self.mean, self.std = self._find_moments()

    def _parameters(self, draws: Tensor | slice = ALL, rows: Tensor | slice = ALL) -> dict[str, Tensor]:
        """The likelihood's arguments for some draws and inputs, which broadcast to (draws, inputs)."""
        shared = {name: value[draws].unsqueeze(1) for name, value in self._values.items()}
        return shared | {name: value[draws][:, rows] for name, value in self._row_values.items()}

    @takes_turn
    def _given(self, f: Tensor, draws: Tensor | slice = ALL) -> TorchDistribution:
        with pyro.validation_enabled(False):  # An outer node of the quadrature may overflow.
            return self._likelihood(f, **self._parameters(draws))

    @property
    def _is_discrete(self) -> bool:
        support = self._given(self.latent._loc).support
        return support is not None and support.is_discrete

    def _draw_samples(self) -> Tensor:
        f = self.latent.samples
        if not self._noise:
            return self._likelihood.signal(f)
        draw_of_sample = torch.arange(len(f), device="cpu") % len(self.latent._loc)
        if self._is_discrete and not self._likelihood.in_units_of_y:
            f = f.clamp(max=_LARGEST_LOG_COUNT)
        return self._given(f, draw_of_sample).sample()

    def _moments_given(self, f: Tensor, draws: slice = ALL) -> tuple[Tensor, Tensor | float]:
        if not self._noise:
            return self._likelihood.signal(f), 0.0
        observation = self._given(f, draws)
        return observation.mean, observation.variance

    def _find_moments(self) -> tuple[Tensor, Tensor]:
        latent = self.latent
        try:
            center = self._moments_given(latent._loc)[0].mean(0)  # Squares about it do not cancel.
        except NotImplementedError:  # A user's distribution need not know its moments.
            return self.samples.mean(0), self.samples.std(0)

        def sums_over(draws: slice) -> Tensor:
            def mean_and_square(f: Tensor) -> Tensor:
                mean, variance = self._moments_given(f, draws)
                weights = latent._weights[draws]
                return torch.stack([weights @ mean, weights @ ((mean - center).square() + variance)])

            return expectation(mean_and_square, latent._loc[draws], latent._scale[draws], _ORDER)

        size = max(_CACHED_VALUES // max(center.numel(), 1), 1)
        starts = range(0, len(latent._loc), size)
        mean, square = functools.reduce(
            torch.add, (sums_over(slice(start, start + size)) for start in starts)
        )
        return mean, (square - (mean - center).square()).clamp(min=0).sqrt()

    def _signed(self, signs: Tensor) -> Prediction:
        latent = self.latent._signed(signs)
        samples = self._surviving_samples(signs, self.latent._loc)
        return LinkedPrediction(
            latent, self._likelihood, self._values, self._noise, samples, self._row_values, self.classes
        )

    def _distribution_function(self) -> Callable[[Tensor, Tensor], Tensor]:
        """The predictive probability of not exceeding y, at the inputs under a mask."""
        loc = self.latent._loc
        scale = self.latent._scale
        rank = torch.arange(len(loc) * math.ceil(_NODES / len(loc)), device="cpu")
        draws = (rank * _GOLDEN % 1).argsort() % len(loc)  # Spreads each draw over the normal's quantiles.
        f = loc[draws] + scale[draws] * torch.special.ndtri((rank.to(loc)[:, None] + 0.5) / len(rank))
        weights = self.latent._weights[draws] * len(loc) / len(draws)

        @takes_turn
        def probability(y: Tensor, rows: Tensor) -> Tensor:
            with pyro.validation_enabled(False):  # The search may try values outside the support.
                below = self._likelihood.cdf(y[rows], f[:, rows], **self._parameters(draws, rows))
            return weights @ below.nan_to_num()

        return probability

    @torch.no_grad()
    def _quantile(self, probability: float) -> Tensor:
        if not self._noise:
            return self._likelihood.signal(self.latent._quantile(probability))
        try:
            return self._search(self._distribution_function(), probability)
        except NotImplementedError:
            rank = min(math.ceil(probability * len(self.samples)), len(self.samples))
            return self.samples.kthvalue(rank, 0).values

    def _search(self, distribution: Callable[[Tensor, Tensor], Tensor], probability: float) -> Tensor:
        """Reach out from the mean until each quantile is bracketed, and then bisect."""
        is_discrete = self._is_discrete
        reach = self.std.nan_to_num(posinf=1.0).clamp(1e-300, _LARGEST)
        tolerance = 1.5 if is_discrete else 1e-7 * reach
        low = torch.full_like(reach, -1.0 if is_discrete else -math.inf)
        high = torch.full_like(reach, math.inf)
        trial = self.mean.nan_to_num().clamp(max=_LARGEST)
        for _ in range(_MOST_STEPS):
            unsettled = high - low > tolerance
            if not unsettled.any():
                break
            if is_discrete:
                trial = trial.floor()
            is_enough = torch.zeros_like(unsettled)
            is_enough[unsettled] = distribution(trial, unsettled) >= probability
            low = torch.where(unsettled & ~is_enough, trial, low)
            high = torch.where(is_enough, trial, high)
            reach = 2 * reach + 1 if is_discrete else 2 * reach
            trial = torch.where(low.isinf(), high - reach, (low + high) / 2)
            trial = torch.where(high.isinf(), low + reach, trial)
        return high

    @property
    def probabilities(self) -> Tensor:
        """The probability of each class, of shape (m, classes), for labels and ordinal data."""
        latent = self.latent
        observation = self._given(latent._loc)
        is_label = isinstance(observation, torch.distributions.Bernoulli)
        if not is_label and getattr(observation, "probs", latent._loc).dim() != 3:
            raise AttributeError(f"{self._likelihood} has no classes; use log_prob(y).")

        def of_classes(f: Tensor) -> Tensor:
            probs = self._given(f).probs
            return torch.stack([1 - probs, probs], -1) if is_label else probs

        return torch.tensordot(
            latent._weights, expectation(of_classes, latent._loc, latent._scale, _ORDER), 1
        )

    def log_prob(self, y: ArrayLike) -> Tensor:
        """The log probability of observing each of m values, by quadrature around each integrand's peak."""
        values = self._observed(y)
        self._likelihood.check(values, **{k: v[0] for k, v in self._row_values.items() if k == "trials"})
        known = values.nan_to_num()
        each_draw = log_expected_exp(
            lambda f: self._given(f).log_prob(known), self.latent._loc, self.latent._scale
        )
        return torch.where(values.isnan(), math.nan, self.latent._log_average(each_draw))

    def _observed(self, y: ArrayLike) -> Tensor:
        """Held-out classes may come by name, as the fitted ones did."""
        import pandas as pd

        if not self.classes or isinstance(y, Tensor):
            return super()._observed(y)
        given = pd.Series(np.asarray(y, dtype=object).ravel())
        codes = given.map(str).map({name: code for code, name in enumerate(self.classes)})
        unknown = given[codes.isna() & given.notna()]
        if len(unknown) == 0:
            return super()._observed(codes)
        if any(isinstance(value, str) for value in unknown):
            raise ValueError(f"y has the class {unknown.iloc[0]!r}, but the fit has {self.classes}.")
        return super()._observed(y)

    def _crps(self, y: Tensor) -> Tensor:
        return crps_of_samples(self.samples, y)

    def _content(self) -> dict[str, object]:
        return {
            "latent": self.latent._content(),
            "likelihood": save_likelihood(self._likelihood),
            "values": self._values,
            "row_values": self._row_values,
            "noise": self._noise,
            "classes": self.classes,
            "samples": self.samples,
        }

    @classmethod
    def _restore(cls, content: dict) -> Prediction:
        latent = Prediction._restore(content.pop("latent"))
        likelihood = load_likelihood(content.pop("likelihood"))
        if isinstance(likelihood, UndefinedLikelihood):
            likelihood.refuse()
        return cls(latent, likelihood, **content)
