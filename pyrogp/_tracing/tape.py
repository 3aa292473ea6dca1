"""A tape: a list of operator calls, over the very tensors that they read and wrote.

Tensors are tracked by their storage, so views cost nothing and in-place writes need no special care.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, UntypedStorage

from pyrogp._util.torch_internals import (
    Arguments,
    Keywords,
    Operator,
    overrides_operators,
    sparse_values,
    storage_id,
    written_arguments,
)

_SPARSE_LAYOUTS = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc)
_SEQUENCES = (list, tuple)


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
        return traits_of(self.op).name


class Traits(NamedTuple):
    """What an operator's schema and tags say of it.

    Attributes:
        name: Without namespace or overload, such as "add_".
        written: The arguments whose contents it changes in place.
        is_inplace_view: Whether it changes only a tensor's shape or strides.
        is_random: Whether it draws random numbers.
        has_dynamic_shape: Whether the shape of its result may depend on values.
    """

    name: str
    written: tuple[str, ...]
    is_inplace_view: bool
    is_random: bool
    has_dynamic_shape: bool


@functools.cache
def traits_of(op: Operator) -> Traits:
    """An operator's traits, which take longer to read than most operators take to run."""
    is_inplace_view = torch.Tag.inplace_view in op.tags
    return Traits(
        name=op.overloadpacket.__name__,
        written=() if is_inplace_view else tuple(written_arguments(op)),
        is_inplace_view=is_inplace_view,
        is_random=torch.Tag.nondeterministic_seeded in op.tags,
        has_dynamic_shape=torch.Tag.dynamic_output_shape in op.tags,
    )


def leaves(values: Iterable[object]) -> list[object]:
    """Some values, with any lists, tuples and dicts among them opened to the bottom."""
    found: list[object] = []
    for value in values:
        if isinstance(value, _SEQUENCES):
            found += leaves(value)
        elif isinstance(value, dict):
            found += leaves(value.values())
        else:
            found.append(value)
    return found


def tensors_in(*values: object) -> list[Tensor]:
    """The tensors among nested values."""
    return [leaf for leaf in leaves(values) if isinstance(leaf, Tensor)]


def tensors_or_none(result: object) -> list[Tensor | None]:
    """An operator's results in order, with None for each that is not a tensor."""
    return [leaf if isinstance(leaf, Tensor) else None for leaf in leaves([result])]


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
    return {storage_id(storage_of(tensor)) for tensor in tensors_in(*values)}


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
