"""The form in which small operations are handed to the C compiler."""

from dataclasses import dataclass

import torch
from torch import Tensor

C_TYPES = {torch.float64: "double", torch.float32: "float", torch.bool: "_Bool"}


@dataclass
class Loop:
    """``target = expression`` at each element, or ``+=`` if the loop accumulates.

    Attributes:
        expression: C, in which ``{0}``, ``{1}``, ... stand for the sources' elements as doubles.
        sources: Of the loop's shape.
        index: Offsets into storage. They address the target if the loop accumulates, which is a scatter, and
            otherwise the only source, which is a gather.
    """

    target: Tensor
    expression: str
    sources: tuple[Tensor, ...] = ()
    accumulate: bool = False
    index: Tensor | None = None

    @property
    def shape(self) -> torch.Size:
        return self.target.shape if self.index is None else self.index.shape

    @property
    def scatters(self) -> bool:
        return self.accumulate and self.index is not None

    @property
    def indexed(self) -> Tensor | None:
        """The tensor that ``index`` addresses."""
        if self.index is None:
            return None
        return self.target if self.accumulate else self.sources[0]


def loop_axes(loop: Loop) -> list[int]:
    """The axes to loop over, from the outermost. Given a choice, the shortest stride is innermost."""
    axes = [axis for axis, size in enumerate(loop.shape) if size != 1]
    if loop.index is None:
        tensors = (loop.target, *loop.sources)
        axes.sort(key=lambda axis: max(tensor.stride(axis) for tensor in tensors), reverse=True)
    return axes


def copy_loop(target: Tensor, source: Tensor) -> Loop:
    return Loop(target, "{0}", (source,))


def zero_loop(target: Tensor) -> Loop:
    return Loop(target, "0")
