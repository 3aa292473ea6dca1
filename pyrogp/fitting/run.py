"""What the chains of a run have reported so far."""

import traceback
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from pyrogp.fitting.chain import Columns, Job, Report
from pyrogp.fitting.checkpoint import Checkpoint


class Run:
    """Collects draws into their final arrays, shows progress, and keeps the checkpoint.

    Args:
        shared: What the checkpoint must hold besides the chains.

    Attributes:
        states: Each chain's latest, from which it can go on.
        errors: Of the chains that failed.
        halted_by: The error that stopped every chain, if it was not Ctrl-C.
        warnings: Each distinct one that a chain raised.
    """

    def __init__(self, job: Job, store: Checkpoint, shared: dict[str, Any]) -> None:
        self.job, self._store, self._shared, count = job, store, shared, len(job.starts)
        self.states: list[Any] = [None] * count
        self.errors: dict[int, BaseException] = {}
        self.halted_by: Exception | None = None
        self.warnings: dict[tuple[type[Warning], str], None] = {}
        self._steps, self._steps_at_state, self._unsaved = [0] * count, [0] * count, False
        self._groups: dict[str, Columns] = {"samples": {}, "stats": {}}
        self._bar: Any = None
        for number, saved in enumerate(store.state["chains"] if store.state else ()):
            if saved["step"] > job.num_steps:
                store.refuse(f"a longer run, which has {job.draws_by(saved['step'])} draws already")
            samples, stats = ({name: v.numpy() for name, v in saved[group].items()} for group in self._groups)
            self._take(Report(number, saved["step"], samples, stats, [], saved["state"]))

    def is_finished(self, chain: int) -> bool:
        return self._steps[chain] == self.job.num_steps or chain in self.errors

    @property
    def unfinished(self) -> list[int]:
        return [chain for chain in range(len(self._steps)) if not self.is_finished(chain)]

    def show_progress(self) -> None:
        """One bar counts every chain's steps, since a notebook or a log cannot redraw several lines."""
        self._bar = tqdm(total=len(self._steps) * self.job.num_steps, initial=sum(self._steps), desc="MCMC")

    def _take(self, report: Report) -> None:
        end = self.job.draws_by(report.step)
        for group, columns in zip(self._groups.values(), (report.samples, report.stats), strict=True):
            for name, rows in columns.items():
                if name not in group:
                    group[name] = np.empty(
                        (len(self._steps), self.job.num_samples, *rows.shape[1:]), rows.dtype
                    )
                group[name][report.chain, end - len(rows) : end] = rows
        self._steps[report.chain] = report.step
        if report.state is not None:
            self.states[report.chain], self._steps_at_state[report.chain] = report.state, report.step

    def receive(self, report: Report) -> None:
        self._take(report)
        self.warnings |= dict.fromkeys(report.warnings)
        self._unsaved |= report.state is not None
        if self._bar is not None:
            warm = sum(step >= self.job.warmup_steps for step in self._steps)
            self._bar.set_postfix_str(f"{warm} of {len(self._steps)} chains past warm-up", refresh=False)
            self._bar.update(sum(self._steps) - self._bar.n)
        if self._store.is_due:
            self._save()

    def _save(self) -> None:
        if not self._unsaved:
            return
        chains = []
        for chain, step in enumerate(self._steps_at_state):
            count = self.job.draws_by(step)
            draws = {
                k: {name: v[chain, :count] for name, v in group.items()} for k, group in self._groups.items()
            }
            chains.append({"step": step, "state": self.states[chain], **draws})
        self._store.save(self._shared | {"chains": chains})
        self._unsaved = False

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._save()

    def result(self) -> tuple[dict[str, Tensor], dict[str, Tensor], list[str]]:
        """The samples, the statistics, and notes on whatever is missing from them.

        Chains must be equally long, so an interrupted run keeps those that give the most draws.
        """
        counts = {k: self.job.draws_by(step) for k, step in enumerate(self._steps) if k not in self.errors}
        if not counts:
            raise self.errors[min(self.errors)]
        length = max(sorted(counts.values()), key=lambda n: n * sum(count >= n for count in counts.values()))
        if length == 0:
            raise self.halted_by or KeyboardInterrupt("Interrupted during warm-up, so there are no draws.")
        kept = [chain for chain, count in counts.items() if count >= length]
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
        rows = kept if len(kept) < len(self._steps) else slice(None)
        samples, stats = (
            {name: torch.from_numpy(value[rows, :length]).contiguous() for name, value in group.items()}
            for group in self._groups.values()
        )
        return samples, stats, notes
