"""Sharing compiled loops among threads. Numba's own OpenMP layer would not survive a fork."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait

import torch

_LEAST_COST = 2**17  # Roughly in nanoseconds. Waking a thread for less loses time.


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
