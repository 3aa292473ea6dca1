"""A function of one flat vector that is traced, compiled when that pays, and checked against itself."""

import warnings
from collections.abc import Callable, Sequence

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


class TracedFunction:
    """Evaluates ``function``, from a float64 CPU vector to another, at the contents of ``point``.

    The trace is compared with ``function`` at a second point, after compiling, and whenever the number of
    calls has grown fourfold. If they ever differ, ``function`` itself is used from then on.

    Args:
        function: It must not keep its argument.
        start: A point at which the function is well behaved.
        on_problem: Told why, if the function turns out not to be traceable.
        context: Further arguments, which change only by ``set_context``. Work on those alone is kept.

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
    ) -> None:
        self._function, self._on_problem = function, on_problem
        self._input = torch.tensor(start, dtype=torch.float64, device="cpu")
        self.point = self._input.numpy()
        self.mode, self.count = "eager", 0
        self._context = [torch.tensor(part, dtype=torch.float64, device="cpu") for part in context]
        self._views, self._stale = [part.numpy() for part in self._context], _EVERYTHING
        self._calls: list[Call] = []
        self._steps: dict[int, list[Step]] = {}
        self._next_check = 64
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
        self._check()
        self.point[:] = start
        self.set_context(context)

    def set_context(self, context: Sequence[np.ndarray]) -> None:
        for k, (view, part) in enumerate(zip(self._views, context, strict=True), 1):
            if view.tobytes() != part.tobytes():
                view[:], self._stale = part, self._stale | 1 << k

    def __call__(self) -> np.ndarray:
        self.count += 1
        if self.mode == "eager":
            return self._eager()
        if self.count == COMPILE_AFTER:
            self.compile()
        elif self.count >= self._next_check:
            self._next_check *= 4
            self._check()
        return self._eager() if self.mode == "eager" else self._replay()

    def compile(self) -> None:
        """Compile now, if there is a trace and a compiler."""
        if self.mode == "traced" and (steps := compile_steps(self._stages, self._plain)) is not None:
            self.mode, self._steps, self._stale = "compiled", steps, _EVERYTHING
            self._check()

    def _eager(self) -> np.ndarray:
        return self._function(self._input.clone(), *(part.clone() for part in self._context)).detach().numpy()

    def _replay(self) -> np.ndarray:
        try:
            for mask, steps in self._steps.items():
                if mask & (self._stale | 1) or self._stale == _EVERYTHING:
                    for step in steps:
                        step()
        except (RuntimeError, IndexError):  # Such as a failed factorisation: the function knows what to do.
            return self._eager()
        self._stale = 0
        return self._output

    def _check(self) -> None:
        expected = self._eager().copy()
        if not np.isfinite(expected).all() or np.abs(expected).max(initial=0) > 1e12:
            self._next_check = min(self._next_check, self.count + 16)  # Rounding rules here; try again soon.
            return
        slack = self._tolerance * (np.abs(expected) + np.abs(expected[1:]).sum() / max(len(expected), 1))
        if (np.abs(self._replay() - expected) <= slack).all():
            return
        if self.mode == "compiled":  # An ill-conditioned function magnifies C's different rounding.
            self.mode, self._steps, self._stale = "traced", self._plain, _EVERYTHING
            self._check()
        else:
            self._give_up("its result changes in ways that its tensor operations do not explain")

    def _give_up(self, problem: str) -> None:
        self.mode, self._calls, self._stages, self._steps, self._plain = "eager", [], {}, {}, {}
        if problem and self._on_problem is not None:
            self._on_problem(problem)
