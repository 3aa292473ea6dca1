"""Running inference without touching the caller's global state."""

import contextlib
import os
import secrets
import sys
import traceback
from collections.abc import Iterator, Mapping

import numpy as np
import pyro
import torch

from pyrogp._util.inputs import as_count
from pyrogp._util.torch_modes import autograd_enabled, default_device


def is_under_stock_mcmc() -> bool:
    """Whether the running code was called by ``pyro.infer.MCMC``."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe()))
    return "pyro.infer.mcmc.api" in modules


def _after_fork() -> None:
    """Keep the workers of stock ``MCMC(num_chains=2)`` to one thread. No other process is touched.

    OpenMP's threads do not survive a fork, and PyTorch would wait for them in its next factorisation.
    """
    if is_under_stock_mcmc():
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def resolve_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one."""
    return secrets.randbits(32) if seed is None else as_count(seed, "seed", 0)


def numpy_generator() -> np.random.Generator:
    """A NumPy generator that is seeded from PyTorch's stream."""
    return np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))


def generator_states() -> dict[str, np.ndarray]:
    """PyTorch's random state, by device."""
    states = {"cpu": torch.get_rng_state().numpy()}
    if torch.cuda.is_initialized():
        for index, state in enumerate(torch.cuda.get_rng_state_all()):
            states[f"cuda:{index}"] = state.numpy()
    return states


def set_generator_states(states: Mapping[str, np.ndarray]) -> None:
    """Restore ``generator_states``, for the devices that this process has."""
    for device in states.keys() & generator_states().keys():
        state = torch.as_tensor(states[device], device="cpu")
        if device == "cpu":
            torch.set_rng_state(state)
        else:
            torch.cuda.set_rng_state(state, device)


@contextlib.contextmanager
def isolated(*seed: int) -> Iterator[None]:
    """Run a block apart from the caller's state, and restore that afterwards.

    The generators are seeded from a stream named by the integers. The parameter store is a copy, outer
    handlers see nothing, autograd is on, and the default device is the CPU.
    """
    # Once the count is set, as a chain sets it, MKL stops choosing its own. Do so first, so that a process's
    # first fit rounds like its later ones.
    torch.set_num_threads(torch.get_num_threads())
    generators = pyro.util.get_rng_state()
    store = pyro.get_param_store()
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    try:
        with (
            autograd_enabled(),
            default_device("cpu"),
            torch.random.fork_rng(devices),
            store.scope(store.get_state()),
            pyro.poutine.block(),
        ):
            pyro.set_rng_seed(int(np.random.SeedSequence([len(seed), *seed]).generate_state(1)[0]))
            yield
    finally:
        pyro.util.set_rng_state(generators)
