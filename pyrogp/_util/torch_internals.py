"""Every use of PyTorch's private modules and attributes, which any release may change.

Nothing private is touched on import. The tracer asks :func:`missing_internals` first, and leaves a model to
run eagerly if there are any.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor, UntypedStorage

if TYPE_CHECKING:
    from torch._ops import OpOverload

Operator: TypeAlias = "OpOverload"
"""One overload of a PyTorch operator, such as ``torch.ops.aten.add.Tensor``."""

Arguments = tuple[object, ...]
Keywords = dict[str, object]


def validates_by_default() -> bool:
    """Whether distributions check their arguments, as ``pyro.enable_validation`` last decided."""
    return getattr(torch.distributions.Distribution, "_validate_args", True)


def is_forward_mode() -> bool:
    """Whether tensors may have tangents, under ``torch.func.jvp`` or ``torch.autograd.forward_ad``."""
    return torch.autograd.forward_ad._current_level >= 0


def is_transforming() -> bool:
    """Whether a transform of ``torch.func`` is running, or forward-mode differentiation."""
    return torch._C._are_functorch_transforms_active() or is_forward_mode()


def without_transforms() -> contextlib.AbstractContextManager[object]:
    """A context in which ``torch.func`` does not wrap the results of operations."""
    return torch._C._DisableFuncTorch()


def mapped_axis(tensor: Tensor) -> int | None:
    """Where the tensor inside a wrapper of ``vmap`` has the mapped axis. None for any other tensor."""
    functorch = torch._C._functorch
    return functorch.maybe_get_bdim(tensor) if functorch.is_batchedtensor(tensor) else None


def has_tangent(tensor: Tensor) -> bool:
    """Whether a tensor has a forward-mode derivative. Each transform hides those of the ones around it."""
    from torch._functorch.pyfunctorch import JvpInterpreter, retrieve_current_functorch_interpreter

    unpack_dual = torch.autograd.forward_ad.unpack_dual
    if not torch._C._are_functorch_transforms_active():
        return unpack_dual(tensor).tangent is not None
    transform = retrieve_current_functorch_interpreter()
    if torch._C._functorch.maybe_get_level(tensor) == transform.level():
        if isinstance(transform, JvpInterpreter) and unpack_dual(tensor).tangent is not None:
            return True
        tensor = torch.func.debug_unwrap(tensor, recurse=False)
    with transform.lower():
        return has_tangent(tensor)


def is_lost_to_fork(backend: ModuleType) -> bool:
    """Whether this process is a fork of one that had used a kind of device, and so cannot use it."""
    return hasattr(backend, "_is_in_bad_fork") and backend._is_in_bad_fork()


@contextlib.contextmanager
def when_started(backend: ModuleType, callback: Callable[[], None]) -> Iterator[None]:
    """Call back if a module such as ``torch.cuda`` starts within a block, once it has applied its seeds."""
    queue = getattr(backend, "_queued_calls", [])

    def go_to_the_back() -> None:  # The seeds join the queue only as it begins to run.
        queue.append((callback, []))

    entry: tuple[Callable[[], None], list[str]] = (go_to_the_back, [])
    queue.append(entry)
    try:
        yield
    finally:
        queue.remove(entry)


def intercept_operators(
    handler: Callable[[Operator, Arguments, Keywords], object],
) -> contextlib.AbstractContextManager[object]:
    """A context in which ``handler`` runs each operator, below autograd and ``torch.func``."""
    from torch.utils._python_dispatch import TorchDispatchMode

    class Interceptor(TorchDispatchMode):
        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # Skipping it would import it, which takes seconds.

        def __torch_dispatch__(
            self, op: Operator, types: object, args: Arguments = (), kwargs: Keywords | None = None
        ) -> object:
            with torch._C.DisableTorchFunction():
                return handler(op, args, kwargs or {})

    return Interceptor()


def without_torch_compile() -> contextlib.AbstractContextManager[object]:
    """A context in which functions under ``torch.compile`` run as they are written.

    If its compiler met intercepted operators it would skip those functions for good, which breaks
    ``torch.cond``. Nothing has been compiled unless it is loaded, and loading it takes seconds.
    """
    if "torch._dynamo" in sys.modules:
        return torch.compiler.set_stance("force_eager")
    return contextlib.nullcontext()


def bind_arguments(op: Operator, args: Arguments, kwargs: Keywords) -> dict[str, Any]:
    """An operator's arguments by the names in its schema, defaults included."""
    defaults = {argument.name: argument.default_value for argument in op._schema.arguments}
    positional = dict(zip(defaults, args, strict=False))
    return defaults | positional | kwargs


def written_arguments(op: Operator) -> list[str]:
    """The names of the arguments that an operator changes in place."""
    return [argument.name for argument in op._schema.arguments if argument.is_write]


def storage_id(storage: UntypedStorage) -> int:
    """A number that identifies a storage while it lives."""
    return storage._cdata


def sparse_values(tensor: Tensor) -> Tensor:
    """The dense tensor that holds a sparse one's entries, coalesced or not."""
    return tensor._values() if tensor.is_sparse else tensor.values()


def is_lazy_zero(tensor: Tensor) -> bool:
    """Whether a tensor is one of autograd's zeros that have no memory."""
    return tensor._is_zerotensor()


def overrides_operators(tensor: Tensor) -> bool:
    """Whether a tensor's class gives operators a meaning of its own, as ``MaskedTensor`` does."""
    return type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__


def missing_internals() -> str | None:
    """What fails when each of the tracer's helpers above is tried, or None if all of them work."""
    intercepted = []

    def note(op: Operator, args: Arguments, kwargs: Keywords) -> object:
        intercepted.append((bind_arguments(op, args, kwargs), written_arguments(op)))
        return op(*args, **kwargs)

    try:
        tensor = torch.zeros(1, device="cpu")
        with intercept_operators(note):
            tensor.neg_()
        storage_id(tensor.untyped_storage())
        is_lazy_zero(tensor)
        overrides_operators(tensor)
    except Exception as error:  # A changed internal may fail in any way, and the notice quotes the error.
        return f"{type(error).__name__}: {error}"
    return None if intercepted else "operators cannot be intercepted"
