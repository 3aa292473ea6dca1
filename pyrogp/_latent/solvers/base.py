"""What every solver offers. *Columns* are a float64 tensor (size, count) on the CPU."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from pyrogp._latent.linearization import JointCurvature, Linearization
from pyrogp._latent.loadings import Loadings
from pyrogp._latent.runs import tiny


class InaccurateError(ArithmeticError):
    """Rounding has spoilt a factor."""


class Jacobian(ABC):
    """The coordinates x at one value of the hyperparameters: their prior precision P, and J = A B.

    Attributes:
        size: How many coordinates there are.
    """

    size: int
    loadings: Loadings
    #: Whether the coordinates are the priors' standard normal noise.
    is_whitened: bool
    #: Whether a dense field makes the problem cost as much as a far larger one.
    is_costly = False

    @abstractmethod
    def color(self, columns: Tensor) -> Tensor:
        """B times columns, which gives residuals."""

    @abstractmethod
    def color_transposed(self, columns: Tensor) -> Tensor:
        """Bᵀ times columns."""

    @abstractmethod
    def prior_times(self, columns: Tensor) -> Tensor:
        """P times columns."""

    def times(self, columns: Tensor) -> Tensor:
        return self.loadings.times(self.color(columns))

    def transposed_times(self, columns: Tensor) -> Tensor:
        return self.color_transposed(self.loadings.transposed_times(columns))

    def near_zero(self) -> Tensor:
        """A point at the prior's mean, but for rounding."""
        return tiny(self.size)


class Pulls(NamedTuple):
    """The vectors through which J and P reach the objective's gradient.

    Attributes:
        center: m.
        on_center: The objective's gradient in the predictors J m.
        multiplier: v.
        slope: The likelihood's gradient in the predictors, which J v multiplies.
    """

    center: Tensor
    on_center: Tensor
    multiplier: Tensor
    slope: Tensor


class Solver(ABC):
    """H for one ``curvature`` W."""

    is_exact = True
    #: About how many numbers it holds.
    num_stored: float = math.inf
    curvature: JointCurvature

    @abstractmethod
    def solve(self, columns: Tensor, relative: float = 1e-6, absolute: float = 0.0) -> Tensor:
        """H⁻¹ times columns. An iteration ends at a squared error that is ``relative``, or ``absolute``."""

    @abstractmethod
    def draw(self, count: int) -> Tensor:
        """Normal columns with the covariance H⁻¹."""

    @property
    @abstractmethod
    def log_det(self) -> float:
        """log |H| - log |P|."""

    @property
    @abstractmethod
    def predictor_covariance(self) -> Tensor:
        """The blocks of J H⁻¹ Jᵀ among the plain predictors that share an observation."""

    @abstractmethod
    def structure_terms(self, linearization: Linearization, pulls: Pulls) -> Tensor:
        """A scalar whose gradient in θ is the objective's through J, P and the correlated sites' W."""

    def check_accuracy(self) -> None:
        """Raise ``InaccurateError`` if rounding has spoilt this solver."""
        return
