"""Choosing each field's parameterisation from a short pilot run."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_value
from pyro.infer.autoguide.initialization import InitMessenger

from pyrogp._engine.density import Params, Potential
from pyrogp._engine.isolation import isolated, resolve_seed
from pyrogp._engine.optimize import ModeSearch
from pyrogp._engine.start import Start, find_start, init_near_center
from pyrogp._engine.tracing import TracedFunction
from pyrogp._engine.tree import State, find_step_size, transition
from pyrogp._engine.warmup import Warmup
from pyrogp._util.frozen import Frozen
from pyrogp.distributions.transport import Surrogate
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.reparam.base import FieldReparam
from pyrogp.reparam.probe import Probe, field_at, is_tempered, surrogates
from pyrogp.reparam.surrogate import SurrogateReparam, handler_for
from pyrogp.reparam.whiten import WhitenReparam

_ROUNDS = ((15, 3), (20, 4), (45, 10))  # Transitions, and how many of the later ones are measured.
_DEPTH = 4


class ReparameterizedModel(Frozen):
    """A model with fixed handlers. It takes the model's arguments, and pickles if the model does.

    Attributes:
        model: The original.
        config: The handler of each field site.
        num_gradients: How many the pilot took.
    """

    def __init__(
        self, model: Callable[..., Any], config: Mapping[str, FieldReparam], num_gradients: int = 0
    ) -> None:
        self.model, self.config, self.num_gradients = model, dict(config), num_gradients

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return poutine.reparam(self.model, self.config)(*args, **kwargs)  # type: ignore[arg-type]

    @property
    def _auxiliary_sites(self) -> list[str]:
        return auxiliary_sites(self)

    def _state(self) -> dict[str, Any]:
        return handler_state(self)

    @classmethod
    def _restore(cls, model: Callable[..., Any], state: Mapping[str, Any]) -> "ReparameterizedModel":
        return restore_handlers(model, state)


def auxiliary_sites(model: Callable[..., object]) -> list[str]:
    """The sites that are sampled in place of a model's fields: none, unless it is reparameterised."""
    if not isinstance(model, ReparameterizedModel):
        return []
    return [name + handler.suffix for name, handler in model.config.items()]


def handler_state(model: ReparameterizedModel) -> dict[str, Surrogate | None]:
    """Each field's surrogate, or None if it is whitened, as a checkpoint holds them."""
    return {
        name: handler._surrogate if isinstance(handler, SurrogateReparam) else None
        for name, handler in model.config.items()
    }


def restore_handlers(
    model: Callable[..., object], state: Mapping[str, Sequence[torch.Tensor] | None]
) -> ReparameterizedModel:
    """The model under the handlers that ``handler_state`` described."""
    config = {
        name: handler_for(Surrogate(*parts)) if parts else WhitenReparam() for name, parts in state.items()
    }
    return ReparameterizedModel(model, config)


def find_fields(model: Callable[[], Any]) -> dict[str, bool]:
    """The latent field sites, and for each whether a surrogate can be tuned for it.

    A scaled or masked field is left out, since a change of variables would change its posterior.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PaddingWarning)
        trace = poutine.trace(InitMessenger(init_near_center)(model)).get_trace()
    return {
        name: field._has_transport
        and all(f.vectorized and f.full_size in (None, f.size) for f in site["cond_indep_stack"])
        for name, site in trace.nodes.items()
        if (field := field_at(site)) is not None and not is_tempered(site)
    }


def whitened(model: Callable[[], Any]) -> ReparameterizedModel:
    """The model with every field whitened."""
    return ReparameterizedModel(model, {name: WhitenReparam() for name in find_fields(model)})


class Pilot:
    """Alternates between moving through the posterior and fitting surrogates to where it has been."""

    def __init__(
        self, model: Callable[[], Any], fields: Mapping[str, bool], init_strategy: Any = None
    ) -> None:
        self._model, self._probe, self.num_gradients = model, Probe(), 0
        self._tuned = [name for name, tunable in fields.items() if tunable]
        self.config: dict[str, FieldReparam] = {name: WhitenReparam() for name in fields}
        self.surrogates: dict[str, Surrogate] = {}
        self.start: Start = find_start(self._probe.wrap(model, self.config), 1, init_strategy)

    def _retune(self, points: list[Params]) -> None:
        """Fit new surrogates, and carry the last point over to them."""
        self.surrogates = surrogates(self.start, self._probe, points, self._tuned)
        self.num_gradients += len(points) * (1 + 2 * len(self._tuned))
        with torch.no_grad(), pyro.validation_enabled(False):
            self.start.potential_fn(points[-1])
        stale = {name + self.config[name].suffix for name in self._tuned}
        values = {
            name: self.start.transforms[name].inv(z) for name, z in points[-1].items() if name not in stale
        }
        values |= {name: self._probe.values[name].clone() for name in self._tuned}
        self.config |= {name: handler_for(surrogate) for name, surrogate in self.surrogates.items()}
        strategy = init_to_value(values=values, fallback=init_near_center)
        self.start = find_start(self._probe.wrap(self._model, self.config), 1, strategy, candidates=1)

    def guess(self) -> None:
        """Move the fields towards their mode given the starting hyperparameters, and measure there."""
        search = ModeSearch(self.start)
        slices = [self.start.layout.slices[name + handler.suffix] for name, handler in self.config.items()]
        search.climb(25, among=np.r_[tuple(slices)])
        self.num_gradients += search.num_gradients
        self._retune([self.start.layout.unpack(search.position)])

    def explore(self, steps: int, kept: int, rng: np.random.Generator) -> None:
        layout = self.start.layout
        position = layout.pack(self.start.points[0])
        potential = TracedFunction(Potential(self.start.potential_fn, layout), position)
        state, warmup, points = State.at(position, potential), Warmup(steps, layout.size, 0.1, 0.7, []), []
        for step in range(steps):
            if step == 0:
                warmup.restart(find_step_size(state, potential, warmup.metric, warmup.step_size, rng))
            state, statistics = transition(state, potential, warmup.metric, warmup.step_size, _DEPTH, rng)
            if warmup.observe(state, statistics.acceptance_rate):
                warmup.restart(find_step_size(state, potential, warmup.metric, warmup.step_size, rng))
            points.append(state.position)
        self.num_gradients += potential.history.count
        self._retune([layout.unpack(point) for point in points[1 - 2 * kept :: 2]])


def tune(model: Callable[[], Any], init_strategy: Any = None) -> tuple[dict[str, FieldReparam], int]:
    """A handler for each field of a model that takes no arguments, and the gradients spent."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PaddingWarning)
        fields = find_fields(model)
        if not any(fields.values()):
            return {name: WhitenReparam() for name in fields}, 0
        pilot, rng = Pilot(model, fields, init_strategy), np.random.default_rng(int(torch.randint(2**62, ())))
        try:
            pilot.guess()
            for steps, kept in _ROUNDS:
                pilot.explore(steps, kept, rng)
            return pilot.config, pilot.num_gradients
        except (ArithmeticError, RuntimeError, ValueError) as error:
            problem = str(error).splitlines()[0]
    message = (
        f"The pilot run failed ({problem}), so the fields are whitened. That is correct, but may mix slowly."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=3)
    return {name: WhitenReparam() for name in fields}, pilot.num_gradients


def auto_reparam(
    model: Callable[..., Any], *args: Any, seed: int | None = None, **kwargs: Any
) -> ReparameterizedModel:
    """Reparameterise every field of a model around its data, for any sampler or guide.

    A pilot of about a thousand gradients finds each field's :class:`SurrogateReparam`. If it fails, the
    fields are whitened, with a warning; so is a field in a subsampled plate. Sites that have a handler
    already are left alone.

    Args:
        model: A Pyro model.
        *args: Its arguments, with the data. The result stays exact for other data of the same shape.
        seed: The same seed gives the same result. The caller's random state is neither used nor changed.
        **kwargs: Its keyword arguments.
    """
    with isolated(resolve_seed(seed)):
        return ReparameterizedModel(model, *tune(functools.partial(model, *args, **kwargs)))
