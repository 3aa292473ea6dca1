"""Recording the tensor operations of one call, and noticing when they do not tell the whole story.

Tensors are tracked by their storage, so views cost nothing and in-place writes need no special care.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten

_MAX_BYTES = 2**30  # A tape holds every intermediate value. Beyond this, Python's overhead is negligible.
_ESCAPES = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "__reduce_ex__", "__repr__"}
_ESCAPES |= {
    "__float__",
    "__int__",
    "__index__",
}  # torch.Tensor([value]) calls these, unseen by the recorder.
_SHAPE_ONLY = {
    aten.zeros_like, aten.ones_like, aten.full_like, aten.empty_like,
    aten.new_zeros, aten.new_ones, aten.new_full, aten.new_empty, aten.new_empty_strided,
}  # fmt: skip


class Untraceable(Exception):
    """Replaying the function's operations would not reproduce it. An empty message means only too large."""


@dataclass
class Call:
    """One operation, over the very tensors that it read and wrote."""

    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outputs: list[Tensor | None]
    reads: set[int]
    writes: set[int]


def storages(*values: Any) -> set[int]:
    """Identify the memory behind all dense tensors in ``values``."""
    tensors = (leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor))
    return {t.untyped_storage()._cdata if t.layout == torch.strided else id(t) for t in tensors}


def _snapshot(value: Any) -> Any:
    """Aliases, whose shapes later in-place views cannot change."""
    return tree_map_only(Tensor, lambda t: t.detach() if t.layout == torch.strided else t, value)


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.varying = storages(inputs)  # Memory whose contents depend on the input.
        self.created = storages(inputs)
        self.overwritten: set[int] = set()
        self.seen: set[int] = set()  # Memory that some operator has been given.
        self.size = 0
        self.problem: str | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it, which takes seconds.

    def give_up(self, problem: str) -> None:
        """Let the call finish unrecorded. Raising here could be caught by the model."""
        self.problem = problem if self.problem is None else self.problem
        self.calls.clear()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.seen |= storages(args, kwargs)
        if self.problem is not None or torch.Tag.inplace_view in op.tags:
            return op(*args, **kwargs)
        reads = set() if op.overloadpacket in _SHAPE_ONLY else storages(args, kwargs)
        named = dict(zip((a.name for a in op._schema.arguments), args, strict=False)) | kwargs
        targets = [named.get(a.name) for a in op._schema.arguments if a.is_write]
        for target in filter(lambda leaf: isinstance(leaf, Tensor), tree_leaves(targets)):
            self._keep_original(target)
        try:
            result = op(*args, **kwargs)
        except Exception:
            self.give_up("an operation raised an error that the model caught")
            raise
        fresh = storages(result) - storages(args, kwargs)
        writes = fresh | storages(targets)
        if problem := self._unfaithful(op, args, reads, result):
            self.give_up(problem)
        elif writes or result is None:  # Anything else is a view. A result of None is a check.
            outputs = tree_leaves(_snapshot(result))
            self.calls.append(Call(op, _snapshot(args), _snapshot(kwargs), outputs, reads, writes))
            self.created |= fresh
            self.overwritten |= writes - fresh
            self.varying |= writes if reads & self.varying else set()
            self.size += sum(8 * t.numel() for t in outputs if fresh and isinstance(t, Tensor))
            if self.size > _MAX_BYTES:
                self.give_up("")
        return result

    def _keep_original(self, target: Tensor) -> None:
        """Begin the tape by restoring memory that it is about to overwrite and did not itself fill."""
        if key := storages(target) - self.created:
            whole = target.new_empty(0).set_(target.untyped_storage())
            self.calls.insert(0, Call(aten.copy_.default, (whole, whole.clone()), {}, [whole], set(), key))
            self.created |= key

    def _unfaithful(self, op: Any, args: Any, reads: set[int], result: Any) -> str | None:
        name = op.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in op.tags:
            return f"it draws random numbers outside pyro.sample ({name})"
        if not reads & self.varying:
            return None
        if any(leaf is not None and not isinstance(leaf, Tensor) for leaf in tree_leaves(result)):
            return "it branches on a sampled value, or reads one as a Python number"
        if any(isinstance(leaf, Tensor) and leaf.layout != torch.strided for leaf in tree_leaves(result)):
            return f"it builds a sparse tensor from a sampled value ({name})"
        if op.overloadpacket is aten.index:
            masks = [index for index in args[1] if index is not None and index.dtype == torch.bool]
            return "it selects by a mask of sampled values" if storages(masks) & self.varying else None
        if torch.Tag.dynamic_output_shape in op.tags:
            return f"a shape depends on a sampled value ({name})"
        return None


class _Watcher(TorchFunctionMode):
    """Sees the ways out of PyTorch that bypass its operators."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs, recorder = getattr(function, "__name__", ""), kwargs or {}, self.recorder
        given = [*args, *kwargs.values()]
        gathers = name in ("tensor", "as_tensor", "asarray", "new_tensor")
        leaving = [a for a in given if isinstance(a, list | tuple)] if gathers else args[: name in _ESCAPES]
        if leaving and storages(leaving) & recorder.varying:
            recorder.give_up(f"it hands a sampled value to NumPy, or reads it as a Python number ({name})")
        recorder.seen = set()
        result = function(*args, **kwargs)
        # Functions such as tensor_split read integers straight from memory.
        integers = storages([a for a in given if isinstance(a, Tensor) and a.dtype == torch.int64])
        if integers & recorder.varying - recorder.seen - storages(result) and storages(result):
            recorder.give_up(f"a shape depends on a sampled value ({name})")
        return result


def record(function: Callable[..., Tensor], *inputs: Tensor) -> tuple[list[Call], Tensor]:
    """The calls that turn new contents of the inputs into new contents of the returned output."""
    recorder = _Recorder(inputs)
    with _Watcher(recorder), recorder:
        output = function(*inputs)
    if recorder.problem is not None:
        raise Untraceable(recorder.problem)

    # Whatever is computed from constants alone keeps its value, unless it is later overwritten.
    changing, calls = storages(inputs) | recorder.overwritten, []
    for call in recorder.calls:
        if (call.reads | call.writes) & changing:
            changing |= call.writes
            calls.append(call)
    needed, kept = storages(output), []
    for call in reversed(calls):
        if call.writes & needed or not call.writes:
            needed |= call.reads
            kept.append(call)
    return kept[::-1], output.detach()
