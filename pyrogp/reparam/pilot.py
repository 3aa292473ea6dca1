"""A short run that fits each field's surrogate to the posterior."""

from collections.abc import Mapping

import numpy as np
from pyro.infer.autoguide import init_to_value

from pyrogp._hamiltonian.tree import State, find_step_size, transition
from pyrogp._hamiltonian.warmup import Warmup
from pyrogp._optimize.minimize import minimize
from pyrogp._program.density import Potential
from pyrogp._program.sites import Model, Params
from pyrogp._program.start import Start, find_start
from pyrogp._program.strategies import InitStrategy, init_near_center
from pyrogp._tracing import TracedFunction
from pyrogp.distributions.transport import Surrogate
from pyrogp.reparam.base import FieldReparam
from pyrogp.reparam.probe import Probe, fit_surrogates
from pyrogp.reparam.surrogate import handler_for
from pyrogp.reparam.whiten import WhitenReparam

_CLIMB_STEPS = 25
# The pilot need only reach the bulk of the posterior, so its trees are short and its steps long.
_TREE_DEPTH = 4
_FIRST_STEP_SIZE = 0.1
_TARGET_ACCEPTANCE = 0.7


class Pilot:
    """Alternates between moving through the posterior and fitting surrogates to where it has been.

    Args:
        model: A Pyro model of no arguments.
        fields: Its field sites, and for each whether to tune a surrogate. The others stay whitened.
        init_strategy: Where to start.

    Attributes:
        config: The latest handler of each field.
        surrogates: Those of the tuned fields.
        num_gradients: How many have been taken.
    """

    def __init__(
        self, model: Model, fields: Mapping[str, bool], init_strategy: InitStrategy | None = None
    ) -> None:
        self.config: dict[str, FieldReparam] = {name: WhitenReparam() for name in fields}
        self.surrogates: dict[str, Surrogate] = {}
        self.num_gradients = 0
        self._model = model
        self._probe = Probe()
        self._tuned = [name for name, is_tunable in fields.items() if is_tunable]
        self.start: Start = find_start(self._probe.wrap(model, self.config), 1, init_strategy)

    def _retune(self, points: list[Params]) -> None:
        """Fit new surrogates, and carry the last point over to them."""
        self.surrogates = fit_surrogates(self.start, self._probe, points, self._tuned)
        self.num_gradients += len(points) * (1 + 2 * len(self._tuned))
        values = {name: value.detach() for name, value in self.start.constrain(points[-1]).items()}
        self._probe.visit(self.start, points[-1])
        for name in self._tuned:
            del values[name + self.config[name].suffix]
            values[name] = self._probe.values[name].clone()
            self.config[name] = handler_for(self.surrogates[name])
        strategy = init_to_value(values=values, fallback=init_near_center)
        self.start = find_start(self._probe.wrap(self._model, self.config), 1, strategy, candidates=1)

    def guess(self) -> None:
        """Move the fields towards their mode given the starting hyperparameters, and measure there."""
        noise_sites = [name + handler.suffix for name, handler in self.config.items()]
        found = minimize(self.start, _CLIMB_STEPS, noise_sites)
        self.num_gradients += found.num_gradients
        self._retune([found.point])

    def explore(self, steps: int, kept: int, rng: np.random.Generator) -> None:
        """Take some transitions of NUTS, and measure at every second of the last, ``kept`` in all."""
        layout = self.start.layout
        position = layout.pack(self.start.points[0])
        potential = TracedFunction(Potential(self.start.potential_fn, layout), position)
        state = State.at(position, potential)
        warmup = Warmup(steps, layout.size, _FIRST_STEP_SIZE, _TARGET_ACCEPTANCE, [])
        warmup.restart(find_step_size(state, potential, warmup.metric, warmup.step_size, rng))
        positions = []
        for _ in range(steps):
            state, statistics = transition(
                state, potential, warmup.metric, warmup.step_size, _TREE_DEPTH, rng
            )
            if warmup.observe(state, statistics.acceptance_rate):
                warmup.restart(find_step_size(state, potential, warmup.metric, warmup.step_size, rng))
            positions.append(state.position)
        self.num_gradients += potential.history.count
        self._retune([layout.unpack(position) for position in positions[1 - 2 * kept :: 2]])
