"""Steps that need no gradient."""

import math
from typing import Any

import numpy as np

from pyrogp.infer.gibbs.block import Block, Step, TunedStep, as_step_size

_LARGEST_COVARIANCE = 64


class RandomWalk(TunedStep):
    """Metropolis in unconstrained space. Warm-up tunes its size, and for up to 64 numbers its covariance."""

    _resumed: tuple[str, ...] = ("_root", "_history")

    def __init__(self, step_size: float = 0.1) -> None:
        self.step_size = as_step_size(step_size)

    def setup(self, *args: Any) -> None:
        super().setup(*args)
        self._target, self._root = 0.234 + 0.206 / self.block.size, None
        self._history: list[np.ndarray] = []

    def _reshape(self, position: np.ndarray) -> None:
        """Take the shape of the later half of the draws, at one, two and three fifths of warm-up."""
        self._history.append(position)
        if self._time in [self._warmup_steps * k // 5 for k in (1, 2, 3)]:
            draws = np.array(self._history[self._time // 2 :])
            if (moves := len(np.unique(draws[:, 0]))) > 10 and draws.std(0).all():
                trust = moves / (moves + 10 * len(position))
                root = np.linalg.cholesky(trust * np.corrcoef(draws.T) + (1 - trust) * np.eye(len(position)))
                spread = draws.std(0) ** max(trust, 0.5)
                self._root = (spread / np.exp(np.log(spread).mean()))[:, None] * root

    def propose(self, position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.adapting and 1 < len(position) <= _LARGEST_COVARIANCE:
            self._reshape(position)
        noise = rng.standard_normal(len(position))
        return position + self.step_size * (noise if self._root is None else self._root @ noise)

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        proposal = self.propose(block.position, rng)
        accepted, acceptance = self.accepts(block.energy - block.energy_at(proposal), rng)
        return proposal if accepted else block.position, acceptance


class PriorWalk(RandomWalk):
    """Metropolis for a Gaussian site that adds a multiple of a prior draw: "MH v1" of Filippone et al."""

    _view = "whitened"

    def _reshape(self, position: np.ndarray) -> None:
        """The prior's shape is kept."""


def _likelihood(energy: float, noise: np.ndarray) -> float:
    return 0.5 * float(noise @ noise) - energy


class CrankNicolson(TunedStep):
    """Metropolis for a Gaussian site with the proposal √(1 - α²) f + α · prior draw: "MH v2", or pCN."""

    _view, _target, _largest = "whitened", 0.25, 1.0

    def __init__(self, step_size: float = 0.1) -> None:
        self.step_size = min(as_step_size(step_size), 1.0)

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        proposal = math.sqrt(1 - self.step_size**2) * block.position + self.step_size * rng.standard_normal(
            block.size
        )
        gain = _likelihood(block.energy_at(proposal), proposal) - _likelihood(block.energy, block.position)
        accepted, acceptance = self.accepts(gain, rng)
        return proposal if accepted else block.position, acceptance


class EllipticalSlice(Step):
    """Slice sampling of a Gaussian site along an ellipse through a prior draw (Murray et al., 2010).

    No tuning.
    """

    _view = "whitened"

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        other = rng.standard_normal(block.size)
        level = _likelihood(block.energy, block.position) - rng.exponential()
        angle = rng.uniform(0, 2 * math.pi)
        low, high = angle - 2 * math.pi, angle
        while high - low > 1e-12:
            proposal = block.position * math.cos(angle) + other * math.sin(angle)
            if _likelihood(block.energy_at(proposal), proposal) > level:
                return proposal, 1.0
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        return block.position, 0.0
