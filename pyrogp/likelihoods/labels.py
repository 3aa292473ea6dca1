"""Likelihoods of labels, proportions and ordered classes."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor

from pyrogp._util.priors import Prior, log_normal
from pyrogp.likelihoods.base import Likelihood, refuse, scipy_special
from pyrogp.likelihoods.ordered_probit import OrderedProbit

_MOST_CLASSES = 200  # Larger numbers are surely not classes.


class BernoulliLikelihood(Likelihood):
    """Labels that are 1 with the probability sigmoid(f). The shorthand is "bernoulli".

    Given ``trials``, y is the number of successes, as under :class:`BinomialLikelihood`.

    Example:
        >>> BernoulliLikelihood()(torch.tensor(0.0)).mean
        tensor(0.5000)
    """

    def forward(self, f: Tensor, trials: Tensor | None = None) -> dist.TorchDistribution:
        if trials is None:
            return dist.Bernoulli(logits=f)
        return dist.Binomial(trials, logits=f)

    def signal(self, f: Tensor) -> Tensor:
        return f.sigmoid()

    def check(self, y: Tensor, trials: Tensor | None = None) -> None:
        if trials is None:
            refuse((y != 0) & (y != 1), y, "the labels 0 and 1")
        else:
            refuse((y < 0) | (y > trials) | (y != y.round()), y, "counts of successes, from 0 to trials")

    def guess(self, y: Tensor, trials: Tensor | None = None) -> Tensor:
        trials = torch.ones_like(y) if trials is None else trials
        overall = (y.sum() + 0.5) / (trials.sum() + 1)
        return ((y + overall) / (trials + 1)).logit()  # As if each row had one more, typical, trial.

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        failure = torch.sigmoid(-f)
        if "trials" not in parameters:
            return torch.where(y >= 1, 1.0, failure)
        remaining = parameters["trials"] - y
        below_all = scipy_special("betainc", remaining.clamp(min=1), y + 1, failure)
        return torch.where(remaining > 0, below_all, 1.0)


class BinomialLikelihood(BernoulliLikelihood):
    """Successes among each row's ``trials``, with the probability sigmoid(f). The shorthand is "binomial".

    Example:
        >>> BinomialLikelihood()(torch.tensor(0.0), trials=torch.tensor(10.0)).mean
        tensor(5.)
    """

    def check(self, y: Tensor, trials: Tensor | None = None) -> None:
        if trials is None:
            raise ValueError("The binomial likelihood needs trials=, the number of trials in each row.")
        super().check(y, trials)


class BetaLikelihood(Likelihood):
    """Proportions with the mean μ = sigmoid(f) and the variance μ (1 - μ) / (1 + ``precision``).

    The shorthand is "beta".

    Example:
        >>> BetaLikelihood()(torch.tensor(0.0), precision=torch.tensor(4.0)).variance
        tensor(0.0500)
    """

    def forward(self, f: Tensor, precision: Tensor) -> dist.Beta:
        return dist.Beta(precision * f.sigmoid(), precision * (-f).sigmoid())

    def signal(self, f: Tensor) -> Tensor:
        return f.sigmoid()

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        return {"precision": log_normal(math.log(20), 2.0)}

    def check(self, y: Tensor, trials: Tensor | None = None) -> None:
        refuse((y <= 0) | (y >= 1), y, "proportions strictly between 0 and 1")

    def guess(self, y: Tensor, trials: Tensor | None = None) -> Tensor:
        return ((y + y.mean()) / 2).logit()  # A row's own logit has far longer tails than f.

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        precision = parameters["precision"]
        return scipy_special("betainc", precision * f.sigmoid(), precision * (-f).sigmoid(), y.clamp(0, 1))


class OrdinalLikelihood(Likelihood):
    """The classes 0, 1, ..., which count the ``cutpoints`` below f plus standard normal noise.

    The shorthand is "ordinal". The cutpoints set the level, so the process's ``loc`` is fixed at 0.

    Example:
        >>> OrdinalLikelihood()(torch.tensor(0.0), cutpoints=torch.tensor([-1.0, 1.0])).probs
        tensor([0.1587, 0.6827, 0.1587])
    """

    def forward(self, f: Tensor, cutpoints: Tensor) -> OrderedProbit:
        return OrderedProbit(f, cutpoints)

    def signal(self, f: Tensor) -> Tensor:
        return f

    def priors(self, y: Tensor, scale: float) -> dict[str, Prior]:
        # The first cutpoint is wide, and the logarithms of the gaps after it are standard normal.
        spreads = y.new_ones(max(int(y.max()), 1))
        spreads[0] = 3.0
        steps = dist.Normal(torch.zeros_like(spreads), spreads).to_event(1)
        cutpoints = dist.TransformedDistribution(steps, dist.transforms.OrderedTransform())
        return {"loc": 0.0, "cutpoints": cutpoints}

    def check(self, y: Tensor, trials: Tensor | None = None) -> None:
        refuse((y < 0) | (y != y.round()) | (y > _MOST_CLASSES), y, "class numbers 0, 1, 2, ...")

    def guess(self, y: Tensor, trials: Tensor | None = None) -> Tensor:
        return y - y.mean()

    def cdf(self, y: Tensor, f: Tensor, **parameters: Tensor) -> Tensor:
        probs = self.forward(f, **parameters).probs
        classes = torch.arange(probs.shape[-1]).to(y)
        return (probs * (classes <= y[..., None])).sum(-1)
