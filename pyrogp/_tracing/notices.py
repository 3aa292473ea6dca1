"""Telling the user why a run is slower than it could be."""

import warnings

NO_COMPILER = "no C compiler works"


def warn_eager(problem: str) -> None:
    """Warn of a problem that a ``TracedFunction`` has reported."""
    if problem == NO_COMPILER:
        message = (
            f"This run is correct but slower, because {problem}. Install gcc or clang, or name a compiler in "
            "the environment variable CC."
        )
    else:
        message = f"The model runs eagerly, which is correct but slower, because {problem}."
    warnings.warn(message, RuntimeWarning, stacklevel=3)


class Notices:
    """An ``on_problem`` for all the traced functions of one run, which warns of each kind of problem once."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, problem: str) -> None:
        kind = "compiler" if problem == NO_COMPILER else "eager"
        if kind not in self._given:
            self._given.add(kind)
            warn_eager(problem)
