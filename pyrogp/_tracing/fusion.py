"""Gathering loops into passes over memory, so that intermediate values stay in registers.

A loop is *flat* if each of its tensors is read with one stride. Flat loops of one length share a pass when
each needs only the others' current element. Every loop runs at the first level that its dependences allow,
so the passes of a level are independent of each other.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyrogp._tracing.loop import Loop, loop_axes
from pyrogp._util.torch_internals import storage_id

_MOST_ROWS = 4  # A nest with so few long rows is written as a flat loop for each.
_LONG_ROW = 64


class Place(NamedTuple):
    """Which bytes a tensor spans. Flat tensors of equal places hold the same elements."""

    storage: int
    start: int
    stop: int
    strides: tuple[int, ...]
    dtype: torch.dtype

    @classmethod
    def of(cls, tensor: Tensor) -> "Place":
        """The place of a tensor that is not empty."""
        strides = tensor.stride()
        span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, strides, strict=True))
        start = tensor.data_ptr()
        stop = start + span * tensor.element_size()
        return cls(storage_id(tensor.untyped_storage()), start, stop, strides, tensor.dtype)


class Pass(NamedTuple):
    """Flat loops of one ``length`` that run together, or one nest, whose length is None."""

    length: int | None
    loops: list[Loop]


class _Use(NamedTuple):
    place: Place
    writes: bool
    length: int | None  # None unless each element is used at its own turn of a flat loop only.
    level: int


def fuse(loops: Sequence[Loop]) -> list[Pass]:
    """Passes that, run in turn, do what the loops do."""
    uses: dict[int, list[_Use]] = defaultdict(list)
    levels: dict[int, list[Pass]] = defaultdict(list)
    for nest in loops:
        rows = _flattened(nest)
        for loop in rows or [nest]:
            length = len(loop.target) if rows else None
            level = _schedule(loop, length, uses)
            shared = next((found for found in levels[level] if rows and found.length == length), None)
            if shared is None:
                levels[level].append(Pass(length, [loop]))
            else:
                shared.loops.append(loop)
    return [found for level in sorted(levels) for found in levels[level]]


def _schedule(loop: Loop, length: int | None, uses: dict[int, list[_Use]]) -> int:
    """The first level at which a loop can run after the earlier ``uses``, to which its own are added."""
    own = []
    level = 0
    for position, tensor in enumerate((loop.target, *loop.sources)):
        place = Place.of(tensor)
        is_elementwise = length == 1 or place.strides != (0,)
        use = _Use(place, position == 0, length if is_elementwise else None, 0)
        own.append(use)
        for earlier in uses[place.storage]:
            overlaps = earlier.place.start < place.stop and place.start < earlier.place.stop
            if overlaps and (use.writes or earlier.writes):
                in_step = use.length is not None and (earlier.length, earlier.place) == (use.length, place)
                level = max(level, earlier.level + (not in_step))
    for use in own:
        uses[use.place.storage].append(use._replace(level=level))
    return level


def _flattened(loop: Loop) -> list[Loop] | None:
    """A nest as flat loops, or None if that would take many."""
    if loop.index is not None:
        return None
    tensors = (loop.target, *loop.sources)
    axes = loop_axes(loop)
    strides = [tensor.stride(axes[-1]) if axes else 0 for tensor in tensors]
    length = 1
    while axes and [tensor.stride(axes[-1]) for tensor in tensors] == [length * step for step in strides]:
        length *= loop.shape[axes.pop()]
    if not axes:
        target, *sources = (
            t.as_strided((length,), (step,)) for t, step in zip(tensors, strides, strict=True)
        )
        return [replace(loop, target=target, sources=tuple(sources))]
    if loop.shape.numel() > _MOST_ROWS * length or length < _LONG_ROW:
        return None
    rows = zip(*(tensor.unbind(axes[0]) for tensor in tensors), strict=True)
    nests = [replace(loop, target=target, sources=tuple(sources)) for target, *sources in rows]
    flat = list(map(_flattened, nests))
    return [row for part in flat for row in part or []] if all(flat) else None
