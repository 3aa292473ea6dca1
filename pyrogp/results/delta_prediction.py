"""Predictions of a delta model, which are products of two independent ones."""

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp.likelihoods.base import refuse
from pyrogp.results.linked import LinkedPrediction, crps_of_samples
from pyrogp.results.prediction import Prediction


class DeltaPrediction(Prediction):
    """The mean of y with its zeros, or new observations.

    Attributes:
        presence: The prediction of the probability of a positive row, or of whether it is one.
        amount: That of the mean of a positive row, or of its value.
    """

    _kind = "delta prediction"

    def __init__(self, presence: Prediction, amount: Prediction) -> None:
        assert isinstance(presence, LinkedPrediction) and isinstance(amount, LinkedPrediction)
        self.presence = presence
        self.amount = amount
        self.x = amount.x
        self.samples = presence.samples * amount.samples
        self.mean = presence.mean * amount.mean
        square_of_amount = amount.mean.square() + amount.std.square()
        self.std = (presence.std.square() * square_of_amount + (presence.mean * amount.std).square()).sqrt()

    def _signed(self, signs: Tensor) -> Prediction:
        return DeltaPrediction(self.presence._signed(signs), self.amount._signed(signs))

    @torch.no_grad()
    def _quantile(self, probability: float) -> Tensor:
        if not self.amount._noise:
            rank = min(int(probability * len(self.samples)) + 1, len(self.samples))
            return self.samples.kthvalue(rank, 0).values
        chance = self.presence.mean
        is_zero = 1 - chance >= probability
        of_amount = self.amount._distribution_function()

        def distribution(y: Tensor, rows: Tensor) -> Tensor:
            return torch.where(y[rows] > 0, 1 - chance[rows] * (1 - of_amount(y, rows)), 0.0)

        return torch.where(is_zero, 0.0, self.amount._search(distribution, probability))

    def log_prob(self, y: ArrayLike) -> Tensor:
        """The log probability of each zero, and the log density of each positive value."""
        values = self._observed(y)
        refuse(values < 0, values, "amounts that are zero or positive")
        is_positive = values > 0
        of_amount = self.amount.log_prob(values.where(is_positive, 1.0)).where(is_positive, 0.0)
        return self.presence.log_prob(values.where(~is_positive, 1.0)) + of_amount

    def _crps(self, y: Tensor) -> Tensor:
        return crps_of_samples(self.samples, y)

    def _content(self) -> dict[str, object]:
        return {"presence": self.presence._content(), "amount": self.amount._content()}

    @classmethod
    def _restore(cls, content: dict) -> Prediction:
        return cls(*(LinkedPrediction._restore(content[part]) for part in ("presence", "amount")))
