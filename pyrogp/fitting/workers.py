"""Where chains run: in turn, on processes of this machine, or on any executor.

One's failure spares the rest.
"""

import contextlib
import multiprocessing
import multiprocessing.connection
import os
import pickle
import signal
import socket
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, wait
from typing import Any

import pyro
import torch

from pyrogp.fitting.chain import Job, Report, run_chain
from pyrogp.fitting.run import Run

SPELL = 10.0  # The seconds for which an executor's task runs a chain, before handing it back.
_ONE_AT_A_TIME = threading.Lock()  # Pyro's handlers are shared by a process's threads.
_STOP = threading.Event()  # Reaches the tasks of an executor that runs on this process's threads.


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _pack(job: Job) -> bytes:
    """The job and the global state that it runs under. Functions from a notebook's cells go by value."""
    import cloudpickle

    try:
        return cloudpickle.dumps((job, torch.get_default_dtype(), pyro.get_param_store().get_state()))
    except (pickle.PicklingError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"The model cannot be sent to another process ({error}). Keep such objects out of it and its "
            "arguments, or use parallel=False and no executor."
        ) from error


@contextlib.contextmanager
def _unpacked(packed: bytes, threads: int) -> Iterator[Job]:
    before = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(threads)
    try:
        job, dtype, parameters = pickle.loads(packed)
        torch.set_default_dtype(dtype)
        with pyro.get_param_store().scope(parameters):
            yield job
    finally:
        torch.set_num_threads(before[0])
        torch.set_default_dtype(before[1])


def _portable(error: Exception) -> Exception:
    """The error with its traceback as a note, in a form that is sure to reach another process."""
    text = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the chain's process:\n{text}")
    return error


def _in_turn(run: Run) -> None:
    for chain in run.unfinished:
        try:
            run_chain(run.job, chain, run.states[chain], run.receive)
        except Exception as error:
            run.errors[chain] = error


def _leave_with_parent(parent: int) -> None:
    """A worker whose parent was killed would otherwise wait for work for ever."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _serve(given: Job | bytes, connection: Any, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
    threading.Thread(target=_leave_with_parent, args=(parent,), daemon=True).start()
    with _unpacked(given, 1) if isinstance(given, bytes) else contextlib.nullcontext(given) as job:
        while True:
            chain, state = pickle.loads(connection.recv_bytes())
            try:
                run_chain(job, chain, state, connection.send)
            except Exception as error:
                connection.send(_portable(error))


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _can_fork() -> bool:
    return sys.platform == "linux" and not torch.cuda.is_initialized()


def _on_processes(run: Run) -> None:
    """A worker for each core takes chains in turn, and is replaced if it dies."""
    context: Any = multiprocessing.get_context("fork" if _can_fork() else "spawn")
    given, waiting = run.job if _can_fork() else _pack(run.job), deque(run.unfinished)
    workers: dict[Any, Any] = {}
    busy: dict[Any, int] = {}

    def assign(connection: Any) -> None:
        if waiting:
            busy[connection] = chain = waiting.popleft()
            with contextlib.suppress(OSError):  # If the worker is dead, the next read will show it.
                connection.send_bytes(pickle.dumps((chain, run.states[chain])))

    def hire() -> Any:
        ours, theirs = context.Pipe()
        worker = context.Process(target=_serve, args=(given, theirs, os.getpid()), daemon=True)
        worker.start()
        theirs.close()
        workers[ours] = worker
        return ours

    try:
        for connection in [hire() for _ in range(min(len(waiting), _num_cores()))]:
            assign(connection)
        while busy:
            ready: list[Any] = multiprocessing.connection.wait(list(busy))
            for connection in ready:
                try:
                    message = connection.recv()
                except (EOFError, OSError):
                    workers[connection].join()
                    code = workers[connection].exitcode
                    hint = ", which often means too little memory" if code == -9 else ""
                    run.errors[busy.pop(connection)] = RuntimeError(
                        f"Its process ended with code {code}{hint}."
                    )
                    if waiting:
                        assign(hire())
                    continue
                if isinstance(message, Report):
                    run.receive(message)
                else:
                    run.errors[busy[connection]] = message
                if run.is_finished(busy[connection]):
                    del busy[connection]
                    assign(connection)
    finally:
        for connection, worker in workers.items():
            worker.kill()
            worker.join()
            connection.close()


def _run_spell(packed: bytes, chain: int, state: Any, spell: float, origin: tuple[str, int]) -> bytes:
    """An executor's task. It has no side effects, so a cluster may repeat it when a worker is lost."""
    reports: list[Report] = []
    with _ONE_AT_A_TIME, _unpacked(packed, torch.get_num_threads() if _process() == origin else 1) as job:
        run_chain(job, chain, pickle.loads(state), reports.append, spell, _STOP.is_set)
    return pickle.dumps(reports)


def _on_executor(run: Run, executor: Executor, resumable: bool) -> None:
    """Chains come back after each spell, so workers need no shared disk, and a lost one costs little."""
    packed, running = _pack(run.job), dict[Any, int]()

    def submit(chain: int) -> None:
        arguments = packed, chain, pickle.dumps(run.states[chain]), SPELL if resumable else float("inf")
        running[executor.submit(_run_spell, *arguments, _process())] = chain

    def collect(future: Any, again: bool) -> None:
        chain = running.pop(future)
        try:
            for report in pickle.loads(future.result()):
                run.receive(report)
            if again and not run.is_finished(chain):
                submit(chain)
        except BrokenExecutor as error:  # No fault of this chain, whose draws so far stand.
            run.halted_by = error
        except Exception as error:
            run.errors[chain] = error

    try:
        for chain in run.unfinished:
            submit(chain)
        while running:
            for future in wait(running, 0.5, FIRST_COMPLETED).done:
                collect(future, again=True)
    finally:
        stubborn = [future for future in running if not future.cancel()]
        if stubborn and _ONE_AT_A_TIME.locked():  # Our own threads must put the global state back first.
            _STOP.set()
            try:
                for future in stubborn:
                    collect(future, again=False)
            finally:
                _STOP.clear()


def run_chains(run: Run, parallel: bool | None, executor: Executor | None, resumable: bool) -> None:
    """Until every chain has finished or failed, or Ctrl-C. By default, fork where that is safe."""
    if parallel is None:
        parallel = _can_fork() and _num_cores() > 1 and not multiprocessing.current_process().daemon
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(run):
        if executor is not None:
            _on_executor(run, executor, resumable)
        elif parallel and len(run.job.starts) > 1:
            _on_processes(run)
        else:
            _in_turn(run)
