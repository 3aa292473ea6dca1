"""Recording one call of a function, and deciding whether the tape tells the whole story."""

from collections.abc import Callable

import torch
from torch import Tensor, UntypedStorage

from pyrogp._tracing.recorder import Recorder
from pyrogp._tracing.tape import (
    Call,
    Untraceable,
    is_dense,
    storages,
    tensors_in,
    without_constants,
    without_unused,
)
from pyrogp._tracing.watcher import Watcher
from pyrogp._util.torch_internals import intercept_operators, missing_internals, without_torch_compile


def record(function: Callable[..., Tensor], *inputs: Tensor) -> tuple[list[Call], Tensor]:
    """The calls that turn new contents of the inputs into new contents of the returned output.

    Raises:
        Untraceable: If no list of calls would do that.
    """
    missing = missing_internals()
    if missing is not None:
        raise Untraceable(f"PyTorch {torch.__version__} lacks internals that the tracer needs ({missing})")

    recorder = Recorder(inputs)
    watcher = Watcher(recorder)
    with without_torch_compile(), watcher, intercept_operators(recorder.run):
        output = function(*inputs)
    if recorder.problem is not None:
        raise recorder.problem

    # Whatever is computed from constants alone keeps its value, unless it is later overwritten.
    calls = without_constants(recorder.calls, storages(inputs) | recorder.overwritten)
    calls = without_unused(calls, storages(output))

    used = recorder.inspected.union(storages(output), *(call.reads for call in calls))
    if recorder.outside & used:
        raise Untraceable("it changes in place a tensor that was made outside it, and then uses that tensor")
    shared = watcher.shared | {key for key in recorder.outside if not recorder.memory[key].resizable()}
    if shared & recorder.varying or _has_foreign_alias(recorder):
        raise Untraceable("a sampled value shares its memory with NumPy or another library")
    if not all(is_dense(tensor) for call in calls for tensor in tensors_in(call.outputs)):
        raise Untraceable("it changes a sparse tensor, or the values that one is built from")
    return calls, output.detach().as_subclass(Tensor)


def _has_foreign_alias(recorder: Recorder) -> bool:
    """Whether a storage that seems constant is borrowed from one that varies, as through a DLPack capsule."""
    borrowed = [
        storage
        for key, storage in recorder.memory.items()
        if key not in recorder.varying and not storage.resizable()
    ]
    if not borrowed:
        return False
    varying = [_addresses(recorder.memory[key]) for key in recorder.varying]
    starts = {_addresses(storage).start for storage in borrowed}
    return any(start in addresses for start in starts for addresses in varying)


def _addresses(storage: UntypedStorage) -> range:
    try:
        start = storage.data_ptr()
    except RuntimeError:  # Autograd's lazy zeros have no memory.
        return range(0)
    return range(start, start + storage.nbytes())
