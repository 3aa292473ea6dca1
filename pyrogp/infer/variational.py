"""Training a guide until its ELBO stops rising."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor
from tqdm.auto import tqdm

from pyrogp._engine.density import is_derived
from pyrogp._engine.isolation import generator_states, set_generator_states
from pyrogp.infer.parallel import average_gradients

_WINDOW, _CUTS, _CUT = 100, 4, 0.35


class Training:
    """Adam, whose rate is cut whenever a window of steps fails to beat the last by a standard error.

    Attributes:
        elbo: At each step; NaN where a draw was rejected.
    """

    def __init__(
        self, model: Callable[[], Any], guide: Any, learning_rate: float, distributed: bool = False
    ) -> None:
        self.model, self.guide, self._distributed = model, guide, distributed
        self._loss = Trace_ELBO().differentiable_loss
        self._loss(model, guide)  # Creates the parameters, and checks the model once.
        self._parameters = list(guide.parameters())
        self._optimizer = torch.optim.Adam(self._parameters, learning_rate, betas=(0.9, 0.99))
        self.elbo: list[float] = []
        self._cuts, self._stuck = 0, False

    @property
    def converged(self) -> bool:
        return self._cuts > _CUTS

    def _step(self) -> float:
        self._optimizer.zero_grad()
        try:
            (loss := self._loss(self.model, self.guide)).backward()
        except torch.linalg.LinAlgError:  # An extreme draw.
            loss = torch.tensor(math.nan)
        loss = loss.detach()
        if self._distributed:
            average_gradients(self._parameters, loss)
        if not (loss + sum(p.grad.sum() for p in self._parameters if p.grad is not None)).isfinite():
            return math.nan
        self._optimizer.step()
        return -loss.item()

    def _review(self, bar: Any) -> None:
        before, now = (w[np.isfinite(w)] for w in np.reshape(self.elbo[-2 * _WINDOW :], (2, -1)))
        self._stuck = min(len(before), len(now)) < _WINDOW // 2
        if self._stuck:
            return
        bar.set_postfix(elbo=f"{now.mean():.6g}", refresh=False)
        bar.update(len(self.elbo) - bar.n)
        if np.median(now) - np.median(before) < 1.8 * now.std() / len(now) ** 0.5 + 0.01:
            self._cuts += 1
            self._optimizer.param_groups[0]["lr"] *= _CUT

    def run(
        self, max_steps: int, progress_bar: bool = False, after_step: Callable[[], Any] = lambda: None
    ) -> None:
        with pyro.validation_enabled(False), tqdm(desc="SVI", disable=not progress_bar) as bar:
            while len(self.elbo) < max_steps and not (self.converged or self._stuck):
                self.elbo.append(self._step())
                if len(self.elbo) % _WINDOW == 0 and len(self.elbo) > _WINDOW:
                    self._review(bar)
                after_step()

    def _tensors(self) -> dict[str, Tensor]:
        return dict(itertools.chain(self.guide.named_parameters(), self.guide.named_buffers()))

    def state(self) -> dict[str, Any]:
        """All that ``resume`` needs. Its names are part of the checkpoint format."""
        moments = self._optimizer.state_dict()["state"]
        return {
            "guide": self._tensors(),
            "moments": [moments.get(k) for k in range(len(self._parameters))],
            "learning_rate": self._optimizer.param_groups[0]["lr"],
            "elbo": np.array(self.elbo),
            "cuts": self._cuts,
            "stuck": self._stuck,
            "generators": generator_states(),
        }

    def resume(self, state: dict[str, Any]) -> None:
        with torch.no_grad():
            for name, tensor in self._tensors().items():
                tensor.copy_(state["guide"][name])
        moments = {k: moment for k, moment in enumerate(state["moments"]) if moment is not None}
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": moments})
        self._optimizer.param_groups[0]["lr"] = state["learning_rate"]
        self.elbo, self._cuts, self._stuck = state["elbo"].tolist(), state["cuts"], state["stuck"]
        set_generator_states(state["generators"])


def draw(guide: Any, count: int, names: Sequence[str] | None = None) -> dict[str, Tensor]:
    """The latent and deterministic sites, or those named, as one chain on the CPU."""
    samples: dict[str, Tensor] = {}
    with torch.no_grad(), pyro.validation_enabled(False):
        for k in range(count):
            guide()
            for name, site in guide.get_traces()[0].nodes.items():
                wanted = site["type"] == "sample" and (not site["is_observed"] or is_derived(site))
                if wanted and (names is None or name in names):
                    if k == 0:
                        samples[name] = torch.empty(1, count, *site["value"].shape, dtype=site["value"].dtype)
                    samples[name][0, k] = site["value"].cpu()
    return samples
