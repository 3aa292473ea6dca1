"""One MCMC chain, which reports its draws as it goes and can stop and go on in another process."""

import math
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from pyrogp._program.density import SiteValues
from pyrogp._program.start import Start
from pyrogp._program.supports import SiteTransforms
from pyrogp._util.generators import generator_states, set_generator_states
from pyrogp._util.isolation import isolated
from pyrogp._util.torch_modes import num_threads
from pyrogp.fitting import checkpoint, snapshot
from pyrogp.fitting.reporting import padding_complaint
from pyrogp.geometry.grid import PaddingWarning
from pyrogp.infer import kernel_access

_REPORT_INTERVAL = 0.1  # In seconds.
_SPELL_OVER_SETUP = 20  # A spell lasts at least this many times as long as the chain took to get going.
_PADDING_CHECKS = 4  # The draws of a chain at which its fields are asked about their padding.
_PADDING_SHARE = 0.25  # If more than this share complain, the fault is the posterior's and not one draw's.

#: Arrays by name, with a row for each draw.
Columns = dict[str, np.ndarray]


def num_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Schedule(NamedTuple):
    """The steps of a chain, and which of them are kept."""

    warmup_steps: int
    num_samples: int
    thinning: int

    @property
    def num_steps(self) -> int:
        """The length of the chain, warm-up included."""
        return self.warmup_steps + self.num_samples * self.thinning

    def draws_by(self, step: int) -> int:
        """The number of draws that are kept from so many steps."""
        return max(step - self.warmup_steps, 0) // self.thinning


@dataclass
class Job:
    """What all chains of a run share. The kernel's model takes no arguments.

    Attributes:
        start: It has a point for each chain.
        sites: The names of the sites that are stored.
        threads: The number that each chain computes on, wherever it runs.
        keeps_state: Whether chains report their state now and then.
    """

    kernel: MCMCKernel
    start: Start
    sites: list[str]
    schedule: Schedule
    seed: int
    threads: int
    keeps_state: bool

    @property
    def num_chains(self) -> int:
        """The number of chains."""
        return len(self.start.points)


class Report(NamedTuple):
    """A chain's news: its steps, its latest draws and warnings, perhaps its state, and how it runs."""

    chain: int
    step: int
    samples: Columns
    stats: Columns
    warnings: list[tuple[type[Warning], str]]
    state: object
    execution: str | None = None


class _Draw(NamedTuple):
    step: int
    sites: Mapping[str, np.ndarray]
    statistics: Mapping[str, object]


class _Outgrown(Warning):
    """A ``PaddingWarning`` that holds for the posterior, not for one proposal."""


class _Chain:
    """A kernel and its position. The attributes in ``_resumed`` are the chain's state."""

    _resumed = ("step", "position", "complaints", "kernel", "generators")

    def __init__(self, job: Job, number: int, state: object) -> None:
        self.schedule = job.schedule
        self.layout = job.start.layout
        self.params = job.start.points[number]
        self.kernel = kernel_access.copy_for_chain(job.kernel)
        self.kernel.initial_params = self.params
        self.kernel.setup(job.schedule.warmup_steps)
        self.step = 0
        self.complaints: list[str | None] = []
        # A kernel from elsewhere may have chosen its own transforms as it was set up.
        given = {**job.start.transforms.given, **kernel_access.own_transforms_of(self.kernel)}
        self._sites = SiteValues(job.start.model, SiteTransforms(given).substitution, self.layout, job.sites)
        self._read = self._sites.reader(self.position)
        if state is not None:
            snapshot.restore(state, self)

    @property
    def position(self) -> np.ndarray:
        return self.layout.pack(self.params)

    @position.setter
    def position(self, value: np.ndarray) -> None:
        self.params = self.layout.unpack(value)

    @property
    def generators(self) -> dict[str, np.ndarray]:
        return generator_states()

    @generators.setter
    def generators(self, states: dict[str, np.ndarray]) -> None:
        set_generator_states(states)

    def advance(self, draws: list[_Draw]) -> None:
        """Take a step, and add it to ``draws`` if it is kept."""
        self.params = self.kernel.sample(self.params)
        count = self.schedule.draws_by(self.step + 1)
        if count > self.schedule.draws_by(self.step):
            position = self.position
            self._check_padding(position, count)
            draws.append(_Draw(self.step + 1, self._read(position), kernel_access.statistics_of(self.kernel)))
        self.step += 1

    def _check_padding(self, position: np.ndarray, count: int) -> None:
        total = self.schedule.num_samples
        if count % math.ceil(total / _PADDING_CHECKS) == 0:
            self.complaints.append(padding_complaint(self._sites.model_at(torch.tensor(position))))
        if count == total:
            found = [complaint for complaint in self.complaints if complaint]
            if len(found) > _PADDING_SHARE * len(self.complaints):
                warnings.warn(found[0], _Outgrown, stacklevel=1)


def _columns(rows: Sequence[Mapping[str, object]]) -> Columns:
    if not rows:
        return {}
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


class _Reporter:
    """Gathers a chain's draws and warnings, and sends them on at intervals."""

    def __init__(
        self, job: Job, number: int, send: Callable[[Report], None], caught: list[warnings.WarningMessage]
    ) -> None:
        self._number = number
        self._send = send
        self._caught = caught
        self._report_due = 0.0
        self._state_due = time.monotonic() + checkpoint.LEAST_INTERVAL if job.keeps_state else math.inf
        self.draws: list[_Draw] = []

    def report(self, chain: _Chain, with_state: bool) -> None:
        """Send whatever is new."""
        draws = [draw for draw in self.draws if draw.step <= chain.step]  # Ctrl-C can fall within a step.
        samples = _columns([draw.sites for draw in draws])
        stats = _columns([draw.statistics for draw in draws])
        raised = []
        for warning in self._caught:
            category = PaddingWarning if warning.category is _Outgrown else warning.category
            raised.append((category, str(warning.message)))
        state = snapshot.capture(chain) if with_state else None
        self._send(
            Report(
                self._number,
                chain.step,
                samples,
                stats,
                raised,
                state,
                kernel_access.execution_of(chain.kernel),
            )
        )
        self.draws.clear()
        self._caught.clear()

    def report_if_due(self, chain: _Chain, now: float) -> None:
        """Report if it is time, and with the state if it is time for that."""
        if now <= min(self._report_due, self._state_due):
            return
        with_state = now > self._state_due
        self.report(chain, with_state)
        finished = time.monotonic()
        self._report_due = finished + _REPORT_INTERVAL
        if with_state:
            self._state_due = now + checkpoint.interval_after(finished - now)


def run_chain(
    job: Job,
    number: int,
    state: object,
    send: Callable[[Report], None],
    spell: float = math.inf,
    stop: Callable[[], bool] = lambda: False,
) -> None:
    """Run a chain on from a ``state``, or from its start if that is None.

    Args:
        spell: Stop early after about so many seconds. The last report then has the state.
        stop: Asked after each step whether to do so at once.
    """
    began = time.monotonic()
    num_steps = job.schedule.num_steps
    with (
        num_threads(min(job.threads, num_cores())),
        isolated(job.seed, number),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", PaddingWarning)  # Only the fitted length scale matters.
        reporter = _Reporter(job, number, send, caught)
        chain = _Chain(job, number, state)
        deadline = None
        try:
            while chain.step < num_steps:
                chain.advance(reporter.draws)
                now = time.monotonic()
                if deadline is None:
                    deadline = began + max(spell, _SPELL_OVER_SETUP * (now - began))
                if chain.step == num_steps or now > deadline or stop():
                    break
                reporter.report_if_due(chain, now)
        except KeyboardInterrupt:
            reporter.report(chain, with_state=False)
            raise
        reporter.report(chain, with_state=job.keeps_state or chain.step < num_steps)
        chain.kernel.cleanup()
