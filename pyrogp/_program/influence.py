"""Following a tensor through a computation, where a gradient cannot: through comparisons and indices too."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from torch import Tensor
from torch.overrides import TorchFunctionMode

#: These give away a tensor's values, other than as a tensor that they return.
_EXITS = frozenset(
    {
        "__array__",
        "__bool__",
        "__complex__",
        "__contains__",
        "__dlpack__",
        "__float__",
        "__index__",
        "__int__",
        "__set__",
        "__setitem__",
        "allclose",
        "equal",
        "is_nonzero",
        "item",
        "numpy",
        "tolist",
    }
)


def tensors_within(value: object) -> Iterator[Tensor]:
    """The tensors in an argument or a result, however it nests lists, tuples and slices."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from tensors_within(part)
    elif isinstance(value, slice):
        yield from tensors_within([value.start, value.stop, value.step])


class Influence(TorchFunctionMode):
    """Within it, whatever is computed from ``source`` is noted.

    Attributes:
        has_escaped: Whether such a value left PyTorch, or was written into another tensor. It may then have
            reached anything.
    """

    def __init__(self, source: Tensor) -> None:
        super().__init__()
        self.has_escaped = False
        self._reached = {id(source): source}  # Holding a tensor keeps its id in use.

    def reaches(self, value: object) -> bool:
        """Whether a tensor, or any in a list, was computed from the source."""
        return any(id(tensor) in self._reached for tensor in tensors_within(value))

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        inputs = list(tensors_within([*args, *kwargs.values()]))
        if not self.reaches(inputs):
            return func(*args, **kwargs)
        untouched = [tensor for tensor in inputs if not self.reaches(tensor)]
        result = func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        writes = name.endswith("_") or "out" in kwargs
        is_written = writes and any(result is tensor for tensor in untouched)
        self.has_escaped |= name in _EXITS or is_written
        self._reached |= {id(tensor): tensor for tensor in tensors_within(result)}
        return result
