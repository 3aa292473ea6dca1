"""A vector whose entries are computed only when a model asks for them, as in ``(loc + f)[rows]``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar, cast

import torch
from torch import Tensor

_Nested = TypeVar("_Nested")

_ATTRIBUTES = [getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device", "is_cpu")]
_SIZES = {"dim", "size", "numel", "__len__"}
_ARITHMETIC = ("add", "sub", "mul", "div", "truediv", "pow")
_ELEMENTWISE = {
    *(form.format(name) for name in _ARITHMETIC for form in ("{}", "__{}__", "__r{}__")),
    *("neg", "abs", "square", "exp", "sigmoid", "softplus", "tanh", "clamp", "float", "double", "to"),
}


class Reader(Protocol):
    """The run of a model in which a vector is deferred."""

    def is_batch(self, index: Tensor) -> bool:
        """Whether an index has one entry for each row of the minibatch."""


def _mapped(function: Callable[[Tensor], Tensor], nested: _Nested) -> _Nested:
    """A call's arguments, with a function applied to each tensor among them."""
    if isinstance(nested, Mapping):
        return cast(_Nested, {name: _mapped(function, part) for name, part in nested.items()})
    if isinstance(nested, list | tuple):
        parts = [_mapped(function, part) for part in nested]
        return cast(_Nested, tuple(parts) if isinstance(nested, tuple) else parts)
    return cast(_Nested, function(nested)) if isinstance(nested, Tensor) else nested


def _index_in(name: str, args: Sequence[object]) -> Tensor | None:
    """The integers with which a call takes entries from a vector, if it does."""
    index = None
    if name == "index_select" and len(args) == 3:
        index = args[2]
    elif name == "__getitem__":
        parts = args[1] if isinstance(args[1], tuple) else (args[1],)
        given = [part for part in parts if part is not Ellipsis]
        index = given[0] if len(given) == 1 else None
    if type(index) is Tensor and index.dim() == 1 and index.dtype in (torch.int32, torch.int64):
        return index
    return None


class Deferred(Tensor):
    """Indexing and elementwise arithmetic wait for a minibatch's index. Anything else computes it all."""

    _entries: Callable[[Tensor], Tensor]
    _reader: Reader

    @classmethod
    def of(cls, entries: Callable[[Tensor], Tensor], size: int, like: Tensor, reader: Reader) -> "Deferred":
        """The vector that has ``entries(index)`` at any index, with the dtype and device of ``like``."""
        vector = like.detach().new_zeros(()).expand(size).as_subclass(cls)
        vector._entries = entries
        vector._reader = reader
        return vector

    def _whole(self) -> Tensor:
        return self._entries(torch.arange(len(self), device=self.device))

    def _take(self, index: Tensor) -> Tensor:
        if self._reader.is_batch(index):
            return self._entries(index)
        like = torch.zeros((), dtype=self.dtype, device=self.device)
        return Deferred.of(lambda rows: self._entries(index[rows]), len(index), like, self._reader)

    def _map(
        self, function: Callable[..., Tensor], args: Sequence[object], kwargs: Mapping[str, object]
    ) -> Tensor:
        def apply(take: Callable[[Tensor], Tensor]) -> Tensor:
            size = (len(self),)
            taken, options = _mapped(lambda x: take(x) if x.shape == size else x, (args, kwargs))
            return function(*taken, **options)

        def entries(index: Tensor) -> Tensor:
            return apply(lambda x: x._entries(index) if isinstance(x, Deferred) else x[index])

        like = apply(lambda x: torch.zeros(1, dtype=x.dtype, device=x.device))
        return Deferred.of(entries, len(self), like, self._reader)

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name in _SIZES or func in _ATTRIBUTES:
            return Tensor.__torch_function__(func, (Tensor,), args, kwargs)
        tensors = [part for part in (*args, *kwargs.values()) if isinstance(part, Tensor)]
        vector = next((part for part in tensors if isinstance(part, Deferred)), None)
        if vector is not None:
            index = _index_in(name, args)
            if index is not None:
                return vector._take(index)
            if name in _ELEMENTWISE and all(part.shape in ((), (1,), vector.shape) for part in tensors):
                return vector._map(func, args, kwargs)
        args, kwargs = _mapped(lambda x: x._whole() if isinstance(x, Deferred) else x, (args, kwargs))
        return func(*args, **kwargs)
