"""A model's energy as a traced function of some sites, given the others."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.poutine import Trace
from torch import Tensor

from pyrogp._program.density import Potential, is_rejection
from pyrogp._program.layout import Layout
from pyrogp._program.sites import Params
from pyrogp._tracing import History, TracedFunction
from pyrogp.infer.gibbs.model import ApplyViews, GibbsState, SharedModel, View, surrogate_keys


class Evaluator:
    """Maps a state to (energy, *gradient in ``moving``, *the other form of each site with a view).

    Work that does not depend on ``moving`` is repeated only when one of its own inputs has changed.

    Args:
        state: One at which to trace the model.
        moving: The sites that make up ``point``.
        views: How some Gaussian sites are seen.
        from_noise: Whether the state holds those sites' noise rather than their values.
        gradient: Whether the result has the gradient.
        extract: Gives tensors from the trace, which replace the other forms. The energy is then 0.
    """

    def __init__(
        self,
        model: SharedModel,
        state: GibbsState,
        moving: Sequence[str] = (),
        views: Mapping[str, View] | None = None,
        from_noise: bool = True,
        gradient: bool = False,
        extract: Callable[[Trace], list[Tensor]] | None = None,
    ) -> None:
        self._model = model
        self._views = dict(views or {})
        self._from_noise = from_noise
        self._gradient = gradient
        self._extract = extract
        inputs = [*model.transforms, *model.auxiliary]
        for name, view in self._views.items():
            if view in ("surrogate", "surrogate data"):
                inputs += surrogate_keys(name)
        self._fixed = [name for name in inputs if name not in moving]
        self.layout = Layout({name: torch.from_numpy(state[name]) for name in moving})
        viewed = [name for name, view in self._views.items() if view != "flat"]
        self._forms_layout = Layout({name: torch.from_numpy(state[name]) for name in viewed})
        self._forms_offset = 1 + self.layout.size if gradient else 1
        self._trace(state)

    def _trace(self, state: GibbsState) -> None:
        self._extension = self._model.extension
        self._oversized: Params = {}
        context = self._context(state)
        # Checkpoints hold the history under this name.
        form = ([*self.layout.sites], self._views, self._from_noise, self._gradient, sum(map(len, context)))
        name = f"{form} {getattr(self._extract, '__qualname__', '')}"
        history = self._model.histories.setdefault(name, History())
        start = np.concatenate([np.zeros(0), *(state[site] for site in self.layout.sites)])
        self._traced = TracedFunction(self._function, start, self._model.notices, context, history)
        self.point = self._traced.point

    def _context(self, state: GibbsState) -> list[np.ndarray]:
        """The inputs that are not moving, with auxiliary ones cut to the length that is traced."""
        if self._extension is None:
            return [state[name] for name in self._fixed]
        room = self._extension.room
        auxiliary = self._model.auxiliary
        return [state[name][: room(name)] if name in auxiliary else state[name] for name in self._fixed]

    def _energy(self, extras: list[Tensor], fixed: Params, moving: Params) -> Tensor:
        """Run the model. The tensors that follow the gradient in the result are added to ``extras``."""
        views = ApplyViews(self._model, fixed | moving, self._views, self._from_noise)
        model = self._model.function
        if self._extension is not None:
            model = self._extension.handler(fixed)(model)
        with poutine.block():
            trace = poutine.trace(views(model)).get_trace()
        if self._extract is not None:
            extras += self._extract(trace)
            return torch.zeros((), dtype=torch.float64, device="cpu")
        extras += [views.other_forms[name] for name in self._forms_layout.sites]
        return -(trace.log_prob_sum() + views.log_density)  # type: ignore[return-value]

    def _function(self, point: Tensor, *context: Tensor) -> Tensor:
        extras: list[Tensor] = []
        fixed = dict(zip(self._fixed, context, strict=True)) | self._oversized
        energy = functools.partial(self._energy, extras, fixed)
        if self._gradient:
            result = Potential(energy, self.layout)(point)
        else:
            with torch.no_grad(), pyro.validation_enabled(False):
                try:
                    result = energy(self.layout.unflatten(point)).reshape(1).to(point)
                except (ValueError, torch.linalg.LinAlgError) as error:
                    if not is_rejection(error):
                        raise
                    result = point.new_full((1,), np.nan)
        if not extras:  # There are none, or the model failed.
            extras.append(point.new_full((self._forms_layout.size,), np.nan))
        return torch.cat([result, *(extra.detach().reshape(-1).to(point) for extra in extras)])

    def given(self, state: GibbsState) -> "Evaluator":
        """Set every input that is not moving."""
        if self._extension is not self._model.extension:
            self._trace(state)
        self._traced.set_context(self._context(state))
        if self._extension is not None:
            room = self._extension.room
            too_long = [name for name in self._model.auxiliary if len(state[name]) > room(name)]
            self._oversized = {name: torch.from_numpy(state[name]) for name in too_long}
        return self

    def _result(self) -> np.ndarray:
        return self._traced.eagerly() if self._oversized else self._traced()

    def at(self, point: np.ndarray) -> np.ndarray:
        """The result at a position of the moving sites. It is valid until the next call."""
        self.point[:] = point
        return self._result()

    def extracted(self, state: GibbsState) -> np.ndarray:
        """What ``extract`` gives at a state, flattened."""
        return self.given(state)._result()[1:].copy()

    def __call__(self) -> np.ndarray:
        """The energy and gradient at ``point``, as the no-U-turn tree takes them."""
        return self._result()[: self._forms_offset]

    def other_forms(self, result: np.ndarray) -> GibbsState:
        """The other form of each site with a view, from a result."""
        forms = result[self._forms_offset :]
        return {name: forms[part].copy() for name, part in self._forms_layout.slices.items()}
