"""Steps that need no gradient."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pyrogp.infer.gibbs.block import Block
from pyrogp.infer.gibbs.model import SharedModel, View
from pyrogp.infer.gibbs.step import Step, TunedStep, as_step_size

# The best acceptance rate of a random walk falls from 0.44 for one number to 0.234 for many.
_LIMITING_ACCEPTANCE = 0.234
_SCALAR_EXCESS = 0.206

_LARGEST_COVARIANCE = 64  # Warm-up is too short to learn a larger one.
_LEAST_MOVES = 10  # Accepted moves needed to learn a shape at all, and for each number to trust it by half.
_LEAST_BRACKET = 1e-12  # An angle this small no longer moves the position.


class RandomWalk(TunedStep):
    """Metropolis in unconstrained space. Warm-up tunes its size, and for up to 64 numbers its covariance.

    Example:
        >>> blocks = [("f", EllipticalSlice()), (["scale", "length_scale"], RandomWalk())]
    """

    _resumed: tuple[str, ...] = ("_root", "_history")

    def __init__(self, step_size: float = 0.1) -> None:
        self.step_size = as_step_size(step_size)

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        super().setup(model, sites, views, warmup_steps)
        self._target = _LIMITING_ACCEPTANCE + _SCALAR_EXCESS / self.block.size
        self._root: np.ndarray | None = None  # Of the proposal's covariance, over the squared step size.
        self._history: list[np.ndarray] = []

    def _learn_shape(self, position: np.ndarray) -> None:
        """Take the shape of the later half of the draws, at one, two and three fifths of warm-up."""
        self._history.append(position)
        if self._time not in [self._warmup_steps * fifths // 5 for fifths in (1, 2, 3)]:
            return
        draws = np.array(self._history[self._time // 2 :])
        moves = len(np.unique(draws[:, 0]))
        if moves <= _LEAST_MOVES or not draws.std(0).all():
            return
        size = len(position)
        trust = moves / (moves + _LEAST_MOVES * size)
        correlation = trust * np.corrcoef(draws.T) + (1 - trust) * np.eye(size)
        spread = draws.std(0) ** max(trust, 0.5)
        relative_spread = spread / np.exp(np.log(spread).mean())
        self._root = relative_spread[:, None] * np.linalg.cholesky(correlation)

    def propose(self, position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A symmetric proposal."""
        if self.adapting and 1 < len(position) <= _LARGEST_COVARIANCE:
            self._learn_shape(position)
        noise = rng.standard_normal(len(position))
        if self._root is not None:
            noise = self._root @ noise
        return position + self.step_size * noise

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        proposal = self.propose(block.position, rng)
        return self._metropolis(proposal, block.energy - block.energy_at(proposal), rng)


class PriorWalk(RandomWalk):
    """Metropolis for a Gaussian site that adds a multiple of a prior draw: "MH v1" of Filippone et al.

    Example:
        >>> blocks = [("f", PriorWalk(step_size=0.05))]
    """

    _view = "whitened"

    def _learn_shape(self, position: np.ndarray) -> None:
        """Keep the prior's shape."""


def _likelihood(energy: float, noise: np.ndarray) -> float:
    """The log density without the standard normal prior of the noise."""
    return 0.5 * float(noise @ noise) - energy


class CrankNicolson(TunedStep):
    """Metropolis for a Gaussian site with the proposal √(1 - α²) f + α · prior draw: "MH v2", or pCN.

    Example:
        >>> blocks = [("f", CrankNicolson(step_size=0.2))]
    """

    _view = "whitened"
    _target = 0.25
    _largest_step = 1.0

    def __init__(self, step_size: float = 0.1) -> None:
        self.step_size = min(as_step_size(step_size), self._largest_step)

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        kept = math.sqrt(1 - self.step_size**2)
        proposal = kept * block.position + self.step_size * rng.standard_normal(block.size)
        gain = _likelihood(block.energy_at(proposal), proposal) - _likelihood(block.energy, block.position)
        return self._metropolis(proposal, gain, rng)


class EllipticalSlice(Step):
    """Slice sampling of a Gaussian site along an ellipse through a prior draw (Murray et al., 2010).

    It needs no tuning.

    Example:
        >>> blocks = [("f", EllipticalSlice()), ("length_scale", RandomWalk())]
    """

    _view = "whitened"

    def move(self, block: Block, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        prior_draw = rng.standard_normal(block.size)
        level = _likelihood(block.energy, block.position) - rng.exponential()
        angle = rng.uniform(0, 2 * math.pi)
        low = angle - 2 * math.pi
        high = angle
        while high - low > _LEAST_BRACKET:
            proposal = block.position * math.cos(angle) + prior_draw * math.sin(angle)
            if _likelihood(block.energy_at(proposal), proposal) > level:
                return proposal, 1.0
            if angle < 0:
                low = angle
            else:
                high = angle
            angle = rng.uniform(low, high)
        return block.position, 0.0
