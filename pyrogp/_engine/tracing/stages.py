"""Splitting a tape by the inputs that its calls depend on, so that unchanged work is not repeated."""

from collections.abc import Sequence

from torch import Tensor

from pyrogp._engine.tracing.record import Call, storages


def split(calls: Sequence[Call], inputs: Sequence[Tensor]) -> dict[int, list[Call]]:
    """Calls by a mask with a bit for each input, in an order that can be run. The first input's come last.

    All calls that touch memory which is written twice stay together, since their order matters.
    """
    masks = {key: 1 << k for k, tensor in enumerate(inputs) for key in storages(tensor)}
    written: set[int] = set()
    rewritten: set[int] = set()
    for call in calls:
        rewritten |= call.writes & written
        written |= call.writes

    def mask_of(call: Call) -> int:
        mask = 0
        for key in call.reads | call.writes:
            mask |= masks.get(key, 0)
        return mask

    before = None
    while before != masks:
        before = dict(masks)
        for call in calls:
            masks.update(dict.fromkeys(call.writes | (call.reads & rewritten), mask_of(call)))
    stages: dict[int, list[Call]] = {}
    for call in calls:
        mask = mask_of(call)
        stages.setdefault(1 if mask & 1 else mask, []).append(call)
    return dict(sorted(stages.items(), key=lambda stage: (stage[0] == 1, stage[0].bit_count())))
