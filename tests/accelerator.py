"""A stand-in for a GPU: tensors on the meta device, whose values are kept on the side.

It is as strict as CUDA. An operation refuses to mix devices, but for scalars and indices, and NumPy refuses a
tensor that has not been moved. It says nothing of speed, or of CUDA's own kernels.
"""

import contextlib

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten, META, CPU = torch.ops.aten, torch.device("meta"), torch.device("cpu")
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


def tensors_in(*items):
    """The tensors among an operator's arguments. PyTorch's own trees would take most of a test's time."""
    lists = (item if isinstance(item, list | tuple) else [item] for item in items)
    return [leaf for leaves in lists for leaf in leaves if isinstance(leaf, Tensor)]


def mapped(function, item):
    if isinstance(item, list | tuple):
        return (list if isinstance(item, list) else tuple)([mapped(function, each) for each in item])
    return function(item)


def laid_over(storage, like):
    view = torch.empty(0, dtype=like.dtype, device=storage.device)
    view.set_(storage, like.storage_offset(), like.shape, like.stride())
    return view.conj() if like.is_conj() else view._neg_view() if like.is_neg() else view


def values_of(item):
    if isinstance(item, Tensor) and item.is_meta:
        return laid_over(item.untyped_storage().values, item)
    return CPU if isinstance(item, torch.device) else item


def on_meta(tensor):
    if not isinstance(tensor, Tensor):
        return tensor
    storage = torch.UntypedStorage(tensor.untyped_storage().nbytes(), device=META)
    storage.values = tensor.untyped_storage()
    return laid_over(storage, tensor)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.crossings = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = tensors_in(*args, *kwargs.values())
        there, target = any(tensor.is_meta for tensor in tensors), kwargs.get("device")
        if not (there or target == META) or op.is_view or torch.Tag.inplace_view in op.tags:
            return op(*args, **kwargs)
        if op.namespace == "pyrogp":
            self.crossings.add(op.overloadpacket.__name__.removesuffix("_adjoint"))
        elif there and op.overloadpacket is not aten.copy_:
            checked = tensors_in(args[0], *args[2:]) if op.overloadpacket in INDEXING else tensors
            written = op._schema.is_mutable and tensors[0].is_cpu
            if written or any(t.is_cpu and t.dim() for t in checked):
                raise AssertionError(f"{op} mixes devices: {[(t.device.type, *t.shape) for t in tensors]}")
        result = op(
            *mapped(values_of, args), **{key: mapped(values_of, item) for key, item in kwargs.items()}
        )
        if op._schema.is_mutable:
            return kwargs.get("out", args[0]) if result is not None else None
        return result if target == CPU else mapped(on_meta, result)


class Functions(TorchFunctionMode):
    """Those that would drop their values on the way to the meta device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        there = bool(args) and isinstance(args[0], Tensor) and args[0].is_meta
        if name == "new_tensor" and there:
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(META)
        if name in ("tensor", "as_tensor") and str(kwargs.get("device")) == "meta" and not there:
            return function(*args, **kwargs | {"device": CPU}).to(META)
        if there and (name in ("tolist", "__format__") or (name == "numpy" and kwargs.get("force"))):
            return function(args[0].detach().cpu(), *args[1:], **kwargs)
        if there and name in ("__getitem__", "__setitem__"):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(i) if isinstance(i, list | np.ndarray) else i for i in index)
            args = args[0], index, *args[2:]
        return function(*args, **kwargs)


class Traffic(TorchDispatchMode):
    """Within ``simulated``, counts operations, and the entries of the largest tensor that changes device."""

    def __init__(self):
        super().__init__()
        self.operations = 0
        self.largest_moved = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **kwargs or {})
        tensors = tensors_in(*args, *(kwargs or {}).values(), result)
        self.operations += 1
        if any(tensor.is_meta for tensor in tensors):
            moved = [tensor.numel() for tensor in tensors if tensor.is_cpu or op.namespace == "pyrogp"]
            self.largest_moved = max([self.largest_moved, *moved])
        return result


@contextlib.contextmanager
def simulated():
    """Yields the names of the compiled loops for which tensors have crossed to the CPU."""
    with Functions(), Operations() as operations:
        yield operations.crossings
