"""A few recent results, found again by the values that they were computed from."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.torch_internals import is_transforming
from pyrogp._util.transforms import to_numpy, varies

Result = TypeVar("Result")


def _is_same(first: object, second: object) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.device == second.device and torch.equal(first, second)
    return type(first) is type(second) and first == second


def _private_copy(part: object) -> object:
    if isinstance(part, np.ndarray):
        return part.copy()
    if isinstance(part, Tensor):
        return part.detach().clone()
    return part


def as_key(tensor: Tensor) -> Tensor | np.ndarray:
    """A tensor's values as part of a key, which stays on its device."""
    return to_numpy(tensor) if tensor.is_cpu else tensor.detach()


class Memo:
    """Keeps the ``capacity`` results that were used last. It pickles empty.

    A key is a sequence of arrays and plain values. Arrays are compared with a private copy, which is far
    quicker than hashing them, and still notices one that was changed in place.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._entries: list[tuple[list[object], object]] = []  # The latest comes first.

    def recall(self, key: Sequence[object], compute: Callable[[], Result]) -> Result:
        """The result that is kept under ``key``, or else that of ``compute``, which is then kept."""
        if is_transforming() and any(isinstance(part, Tensor) and varies(part) for part in key):
            return compute()
        # Tensors of inference mode cannot enter a gradient, and those of a transform cannot be traced.
        key = [*key, torch.is_inference_mode_enabled(), is_transforming()]
        for entry in self._entries:
            if len(entry[0]) == len(key) and all(map(_is_same, entry[0], key)):
                break
        else:
            entry = ([_private_copy(part) for part in key], compute())
        others = [other for other in self._entries if other is not entry]
        self._entries = [entry, *others][: self.capacity]
        return cast(Result, entry[1])

    def __reduce__(self) -> tuple[type["Memo"], tuple[int, ...]]:
        return Memo, (self.capacity,)


class GrowingMemo(Memo):
    """A memo of large results, which grows by one, up to ``most``, when it has dropped one too soon.

    A memo that is smaller than a cycle of keys would never find any. This one grows to the cycle's length,
    and stays small while no key comes again.
    """

    def __init__(self, capacity: int, most: int) -> None:
        super().__init__(capacity)
        self._most = most
        self._seen = Memo(most)

    def recall(self, key: Sequence[object], compute: Callable[[], Result]) -> Result:
        mark = object()
        is_new = self._seen.recall(key, lambda: mark) is mark

        def grow_and_compute() -> Result:
            if not is_new:
                self.capacity = min(self.capacity + 1, self._most)
            return compute()

        return super().recall(key, grow_and_compute)

    def __reduce__(self) -> tuple[type[Memo], tuple[int, ...]]:
        return GrowingMemo, (self.capacity, self._most)
