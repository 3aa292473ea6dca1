"""The global random generators: Python's, NumPy's, and PyTorch's on each device.

``torch.manual_seed`` is never called. It also seeds devices that have not started, by replacing the seed that
the caller has left for them, and nothing public puts that back.
"""

import contextlib
import random
from collections.abc import Iterator, Mapping
from types import ModuleType

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrogp._util.torch_internals import is_lost_to_fork, when_started


def _backends() -> dict[str, ModuleType]:
    """The modules of the kinds of accelerator whose random state can be read, by the devices' type."""
    kinds = ["cuda", "mps", "xpu"]
    accelerator = torch.accelerator.current_accelerator()
    if accelerator is not None:
        kinds.append(accelerator.type)
    return {kind: getattr(torch, kind) for kind in kinds if hasattr(getattr(torch, kind), "get_rng_state")}


def _has_started(backend: ModuleType) -> bool:
    if hasattr(backend, "is_initialized"):
        return backend.is_initialized()
    return not is_lost_to_fork(backend) and backend.is_available()  # MPS needs no starting.


def generator_states() -> dict[str, np.ndarray]:
    """PyTorch's random state, by device. No device is started for it."""
    states = {"cpu": torch.get_rng_state().numpy()}
    for kind, backend in _backends().items():
        if _has_started(backend):
            for index in range(backend.device_count()):
                states[f"{kind}:{index}"] = backend.get_rng_state(index).numpy()
    return states


def set_generator_states(states: Mapping[str, np.ndarray]) -> None:
    """Restore ``generator_states``, for the devices that this process has."""
    for name in states.keys() & generator_states().keys():
        state = torch.as_tensor(states[name], device="cpu")
        device = torch.device(name)
        if device.type == "cpu":
            torch.set_rng_state(state)
        else:
            getattr(torch, device.type).set_rng_state(state, device.index)


@contextlib.contextmanager
def _devices_seeded(backend: ModuleType, seed: int) -> Iterator[None]:
    """Seed one kind of device for a block: now if it has started, and otherwise when the block starts it."""
    found: list[Tensor] = []

    def seed_on_starting() -> None:
        for generator in backend.default_generators:
            found.append(generator.get_state())
            generator.manual_seed(seed)

    try:
        if _has_started(backend):
            found.extend(backend.get_rng_state(index) for index in range(backend.device_count()))
            seed_all = getattr(backend, "manual_seed_all", None) or backend.manual_seed
            seed_all(seed)
            yield
        else:
            with when_started(backend, seed_on_starting):
                yield
    finally:
        for index, state in enumerate(found):
            backend.set_rng_state(state, index)


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed every generator for a block, and leave each as it would have been without the block."""
    with contextlib.ExitStack() as stack:
        stack.callback(pyro.util.set_rng_state, pyro.util.get_rng_state())
        torch.default_generator.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)
        for backend in _backends().values():
            stack.enter_context(_devices_seeded(backend, seed))
        yield
