"""The log likelihood of each row of a model, as a function of its latent sites."""

from collections.abc import Sequence

import numpy as np
import torch
from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._program.layout import Layout
from pyrogp._program.masks import scored_value
from pyrogp._program.sites import Model
from pyrogp._tracing import TracedFunction
from pyrogp.results import replay
from pyrogp.results.replay import Draw

#: The least log likelihood of a row. Sums that hold it can still have it taken out again.
_FLOOR = -1e10


def row_terms(site: Message) -> tuple[Tensor, Tensor]:
    """The log likelihood of each row of an observed site, and the mask of the rows that count."""
    terms = site["scale"] * replay.unwrapped(site).log_prob(scored_value(site))
    terms, counted = torch.broadcast_tensors(terms, replay.mask_of(site))
    return torch.where(counted, terms, 0.0).reshape(-1), counted.reshape(-1)


class RowLikelihood:
    """Evaluates all rows of some observed sites, by a trace, as some latent sites move away from a draw.

    Args:
        observed: The sites whose rows are laid end to end.
        moving: The latent sites that move.
        draw: A first draw, with every latent site.
        pinned: As for ``replay.run_fitted``.
    """

    def __init__(
        self, model: Model, observed: Sequence[str], moving: Sequence[str], draw: Draw, pinned: bool
    ) -> None:
        self._model = model
        self._observed = observed
        self._pinned = pinned
        self.layout = Layout({name: draw[name] for name in moving})
        self._rest = Layout({name: value for name, value in draw.items() if name not in moving})
        self.rounding = max(torch.finfo(draw[name].dtype).eps for name in moving)
        self._center = self.layout.pack(draw)
        self._traced = TracedFunction(self._evaluate, self._center, context=[self._context(draw)])

    def _context(self, draw: Draw) -> np.ndarray:
        return self._rest.flatten(draw).numpy()

    def _evaluate(self, moving: Tensor, rest: Tensor) -> Tensor:
        draw = self.layout.unflatten(moving) | self._rest.unflatten(rest)
        run = replay.run_fitted(self._model, draw, self._pinned)
        terms = [row_terms(run.sites[name])[0] for name in self._observed]
        return torch.cat(terms).to("cpu", torch.float64)

    def center_on(self, draw: Draw) -> None:
        self._center = self.layout.pack(draw)
        self._traced.set_context([self._context(draw)])

    def __call__(self, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Every row's log likelihood, when the moving sites are shifted by a flat vector."""
        self._traced.point[:] = self._center + shift
        return np.fmax(self._traced(), _FLOOR)  # NaN, as from an overflow, becomes the floor too.
