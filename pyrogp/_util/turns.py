"""Threads take turns, since Pyro's handlers, its parameter store and the random states are the process's.

Each turn puts that state back as it found it, so turns may nest but must not overlap. They form a stack: a
thread may begin one on top of its own, or on top of one that has been lent, and only the top one runs.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

POLL = 0.5  # In seconds. A wait without end would not see Ctrl-C on every system.


@dataclass(eq=False)
class _Turn:
    thread: int
    is_lent: bool = False


class _Stack:
    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._turns: list[_Turn] = []
        self._changed = threading.Condition()

    def _admits(self, thread: int) -> bool:
        return not self._turns or self._turns[-1].is_lent or self._turns[-1].thread == thread

    def begin(self, turn: _Turn) -> None:
        with self._changed:
            while not self._admits(turn.thread):
                self._changed.wait(POLL)
            self._turns.append(turn)
            self._changed.notify_all()

    def end(self, turn: _Turn) -> None:
        """Remove a turn, if it has begun, as soon as no other thread's lies on top of it."""
        with self._changed:
            turn.is_lent = False
            if turn not in self._turns:
                return
            position = self._turns.index(turn)
            while any(later.thread != turn.thread for later in self._turns[position:]):
                self._changed.wait(POLL)
            del self._turns[position:]
            self._changed.notify_all()


_STACK = _Stack()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_STACK.clear)  # The threads that would end their turns are gone.


@contextlib.contextmanager
def turn(lent: bool = False) -> Iterator[None]:
    """Wait until no other thread has a turn, and keep them all waiting for a block.

    Args:
        lent: Let other threads take their turns within the block, which must only be waiting for them. It
            then ends after the one that is running, even on Ctrl-C.
    """
    own = _Turn(threading.get_ident(), lent)
    try:
        _STACK.begin(own)
        yield
    finally:
        _end_despite_interrupts(own)


def _end_despite_interrupts(own: _Turn) -> None:
    """End a turn, and only then pass Ctrl-C on: the caller is about to put the global state back."""
    try:
        _STACK.end(own)
    except KeyboardInterrupt:
        _end_despite_interrupts(own)
        raise


def takes_turn(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function that runs a model or changes global state, so that any thread may call it."""

    @functools.wraps(function)
    def in_turn(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with turn():
            return function(*args, **kwargs)

    return in_turn
