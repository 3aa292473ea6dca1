"""What ``pyrogp.sample`` needs of an MCMC kernel, whether it is one of ours, Pyro's or a user's."""

import copy
from collections.abc import Callable, Mapping
from typing import Protocol, cast

import pyro.infer
from pyro.infer.autoguide import init_to_uniform
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform

from pyrogp._program.sites import Params
from pyrogp._program.start import Start
from pyrogp._program.strategies import InitStrategy
from pyrogp._program.supports import SiteTransforms, find_bounded_sites
from pyrogp.infer.gibbs.kernel import Gibbs
from pyrogp.infer.nuts.kernel import NUTS


class _Conventional(Protocol):
    """The members that Pyro's kernels have by convention, though ``MCMCKernel`` declares none."""

    model: Callable[..., object] | None
    potential_fn: Callable[[Params], Tensor]
    transforms: Mapping[str, Transform]


def model_of(kernel: MCMCKernel) -> Callable[..., object] | None:
    """The kernel's model, or None if it has a ``potential_fn`` instead."""
    return getattr(kernel, "model", None)


def potential_of(kernel: MCMCKernel) -> Callable[[Params], Tensor]:
    """The ``potential_fn`` of a kernel that has no model."""
    if getattr(kernel, "potential_fn", None) is None:
        raise ValueError(
            f"A kernel needs a model or a potential_fn, but {type(kernel).__name__} has neither."
        )
    return cast(_Conventional, kernel).potential_fn


def settings_of(kernel: MCMCKernel) -> str | None:
    """What a checkpoint must agree on, or None if the kernel's state cannot be saved."""
    return getattr(kernel, "_settings", None)


def further_settings_of(kernel: MCMCKernel) -> dict[str, object]:
    """Settings that checkpoints have held only since format 3, by their names."""
    if not isinstance(kernel, NUTS):
        return {}
    return {
        "use_multinomial_sampling": bool(kernel.use_multinomial_sampling),
        "transforms": {name: repr(transform) for name, transform in own_transforms_of(kernel).items()},
    }


def statistics_of(kernel: MCMCKernel) -> dict[str, object]:
    """What the kernel's latest step did."""
    statistics = getattr(kernel, "_statistics", None)
    return statistics._asdict() if statistics else {}


def execution_of(kernel: MCMCKernel) -> str:
    """How a kernel that has been set up runs its model."""
    if isinstance(kernel, NUTS) and kernel._potential is not None:
        return kernel._potential.execution
    if isinstance(kernel, Gibbs):
        modes = sorted({history.mode for history in kernel._model.histories.values()})
        return f"each block's density {' or '.join(modes) or 'eager'}"
    return "eager, as the kernel runs it"


def most_steps_of(kernel: NUTS) -> int:
    """The number of leapfrog steps in a tree of the greatest depth."""
    return 2**kernel._max_tree_depth - 1


def init_strategy_of(kernel: object) -> InitStrategy | None:
    """The strategy that the user gave the kernel, if any."""
    strategy = getattr(kernel, "_init_strategy", None)
    return None if strategy is init_to_uniform else strategy


def initial_params_of(kernel: MCMCKernel) -> Params | None:
    """The unconstrained point that the kernel holds, if any."""
    try:
        return kernel.initial_params
    except (AttributeError, NotImplementedError):
        return None


def max_plate_nesting_of(kernel: MCMCKernel) -> int | None:
    """The bound on the nesting of plates that the user gave the kernel, if any."""
    return getattr(kernel, "_max_plate_nesting", None)


def own_transforms_of(kernel: MCMCKernel) -> Mapping[str, Transform]:
    """The kernel's fixed maps to unconstrained space, which take the place of their sites' supports."""
    return SiteTransforms(getattr(kernel, "transforms", None)).given


def attach(kernel: MCMCKernel, start: Start) -> None:
    """Make a kernel sample the model of ``start``, and give its draws in that unconstrained space."""
    is_ours = isinstance(kernel, NUTS | Gibbs)
    if is_ours:
        cast(NUTS | Gibbs, kernel)._given_start = start
    if model_of(kernel) is None:
        return
    members = cast(_Conventional, kernel)
    members.model = start.model
    if is_ours:
        return
    bounded = find_bounded_sites(start.model, start.transforms, start.points[0])
    moving = [name for name, is_moving in bounded.items() if is_moving]
    if bounded and isinstance(kernel, pyro.infer.HMC):  # Pyro's own potential would freeze the bounds.
        members.model = None
        members.potential_fn = start.potential_fn
        members.transforms = start.transforms
    elif moving:
        raise ValueError(
            f"The supports of the sites {moving} depend on other sites, which {type(kernel).__name__} cannot "
            "follow. Use NUTS or Gibbs from pyrogp.infer."
        )
    elif start.transforms.given:
        members.transforms = dict(start.transforms)


def copy_for_chain(kernel: MCMCKernel) -> MCMCKernel:
    """A copy with state of its own, which shares the model and its data."""
    names = ("model", "potential_fn", "transforms", "_given_start")
    shared = [getattr(kernel, name, None) for name in names]
    return copy.deepcopy(kernel, {id(item): item for item in shared})
