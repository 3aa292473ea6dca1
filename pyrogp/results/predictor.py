"""What a ready-made model leaves in its fit, so that the fit can predict and plot after loading."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import Tensor

from pyrogp.results.prediction import Prediction


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """The data and the choices frozen at fit time, as a dataclass of tensors and JSON values.

    A subclass is saved under its ``name``. Its fields are part of the saved format: never rename or remove
    one, and give a new one a default.
    """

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
    def log_likelihood(self, draws: dict[str, Tensor]) -> Tensor:
        """The log density of the fitted data under each draw."""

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
