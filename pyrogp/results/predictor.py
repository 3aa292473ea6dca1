"""What a ready-made model leaves in its fit, so that the fit can predict and plot after loading."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from pyrogp.results.prediction import Prediction

AUXILIARY = ("_whitened", "_centered")  # The endings of a ready-made model's sites that only serve sampling.


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """The data and the choices frozen at fit time, as a dataclass of tensors and JSON values.

    A subclass is saved under its ``name``. Its fields are part of the saved format: never rename or remove
    one, and give a new one a default.

    Attributes:
        y: The observations, without the missing ones.
        rows: The user's number for each of them. Files of format version 1 have none.
    """

    y: Tensor
    rows: Tensor | None = dataclasses.field(default=None, kw_only=True)

    _by_name: ClassVar[dict[str, type["Predictor"]]] = {}
    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            cls._by_name[cls.name] = cls

    @abstractmethod
    def predict(
        self, draws: dict[str, Tensor], num_draws: int, x_new: Any, noise: bool, **given: Any
    ) -> Prediction:
        """Mix over ``draws``, which have one leading axis, and make ``num_draws`` joint samples."""

    @abstractmethod
    def plot(self, fit: Any) -> Any:
        """A matplotlib figure of the fitted model."""

    @abstractmethod
    def pointwise(self, draws: Mapping[str, Tensor]) -> Tensor:
        """Each row's log density (draws, rows); with the field integrated out, given the other rows."""

    def log_likelihood(self, draws: Mapping[str, Tensor]) -> Tensor:
        """The log density of the fitted data under each draw. Replace it where rows are not independent."""
        return self.pointwise(draws).sum(-1)

    def support(self, fit: Any) -> dict[str, float]:
        """For each site that switches a part of the model on, the probability that the part matters."""
        return {}

    def state(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "fields": {f.name: getattr(self, f.name) for f in dataclasses.fields(self)},
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Predictor":
        return cls._by_name[state["name"]](**state["fields"])
