"""The plain sites' log likelihood as a function of the predictors, and its derivatives.

The model is run with its latent Gaussians at their prior means, and s is added to its predictors where they
arise. That is traced, so whatever the likelihood does not read is dropped, and whatever depends on the
hyperparameters alone is done once for each of their values.
"""

import functools
from collections.abc import Sequence

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrogp._latent.curvature import Coupling, Curvature
from pyrogp._latent.linearization import plain_log_likelihood
from pyrogp._latent.runs import SplitModel, probing, tiny
from pyrogp._latent.taps import Tap, Tapping, flat_gradient, gradient_of
from pyrogp._tracing import Notices, TracedFunction


class RowRun:
    """One eager run at the ``predictors`` s. It holds ℓ as ``value``, and its gradient as ``slope``."""

    def __init__(self, model: SplitModel, taps: Sequence[Tap], position: Tensor, predictors: Tensor) -> None:
        self.predictors = predictors.detach().requires_grad_()
        zeros = torch.zeros(model.gaussians.size, dtype=torch.float64)
        tapping = Tapping(zeros, taps, self.predictors.split([tap.size for tap in taps]) if taps else ())
        with pyro.validation_enabled(False), tapping:
            self.run = model.run(position, zeros)
            self.value = plain_log_likelihood(self.run)
        tapping.check_done()

    @functools.cached_property
    def slope(self) -> Tensor:
        return gradient_of(self.value, self.predictors, create_graph=True)

    def curvature_times(self, vector: Tensor, create_graph: bool = False) -> Tensor:
        """Minus the Hessian, times a vector."""
        return -gradient_of(self.slope @ vector, self.predictors, create_graph)

    def blocks(self, coupling: Coupling, create_graph: bool = False) -> Tensor:
        return coupling.read(functools.partial(self.curvature_times, create_graph=create_graph))


class Rows:
    """ℓ and its derivatives at any predictors and hyperparameters, traced on first use.

    Attributes:
        coupling: Which predictors share an observation.
        run: Makes an eager run at a position and some predictors.
    """

    def __init__(
        self, model: SplitModel, taps: Sequence[Tap], coupling: Coupling, notices: Notices | None = None
    ) -> None:
        self.coupling = coupling
        self.run = functools.partial(RowRun, model, taps)
        self._start = tiny(coupling.size).numpy()
        self._block_shape = (len(coupling.members), coupling.width, coupling.width)
        self._notices = notices
        self._learned = model.learned  # A trace would take them for constants.
        self._expansion: TracedFunction | None = None
        self._derivatives: TracedFunction | None = None

    @property
    def execution(self) -> str:
        return "eager" if self._expansion is None else self._expansion.execution

    def _expand_eagerly(self, predictors: Tensor, position: Tensor) -> Tensor:
        run = self.run(position, predictors)
        return torch.cat([run.value.reshape(1), run.slope, run.blocks(self.coupling).flatten()])

    def expand(self, position: Tensor, predictors: Tensor) -> tuple[Tensor, Tensor, Curvature]:
        """ℓ, its slope and minus its Hessian."""
        result = self._expand(position.detach(), predictors)
        size = self.coupling.size
        blocks = result[1 + size :].reshape(self._block_shape)
        return result[0], result[1 : 1 + size], Curvature(blocks, self.coupling)

    def _expand(self, position: Tensor, predictors: Tensor) -> Tensor:
        if self._learned:
            with torch.enable_grad():
                return self._expand_eagerly(predictors, position).detach()
        context = [position.numpy()]
        if self._expansion is None:
            with torch.enable_grad(), probing():
                self._expansion = TracedFunction(self._expand_eagerly, self._start, self._notices, context)
        self._expansion.set_context(context)
        self._expansion.point[:] = predictors.numpy()
        return torch.from_numpy(self._expansion().copy())

    def _differentiate_eagerly(self, point: Tensor, position: Tensor) -> Tensor:
        size = self.coupling.size
        on_value, predictors, on_slope, on_blocks = point.split([1, size, size, len(point) - 1 - 2 * size])
        position = position.detach().requires_grad_()
        run = self.run(position, predictors)
        blocks = run.blocks(self.coupling, create_graph=True)
        combination = on_value[0] * run.value + on_slope @ run.slope + on_blocks @ blocks.flatten()
        gradients = flat_gradient(combination, [run.predictors, position, *self._learned])
        return torch.cat([combination.reshape(1), gradients])

    def differentiate(
        self, position: Tensor, predictors: Tensor, on_value: float, on_slope: Tensor, on_blocks: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients, in the predictors and the position, of a weighted sum of what ``expand`` gives."""
        point = np.concatenate([[on_value], predictors, on_slope, on_blocks.flatten()])
        result = self._differentiate(position.detach(), point)
        return result[1 : 1 + self.coupling.size], result[1 + self.coupling.size :]

    def _differentiate(self, position: Tensor, point: np.ndarray) -> Tensor:
        if self._learned:
            with torch.enable_grad():
                return self._differentiate_eagerly(torch.from_numpy(point), position).detach()
        context = [position.numpy()]
        if self._derivatives is None:
            with torch.enable_grad(), probing():
                self._derivatives = TracedFunction(self._differentiate_eagerly, point, self._notices, context)
        self._derivatives.set_context(context)
        self._derivatives.point[:] = point
        return torch.from_numpy(self._derivatives().copy())
