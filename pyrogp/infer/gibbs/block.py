"""The conditional distributions that a step sees."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from pyro.poutine import Trace
from torch import Tensor

from pyrogp.infer.gibbs.evaluator import Evaluator
from pyrogp.infer.gibbs.model import GibbsState, SharedModel, View, prior_at

_NO_SITES = np.zeros(0)

# Finite differences of a gradient, as shares of a field's spread. Each is near the cube root of its rounding.
_DOUBLE_STEP = 1e-5
_SINGLE_STEP = 5e-3
_LEVEL_SHARE = 1e-2  # Of the field's largest value, which stands in for the spread of a constant field.


class Block:
    """Some sites given all the others. A site with a view moves, or stays put, in the form of its noise.

    Attributes:
        position: The sites, flattened, since the last ``enter``.
        energy: Minus the log density there.
    """

    position: np.ndarray
    energy: float

    def __init__(self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View]) -> None:
        self.model = model
        self.sites = tuple(sites)
        self.views = dict(views)
        self.size = sum(model.layout.sites[name].shape.numel() for name in sites)
        self._to_noise: Evaluator | None = None
        self._evaluators: dict[bool, Evaluator] = {}  # By whether they give the gradient.

    def condition_on(self, state: GibbsState) -> None:
        """Take the other sites from a state, in which any that have views are noise already."""
        self._state = state
        self._conditioned: dict[bool, Evaluator] = {}
        self._latest_position: np.ndarray | None = None
        self._latest_values: GibbsState = {}

    def enter(self, state: GibbsState) -> None:
        """Start from a state of the sites' values."""
        if self.views:
            if self._to_noise is None:
                self._to_noise = Evaluator(self.model, state, views=self.views, from_noise=False)
            result = self._to_noise.given(state).at(_NO_SITES)
            self.energy = float(result[0])
            state = state | self._to_noise.other_forms(result)
        self.condition_on(state)
        self.position = np.concatenate([state[name] for name in self.sites])
        if not self.views:
            self.energy = self.energy_at(self.position)

    def evaluator(self, gradient: bool) -> Evaluator:
        """The energy as a function of the block's position, given the present values of the other sites."""
        if gradient not in self._conditioned:
            if gradient not in self._evaluators:
                built = Evaluator(self.model, self._state, self.sites, self.views, gradient=gradient)
                self._evaluators[gradient] = built
            self._conditioned[gradient] = self._evaluators[gradient].given(self._state)
        return self._conditioned[gradient]

    def _result(self, position: np.ndarray, gradient: bool) -> np.ndarray:
        evaluator = self.evaluator(gradient)
        result = evaluator.at(position)
        self._latest_position = position
        self._latest_values = evaluator.other_forms(result)
        return result

    def energy_at(self, position: np.ndarray) -> float:
        """The energy at a position. It is infinite where the model fails."""
        energy = float(self._result(position, gradient=False)[0])
        return energy if math.isfinite(energy) else math.inf

    def gradient_at(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy at a position, and its gradient."""
        result = self._result(position, gradient=True)[: 1 + self.size]
        energy = float(result[0]) if np.isfinite(result).all() else math.inf
        return energy, result[1:].copy()

    def values_at(self, position: np.ndarray) -> GibbsState:
        """The values of every site that a move to ``position`` changes."""
        gradient = True in self._conditioned  # Use the evaluator that the step has used.
        if self.views and self._latest_position is not position:
            self._result(position, gradient)
        slices = self.evaluator(gradient).layout.slices
        return {name: position[part].copy() for name, part in slices.items()} | self._latest_values


class BlockCurvature:
    """The slope and curvature, at each site of a field, of all the model but the field's own prior."""

    def __init__(self, model: SharedModel, name: str) -> None:
        self._model = model
        self._name = name
        self._likelihood: Evaluator | None = None
        self._prior_mean: Evaluator | None = None
        is_double = model.layout.sites[name].dtype == torch.float64
        self._relative_step = _DOUBLE_STEP if is_double else _SINGLE_STEP

    def _evaluator(self, state: GibbsState) -> Evaluator:
        if self._likelihood is None:
            views: dict[str, View] = {self._name: "flat"}
            self._likelihood = Evaluator(self._model, state, [self._name], views, gradient=True)
        return self._likelihood.given(state)

    def log_likelihood(self, state: GibbsState, value: np.ndarray) -> float:
        """The log density whose slope and curvature these are."""
        return -float(self._evaluator(state).at(value)[0])

    def __call__(self, state: GibbsState, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the curvature at a value of the field. One shift of all sites gives the latter."""
        evaluator = self._evaluator(state)
        spread = value.std() + _LEVEL_SHARE * np.abs(value).max()
        step = self._relative_step * (spread or 1.0)
        slope = -evaluator.at(value)[1:]
        shifted_slope = -evaluator.at(value + step)[1:]
        curvature = np.nan_to_num((slope - shifted_slope) / step, posinf=0.0)
        return slope, curvature.clip(min=0)

    def _mean_in(self, trace: Trace) -> list[Tensor]:
        return [prior_at(trace.nodes[self._name]).mean]

    def prior_mean(self, state: GibbsState) -> np.ndarray:
        """The field's mean given the sites before it."""
        if self._prior_mean is None:
            self._prior_mean = Evaluator(self._model, state, extract=self._mean_in)
        return self._prior_mean.extracted(state)
