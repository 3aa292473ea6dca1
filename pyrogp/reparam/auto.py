"""Choosing each field's parameterisation from a short pilot run."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from pyro import poutine

from pyrogp._program.observations import BoundModel
from pyrogp._program.sites import Model
from pyrogp._program.start import find_fields
from pyrogp._program.strategies import InitStrategy
from pyrogp._util.frozen import Frozen
from pyrogp._util.isolation import isolated, numpy_generator, resolve_seed
from pyrogp._util.torch_modes import with_autograd
from pyrogp.distributions.transport import Surrogate
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.reparam.base import FieldReparam
from pyrogp.reparam.pilot import Pilot
from pyrogp.reparam.surrogate import SurrogateReparam, handler_for
from pyrogp.reparam.whiten import WhitenReparam

_ROUNDS = ((15, 3), (20, 4), (45, 10))  # Transitions, and how many of the later ones are measured.


class ReparameterizedModel(Frozen):
    """A model with fixed handlers. It takes the model's arguments, and pickles if the model does.

    Attributes:
        model: The original.
        config: The handler of each field site.
        num_gradients: How many the pilot took.
    """

    def __init__(
        self, model: Callable[..., object], config: Mapping[str, FieldReparam], num_gradients: int = 0
    ) -> None:
        self.model = model
        self.config = dict(config)
        self.num_gradients = num_gradients

    def __call__(self, *args: Any, **kwargs: Any) -> object:
        return poutine.reparam(self.model, self.config)(*args, **kwargs)  # type: ignore[arg-type]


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


def _whitening(names: Iterable[str]) -> dict[str, FieldReparam]:
    return {name: WhitenReparam() for name in names}


def whitened(model: Model) -> ReparameterizedModel:
    """The model with every field whitened."""
    return ReparameterizedModel(model, _whitening(find_fields(model)))


def tune(model: Model, init_strategy: InitStrategy | None = None) -> tuple[dict[str, FieldReparam], int]:
    """A handler for each field of a model that takes no arguments, and the gradients spent."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PaddingWarning)
        fields = find_fields(model)
        if not any(fields.values()):
            return _whitening(fields), 0
        pilot = Pilot(model, fields, init_strategy)
        rng = numpy_generator()
        try:
            pilot.guess()
            for steps, kept in _ROUNDS:
                pilot.explore(steps, kept, rng)
            return pilot.config, pilot.num_gradients
        except (ArithmeticError, RuntimeError, ValueError) as error:
            problem = str(error).splitlines()[0]
    warnings.warn(
        f"The pilot run failed ({problem}), so the fields are whitened. That is correct, but may mix slowly.",
        RuntimeWarning,
        stacklevel=4,
    )
    return _whitening(fields), pilot.num_gradients


@with_autograd
def auto_reparam(
    model: Callable[..., object], *args: Any, seed: int | None = None, **kwargs: Any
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

    Example:
        >>> def model(counts):
        ...     f = pyro.sample("f", OrnsteinUhlenbeck(Grid(3), length_scale=2.0))
        ...     pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=counts)
        >>> counts = torch.tensor([0.0, 2.0, 7.0])
        >>> tuned = auto_reparam(model, counts, seed=0)
        >>> pyro.poutine.trace(tuned).get_trace(counts).stochastic_nodes
        ['f_surrogate']
    """
    bound = BoundModel(model, *args, **kwargs)
    with isolated(resolve_seed(seed)):
        return ReparameterizedModel(model, *tune(bound))
