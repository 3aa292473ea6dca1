"""What the chains of a run have reported so far."""

import dataclasses
import traceback
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.progress import Bar, progress
from pyrogp.fitting.chain import Columns, Job, Report
from pyrogp.fitting.checkpoint import Checkpoint


class _Table:
    """Named arrays of shape (chains, draws, ...), each allocated when its first rows arrive."""

    def __init__(self, num_chains: int, num_draws: int) -> None:
        self._shape = (num_chains, num_draws)
        self._arrays: Columns = {}

    def write(self, chain: int, end: int, columns: Columns) -> None:
        """Put a chain's latest rows before the draw ``end``."""
        for name, rows in columns.items():
            if name not in self._arrays:
                self._arrays[name] = np.empty(self._shape + rows.shape[1:], rows.dtype)
            target = self._arrays[name][chain, end - len(rows) : end]
            target[:] = rows.reshape(target.shape)  # An early checkpoint may pad a site with axes.

    def thin(self) -> None:
        """Keep every second row, which frees the later half of the table."""
        for array in self._arrays.values():
            for rows in array:
                rows[: len(rows) // 2] = rows[1::2]

    def of_chain(self, chain: int, count: int) -> Columns:
        """A chain's first rows."""
        return {name: array[chain, :count] for name, array in self._arrays.items()}

    def tensors(self, chains: list[int], count: int) -> dict[str, Tensor]:
        """Some chains' first rows. A whole table is not copied."""
        index = slice(None) if len(chains) == self._shape[0] else chains
        return {
            name: torch.from_numpy(array[index, :count]).contiguous() for name, array in self._arrays.items()
        }


def _arrays(tensors: Mapping[str, Tensor]) -> Columns:
    return {name: tensor.numpy() for name, tensor in tensors.items()}


class Run:
    """Collects draws into their final arrays, shows progress, and keeps the checkpoint.

    Args:
        shared: What the checkpoint must hold besides the chains.

    Attributes:
        states: Each chain's latest, from which it can go on.
        errors: Of the chains that failed.
        halted_by: The error that stopped every chain, if it was not Ctrl-C.
        warnings: Each distinct one that a chain raised.
        doublings: How often the steps after warm-up, and the thinning, have been doubled.
    """

    def __init__(self, job: Job, store: Checkpoint, shared: dict[str, object]) -> None:
        self.job = job
        self.states: list[object] = [None] * job.num_chains
        self.errors: dict[int, BaseException] = {}
        self.halted_by: Exception | None = None
        self.warnings: dict[tuple[type[Warning], str], None] = {}
        self.doublings = 0
        self._executions: dict[int, str] = {}
        self._schedule = job.schedule
        self._store = store
        self._shared = shared
        self._steps = [0] * job.num_chains
        self._steps_at_state = [0] * job.num_chains
        self._samples = _Table(job.num_chains, job.schedule.num_samples)
        self._stats = _Table(job.num_chains, job.schedule.num_samples)
        self._has_unsaved_state = False
        self._bar: Bar | None = None
        if store.state is not None:
            self._resume(store)

    def double(self) -> None:
        """Give the chains twice the steps after warm-up, for the same number of draws."""
        self.doublings += 1
        self._schedule = self._schedule._replace(thinning=2 * self._schedule.thinning)
        self.job = dataclasses.replace(self.job, schedule=self._schedule)
        self._samples.thin()
        self._stats.thin()

    def _resume(self, store: Checkpoint) -> None:
        for _ in range(store.state.get("doublings", 0)):
            self.double()
        for number, saved in enumerate(store.state["chains"]):
            step = saved["step"]
            if step > self._schedule.num_steps:
                store.refuse(f"a longer run, which has {self._schedule.draws_by(step)} draws already")
            self._take(
                Report(number, step, _arrays(saved["samples"]), _arrays(saved["stats"]), [], saved["state"])
            )

    def is_finished(self, chain: int) -> bool:
        """Whether a chain has taken all its steps, or failed."""
        return self._steps[chain] == self._schedule.num_steps or chain in self.errors

    @property
    def executions(self) -> list[str]:
        """The distinct ways in which the chains last ran the model."""
        return sorted(set(self._executions.values()))

    @property
    def unfinished(self) -> list[int]:
        """The chains that have further to go."""
        return [chain for chain in range(self.job.num_chains) if not self.is_finished(chain)]

    @property
    def steps_left(self) -> int:
        """The steps that they have still to take, in all."""
        return sum(self._schedule.num_steps - self._steps[chain] for chain in self.unfinished)

    def show_progress(self) -> None:
        """Count every chain's steps on one bar, since a notebook or a log cannot redraw several lines."""
        total = self.job.num_chains * self._schedule.num_steps
        self._bar = progress("MCMC", total=total, initial=sum(self._steps), delay=0.0)

    def _take(self, report: Report) -> None:
        end = self._schedule.draws_by(report.step)
        self._samples.write(report.chain, end, report.samples)
        self._stats.write(report.chain, end, report.stats)
        self._steps[report.chain] = report.step
        if report.state is not None:
            self.states[report.chain] = report.state
            self._steps_at_state[report.chain] = report.step

    def receive(self, report: Report) -> None:
        """Take a chain's news."""
        self._take(report)
        if report.execution is not None:
            self._executions[report.chain] = report.execution
        self.warnings |= dict.fromkeys(report.warnings)
        if report.state is not None:
            self._has_unsaved_state = True
        if self._bar is not None:
            warm = sum(step >= self._schedule.warmup_steps for step in self._steps)
            self._bar.set_postfix_str(f"{warm} of {self.job.num_chains} chains past warm-up", refresh=False)
            self._bar.update(sum(self._steps) - self._bar.n)
        if self._store.is_due:
            self._save()

    def _saved_chain(self, chain: int) -> dict[str, object]:
        step = self._steps_at_state[chain]
        count = self._schedule.draws_by(step)
        return {
            "step": step,
            "state": self.states[chain],
            "samples": self._samples.of_chain(chain, count),
            "stats": self._stats.of_chain(chain, count),
        }

    def _save(self) -> None:
        if self._has_unsaved_state:
            chains = [self._saved_chain(chain) for chain in range(self.job.num_chains)]
            self._store.save(self._shared | {"chains": chains, "doublings": self.doublings})
            self._has_unsaved_state = False

    def close(self) -> None:
        """End the progress bar, and save for the last time."""
        if self._bar is not None:
            self._bar.close()
        self._save()

    def result(self) -> tuple[dict[str, Tensor], dict[str, Tensor], list[str]]:
        """The samples, the statistics, and notes on whatever is missing from them.

        Chains must be equally long, so an interrupted run keeps those that give the most draws.
        """
        counts = {
            chain: self._schedule.draws_by(step)
            for chain, step in enumerate(self._steps)
            if chain not in self.errors
        }
        if not counts:
            raise self.errors[min(self.errors)]

        def chains_of(length: int) -> list[int]:
            return [chain for chain, count in counts.items() if count >= length]

        length = max(sorted(counts.values()), key=lambda length: length * len(chains_of(length)))
        if length == 0:
            raise self.halted_by or KeyboardInterrupt("Interrupted during warm-up, so there are no draws.")
        kept = chains_of(length)
        notes = [
            f"Chain {chain} failed and is left out: {traceback.format_exception_only(error)[0].strip()}"
            for chain, error in sorted(self.errors.items())
        ]
        if self.unfinished:
            cause = f" by {type(self.halted_by).__name__}" if self.halted_by else ""
            notes.append(
                f"The run was interrupted{cause} when its chains had {list(counts.values())} draws. "
                f"The fit holds {len(kept)} × {length}."
            )
        return self._samples.tensors(kept, length), self._stats.tensors(kept, length), notes
