"""A function of one flat vector that is traced, compiled when that pays, and checked against itself."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrogp._tracing.codegen import compile_steps
from pyrogp._tracing.compiler import has_compiler
from pyrogp._tracing.notices import NO_COMPILER
from pyrogp._tracing.record import record
from pyrogp._tracing.replay import Step, as_step
from pyrogp._tracing.stages import POINT, split
from pyrogp._tracing.tape import Call, TooLarge, Untraceable, tensors_in

# Compiling an operation costs as much as replaying it this many times, so a run never loses more than
# it had already spent. Counting calls rather than seconds keeps seeded runs repeatable.
COMPILE_AFTER = 200
LONG_RUN = 1000  # By this many calls a compiler would have saved enough time to be worth a notice.

_CHECK_GROWTH = 4  # The trace is checked whenever the number of calls has grown by this factor.
_RETRY_AFTER = 16  # Calls, if a check fell on a point where rounding rules.
_LARGEST_CHECKED = 1e12  # Beyond this, as in a divergence, rounding would condemn a faithful trace.
_FLOAT64_TOLERANCE = 1e-8
_FLOAT32_TOLERANCE = 1e-3  # C rounds to float32 at other steps than PyTorch does.
_NUDGE = 0.1  # The distance of the first check from the recorded point, which keeps it well behaved.
_ALL_STALE = -1  # A mask with every bit set, which also reruns the stage that depends on no input.


@dataclass
class History:
    """How far a function has come. Modes round differently, so a resumed run switches at the same calls."""

    count: int = 0
    next_check: int = 64
    mode: str = "traced"


@contextlib.contextmanager
def _autograd_mode(grad_enabled: bool) -> Iterator[None]:
    """Leave inference mode, whose tensors could not be written again outside it, and set the grad mode."""
    with torch.inference_mode(False), torch.set_grad_enabled(grad_enabled):
        yield


class TracedFunction:
    """Evaluates ``function``, from a float64 CPU vector to another, at the contents of ``point``.

    The trace is compared with ``function`` at a second point, after compiling, and whenever the number of
    calls has grown fourfold. If they ever differ, ``function`` itself is used from then on. It is also used
    at any one point where an operation fails. It always runs in the grad mode that held at construction.

    Args:
        function: It must not keep its argument.
        start: A point at which the function is well behaved.
        on_problem: Told why, if the function cannot be traced or a long run cannot be compiled. A
            :class:`Notices` passes that on to the user.
        context: Further arguments, which change only by ``set_context``. Work on those alone is kept.
        history: That of an earlier trace of the function, to go on from.
        may_compile: False if every call must round alike.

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
        may_compile: bool = True,
    ) -> None:
        self.mode = "eager"
        self.history = history or History()
        self._function = function
        self._may_compile = may_compile
        self._on_problem = on_problem
        self._why_eager = "the run that it resumes was"
        self._why_uncompiled: str | None = None
        self._grad_enabled = torch.is_grad_enabled()
        with _autograd_mode(self._grad_enabled):
            self._inputs = [
                torch.tensor(part, dtype=torch.float64, device="cpu") for part in (start, *context)
            ]
        self.point = self._inputs[0].numpy()
        self._context = [part.numpy() for part in self._inputs[1:]]
        self._stale = _ALL_STALE  # The mask of the inputs that have changed since the last replay.

        # Each of these is keyed by a stage's mask.
        self._stages: dict[int, list[Call]] = {}
        self._uncompiled: dict[int, list[Step]] = {}
        self._steps: dict[int, list[Step]] = {}

        problem = self._trace()
        if problem is None:
            self._check_nearby(context)
        self.point[:] = start
        self.set_context(context)
        if problem is None:
            self._enter(self.history.mode)
            return
        if not isinstance(problem, Untraceable):
            self.eagerly()  # If the error is the function's own, this raises it and there is no notice.
            problem = Untraceable.from_error(problem)
        self._give_up(problem)

    @property
    def execution(self) -> str:
        """How the function runs now and why, in a few words for ``fit.route``."""
        if self.mode == "eager":
            return f"eager, because {self._why_eager}"
        if self.mode == "compiled":
            return "traced and compiled to C"
        if self._why_uncompiled is None:
            return "traced"
        return f"traced but not compiled, because {self._why_uncompiled}"

    def set_context(self, context: Sequence[np.ndarray]) -> None:
        """Change the further arguments."""
        for bit, (current, part) in enumerate(zip(self._context, context, strict=True), start=1):
            if current.tobytes() != part.tobytes():
                current[:] = part
                self._stale |= 1 << bit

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
            history.next_check *= _CHECK_GROWTH
            if history.count > COMPILE_AFTER:  # C's rounding may have mattered at one extreme point only.
                self._enter("compiled")
            self._check()
        if history.count == LONG_RUN:
            self._report_missing_compiler()
        return self.eagerly() if self.mode == "eager" else self._replay()

    def compile(self) -> None:
        """Compile now, if there is a trace and a compiler."""
        self._enter("compiled")
        if self.mode == "compiled":
            self._check()

    def eagerly(self) -> np.ndarray:
        """The result of the function itself."""
        with _autograd_mode(self._grad_enabled):
            result = self._function(*(part.clone() for part in self._inputs))
            return result.detach().numpy()

    def _trace(self) -> Exception | None:
        """Record the function and try the tape once. Returns whatever went wrong."""
        try:
            with _autograd_mode(self._grad_enabled):
                calls, output = record(self._function, *self._inputs)
            self._result = output
            self._output = output.numpy()
            self._stages = split(calls, self._inputs)
            self._uncompiled = {mask: list(map(as_step, stage)) for mask, stage in self._stages.items()}
            self._steps = self._uncompiled
            self._run_stale_steps()
        except Exception as problem:  # The function's own error is raised again, and any other is told.
            return problem
        dtypes = {output.dtype for call in calls for output in tensors_in(call.outputs)}
        self._tolerance = _FLOAT32_TOLERANCE if torch.float32 in dtypes else _FLOAT64_TOLERANCE
        self.mode = "traced"
        return None

    def _enter(self, mode: str) -> None:
        """Change to a mode, if it can be reached."""
        if mode == "eager":
            self.mode = mode
            self._stages = {}
            self._uncompiled = {}
            self._steps = {}
        elif self.mode not in (mode, "eager") and self._may_compile:
            steps: dict[int, list[Step]] | None = self._uncompiled
            if mode == "compiled":
                steps = compile_steps(self._stages, self._uncompiled, self._result)
            if steps is None:
                self._why_uncompiled = "the C compiler refused it" if has_compiler() else NO_COMPILER
            else:
                self.mode = mode
                self._steps = steps
                self._stale = _ALL_STALE
        self.history.mode = self.mode

    def _run_stale_steps(self) -> None:
        stale = self._stale | POINT
        for mask, steps in self._steps.items():
            if mask & stale or stale == _ALL_STALE:
                for step in steps:
                    step()
        self._stale = 0

    def _replay(self) -> np.ndarray:
        try:
            self._run_stale_steps()
        except Exception:  # An operator may raise anything, which the function will catch or raise itself.
            return self.eagerly()
        return self._output

    def _check_nearby(self, context: Sequence[np.ndarray]) -> None:
        """Move all inputs a little from those that were recorded, and check the trace there."""
        history = self.history
        rng = np.random.default_rng(0)
        self.point += _NUDGE * rng.standard_normal(len(self.point))
        self.set_context([part * rng.uniform(1 - _NUDGE, 1 + _NUDGE, len(part)) for part in context])
        planned = history.next_check
        try:
            expected = self.eagerly().copy()
        except Exception:  # Nobody asked for this point, so its error is not the caller's.
            expected = np.array([np.nan])
        self._compare(expected)
        if history.count:  # A resumed run keeps to its schedule.
            history.next_check = planned

    def _check(self) -> None:
        self._compare(self.eagerly().copy())

    def _compare(self, expected: np.ndarray) -> None:
        """Fall back to a slower mode until the result is ``expected``."""
        size = np.abs(expected)
        if not (size <= _LARGEST_CHECKED).all():
            history = self.history
            history.next_check = min(history.next_check, history.count + _RETRY_AFTER)
            return
        # An entry that cancels is judged by the others' size. The first, an energy, has a scale of its own.
        typical = size[1:].sum() / max(len(size), 1)
        found = self._replay()
        if (
            found.shape == expected.shape
            and (abs(found - expected) <= self._tolerance * (size + typical)).all()
        ):
            return
        if self.mode == "compiled":  # An ill-conditioned function magnifies C's different rounding.
            self._why_uncompiled = "C's rounding changes its result"
            self._enter("traced")
            self._compare(expected)
        else:
            self._give_up(Untraceable("its result changes in ways that its tensor operations do not explain"))

    def _give_up(self, problem: Untraceable) -> None:
        self._why_eager = str(problem)
        self._enter("eager")
        if self._on_problem is not None and not isinstance(problem, TooLarge):
            self._on_problem(str(problem))

    def _report_missing_compiler(self) -> None:
        if self._on_problem is not None and self.mode == "traced" and not has_compiler():
            self._on_problem(NO_COMPILER)
