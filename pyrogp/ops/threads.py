"""Sharing compiled loops among threads. Numba's own OpenMP layer would not survive a fork."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import torch

_LEAST_COST = 2**17  # Roughly in nanoseconds. Waking a thread for less loses time.
_LEAST_COST_ALONE = 2**24  # For about so long after an operation, PyTorch's idle threads spin on their cores.

Result = TypeVar("Result")


@functools.lru_cache(maxsize=1)
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """The pool of one process. A forked child has none of its parent's threads, so it needs its own."""
    return ThreadPoolExecutor(size, thread_name_prefix="pyrogp")


def share(work: Callable[[Iterator[int]], None], count: int, cost: float) -> None:
    """Call ``work`` on up to ``torch.get_num_threads()`` threads, which draw tasks from one iterator.

    Tasks must write to separate memory, so that the result does not depend on the number of threads.
    """
    tasks = iter(range(count))
    spare_threads = torch.get_num_threads() - 1
    extra_threads = min(spare_threads, count - 1) if cost >= _LEAST_COST else 0
    futures = [_pool(os.getpid(), spare_threads).submit(work, tasks) for _ in range(extra_threads)]
    try:
        work(tasks)
    finally:
        wait(futures)
    for future in futures:
        future.result()


def meanwhile(work: Callable[[], Result], errand: Callable[[], object], cost: float) -> Result:
    """The result of ``work``. If a spare thread can do that, this one runs an ``errand`` until then.

    The errand may be left out, so it should only fill a cache. It alone may use PyTorch, whose modes belong
    to a thread.
    """
    from pyrogp.ops.loops.blas import one_thread

    spare_threads = torch.get_num_threads() - 1
    if spare_threads == 0 or cost < _LEAST_COST_ALONE:
        return work()
    with one_thread():  # Or the first to finish would give BLAS its threads back under the other.
        future = _pool(os.getpid(), spare_threads).submit(work)
        try:
            errand()
        finally:
            wait([future])
    return future.result()
