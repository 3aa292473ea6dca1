"""Putting each operator of one call on a tape, and noticing operators that a tape cannot repeat."""

from collections.abc import Sequence

import torch
from torch import Tensor, UntypedStorage

from pyrogp._tracing.tape import (
    Call,
    TooLarge,
    Traits,
    Untraceable,
    is_dense,
    leaves,
    storage_of,
    storages,
    tensors_in,
    tensors_or_none,
    traits_of,
)
from pyrogp._util.torch_internals import Arguments, Keywords, Operator, bind_arguments, storage_id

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

    def give_up(self, error: Exception) -> None:
        """Let the function finish unrecorded. An error raised into it might be caught, or do harm."""
        problem = error if isinstance(error, Untraceable) else Untraceable.from_error(error)
        self.problem = self.problem or problem
        self.calls.clear()
        self.memory.clear()

    def run(self, op: Operator, args: Arguments, kwargs: Keywords) -> object:
        """Run an operator, and record it unless recording has been given up."""
        if self.problem is None:
            try:
                traits = traits_of(op)
                given = self._keep_alive([*args, *kwargs.values()])
                self.seen |= given
                targets = self._prepare_targets(op, args, kwargs) if traits.written else set()
            except Exception as error:  # The function then runs eagerly, and the notice names the error.
                self.give_up(error)
        try:
            result = op(*args, **kwargs)
        except Exception:
            self.give_up(Untraceable("an operation raised an error that the model caught"))
            raise
        if self.problem is None and not traits.is_inplace_view:
            try:
                results = leaves([result])
                fresh = self._keep_alive(results) - given
                reads = set() if traits.name in _READ_ONLY_A_SHAPE else given
                call = Call(op, args, kwargs, [], reads, fresh | targets)
                self._note(call, traits, result, results)
                if call.writes or result is None or call.is_guard:  # Else it is a view, or reads a constant.
                    self._append(call, results, fresh)
            except Exception as error:  # Likewise.
                self.give_up(error)
        return result

    def _keep_alive(self, values: Sequence[object]) -> set[int]:
        found = set()
        for leaf in leaves(values):
            if isinstance(leaf, Tensor):
                storage = storage_of(leaf)
                key = storage_id(storage)
                self.memory[key] = storage
                found.add(key)
        return found

    def _prepare_targets(self, op: Operator, args: Arguments, kwargs: Keywords) -> set[int]:
        """The storages that an operator is about to change in place."""
        arguments = bind_arguments(op, args, kwargs)
        targets = storages([arguments[name] for name in traits_of(op).written])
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

    def _note(self, call: Call, traits: Traits, result: object, results: list[object]) -> None:
        """Take in a call that has just run. ``results`` are the leaves of its result."""
        if traits.name == "lift_fresh":  # Every tensor that is built from Python's data passes through this.
            self.num_literals += 1
            # Memory that cannot be resized is borrowed from NumPy, and may be older than this call.
            self._literals |= {key for key in call.reads if self.memory[key].resizable()}
        if traits.is_random:
            raise Untraceable(f"it draws random numbers outside pyro.sample ({call.name})")

        varies = bool(call.reads & self.varying)
        gives_number = any(leaf is not None and not isinstance(leaf, Tensor) for leaf in results)
        if varies and self.validating and result is True:
            call.is_guard = True
        elif varies and gives_number:
            raise Untraceable("it branches on a sampled value, or reads one as a Python number")
        elif varies:
            self._check_results(call, traits, results)
            self.varying |= call.writes
        elif gives_number:
            self.inspected |= call.reads

    def _check_results(self, call: Call, traits: Traits, results: list[object]) -> None:
        """Raise unless the results of a call on sampled values will always fit the same memory."""
        if torch.is_inference_mode_enabled():  # Which hides the parts of compound operators.
            raise Untraceable("it enters torch.inference_mode")
        if not all(is_dense(leaf) for leaf in results if isinstance(leaf, Tensor)):
            raise Untraceable(f"it builds a sparse tensor from a sampled value ({call.name})")
        if traits.name == "index":
            masks = [index for index in tensors_in(call.args[1]) if index.dtype in _MASK_DTYPES]
            if storages(masks) & self.varying:
                raise Untraceable("it selects by a mask of sampled values")
        elif traits.has_dynamic_shape and not self._has_constant_shape(call):
            raise Untraceable(f"a shape depends on a sampled value ({call.name})")

    def _has_constant_shape(self, call: Call) -> bool:
        """Whether an operator whose shape may depend on values takes it from constants alone."""
        position = _SHAPING_ARGUMENT.get(call.name)
        return position is not None and not storages(call.args[position]) & self.varying

    def _append(self, call: Call, results: list[object], fresh: set[int]) -> None:
        call.args = tuple(map(_alias, call.args))
        call.kwargs = {name: _alias(value) for name, value in call.kwargs.items()}
        call.outputs = tensors_or_none(list(map(_alias, results)))
        self.calls.append(call)
        self._filled |= fresh
        if fresh:
            self._num_bytes += sum(_BYTES_PER_ELEMENT * _num_stored(leaf) for leaf in tensors_in(*results))
        if self._num_bytes > _MAX_BYTES:
            raise TooLarge("its tape would take too much memory")


def _num_stored(tensor: Tensor) -> int:
    """How many elements a tensor keeps in memory."""
    return tensor.numel() if is_dense(tensor) else storage_of(tensor).nbytes() // tensor.element_size()
