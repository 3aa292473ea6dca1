"""Putting each operator of one call on a tape, and noticing operators that a tape cannot repeat."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, UntypedStorage

from pyrogp._tracing.tape import (
    Call,
    TooLarge,
    Untraceable,
    is_dense,
    leaves,
    operator_name,
    storage_of,
    storages,
    tensors_in,
    tensors_or_none,
)
from pyrogp._util.torch_internals import (
    Arguments,
    Keywords,
    Operator,
    bind_arguments,
    storage_id,
    written_arguments,
)

_MAX_BYTES = 2**30  # A tape holds every intermediate value.
_BYTES_PER_ELEMENT = 8
_MASK_DTYPES = (torch.bool, torch.uint8)
_SHAPING_ARGUMENT = {"masked_select": 1, "bincount": 0}  # The one argument whose values decide the shape.
_READ_ONLY_A_SHAPE = {
    "zeros_like", "ones_like", "full_like", "empty_like",
    "new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided",
    "is_same_size", "_has_same_storage_numel",
}  # fmt: skip


def _alias(value: object) -> object:
    """The same values in the same memory, whose shapes later in-place views cannot change."""
    if isinstance(value, Tensor):
        return value.detach() if is_dense(value) else value
    if isinstance(value, list):
        return [_alias(item) for item in value]
    return value


class Recorder:
    """Runs operators and notes what they do. Its sets hold the identities of storages.

    Attributes:
        calls: The tape so far.
        problem: The first reason not to trust the tape.
        memory: Each storage that an operator has touched, kept alive so that its identity is not reused.
        varying: Storages whose contents depend on the inputs.
        overwritten: Storages that were changed in place.
        outside: Those of them that the function did not make, so that they may outlive a call.
        inspected: Storages that Python has read while they were constant.
        seen: Storages that operators have been given since the watcher last emptied this set.
        num_literals: How many tensors have been built from Python's own numbers and lists.
        validating: Set by the watcher while a distribution checks its arguments.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.calls: list[Call] = []
        self.problem: Untraceable | None = None
        self.memory: dict[int, UntypedStorage] = {}
        self.varying = self._keep_alive(inputs)
        self.overwritten: set[int] = set()
        self.outside: set[int] = set()
        self.inspected: set[int] = set()
        self.seen: set[int] = set()
        self.num_literals = 0
        self.validating = False
        self._inputs = storages(inputs)
        self._filled: set[int] = set()  # By a call on the tape.
        self._literals: set[int] = set()
        self._num_bytes = 0

    def give_up(self, problem: Untraceable) -> None:
        """Let the function finish unrecorded. An error raised into it might be caught, or do harm."""
        self.problem = self.problem or problem
        self.calls.clear()
        self.memory.clear()

    @contextlib.contextmanager
    def giving_up_on_error(self) -> Iterator[None]:
        """A context for bookkeeping, whose errors must not reach the function."""
        try:
            yield
        except Untraceable as problem:
            self.give_up(problem)
        except Exception as error:  # The function then runs eagerly, and the notice names the error.
            self.give_up(Untraceable.from_error(error))

    def run(self, op: Operator, args: Arguments, kwargs: Keywords) -> object:
        """Run an operator, and record it unless recording has been given up."""
        if self.problem is None:
            with self.giving_up_on_error():
                given = self._keep_alive(args, kwargs)
                self.seen |= given
                targets = self._prepare_targets(op, args, kwargs)
        try:
            result = op(*args, **kwargs)
        except Exception:
            self.give_up(Untraceable("an operation raised an error that the model caught"))
            raise
        if self.problem is None and torch.Tag.inplace_view not in op.tags:
            with self.giving_up_on_error():
                fresh = self._keep_alive(result) - given
                reads = set() if operator_name(op) in _READ_ONLY_A_SHAPE else given
                self._note(Call(op, args, kwargs, [], reads, fresh | targets), result, fresh)
        return result

    def _keep_alive(self, *values: object) -> set[int]:
        found = {storage_id(storage): storage for storage in map(storage_of, tensors_in(values))}
        self.memory |= found
        return set(found)

    def _prepare_targets(self, op: Operator, args: Arguments, kwargs: Keywords) -> set[int]:
        """The storages that an operator is about to change in place."""
        names = written_arguments(op)
        if not names or torch.Tag.inplace_view in op.tags:
            return set()
        arguments = bind_arguments(op, args, kwargs)
        targets = storages([arguments[name] for name in names])
        if targets & self._inputs:
            raise Untraceable("it changes a sampled value in place")
        for key in targets - self._filled:
            if key in self._literals:
                self._restore_first(key)
            else:
                self.outside.add(key)
        self.overwritten |= targets
        return targets

    def _restore_first(self, key: int) -> None:
        """Begin the tape by giving a literal the contents that it has now."""
        storage = self.memory[key]
        whole = torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)
        restore = Call(torch.ops.aten.copy_.default, (whole, whole.clone()), {}, [whole], {key}, {key})
        self.calls.insert(0, restore)
        self._filled.add(key)

    def _note(self, call: Call, result: object, fresh: set[int]) -> None:
        """Take in a call that has just run, and has put its results in the new storages ``fresh``."""
        if call.name == "lift_fresh":  # Every tensor that is built from Python's data passes through this.
            self.num_literals += 1
            # Memory that cannot be resized is borrowed from NumPy, and may be older than this call.
            self._literals |= {key for key in call.reads if self.memory[key].resizable()}
        if torch.Tag.nondeterministic_seeded in call.op.tags:
            raise Untraceable(f"it draws random numbers outside pyro.sample ({call.name})")

        varies = bool(call.reads & self.varying)
        gives_number = any(leaf is not None and not isinstance(leaf, Tensor) for leaf in leaves(result))
        if varies and self.validating and result is True:
            call.is_guard = True
        elif varies and gives_number:
            raise Untraceable("it branches on a sampled value, or reads one as a Python number")
        elif varies:
            self._check_results(call, result)
            self.varying |= call.writes
        elif gives_number:
            self.inspected |= call.reads

        is_check = result is None or call.is_guard
        if call.writes or is_check:  # Anything else is a view, or reads a constant.
            self._append(call, result, fresh)

    def _check_results(self, call: Call, result: object) -> None:
        """Raise unless the results of a call on sampled values will always fit the same memory."""
        if torch.is_inference_mode_enabled():  # Which hides the parts of compound operators.
            raise Untraceable("it enters torch.inference_mode")
        if not all(map(is_dense, tensors_in(result))):
            raise Untraceable(f"it builds a sparse tensor from a sampled value ({call.name})")
        if call.name == "index":
            masks = [index for index in tensors_in(call.args[1]) if index.dtype in _MASK_DTYPES]
            if storages(masks) & self.varying:
                raise Untraceable("it selects by a mask of sampled values")
        elif torch.Tag.dynamic_output_shape in call.op.tags and not self._has_constant_shape(call):
            raise Untraceable(f"a shape depends on a sampled value ({call.name})")

    def _has_constant_shape(self, call: Call) -> bool:
        """Whether an operator whose shape may depend on values takes it from constants alone."""
        position = _SHAPING_ARGUMENT.get(call.name)
        return position is not None and not storages(call.args[position]) & self.varying

    def _append(self, call: Call, result: object, fresh: set[int]) -> None:
        call.args = tuple(map(_alias, call.args))
        call.kwargs = {name: _alias(value) for name, value in call.kwargs.items()}
        call.outputs = tensors_or_none([_alias(leaf) for leaf in leaves(result)])
        self.calls.append(call)
        self._filled |= fresh
        if fresh:
            self._num_bytes += sum(_BYTES_PER_ELEMENT * _num_stored(output) for output in tensors_in(result))
        if self._num_bytes > _MAX_BYTES:
            raise TooLarge("its tape would take too much memory")


def _num_stored(tensor: Tensor) -> int:
    """How many elements a tensor keeps in memory."""
    return tensor.numel() if is_dense(tensor) else storage_of(tensor).nbytes() // tensor.element_size()
