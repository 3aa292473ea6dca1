"""A function of one flat vector that is traced, compiled when that pays, and checked against itself."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrogp._engine.tracing import stages
from pyrogp._engine.tracing.codegen import compile_steps
from pyrogp._engine.tracing.record import Call, Untraceable, record
from pyrogp._engine.tracing.replay import Step, as_step

# Compiling an operation costs as much as replaying it this many times, so a run never loses more than
# it had already spent. Counting calls rather than seconds keeps seeded runs repeatable.
COMPILE_AFTER = 200
_EVERYTHING = -1


def warn_eager(problem: str) -> None:
    warnings.warn(
        f"The model runs eagerly, which is correct but slower, because {problem}.",
        RuntimeWarning,
        stacklevel=3,
    )


@dataclass
class History:
    """How far a function has come.

    Modes round differently, so a resumed run must switch at the same calls.
    """

    count: int = 0
    next_check: int = 64
    mode: str = "traced"


class TracedFunction:
    """Evaluates ``function``, from a float64 CPU vector to another, at the contents of ``point``.

    The trace is compared with ``function`` at a second point, after compiling, and whenever the number of
    calls has grown fourfold. If they ever differ, ``function`` itself is used from then on.

    Args:
        function: It must not keep its argument.
        start: A point at which the function is well behaved.
        on_problem: Told why, if the function turns out not to be traceable.
        context: Further arguments, which change only by ``set_context``. Work on those alone is kept.
        history: That of an earlier trace of the function, to go on from.

    Attributes:
        point: Write the argument here, then call the object. The result is valid until the next call.
        mode: "eager", "traced" or "compiled".
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        start: np.ndarray,
        on_problem: Callable[[str], None] | None = None,
        context: Sequence[np.ndarray] = (),
        history: History | None = None,
    ) -> None:
        self._function, self._on_problem = function, on_problem
        self._input = torch.tensor(start, dtype=torch.float64, device="cpu")
        self.point = self._input.numpy()
        self.mode, self.history = "eager", history or History()
        self._context = [torch.tensor(part, dtype=torch.float64, device="cpu") for part in context]
        self._views, self._stale = [part.numpy() for part in self._context], _EVERYTHING
        self._calls: list[Call] = []
        self._steps: dict[int, list[Step]] = {}
        try:
            self._calls, output = record(function, self._input, *self._context)
        except Untraceable as problem:
            self._give_up(str(problem))
            return
        self._output = output.numpy()
        self._stages = stages.split(self._calls, [self._input, *self._context])
        self._plain = {mask: [as_step(call) for call in calls] for mask, calls in self._stages.items()}
        self.mode, self._steps = "traced", self._plain
        single = any(t is not None and t.dtype == torch.float32 for c in self._calls for t in c.outputs)
        self._tolerance = 1e-3 if single else 1e-8
        rng = np.random.default_rng(0)
        self.point += 0.1 * rng.standard_normal(len(start))
        self.set_context([part * rng.uniform(0.9, 1.1, len(part)) for part in context])
        planned = self.history.next_check
        self._check()
        self.history.next_check = planned if self.history.count else self.history.next_check
        self.point[:] = start
        self.set_context(context)
        self._enter(self.history.mode)

    def set_context(self, context: Sequence[np.ndarray]) -> None:
        for k, (view, part) in enumerate(zip(self._views, context, strict=True), 1):
            if view.tobytes() != part.tobytes():
                view[:], self._stale = part, self._stale | 1 << k

    def __call__(self) -> np.ndarray:
        history = self.history
        history.count += 1
        if self.mode != history.mode:
            self._enter(history.mode)
        if self.mode == "eager":
            return self.eagerly()
        if history.count == COMPILE_AFTER:
            self.compile()
        elif history.count >= history.next_check:
            history.next_check *= 4
            self._check()
        return self.eagerly() if self.mode == "eager" else self._replay()

    def compile(self) -> None:
        """Compile now, if there is a trace and a compiler."""
        self._enter("compiled")
        if self.mode == "compiled":
            self._check()

    def _enter(self, mode: str) -> None:
        """Change to a mode, if it can be reached."""
        if mode == "eager":
            self.mode, self._calls, self._stages, self._steps, self._plain = mode, [], {}, {}, {}
        elif self.mode not in (mode, "eager"):
            steps = compile_steps(self._stages, self._plain) if mode == "compiled" else self._plain
            if steps is not None:
                self.mode, self._steps, self._stale = mode, steps, _EVERYTHING
        self.history.mode = self.mode

    def eagerly(self) -> np.ndarray:
        return self._function(self._input.clone(), *(part.clone() for part in self._context)).detach().numpy()

    def _replay(self) -> np.ndarray:
        try:
            for mask, steps in self._steps.items():
                if mask & (self._stale | 1) or self._stale == _EVERYTHING:
                    for step in steps:
                        step()
        except (RuntimeError, IndexError):  # Such as a failed factorisation: the function knows what to do.
            return self.eagerly()
        self._stale = 0
        return self._output

    def _check(self) -> None:
        expected = self.eagerly().copy()
        if not np.isfinite(expected).all() or np.abs(expected).max(initial=0) > 1e12:
            history = self.history  # Rounding rules here; try again soon.
            history.next_check = min(history.next_check, history.count + 16)
            return
        slack = self._tolerance * (np.abs(expected) + np.abs(expected[1:]).sum() / max(len(expected), 1))
        if (np.abs(self._replay() - expected) <= slack).all():
            return
        if self.mode == "compiled":  # An ill-conditioned function magnifies C's different rounding.
            self._enter("traced")
            self._check()
        else:
            self._give_up("its result changes in ways that its tensor operations do not explain")

    def _give_up(self, problem: str) -> None:
        self._enter("eager")
        if problem and self._on_problem is not None:
            self._on_problem(problem)
