"""A model's energy as a traced function of some sites, with chosen fields seen through their noise."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyrogp._engine.density import Layout, Params, Potential
from pyrogp._engine.tracing import History, TracedFunction, warn_eager
from pyrogp._util.inputs import ParameterError
from pyrogp.distributions import GaussianField
from pyrogp.distributions.transport import Surrogate
from pyrogp.reparam import SurrogateReparam, WhitenReparam

#: Flat arrays by name: unconstrained sites, and a surrogate's "<site> precision" and "<site> shift".
State = dict[str, np.ndarray]


def unwrap(fn: Any) -> Any:
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return fn


class Model:
    """A model that takes no arguments, with its latent sites' shapes, transforms and a first trace."""

    _resumed = ("auxiliary", "histories")

    def __init__(self, function: Callable[[], Any], transforms: Mapping[str, Any], params: Params) -> None:
        self.function, self.transforms, self.layout = function, transforms, Layout(params)
        self.warned: set[str] = set()
        self.auxiliary: State = {}
        self.histories: dict[str, History] = {}  # Of the evaluators, which are built on first use.
        self.handler: Any = None
        self.prototype = self.trace(self.state_of(params))

    def install(self, handler: Callable[[Params], Any], auxiliary: State, room: Callable[[str], int]) -> None:
        """Evaluate the model from now on under a handler made from these further inputs.

        Each is traced at the length that ``room`` gives. While one is longer, the model runs eagerly.
        """
        self.handler, self.auxiliary, self.room = handler, auxiliary, room

    def state_of(self, params: Params) -> State:
        return self.auxiliary | {
            name: value.numpy(force=True).astype(float).ravel() for name, value in params.items()
        }

    def tensor(self, name: str, flat: Tensor) -> Tensor:
        shape, dtype, device = self.layout.sites[name]
        return flat.reshape(shape).to(device, dtype)

    def trace(self, state: State) -> Any:
        """An eager run at a state."""
        given = {
            name: t.inv(self.tensor(name, torch.tensor(state[name]))) for name, t in self.transforms.items()
        }
        with torch.no_grad(), pyro.validation_enabled(False), poutine.block():
            return poutine.trace(poutine.condition(self.function, given)).get_trace()

    def prior(self, name: str) -> Any:
        """A site's distribution in the first trace, for its type."""
        return unwrap(self.prototype.nodes[name]["fn"])


class _Run(Messenger):
    """Gives each site its value.

    A site with a view counts by its noise's density, and yields its other form.
    """

    def __init__(self, model: Model, inputs: Params, views: Mapping[str, str], from_noise: bool) -> None:
        super().__init__()
        self.model, self.inputs, self.views, self.from_noise = model, inputs, views, from_noise
        self.log_density: Any = 0.0
        self.others: Params = {}

    def _maps(self, name: str, prior: Any) -> tuple[Any, Any, Any]:
        if not isinstance(prior, GaussianField):
            standard = dist.Normal(torch.zeros_like(prior.loc), 1.0)
            return (
                standard,
                lambda z: prior.loc + prior.scale * z,
                lambda value: (value - prior.loc) / prior.scale,
            )
        if self.views[name] == "whitened":
            return WhitenReparam()._noise(prior)
        shape, _, device = self.model.layout.sites[name]
        precision, shift = (
            self.inputs[f"{name} {part}"].reshape(shape).to(device) for part in ("precision", "shift")
        )
        return SurrogateReparam._of(Surrogate(precision, shift))._noise(prior)

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if name not in self.model.transforms:
            return
        given = self.model.tensor(name, self.inputs[name])
        view = self.views.get(name)
        transform = self.model.transforms[name]
        if view is None:
            msg["value"] = transform.inv(given)
            self.log_density = self.log_density - transform.log_abs_det_jacobian(msg["value"], given).sum()
            return
        msg["value"] = given
        if view != "flat":
            distribution, color, whiten = self._maps(name, unwrap(msg["fn"]))
            noise, msg["value"] = (given, color(given)) if self.from_noise else (whiten(given), given)
            self.others[name] = msg["value"] if self.from_noise else noise
            self.log_density = self.log_density + distribution.log_prob(noise).sum()
        if view == "surrogate data":  # The noisy copy's own likelihood.
            value = msg["value"].flatten()
            precision = self.inputs[f"{name} precision"]
            shift = self.inputs[f"{name} shift"]
            self.log_density = (
                self.log_density + ((shift.to(value) - 0.5 * precision.to(value) * value) * value).sum()
            )
        msg["fn"] = dist.Delta(msg["value"], event_dim=msg["fn"].event_dim).mask(False)


class Evaluator:
    """Maps a state to (energy, *gradient in ``moving``, *the other form of each viewed site).

    Only the work that depends on a changed input is repeated, apart from that which depends on ``moving``.

    Args:
        views: For some sites, "whitened", "surrogate", "surrogate data", or "flat" to leave the site's own
            density out.
        from_noise: Whether the state holds those sites' noise rather than their values.
        extract: Gives tensors from the trace, which replace the other forms in the result. The energy is then
            0.
    """

    def __init__(
        self,
        model: Model,
        state: State,
        moving: Sequence[str] = (),
        views: Mapping[str, str] | None = None,
        from_noise: bool = True,
        gradient: bool = False,
        extract: Any = None,
    ) -> None:
        self._model, self._views, self._from_noise = model, dict(views or {}), from_noise
        self._gradient, self._extract = gradient, extract
        names = [
            *model.transforms,
            *model.auxiliary,
            *(
                f"{k} {part}"
                for k, v in self._views.items()
                if v.startswith("surrogate")
                for part in ("precision", "shift")
            ),
        ]
        self._fixed = [name for name in names if name not in moving]
        self.layout = Layout({name: torch.from_numpy(state[name]) for name in moving})
        self.others = Layout(
            {name: torch.from_numpy(state[name]) for name, view in self._views.items() if view != "flat"}
        )
        self.start = 1 + gradient * self.layout.size
        self._trace(state)

    def _context(self, state: State) -> list[np.ndarray]:
        model = self._model
        return [state[k][: model.room(k)] if k in model.auxiliary else state[k] for k in self._fixed]

    def _trace(self, state: State) -> None:
        self._handler, context = self._model.handler, self._context(state)
        self._oversized: Params = {}
        form = [*self.layout.sites], self._views, self._from_noise, self._gradient, sum(map(len, context))
        history = self._model.histories.setdefault(
            f"{form} {getattr(self._extract, '__qualname__', '')}", History()
        )
        self._traced = TracedFunction(self._function, self.pack(state), self._warn, context, history)
        self.point = self._traced.point

    def _warn(self, problem: str) -> None:
        if not self._model.warned:
            self._model.warned.add(problem)
            warn_eager(problem)

    def _energy(self, others: list[Tensor], fixed: Params, moving: Params) -> Tensor:
        run = _Run(self._model, fixed | moving, self._views, self._from_noise)
        model = self._model.function if self._handler is None else self._handler(fixed)(self._model.function)
        with poutine.block():
            trace = poutine.trace(run(model)).get_trace()
        if self._extract is not None:
            others += self._extract(trace)
            return torch.zeros((), dtype=torch.float64)
        others += [run.others[name] for name in self.others.sites]
        return -(trace.log_prob_sum() + run.log_density)

    def _function(self, point: Tensor, *context: Tensor) -> Tensor:
        others: list[Tensor] = []
        fixed = dict(zip(self._fixed, context, strict=True)) | self._oversized
        energy = functools.partial(self._energy, others, fixed)
        if self._gradient:
            result = Potential(energy, self.layout)(point)
        else:
            with torch.no_grad(), pyro.validation_enabled(False):
                try:
                    result = energy(self.layout.unflatten(point)).reshape(1).to(point)
                except (torch.linalg.LinAlgError, ParameterError):
                    result = point.new_full((1,), np.nan)
        others = others or [point.new_full((self.others.size,), np.nan)]
        return torch.cat([result, *(other.detach().reshape(-1).to(point) for other in others)])

    def pack(self, state: State) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(state[name] for name in self.layout.sites)])

    def given(self, state: State) -> "Evaluator":
        """Set every input that is not moving."""
        model = self._model
        if self._handler is not model.handler:
            self._trace(state)
        self._traced.set_context(self._context(state))
        self._oversized = {
            k: torch.from_numpy(state[k]) for k in model.auxiliary if len(state[k]) > model.room(k)
        }
        return self

    def _result(self) -> np.ndarray:
        return self._traced.eagerly() if self._oversized else self._traced()

    def at(self, point: np.ndarray | float = 0.0) -> np.ndarray:
        """The result, which is valid until the next call."""
        self.point[:] = point
        return self._result()

    def __call__(self) -> np.ndarray:
        """The energy and gradient at ``point``, as the no-U-turn tree takes them."""
        return self._result()[: self.start]

    def other_forms(self, result: np.ndarray) -> State:
        return {name: result[self.start :][part].copy() for name, part in self.others.slices.items()}
