"""One MCMC chain, which reports its draws as it goes and can stop and go on in another process."""

import copy
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from pyrogp._engine import snapshot
from pyrogp._engine.density import Layout, Params, SiteValues
from pyrogp._engine.isolation import generator_states, isolated, set_generator_states
from pyrogp.fitting import checkpoint
from pyrogp.fitting.reporting import padding_complaint
from pyrogp.geometry.grid import PaddingWarning

_REPORT_INTERVAL = 0.1  # In seconds.
_PADDING_CHECKS = 4

Columns = dict[str, np.ndarray]


@dataclass
class Job:
    """What all chains of a run share. The kernel's model takes no arguments.

    Attributes:
        sites: Maps a chain's position to the sites that are stored.
        keeps_state: Whether chains report their state now and then.
    """

    kernel: Any
    starts: list[Params]
    sites: SiteValues
    warmup_steps: int
    num_samples: int
    thinning: int
    seed: int
    keeps_state: bool

    @property
    def num_steps(self) -> int:
        return self.warmup_steps + self.num_samples * self.thinning

    def draws_by(self, step: int) -> int:
        return max(step - self.warmup_steps, 0) // self.thinning


class Report(NamedTuple):
    """A chain's news: its count of steps, its latest draws and warnings, and perhaps its whole state."""

    chain: int
    step: int
    samples: Columns
    stats: Columns
    warnings: list[tuple[type[Warning], str]]
    state: Any


def _columns(rows: list[Any]) -> Columns:
    return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}


class _Chain:
    _resumed = ("step", "position", "complaints", "kernel", "generators")

    def __init__(self, job: Job, number: int, state: Any) -> None:
        self.job, self.layout = job, Layout(job.starts[number])
        self.kernel = copy.deepcopy(job.kernel, {id(job.kernel.model): job.kernel.model})
        self.params = self.kernel.initial_params = job.starts[number]
        self.kernel.setup(job.warmup_steps)
        self.step, self.complaints = 0, list[str | None]()
        self._read = job.sites.reader(self.position)
        if state is not None:
            snapshot.restore(state, self)

    @property
    def position(self) -> np.ndarray:
        return self.layout.pack(self.params)

    @position.setter
    def position(self, value: np.ndarray) -> None:
        self.params = self.layout.unpack(value)

    generators = property(lambda _: generator_states(), lambda _, states: set_generator_states(states))

    def advance(self) -> tuple[Columns, dict[str, Any]] | None:
        """Take a step. If it is kept, returns its sites and the kernel's statistics."""
        self.params, job = self.kernel.sample(self.params), self.job
        if (draw := job.draws_by(self.step + 1)) == job.draws_by(self.step):
            return None
        position, statistics = self.position, getattr(self.kernel, "_statistics", None)
        if draw % -(-job.num_samples // _PADDING_CHECKS) == 0:
            self.complaints.append(padding_complaint(job.sites.conditioned(torch.tensor(position))[0]))
        if (
            draw == job.num_samples
            and len(found := [*filter(None, self.complaints)]) > len(self.complaints) / 4
        ):
            warnings.warn(found[0], _Outgrown, stacklevel=1)
        return self._read(position), statistics._asdict() if statistics else {}


class _Outgrown(Warning):
    """A ``PaddingWarning`` that holds for the posterior, not for one proposal."""


def run_chain(
    job: Job,
    number: int,
    state: Any,
    send: Callable[[Report], None],
    spell: float = np.inf,
    stop: Callable[[], bool] = lambda: False,
) -> None:
    """Run a chain on from a ``state``, or from its start.

    Args:
        spell: Stop early after so many seconds, or after 20 times as long as it took to get going if that is
            more. The last report then has the state.
        stop: Asked after each step whether to do so at once.
    """
    began, rows, step = time.monotonic(), list[Any](), 0

    def report(with_state: bool) -> None:
        raised = [(PaddingWarning if w.category is _Outgrown else w.category, str(w.message)) for w in caught]
        kept = [row for at, row in rows if at <= step]
        samples, stats = (_columns([row[k] for row in kept]) for k in (0, 1))
        send(Report(number, step, samples, stats, raised, snapshot.capture(chain) if with_state else None))
        rows.clear()
        caught.clear()

    with isolated(job.seed, number), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", PaddingWarning)  # Only the fitted length scale matters.
        chain = _Chain(job, number, state)
        step, deadline, report_due = chain.step, None, 0.0
        state_due = began + checkpoint.LEAST_INTERVAL if job.keeps_state else np.inf
        try:
            while step < job.num_steps:
                if (row := chain.advance()) is not None:
                    rows.append((step + 1, row))
                step = chain.step = step + 1
                now = time.monotonic()
                deadline = deadline or began + max(spell, 20 * (now - began))
                if step == job.num_steps or now > deadline or stop():  # The last report is made below.
                    break
                if now > min(report_due, state_due):
                    report(with_state := now > state_due)
                    report_due = time.monotonic() + _REPORT_INTERVAL
                    if with_state:
                        state_due = now + max(
                            checkpoint.LEAST_INTERVAL, checkpoint.PATIENCE * (time.monotonic() - now)
                        )
        except KeyboardInterrupt:
            report(with_state=False)
            raise
        report(job.keeps_state or step < job.num_steps)
        chain.kernel.cleanup()
