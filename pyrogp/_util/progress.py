"""Progress: a bar on a terminal or in a notebook, and a line now and then in a log."""

import sys

import tqdm.auto
from tqdm import tqdm as Bar

_QUIET_SECONDS = 2.0  # A quicker job shows no progress.
_SECONDS_BETWEEN_LINES = 30.0


class _Lines(Bar):
    """Prints each state on a line of its own, since a file cannot be redrawn."""

    monitor_interval = 0  # The monitor would force a line every ten seconds.

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        # On closing, tqdm ends the last line itself.
        print(self if msg is None else msg, end="" if self.disable else "\n", file=self.fp, flush=True)
        return True


def _can_redraw() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress(
    title: str | None,
    shown: bool = True,
    total: int | None = None,
    unit: str = "it",
    initial: int = 0,
    delay: float = _QUIET_SECONDS,
) -> Bar:
    """A counter with tqdm's interface, which appears after ``delay`` seconds."""
    options = {"desc": title, "disable": not shown, "total": total, "unit": unit, "initial": initial}
    if _can_redraw():
        return tqdm.auto.tqdm(delay=delay, **options)
    layout = "{desc}: {n_fmt}/{total_fmt} [{elapsed}{postfix}]" if total else None
    return _Lines(delay=delay, mininterval=_SECONDS_BETWEEN_LINES, miniters=1, bar_format=layout, **options)
