"""Where chains run: in turn, on processes of this machine, or on any executor.

The draws are the same in each case, and one chain's failure spares the rest.
"""

import contextlib
import functools
import math
import multiprocessing
import os
import pickle
import secrets
import sys
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

import torch

from pyrogp._util.isolation import open_to_other_threads
from pyrogp._util.turns import POLL, turn
from pyrogp.fitting.chain import Report, num_cores, run_chain
from pyrogp.fitting.packing import UnsendableError, pack, unpacked
from pyrogp.fitting.processes import ProcessPool, autograd_survives_fork
from pyrogp.fitting.run import Run

SPELL = 10.0  # The seconds for which an executor's task runs a chain, before handing it back.

# A fresh process takes some seconds to import PyTorch, so by default a run begins here and is timed.
_TRIAL_SECONDS = 3.0
_SECONDS_WORTH_SHARING = 15.0  # It moves to fresh processes if more than this is left.


def _in_turn(run: Run, stop: Callable[[], bool] = lambda: False, resumable: bool = False) -> None:
    """Run chains here until ``stop``, which is asked between chains or, if ``resumable``, between steps."""
    for chain in run.unfinished:
        if stop():
            return
        try:
            run_chain(run.job, chain, run.states[chain], run.receive, stop=lambda: resumable and stop())
        except Exception as error:  # A model may raise anything. The fit names the error, or raises it.
            run.errors[chain] = error


class _WorthSharing:
    """Says whether a run that has begun in this process has enough left to pay for fresh ones."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._began = time.monotonic()
        self._steps_at_first = run.steps_left
        self._answer = False

    def __call__(self) -> bool:
        elapsed = time.monotonic() - self._began
        if not self._answer and elapsed > _TRIAL_SECONDS and len(self._run.unfinished) > 1:
            left = self._run.steps_left
            taken = max(self._steps_at_first - left, 1)
            self._answer = elapsed * left / taken > _SECONDS_WORTH_SHARING
        return self._answer


def _without_forking(run: Run, resumable: bool) -> None:
    """Begin here, move a long run to fresh processes, and finish here whatever they could not."""
    _in_turn(run, _WorthSharing(run), resumable)
    shared = run.unfinished
    if len(shared) > 1:
        try:
            pool = ProcessPool(run, fork=False)
        except UnsendableError:
            pass
        else:
            pool.finish()
        for chain in shared:  # The fault may be the move's. If it is the chain's, it will recur.
            run.errors.pop(chain, None)
    _in_turn(run)


@dataclass
class _Signals:
    """What a run shares with those of its tasks that are on threads of its own process."""

    has_local_tasks: bool = False
    must_stop: bool = False


_SIGNALS: dict[tuple[int, str], _Signals] = {}  # By process and run. A fork inherits its parent's entries.


def _run_spell(packed: bytes, chain: int, state: bytes, spell: float, run_id: str) -> bytes:
    """An executor's task. It has no side effects, so a cluster may repeat it when a worker is lost."""
    reports: list[Report] = []

    def work(signals: _Signals) -> None:
        signals.has_local_tasks = True
        with turn(), unpacked(packed) as job:
            run_chain(job, chain, pickle.loads(state), reports.append, spell, lambda: signals.must_stop)

    shared = _SIGNALS.get((os.getpid(), run_id))
    if shared is not None:
        work(shared)
    else:
        # The worker may be a fork, whose first thread would wait for OpenMP threads that it no longer has.
        with ThreadPoolExecutor(1) as fresh_thread:
            fresh_thread.submit(work, _Signals()).result()
    return pickle.dumps(reports)


class _Tasks:
    """Chains on an executor.

    They come back after each spell, so workers need no shared disk, and a lost one costs little.
    """

    def __init__(self, run: Run, executor: Executor, resumable: bool) -> None:
        self._run = run
        self._executor = executor
        self._spell = SPELL if resumable else math.inf
        self._packed = pack(run.job)
        self._running: dict[Future[bytes], int] = {}
        self._id = secrets.token_hex()
        self._signals = _Signals()

    def _submit(self, chain: int) -> None:
        state = pickle.dumps(self._run.states[chain])
        future = self._executor.submit(_run_spell, self._packed, chain, state, self._spell, self._id)
        self._running[future] = chain

    def _collect(self, future: Future[bytes], resubmit: bool) -> None:
        chain = self._running.pop(future)
        try:
            for report in pickle.loads(future.result()):
                self._run.receive(report)
            if resubmit and not self._run.is_finished(chain):
                self._submit(chain)
        except BrokenExecutor as error:  # No fault of this chain, whose draws so far stand.
            self._run.halted_by = error
        except Exception as error:  # The chain's own error, as in ``_in_turn``.
            self._run.errors[chain] = error

    def _abandon(self) -> None:
        """Cancel what is left. Tasks on this process's threads stop at once, and their draws are kept."""
        self._signals.must_stop = True
        started = [future for future in self._running if not future.cancel()]
        if self._signals.has_local_tasks:
            for future in started:
                self._collect(future, resubmit=False)

    def finish(self) -> None:
        """Run every unfinished chain."""
        first, *others = self._run.unfinished
        with contextlib.ExitStack() as stack:
            _SIGNALS[os.getpid(), self._id] = self._signals
            stack.callback(_SIGNALS.pop, (os.getpid(), self._id))
            self._submit(first)  # A pool forks now, while no other thread can be inside a fit.
            stack.enter_context(open_to_other_threads())
            stack.callback(self._abandon)
            for chain in others:
                self._submit(chain)
            while self._running:
                for future in wait(self._running, POLL, FIRST_COMPLETED).done:
                    self._collect(future, resubmit=True)


def _can_fork() -> bool:
    return sys.platform == "linux" and not torch.cuda.is_initialized() and autograd_survives_fork()


def _could_gain_from_processes(run: Run) -> bool:
    """Whether there are cores to spare, and the model is not on a device that the workers would share."""
    is_on_cpu = all(site.device.type == "cpu" for site in run.job.start.layout.sites.values())
    may_have_children = not multiprocessing.current_process().daemon
    return is_on_cpu and may_have_children and num_cores() > 1


def _on_processes(run: Run, fork: bool) -> None:
    ProcessPool(run, fork=fork).finish()


def run_chains(run: Run, parallel: bool | None, executor: Executor | None, resumable: bool) -> str:
    """Run until every chain has finished or failed, or until Ctrl-C. Returns where they ran."""
    wants_processes = _could_gain_from_processes(run) if parallel is None else parallel
    finish: Callable[[], None]
    if executor is not None:
        place = "chains on the executor"
        finish = _Tasks(run, executor, resumable).finish
    elif not wants_processes or run.job.num_chains == 1:
        place = "chains in this process, in turn"
        finish = functools.partial(_in_turn, run)
    elif _can_fork() or parallel:
        place = f"chains on {'forked' if _can_fork() else 'fresh'} processes"
        finish = functools.partial(_on_processes, run, _can_fork())
    else:
        place = "chains in this process, which cannot fork, and on fresh ones if the run is long"
        finish = functools.partial(_without_forking, run, resumable)
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(run):
        if run.unfinished:
            finish()
    return place
