"""Splitting a tape by the inputs that its calls depend on, so that unchanged work is not repeated.

A set of inputs is a bit mask. The first input, the point, is bit 0; the parts of the context follow.
"""

from collections.abc import Mapping, Sequence

from torch import Tensor

from pyrogp._tracing.tape import Call, storages

POINT = 1  # The mask of the first input, and of the stage that runs at every call.


def split(calls: Sequence[Call], inputs: Sequence[Tensor]) -> dict[int, list[Call]]:
    """The calls by the mask of their inputs, in an order that can be run. The point's stage comes last."""
    masks = _storage_masks(calls, inputs)
    stages: dict[int, list[Call]] = {}
    for call in calls:
        mask = _call_mask(call, masks)
        stages.setdefault(POINT if mask & POINT else mask, []).append(call)
    order = sorted(stages, key=lambda mask: (mask == POINT, mask.bit_count()))
    return {mask: stages[mask] for mask in order}


def _storage_masks(calls: Sequence[Call], inputs: Sequence[Tensor]) -> dict[int, int]:
    """The inputs on which each storage depends.

    All calls that touch a storage which is written twice get one mask, since their order matters.
    """
    masks = {key: 1 << bit for bit, tensor in enumerate(inputs) for key in storages(tensor)}
    rewritten = _written_twice(calls)
    previous = None
    while masks != previous:
        previous = dict(masks)
        for call in calls:
            affected = call.writes | (call.reads & rewritten)
            masks.update(dict.fromkeys(affected, _call_mask(call, masks)))
    return masks


def _written_twice(calls: Sequence[Call]) -> set[int]:
    written: set[int] = set()
    rewritten: set[int] = set()
    for call in calls:
        rewritten |= call.writes & written
        written |= call.writes
    return rewritten


def _call_mask(call: Call, masks: Mapping[int, int]) -> int:
    mask = 0
    for key in call.reads | call.writes:
        mask |= masks.get(key, 0)
    return mask
