"""Running inference without touching the caller's global state."""

import contextlib
import secrets
from collections.abc import Iterator

import numpy as np
import pyro
import torch

from pyrogp._inputs import as_count


def resolve_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one."""
    return secrets.randbits(32) if seed is None else as_count(seed, "seed", 0)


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
