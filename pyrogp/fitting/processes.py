"""Chains on worker processes of this machine, which are forked or started fresh."""

import contextlib
import math
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import sys
import threading
import time
import types
from collections import deque
from collections.abc import Iterator
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import cast

import pyro
import torch

from pyrogp._util.isolation import isolated
from pyrogp.fitting.chain import Job, Report, num_cores, run_chain
from pyrogp.fitting.packing import pack, portable, unpacked
from pyrogp.fitting.run import Run

_PARENT_POLL = 0.5  # In seconds.
_PROBE_TIMEOUT = 10.0  # A child that takes longer over one gradient is stuck on a lock.
_SAME_DENSITY = 1e-5  # Above the rounding of float32.
_KILLED = -9  # The exit code after SIGKILL.


def _take_a_gradient() -> None:
    try:
        value = torch.zeros((), device="cpu", requires_grad=True)
        torch.autograd.grad(2 * value, value)
    except RuntimeError:
        os._exit(1)
    os._exit(0)


def autograd_survives_fork() -> bool:
    """Whether a forked process can take gradients.

    It cannot once autograd has started threads, which it does at the first gradient of any model if the
    machine has an accelerator. PyTorch does not tell whether it has, so this tries.
    """
    child = multiprocessing.get_context("fork").Process(target=_take_a_gradient, daemon=True)
    child.start()
    try:
        child.join(_PROBE_TIMEOUT)
        return child.exitcode == 0
    finally:
        child.kill()
        child.join()


def _first_energy(job: Job) -> float:
    with isolated(0), pyro.validation_enabled(False):
        return float(job.start.potential_fn(job.start.points[0]).detach())


def _leave_with_parent(parent: int) -> None:
    """End this worker if its parent is killed. It would otherwise wait for work for ever."""
    while os.getppid() == parent:
        time.sleep(_PARENT_POLL)
    os._exit(1)


@contextlib.contextmanager
def _received_job(connection: Connection) -> Iterator[Job]:
    """The job for a fresh process, which imports modules anew and so misses any later change to them."""
    packed, energy = pickle.loads(connection.recv_bytes())
    with unpacked(packed) as job:
        if not math.isclose(_first_energy(job), energy, rel_tol=_SAME_DENSITY, abs_tol=_SAME_DENSITY):
            raise ValueError(
                "The model has another density in a fresh process, perhaps because it reads a module's "
                "variable that has been changed. Pass that as an argument, or use parallel=False."
            )
        yield job


def _serve(forked_job: Job | None, connection: Connection, parent: int) -> None:
    """A worker's life: run each chain that is asked for, and answer with its reports or its error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
    threading.Thread(target=_leave_with_parent, args=(parent,), daemon=True).start()
    with contextlib.ExitStack() as stack:
        try:
            job: Job | Exception = forked_job or stack.enter_context(_received_job(connection))
        except Exception as error:  # Unpickling runs the user's imports. Each chain reports the error.
            job = error
        while True:
            chain, state = pickle.loads(connection.recv_bytes())
            try:
                if isinstance(job, Exception):
                    raise job
                run_chain(job, chain, state, connection.send)
            except Exception as error:  # A model may raise anything, and the parent must hear of it.
                connection.send(portable(error))


@contextlib.contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep a fresh process from running the user's script again, which would need a ``__main__`` guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


class ProcessPool:
    """A worker for each core, which takes chains in turn and is replaced if it dies.

    Args:
        fork: Whether workers are forked. Otherwise they start fresh, and are sent the job.

    Raises:
        UnsendableError: If the job must be sent, and cannot be.
    """

    def __init__(self, run: Run, fork: bool) -> None:
        self._run = run
        self._packed = None if fork else pickle.dumps((pack(run.job), _first_energy(run.job)))
        self._waiting = deque(run.unfinished)
        self._workers: dict[Connection, BaseProcess] = {}
        self._busy: dict[Connection, int] = {}

    def _hire(self, count: int) -> None:
        """Start some workers, and give each a chain."""
        connections = [self._start_worker() for _ in range(count)]  # Fresh ones import side by side.
        for connection in connections:
            if self._packed is not None:
                self._send(connection, self._packed)
            self._assign(connection)

    def _start_worker(self) -> Connection:
        ours, theirs = multiprocessing.Pipe()
        worker: BaseProcess
        if self._packed is None:
            arguments = (self._run.job, theirs, os.getpid())
            worker = multiprocessing.get_context("fork").Process(target=_serve, args=arguments, daemon=True)
            worker.start()
        else:
            spawn = multiprocessing.get_context("spawn")
            worker = spawn.Process(target=_serve, args=(None, theirs, os.getpid()), daemon=True)
            with _main_module_hidden():
                worker.start()
        theirs.close()
        self._workers[ours] = worker
        return ours

    @staticmethod
    def _send(connection: Connection, message: bytes) -> None:
        with contextlib.suppress(OSError):  # If the worker is dead, the next read will show it.
            connection.send_bytes(message)

    def _assign(self, connection: Connection) -> None:
        if self._waiting:
            chain = self._waiting.popleft()
            self._busy[connection] = chain
            self._send(connection, pickle.dumps((chain, self._run.states[chain])))

    def _replace_worker(self, connection: Connection) -> None:
        """Record that a worker has died, and hire another if chains are waiting."""
        worker = self._workers[connection]
        worker.join()
        hint = ", which often means too little memory" if worker.exitcode == _KILLED else ""
        error = RuntimeError(f"Its process ended with code {worker.exitcode}{hint}.")
        self._run.errors[self._busy.pop(connection)] = error
        if self._waiting:
            self._hire(1)

    def _read(self, connection: Connection) -> None:
        try:
            message = connection.recv()
        except (EOFError, OSError):
            self._replace_worker(connection)
            return
        chain = self._busy[connection]
        if isinstance(message, Report):
            self._run.receive(message)
        else:
            self._run.errors[chain] = message
        if self._run.is_finished(chain):
            del self._busy[connection]
            self._assign(connection)

    def finish(self) -> None:
        """Run every unfinished chain, and end the workers."""
        try:
            self._hire(min(len(self._waiting), num_cores()))
            while self._busy:
                for connection in multiprocessing.connection.wait(list(self._busy)):
                    self._read(cast(Connection, connection))
        finally:
            for connection, worker in self._workers.items():
                worker.kill()
                worker.join()
                connection.close()
