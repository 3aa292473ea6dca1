"""Running chains on until they have converged.

Each further round doubles the steps after warm-up, and the thinning with them. So the draws take no more
memory, and are those of a single run that was given the last thinning.
"""

import contextlib
from collections.abc import Callable

from pyrogp.fitting.run import Run
from pyrogp.results.diagnostics import diagnose, find_problems


def _has_converged(run: Run) -> bool:
    """Whether a fit of these draws would pass its checks of R-hat and the effective sample size."""
    samples, _, _ = run.result()
    diagnostics = {name: diagnose(draws) for name, draws in samples.items()}
    return not find_problems(diagnostics, stats={})


def _steps_after_warmup(run: Run) -> int:
    schedule = run.job.schedule
    return schedule.num_steps - schedule.warmup_steps


def run_on(run: Run, finish_round: Callable[[], object], max_steps: int) -> bool:
    """Double a finished run while it has not converged. Returns whether ``max_steps`` stopped it."""
    with contextlib.suppress(KeyboardInterrupt):
        while not run.unfinished and not _has_converged(run):
            if 2 * _steps_after_warmup(run) > max_steps:
                return True
            run.double()
            finish_round()
    return False


def describe_length(run: Run, max_steps: int | None, is_spent: bool) -> dict[str, str]:
    """The line of ``Fit.route`` for a run whose length was not given in advance."""
    if max_steps is None and not run.doublings:
        return {}
    length = (
        f"{_steps_after_warmup(run):,} steps a chain after warm-up, thinned by {run.job.schedule.thinning}"
    )
    if max_steps is None:
        return {"length": f"{length}, since the checkpoint's run had been lengthened"}
    if is_spent:
        outcome = "the chains had not converged when the budget ran out"
    elif run.unfinished:
        outcome = "the run was interrupted"
    else:
        outcome = "R-hat and the ESS were then good"
    return {"length": f"{length} ({run.doublings} doublings, within max_steps={max_steps:,}); {outcome}"}
