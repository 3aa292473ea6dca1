"""Running several MCMC chains, in turn or on processes, with progress bars."""

import copy
import multiprocessing
import os
import sys
import threading
import time
import warnings
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm.auto import tqdm

from pyrogp._engine.density import Layout, Params
from pyrogp._engine.isolation import isolated
from pyrogp.geometry.grid import PaddingWarning


@dataclass
class Job:
    """What all chains of a run share. The kernel's model takes no arguments."""

    kernel: Any
    starts: list[Params]
    warmup_steps: int
    num_samples: int
    seed: int
    thinning: int = 1


class Chain(NamedTuple):
    """Unconstrained draws (draws, size), the sampler's statistics, and any warnings raised on the way."""

    draws: np.ndarray
    statistics: dict[str, np.ndarray]
    warnings: list[tuple[type[Warning], str]]


class _Stopped(Exception):
    """The run was abandoned while this chain was going."""


class _Progress:
    """Each chain's count of steps, in memory shared with the workers, and the bars that show it."""

    def __init__(self, job: Job, context: Any) -> None:
        self.steps = context.RawArray("q", len(job.starts))
        self.stop = context.RawValue("b", 0)
        self.warmup_steps, self.total = job.warmup_steps, job.warmup_steps + job.num_samples * job.thinning
        self.bars: list[Any] = []
        self.shown = 0.0

    def open(self) -> None:
        self.bars = [tqdm(total=self.total, position=k, desc=f"Chain {k}") for k in range(len(self.steps))]

    def advance(self, chain: int) -> None:
        if self.stop.value:
            raise _Stopped
        self.steps[chain] += 1
        if self.bars and time.monotonic() > self.shown + 0.2:
            self.show()

    def show(self) -> None:
        self.shown = time.monotonic()
        for bar, steps in zip(self.bars, self.steps, strict=False):
            if steps > bar.n:
                bar.set_postfix_str("warm-up" if steps < self.warmup_steps else "sampling", refresh=False)
                bar.update(steps - bar.n)

    def close(self) -> None:
        self.show()
        for bar in self.bars:
            bar.close()


def _run_chain(job: Job, chain: int, progress: _Progress) -> Chain:
    kernel = copy.deepcopy(job.kernel, {id(job.kernel.model): job.kernel.model})
    params = kernel.initial_params = job.starts[chain]
    layout, statistics = Layout(params), []
    draws = np.empty((job.num_samples, layout.size))
    with isolated(job.seed, chain), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", PaddingWarning)  # Only the fitted length scale matters.
        kernel.setup(job.warmup_steps)
        for step in range(-job.warmup_steps, job.num_samples * job.thinning):
            params = kernel.sample(params)
            if step >= 0 and (step + 1) % job.thinning == 0:
                draws[step // job.thinning] = layout.pack(params)
                statistics.append(kernel._statistics._asdict() if hasattr(kernel, "_statistics") else {})
            progress.advance(chain)
        kernel.cleanup()
    columns = {name: np.array([row[name] for row in statistics]) for name in statistics[0]}
    return Chain(draws, columns, [(warning.category, str(warning.message)) for warning in caught])


_worker: dict[str, Any] = {}  # Filled only inside a worker process.


def _enter_worker(job: Job, progress: _Progress, dtype: torch.dtype) -> None:
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
    torch.set_default_dtype(dtype)
    _worker.update(job=job, progress=progress)
    threading.Thread(target=_leave_with_parent, args=(os.getppid(),), daemon=True).start()


def _leave_with_parent(parent: int) -> None:
    """A worker whose parent was killed would otherwise wait for work for ever."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _run_in_worker(chain: int) -> Chain:
    return _run_chain(_worker["job"], chain, _worker["progress"])


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_chains(job: Job, parallel: bool | None, progress_bar: bool) -> list[Chain]:
    """Run every chain, and raise each distinct warning once. By default, fork where that is safe."""
    can_fork = sys.platform == "linux" and not torch.cuda.is_initialized()
    if parallel is None:
        parallel = can_fork and _num_cores() > 1 and not multiprocessing.current_process().daemon
    context = multiprocessing.get_context("fork" if can_fork else "spawn")
    progress, count = _Progress(job, context), len(job.starts)
    try:
        if parallel and count > 1:
            shared = job, progress, torch.get_default_dtype()
            with ProcessPoolExecutor(min(count, _num_cores()), context, _enter_worker, shared) as pool:
                futures = [pool.submit(_run_in_worker, chain) for chain in range(count)]
                try:
                    if progress_bar:
                        progress.open()
                    while (state := wait(futures, 0.2, FIRST_EXCEPTION)).not_done:
                        progress.show()
                        for future in state.done:
                            future.result()
                    chains = [future.result() for future in futures]
                finally:
                    progress.stop.value = 1
        else:
            if progress_bar:
                progress.open()
            chains = [_run_chain(job, chain, progress) for chain in range(count)]
    finally:
        progress.close()
    for category, message in dict.fromkeys(warning for chain in chains for warning in chain.warnings):
        warnings.warn(message, category, stacklevel=3)
    return chains
