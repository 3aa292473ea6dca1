"""A tape: a list of operator calls, over the very tensors that they read and wrote.

Tensors are tracked by their storage, so views cost nothing and in-place writes need no special care.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, UntypedStorage

from pyrogp._util.torch_internals import (
    Arguments,
    Keywords,
    Operator,
    overrides_operators,
    sparse_values,
    storage_id,
)

_SPARSE_LAYOUTS = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc)


class Untraceable(Exception):
    """Replaying a function's operations would not reproduce it. The message completes "because ..."."""

    @classmethod
    def from_error(cls, error: Exception) -> "Untraceable":
        """The problem that an unforeseen error under the tracer stands for.

        The error's text is left out: it may hold values or addresses, and all chains must give one notice.
        """
        return cls(f"the tracer cannot follow it ({type(error).__name__})")


class TooLarge(Untraceable):
    """The tape would take so much memory that Python's overhead is negligible anyway."""


@dataclass
class Call:
    """One call of an operator.

    Attributes:
        outputs: Where its results lie, in order.
        reads: The storages whose contents it uses.
        writes: The storages that it fills or changes. A call that writes nothing is a check, which may raise.
        is_guard: Whether the call gives a truth value, and the rest of the tape holds only while it is True.
    """

    op: Operator
    args: Arguments
    kwargs: Keywords
    outputs: list[Tensor | None]
    reads: set[int]
    writes: set[int]
    is_guard: bool = False

    @property
    def name(self) -> str:
        return operator_name(self.op)


def operator_name(op: Operator) -> str:
    """The name without namespace or overload, such as "add_"."""
    return op.overloadpacket.__name__


def leaves(value: object) -> Iterator[object]:
    """The items of nested lists, tuples and dicts."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from leaves(item)
    else:
        yield value


def tensors_in(*values: object) -> list[Tensor]:
    """The tensors among nested values."""
    return [leaf for leaf in leaves(values) if isinstance(leaf, Tensor)]


def tensors_or_none(result: object) -> list[Tensor | None]:
    """An operator's results in order, with None for each that is not a tensor."""
    return [leaf if isinstance(leaf, Tensor) else None for leaf in leaves(result)]


def is_dense(tensor: Tensor) -> bool:
    """Whether a tensor is a plain strided array."""
    special = tensor.is_nested or tensor.is_quantized or overrides_operators(tensor)
    return tensor.layout == torch.strided and not special


def storage_of(tensor: Tensor) -> UntypedStorage:
    """The memory that holds a tensor's values, beneath any wrappers of ``torch.func``."""
    tensor = torch.func.debug_unwrap(tensor)
    if is_dense(tensor):
        return tensor.untyped_storage()
    if tensor.layout in _SPARSE_LAYOUTS and not overrides_operators(tensor):
        return sparse_values(tensor).untyped_storage()
    raise Untraceable("it uses a special kind of tensor, such as a nested, masked or quantized one")


def storages(*values: object) -> set[int]:
    """Identify the memory behind all tensors among nested values."""
    return {storage_id(storage_of(tensor)) for tensor in tensors_in(values)}


def without_constants(calls: Sequence[Call], changing: set[int]) -> list[Call]:
    """The calls that touch the ``changing`` storages, or what is computed from them."""
    changing = set(changing)
    kept = []
    for call in calls:
        if (call.reads | call.writes) & changing:
            changing |= call.writes
            kept.append(call)
    return kept


def without_unused(calls: Sequence[Call], results: set[int]) -> list[Call]:
    """The checks, and the calls on which they or the storages ``results`` depend."""
    needed = set(results)
    kept = []
    for call in reversed(calls):
        if call.writes & needed or not call.writes:
            needed |= call.reads
            kept.append(call)
    return kept[::-1]
