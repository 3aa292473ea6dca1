"""What a search needs of the function that it minimises, and that function for a model's own density."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from pyrogp._program.density import Potential
from pyrogp._tracing import Notices, TracedFunction

State = TypeVar("State")
#: How a model may object to values that it was not written for. The survey has seen it run, so that is a
#: rejection.
OUT_OF_RANGE = (AssertionError, IndexError, ArithmeticError)


@dataclasses.dataclass(frozen=True)
class Point(Generic[State]):
    """A position, the energy and its gradient there, and whatever else the objective keeps of it."""

    position: np.ndarray
    energy: float
    gradient: np.ndarray
    state: State


class Effort(NamedTuple):
    """What an objective's accuracy and cost let a search do.

    Attributes:
        tolerance: The squared distance to the mode, in posterior standard deviations, at which to stop.
        slack: How far the energy may rise in a step that is accepted.
        jumps: How far from a start to try each entry, to either side. The first is the stride of a scan.
        is_cheap: Whether to spend hundreds of gradients on trial climbs, and on integrating a field out.
        largest_hessian: The most entries whose Hessian to take, at a gradient for each.
    """

    tolerance: float
    slack: float
    jumps: tuple[float, ...]
    is_cheap: bool
    largest_hessian: int


class Objective(Protocol[State]):
    """Minus a log density. ``near`` is a point from which any inner iteration may start."""

    @property
    def effort(self) -> Effort: ...

    def at(self, position: np.ndarray, near: Point[State] | None = None) -> Point[State] | None:
        """The point at a position, or None if anything there is not finite."""

    def energy(self, position: np.ndarray, near: Point[State] | None = None) -> float:
        """The energy alone, perhaps roughly. It is infinite where there is none."""


class TracedObjective:
    """A model's potential energy, traced once at ``position``.

    Args:
        notices: They tell the user if it runs slowly.
        advance: Called after each evaluation.
    """

    effort = Effort(tolerance=1e-7, slack=0.0, jumps=(2.0, 4.0), is_cheap=True, largest_hessian=600)

    def __init__(
        self,
        potential: Potential,
        position: np.ndarray,
        notices: Notices | None = None,
        advance: Callable[[], object] = lambda: None,
    ) -> None:
        self.function = TracedFunction(potential, position, notices)
        self._advance = advance

    def at(self, position: np.ndarray, near: Point[None] | None = None) -> Point[None] | None:
        self.function.point[:] = position
        try:
            result = self.function()
        except OUT_OF_RANGE:
            return None
        self._advance()
        return (
            Point(position, float(result[0]), result[1:].copy(), None) if np.isfinite(result).all() else None
        )

    def energy(self, position: np.ndarray, near: Point[None] | None = None) -> float:
        point = self.at(position)
        return np.inf if point is None else point.energy
