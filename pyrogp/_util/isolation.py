"""Running inference without touching the caller's global state."""

import contextlib
import os
import secrets
import sys
import traceback
from collections.abc import Iterator

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.params.param_store import StateDict

from pyrogp._util.generators import seeded
from pyrogp._util.inputs import as_count
from pyrogp._util.torch_modes import autograd_enabled, default_device
from pyrogp._util.turns import turn

_STORES_SET_ASIDE: list[StateDict] = []  # One for each open block of ``isolated``, from the outermost.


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


@contextlib.contextmanager
def isolated(*seed: int) -> Iterator[None]:
    """Run a block apart from the caller's state and from other threads, and restore that state afterwards.

    The generators are seeded from a stream named by the integers. The parameter store is a copy, outer
    handlers see nothing, autograd is on, and the default device is the CPU.
    """
    stream = int(np.random.SeedSequence([len(seed), *seed]).generate_state(1)[0])
    with (
        turn(),
        autograd_enabled(),
        default_device("cpu"),
        seeded(stream),
        _own_parameters(),
        poutine.block(),
    ):
        # Once the count is set, as a chain sets it, MKL stops choosing its own. Do so first, so that a
        # process's first fit rounds like its later ones.
        torch.set_num_threads(torch.get_num_threads())
        yield


@contextlib.contextmanager
def _own_parameters() -> Iterator[None]:
    store = pyro.get_param_store()
    _STORES_SET_ASIDE.append(store.get_state())
    try:
        with store.scope(store.get_state()):
            yield
    finally:
        _STORES_SET_ASIDE.pop()


@contextlib.contextmanager
def open_to_other_threads() -> Iterator[None]:
    """Within ``isolated``, let other threads run while a block waits. They see the user's own parameters."""
    with pyro.get_param_store().scope(_STORES_SET_ASIDE[0]), turn(lent=True):
        yield
