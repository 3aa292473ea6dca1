"""Running inference without touching the caller's global state."""

import contextlib
import os
import secrets
import sys
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyro
import torch

from pyrogp._util.inputs import as_count


def _after_fork() -> None:
    """Keep the workers of stock ``MCMC(num_chains=2)`` to one thread. No other process is touched.

    OpenMP's threads do not survive a fork, and PyTorch would wait for them in its next factorisation.
    """
    if any(
        frame.f_globals.get("__name__") == "pyro.infer.mcmc.api"
        for frame, _ in traceback.walk_stack(sys._getframe())
    ):
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def resolve_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one."""
    return secrets.randbits(32) if seed is None else as_count(seed, "seed", 0)


def generator_states() -> dict[str, np.ndarray]:
    """PyTorch's random state, by device."""
    gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return {"cpu": torch.get_rng_state().numpy()} | {
        f"cuda:{k}": state.numpy() for k, state in enumerate(gpus)
    }


def set_generator_states(states: dict[str, Any]) -> None:
    torch.set_rng_state(torch.as_tensor(states["cpu"]))
    for device in states.keys() & generator_states().keys() - {"cpu"}:
        torch.cuda.set_rng_state(torch.as_tensor(states[device]), device)


@contextlib.contextmanager
def isolated(*seed: int) -> Iterator[None]:
    """Seed the generators from a stream named by integers, and restore them and the parameter store."""
    generators, store = pyro.util.get_rng_state(), pyro.get_param_store()
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(devices), store.scope(store.get_state()), pyro.poutine.block():
            pyro.set_rng_seed(int(np.random.SeedSequence([len(seed), *seed]).generate_state(1)[0]))
            yield
    finally:
        pyro.util.set_rng_state(generators)
