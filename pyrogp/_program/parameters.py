"""A model's ``pyro.param`` sites, which include the weights of its modules.

A module computes with its own tensors, whatever a handler returns for their sites. So its weights are changed
in place, and are put back when the work is done.
"""

import contextlib
import weakref
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import constraints, transform_to

from pyrogp._program.layout import Layout
from pyrogp._program.sites import Model, Params


def _module_weight(message: Message) -> Tensor | None:
    """The module's tensor behind a site, if there may be one."""
    offered = message["args"][-1]
    is_free = message["kwargs"].get("constraint", constraints.real) is constraints.real
    return offered if isinstance(offered, torch.nn.Parameter) and is_free else None


class _Parameter(NamedTuple):
    """The unconstrained tensor that an optimiser moves, and the constraint that its site applies."""

    leaf: Tensor
    constraint: constraints.Constraint


class Recording(Messenger):
    """Notes the parameters of the runs within it.

    Attributes:
        stored: Each as Pyro's store has it.
        offered: Each that came as a module's weight.
    """

    def __init__(self) -> None:
        super().__init__()
        self.stored: dict[str, _Parameter] = {}
        self.offered: Params = {}

    def _pyro_post_param(self, msg: Message) -> None:
        name = str(msg["name"])
        store = pyro.get_param_store()
        if (weight := _module_weight(msg)) is not None:
            self.offered[name] = weight
        if name in store._params:
            self.stored[name] = _Parameter(store._params[name], store._constraints[name])
        elif weight is not None:  # Pyro may be set to keep a module's parameters out of its store.
            self.stored[name] = _Parameter(weight, constraints.real)
        else:
            leaf = vars(msg["value"])["unconstrained"]()
            self.stored[name] = _Parameter(leaf, msg["kwargs"]["constraint"])


class Parameters:
    """The tensors behind the parameters of a model, found by running it twice.

    Attributes:
        leaves: Each site's unconstrained tensor.
        weights: The names of those that belong to modules.
        layout: Where each lies in a flat vector.
    """

    def __init__(self, model: Model) -> None:
        first = Recording()
        second = Recording()
        with torch.random.fork_rng([]), pyro.validation_enabled(False):
            first(model)()
            second(model)()
        # A weight that is made afresh in each run is only a first value for the store.
        self.weights = [name for name, weight in first.offered.items() if second.offered.get(name) is weight]
        found = second.stored | {
            name: _Parameter(first.offered[name], constraints.real) for name in self.weights
        }
        self._constraints = {name: each.constraint for name, each in found.items()}
        self.leaves = {name: each.leaf for name, each in found.items()}
        self.layout = Layout(self.leaves)

    def values(self) -> Params:
        """A copy of each site's value, on the CPU."""
        return {
            name: transform_to(self._constraints[name])(leaf).detach().to("cpu", copy=True)
            for name, leaf in self.leaves.items()
        }

    @torch.no_grad()
    def move_to(self, flat: Tensor) -> None:
        for name, value in self.layout.unflatten(flat).items():
            self.leaves[name].copy_(value)

    @contextlib.contextmanager
    def borrowed(self, but: Collection[Tensor] = ()) -> Iterator[None]:
        """Put the tensors and their gradients back afterwards, ``but`` for some."""
        kept = {id(leaf) for leaf in but}
        leaves = [leaf for leaf in self.leaves.values() if id(leaf) not in kept]
        before = [(leaf.detach().clone(), leaf.grad) for leaf in leaves]
        for leaf in leaves:
            leaf.grad = None
        try:
            yield
        finally:
            for leaf, (value, gradient) in zip(leaves, before, strict=True):
                leaf.detach().copy_(value)
                leaf.grad = gradient


class GivenParameters(Messenger):
    """Within it the named parameters have these values, from the end of a model's first run at the latest."""

    def __init__(self, values: Mapping[str, Tensor], device: torch.device) -> None:
        super().__init__()
        self._values = values
        self._device = device
        self._weights: Params = {}
        self._own_values: Params = {}

    def __enter__(self) -> "GivenParameters":
        for name, weight in self._weights.items():
            self._lend(name, weight)
        return super().__enter__()

    def __exit__(self, *error: object) -> None:
        while self._own_values:
            name, value = self._own_values.popitem()  # The last first, as two names may share a weight.
            self._weights[name].detach().copy_(value)
        super().__exit__(*error)  # type: ignore[arg-type]

    def _lend(self, name: str, weight: Tensor) -> None:
        self._weights[name] = weight
        self._own_values[name] = weight.detach().clone()
        weight.detach().copy_(self._values[name])

    def _pyro_param(self, msg: Message) -> None:
        name = str(msg["name"])
        if name not in self._values:
            return
        value = self._values[name]
        first = msg["args"][-1]
        weight = _module_weight(msg)
        if weight is not None and weight.shape != value.shape:
            raise ValueError(
                f"The parameter {name!r} was fitted with shape {tuple(value.shape)}, and has "
                f"{tuple(weight.shape)} in this model. Build the module as it was for the fit."
            )
        if weight is None:
            given = value.detach().to(first.device if isinstance(first, Tensor) else self._device)
            vars(given)["unconstrained"] = weakref.ref(given)  # A plate that subsamples it looks for this.
            msg["value"] = given
            return
        if self._weights.get(name) is not weight:
            self._lend(name, weight)
        msg["value"] = weight
