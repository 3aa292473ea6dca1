"""What a fit asks of the ready-made model that made it, so that it can predict and plot after loading."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp._util.isolation import isolated
from pyrogp.results.draws import Draws
from pyrogp.results.left_out import CrossValidation
from pyrogp.results.panels import AxisLabels
from pyrogp.results.prediction import Prediction
from pyrogp.results.residuals import of_predictions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The endings of a ready-made model's sites that only serve sampling.
AUXILIARY = ("_whitened", "_centered")

#: For some sites, a name for each element.
Labels = Mapping[str, Sequence[str]]


class Observations(NamedTuple):
    """The fitted rows: the user's number for each, and its value."""

    rows: Tensor
    y: Tensor


class Predictor(ABC):
    """The data and the choices that were frozen at fit time. A subclass is saved under its ``name``."""

    name: ClassVar[str]
    _by_name: ClassVar[dict[str, type["Predictor"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            cls._by_name[cls.name] = cls

    @classmethod
    def named(cls, name: str) -> type["Predictor"]:
        return cls._by_name[name]

    @property
    @abstractmethod
    def observations(self) -> Observations:
        """The rows that were fitted."""

    @property
    @abstractmethod
    def axis_labels(self) -> AxisLabels:
        """What plots call the inputs and y."""

    @abstractmethod
    def predict_fitted(self, draws: Draws, noise: bool, seed: int) -> Prediction:
        """Mix over the draws at the fitted rows, and make one joint sample."""

    @abstractmethod
    def predict(
        self,
        draws: Draws,
        x_new: ArrayLike,
        columns: Mapping[str, ArrayLike],
        noise: bool,
        count: int,
        seed: int,
    ) -> Prediction:
        """Mix over the draws, and make ``count`` joint samples."""

    def residuals(self, draw: Draws, seed: int) -> Tensor:
        """The fitted rows' randomised quantile residuals, given one draw."""
        signal, noisy = (self.predict_fitted(draw, noise, seed) for noise in (False, True))
        with isolated(seed), torch.no_grad():
            return of_predictions(signal, noisy, self.observations.y.to(signal.mean.device))

    @abstractmethod
    def left_out(self, draws: Draws) -> Tensor:
        """Each row's log density (draws, rows), as in ``Predictive.log_likelihood``."""

    @abstractmethod
    def cross_validate(self, draws: Draws, groups: np.ndarray) -> CrossValidation:
        """As ``Predictive.cross_validate``, with labels and results in the order of ``observations``."""

    @abstractmethod
    def log_likelihood(self, draws: Draws) -> Tensor:
        """The log density of all the fitted data under each draw."""

    @abstractmethod
    def labels(self) -> dict[str, list[str]]:
        """For each site of coefficients or effects, the table's names for its elements, if it had any."""

    @abstractmethod
    def support(self, samples: Mapping[str, Tensor], stats: Mapping[str, Tensor]) -> dict[str, float]:
        """For each site that switches a part of the model on, the probability that the part matters."""

    @abstractmethod
    def plot(self, draws: Draws) -> "Figure":
        """A figure of the fitted model."""

    @abstractmethod
    def state(self) -> dict[str, object]:
        """All that ``restore`` needs, as tensors and JSON values. Its keys are part of the saved format."""

    @classmethod
    @abstractmethod
    def restore(cls, state: dict) -> "Predictor":
        """Rebuild from a ``state``."""
