"""The log likelihood of each row of a model, as a function of its latent Gaussians."""

from collections.abc import Sequence

import numpy as np
import torch
from pyro.poutine.runtime import Message
from torch import Tensor

from pyrogp._latent.runs import SplitModel, SplitRun
from pyrogp._program.masks import scored_value
from pyrogp._tracing import TracedFunction
from pyrogp.results import replay

#: The least log likelihood of a row. Sums that hold it can still have it taken out again.
_FLOOR = -1e10


def row_terms(site: Message) -> tuple[Tensor, Tensor]:
    """The log likelihood of each row of an observed site, and the mask of the rows that count."""
    terms = site["scale"] * replay.unwrapped(site).log_prob(scored_value(site))
    terms, counted = torch.broadcast_tensors(terms, replay.mask_of(site))
    return torch.where(counted, terms, 0.0).reshape(-1), counted.reshape(-1)


def terms_of(run: SplitRun, names: Sequence[str]) -> Tensor:
    """The rows of some observed sites, laid end to end."""
    sites = {site["name"]: site for site in run.observed}
    return torch.cat([row_terms(sites[name])[0] for name in names]).to("cpu", torch.float64)


class RowLikelihood:
    """Evaluates all rows of the ``observed`` sites, by a trace, as the residuals move away from a draw's."""

    def __init__(self, model: SplitModel, observed: Sequence[str], residuals: np.ndarray) -> None:
        self._center = residuals
        self._traced = TracedFunction(
            lambda moved, position: terms_of(model.run(position, moved), observed),
            residuals,
            context=[model.start.numpy()],
        )

    def center_on(self, position: Tensor, residuals: np.ndarray) -> None:
        self._center = residuals
        self._traced.set_context([position.numpy()])

    def __call__(self, shift: np.ndarray) -> np.ndarray:
        """Every row's log likelihood, when the residuals are shifted by a flat vector."""
        self._traced.point[:] = self._center + shift
        return np.fmax(self._traced(), _FLOOR)  # NaN, as from an overflow, becomes the floor too.
