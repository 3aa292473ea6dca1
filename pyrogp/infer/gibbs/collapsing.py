"""Steps under a second form of the model, in which one site is integrated out."""

import copy
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from pyrogp._program.sites import Model
from pyrogp.infer.gibbs.exact_steps import GaussianDraw
from pyrogp.infer.gibbs.model import GibbsState, SharedModel, View
from pyrogp.infer.gibbs.step import Step


class Collapsed(Step):
    """Move some sites with another integrated out, and then draw that one exactly.

    Together the two make one update of them all, which leaves the full posterior invariant.

    Args:
        model: Has the same latent sites as the sampler's own, but its density ignores ``site``.
        blocks: The steps to take under it.
        site: The site that it integrates out.
        conditional: Maps the values of all sites to the distribution of ``site`` given the others.
    """

    _resumed = ("_steps", "_model")

    def __init__(
        self,
        model: Model,
        blocks: Sequence[tuple[str | Sequence[str], Step]],
        site: str,
        conditional: Callable[[dict[str, Tensor]], Distribution],
    ) -> None:
        self._function = model
        self._blocks = [*blocks, (site, GaussianDraw(conditional))]

    def __deepcopy__(self, memo: dict) -> "Collapsed":
        """The model and its data are shared; ``setup`` copies the steps."""
        return copy.copy(self)

    @property
    def sites(self) -> list[str]:
        """Every site that it moves."""
        return [name for sites, _ in self._blocks for name in _names(sites)]

    def setup(
        self, model: SharedModel, sites: Sequence[str], views: Mapping[str, View], warmup_steps: int
    ) -> None:
        self._model = SharedModel(self._function, model.transforms, model.first_point)
        self._model.notices = model.notices
        self._steps = [copy.deepcopy(step) for _, step in self._blocks]
        for (moved, _), step in zip(self._blocks, self._steps, strict=True):
            step.setup(self._model, _names(moved), views, warmup_steps)
        self._time = 0

    def __call__(self, state: GibbsState, rng: np.random.Generator) -> float:
        return float(np.mean([step(state, rng) for step in self._steps]))


def _names(sites: str | Sequence[str]) -> Sequence[str]:
    return [sites] if isinstance(sites, str) else sites
