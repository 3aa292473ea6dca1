"""Training a guide until its ELBO stops rising."""

import itertools
import math
from collections.abc import Callable
from typing import TypedDict

import numpy as np
import pyro
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor

from pyrogp._program.parameters import Parameters
from pyrogp._program.sites import Model
from pyrogp._util.generators import generator_states, set_generator_states
from pyrogp._util.progress import Bar, progress
from pyrogp.infer.svi.auto_field import AutoField, steps_to_review
from pyrogp.infer.svi.parallel import average_gradients

_WINDOW = 100  # The fewest steps over which the ELBO is summarised.
_RATE_FACTOR = 0.35  # What a cut leaves of the learning rate.
_MOST_CUTS = 4  # When a further cut is due, training has converged.
#: The standard error of the difference of two windows' medians, in standard errors of one window's mean.
_MEDIAN_ERROR = 1.8
_LEAST_GAIN = 0.01  # In nats, for an ELBO with no noise.
_WEIGHTS_SHARE = 0.2  # Of the rate, for a network's weights, many of which move one output at once.
_ADAM_BETAS = (0.9, 0.99)  # A short memory, since gradients shrink by orders of magnitude early on.


class TrainingState(TypedDict):
    """All that training needs to resume. The names are part of the checkpoint format."""

    guide: dict[str, Tensor]
    learned: dict[str, Tensor]
    moments: list[dict[str, Tensor] | None]
    learning_rate: float
    elbo: np.ndarray
    cuts: int
    stuck: bool
    generators: dict[str, np.ndarray]


class Training:
    """Adam, whose rate is cut whenever a window of steps fails to beat the last by a standard error.

    Args:
        learned: The model's own parameters, which are trained with the guide's.

    Attributes:
        elbo: At each step; NaN where a draw was rejected.
    """

    def __init__(
        self,
        model: Model,
        guide: AutoField,
        learning_rate: float,
        distributed: bool = False,
        learned: Parameters | None = None,
    ) -> None:
        self.model = model
        self.guide = guide
        self.elbo: list[float] = []
        self._distributed = distributed
        self._loss = Trace_ELBO().differentiable_loss
        # Pyro's validation would demand a plate around each batch of observations, as no other method does.
        with pyro.validation_enabled(False):
            self._loss(model, guide)  # This creates the parameters.
        in_guide = {id(parameter) for parameter in guide.parameters()}
        leaves = {} if learned is None else learned.leaves
        self._learned = {name: leaf for name, leaf in leaves.items() if id(leaf) not in in_guide}
        weights = (
            [] if learned is None else [leaves[name] for name in learned.weights if name in self._learned]
        )
        is_weight = {id(weight) for weight in weights}
        others = [
            *guide.parameters(),
            *(leaf for leaf in self._learned.values() if id(leaf) not in is_weight),
        ]
        weights = list({id(weight): weight for weight in weights}.values())
        self._parameters = others + weights
        groups = [{"params": others}, {"params": weights}]
        self._optimizer = torch.optim.Adam(groups, learning_rate, betas=_ADAM_BETAS)
        self._set_rate(learning_rate)
        self._window = max(_WINDOW, steps_to_review(guide))
        self._cuts = 0
        self._stuck = False

    @property
    def converged(self) -> bool:
        return self._cuts > _MOST_CUTS

    def _set_rate(self, rate: float) -> None:
        others, weights = self._optimizer.param_groups
        others["lr"] = rate
        weights["lr"] = _WEIGHTS_SHARE * rate

    def _step(self) -> float:
        """Take one step, and return its ELBO. A draw that is not finite changes nothing, and gives NaN."""
        self._optimizer.zero_grad()
        try:
            loss = self._loss(self.model, self.guide)
            loss.backward()
        except torch.linalg.LinAlgError:  # An extreme draw.
            loss = torch.tensor(math.nan)
        loss = loss.detach()
        if self._distributed:
            average_gradients(self._parameters, loss)
        gradient_total = sum(p.grad.sum() for p in self._parameters if p.grad is not None)
        if not (loss + gradient_total).isfinite():
            return math.nan
        self._optimizer.step()
        return -loss.item()

    def _review(self, bar: Bar) -> None:
        """Compare the last two windows: cut the rate if there is no gain, and stop if most draws fail."""
        windows = np.reshape(self.elbo[-2 * self._window :], (2, self._window))
        before, now = (window[np.isfinite(window)] for window in windows)
        self._stuck = min(len(before), len(now)) < self._window // 2
        if self._stuck:
            return
        bar.set_postfix(elbo=f"{now.mean():.6g}", refresh=False)
        bar.update(len(self.elbo) - bar.n)
        gain = np.median(now) - np.median(before)
        if gain < _MEDIAN_ERROR * now.std() / math.sqrt(len(now)) + _LEAST_GAIN:
            self._cuts += 1
            self._set_rate(_RATE_FACTOR * self._optimizer.param_groups[0]["lr"])

    def run(
        self, max_steps: int, progress_bar: bool = False, after_step: Callable[[], object] = lambda: None
    ) -> None:
        """Train until convergence, or until there have been ``max_steps`` in all."""
        with pyro.validation_enabled(False), progress("SVI", progress_bar, delay=0.0) as bar:
            while len(self.elbo) < max_steps and not (self.converged or self._stuck):
                self.elbo.append(self._step())
                if len(self.elbo) % self._window == 0 and len(self.elbo) > self._window:
                    self._review(bar)
                after_step()

    def _tensors(self) -> dict[str, Tensor]:
        return dict(itertools.chain(self.guide.named_parameters(), self.guide.named_buffers()))

    def state(self) -> TrainingState:
        """All that ``resume`` needs."""
        moments = self._optimizer.state_dict()["state"]
        return {
            "guide": self._tensors(),
            "learned": self._learned,
            "moments": [moments.get(k) for k in range(len(self._parameters))],
            "learning_rate": self._optimizer.param_groups[0]["lr"],
            "elbo": np.array(self.elbo),
            "cuts": self._cuts,
            "stuck": self._stuck,
            "generators": generator_states(),
        }

    def resume(self, state: TrainingState) -> None:
        """Go on from where ``state`` was taken."""
        with torch.no_grad():
            for name, tensor in self._tensors().items():
                if name in state["guide"]:
                    tensor.copy_(state["guide"][name])
                else:  # An older guide lacks this buffer, and is today's guide with it at zero.
                    tensor.zero_()
            for name, value in state.get("learned", {}).items():
                self._learned[name].copy_(value)
        moments = {k: moment for k, moment in enumerate(state["moments"]) if moment is not None}
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": moments})
        self._set_rate(state["learning_rate"])
        self.elbo = state["elbo"].tolist()
        self._cuts = state["cuts"]
        self._stuck = state["stuck"]
        set_generator_states(state["generators"])
