"""Expressing small tensor operations as strided loops, each assigning one C expression."""

import math
from typing import Any

import torch
from torch import Tensor

from pyrogp._tracing.loop import C_TYPES, Loop, copy_loop, zero_loop
from pyrogp._tracing.pointwise import pointwise
from pyrogp._tracing.tape import Call, is_dense, storages, tensors_in
from pyrogp._util.torch_internals import bind_arguments, is_lazy_zero

# PyTorch's own loops are threaded and vectorised, so they win on larger tensors.
_MAX_SIZE = 2**15
_MAX_PRODUCTS = 2**17
_MAX_FLOAT32_TERMS = 64  # A longer running sum in float32 loses digits.

_LOG_ADD_EXP = "{0} == {1} ? {0} + log(2) : larger({0}, {1}) + log1p(exp(-fabs({0} - {1})))"


def lower(call: Call, changing: set[int], vector_math: bool = False) -> list[Loop] | None:
    """The loops that perform a call, or None if it is better left to PyTorch.

    Args:
        changing: The storages that any call writes.
        vector_math: Whether the C library has vectorised exponentials and logarithms.
    """
    # The second output of log_sigmoid serves only its backward, whose loop does without it.
    has_one_output = len(call.outputs) == 1 or call.name == "log_sigmoid_forward"
    if call.op.namespace != "aten" or not has_one_output:
        return None
    output = call.outputs[0]
    if output is None or output.numel() == 0 or not _is_addressable(output, _MAX_SIZE):
        return None
    arguments = bind_arguments(call.op, call.args, call.kwargs)
    has_complex_number = any(isinstance(value, complex) for value in arguments.values())
    if has_complex_number or not all(map(is_dense, tensors_in(arguments))):
        return None

    name = call.name.removesuffix("_")  # An operator that works in place has its target as its output.
    try:
        loops = _loops(name, arguments, output, changing, vector_math)
    except (RuntimeError, IndexError):  # The operator allows shapes that the views of its loops do not.
        return None
    max_size = _MAX_PRODUCTS if name == "mm" else _MAX_SIZE
    if not loops or not all(_is_addressable(source, max_size) for loop in loops for source in loop.sources):
        return None
    return [loop for loop in loops if loop.shape.numel()]  # An empty tensor has a null address.


def _is_addressable(tensor: Tensor, max_size: int) -> bool:
    """Whether a dense tensor is small, and its memory holds its values in a type that the loops know."""
    is_stored = tensor.is_cpu and not tensor.is_neg() and not is_lazy_zero(tensor)
    return is_stored and tensor.dtype in C_TYPES and tensor.numel() <= max_size


def _loops(
    name: str, arguments: dict[str, Any], output: Tensor, changing: set[int], vector_math: bool
) -> list[Loop] | None:
    match name:
        case "sum":
            return _sum(arguments["self"], arguments.get("dim"), output)
        case "mean":
            return _mean(arguments["self"], arguments.get("dim"), output)
        case "logsumexp":
            return _logsumexp(arguments["self"], output)
        case "mm":
            return _matrix_product(arguments["self"], arguments["mat2"], output)
        case "index" | "index_select":
            return _gather(arguments["self"], _constant_indices(arguments, changing), output)
        case "index_put" if arguments["accumulate"]:
            indices = _constant_indices(arguments, changing)
            return _scatter_add(arguments["self"], indices, arguments["values"], output)
        case "index_add" if arguments["alpha"] == 1:
            indices = _constant_indices(arguments, changing)
            return _scatter_add(arguments["self"], indices, arguments["source"], output)
        case "stack":
            return list(map(copy_loop, output.unbind(arguments["dim"]), arguments["tensors"]))
        case "cat":
            return _concatenate(arguments["tensors"], arguments["dim"], output)
        case "slice_backward":
            bounds = [arguments[key] for key in ("dim", "start", "end", "step")]
            return _embed(arguments["grad_output"], torch.ops.aten.slice(output, *bounds), output)
        case "select_backward":
            return _embed(
                arguments["grad_output"], output.select(arguments["dim"], arguments["index"]), output
            )
        case _:
            return pointwise(name, arguments, output, vector_math)


def _sum(source: Tensor, dims: list[int] | None, output: Tensor) -> list[Loop] | None:
    if output.dtype != torch.float64 and source.numel() > _MAX_FLOAT32_TERMS:
        return None
    summed = {dim % max(source.dim(), 1) for dim in dims or range(source.dim())}
    totals = output.view([1 if dim in summed else size for dim, size in enumerate(source.shape)])
    return [zero_loop(output), Loop(totals.expand(source.shape), "{0}", (source,), accumulate=True)]


def _mean(source: Tensor, dims: list[int] | None, output: Tensor) -> list[Loop] | None:
    loops = _sum(source, dims, output)
    if loops is None:
        return None
    num_terms = source.numel() // output.numel()
    return [*loops, Loop(output, f"{{0}} / {num_terms}", (output,))]


def _logsumexp(source: Tensor, output: Tensor) -> list[Loop] | None:
    """Only of two numbers, as in a folded distribution."""
    if source.numel() != 2 or output.numel() != 1:
        return None
    pair = tuple(number.view(output.shape) for number in source.view(2))
    return [Loop(output, _LOG_ADD_EXP, pair)]


def _matrix_product(left: Tensor, right: Tensor, output: Tensor) -> list[Loop] | None:
    shape = (*left.shape, right.shape[1])
    if math.prod(shape) > _MAX_PRODUCTS or output.dtype != torch.float64:
        return None
    factors = (left[:, :, None].expand(shape), right[None].expand(shape))
    return [zero_loop(output), Loop(output[:, None].expand(shape), "{0} * {1}", factors, accumulate=True)]


def _constant_indices(arguments: dict[str, Any], changing: set[int]) -> list[Tensor | None] | None:
    """An operator's positions as an index for each leading axis, or None unless they are constant."""
    rank = arguments["self"].dim()
    if rank == 0:
        return None
    if "indices" in arguments:
        indices = arguments["indices"]
    elif arguments["index"].dim() == 1:
        whole_axes = [None] * (arguments["dim"] % rank)
        indices = [*whole_axes, arguments["index"]]
    else:
        return None
    return None if storages(indices) & changing else indices


def _offsets(tensor: Tensor, indices: list[Tensor | None]) -> Tensor:
    """Where each element of ``tensor[indices]`` lies in memory, counting from the tensor's first."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    every = torch.arange(span, device="cpu").as_strided(tensor.shape, tensor.stride())
    return torch.ops.aten.index(every, indices)


def _gather(source: Tensor, indices: list[Tensor | None] | None, output: Tensor) -> list[Loop] | None:
    if indices is None or not _is_addressable(source, _MAX_SIZE):
        return None
    return [Loop(output, "{0}", (source,), index=_offsets(source, indices))]


def _scatter_add(
    base: Tensor, indices: list[Tensor | None] | None, values: Tensor, output: Tensor
) -> list[Loop] | None:
    if indices is None:
        return None
    offsets = _offsets(output, indices)
    scatter = Loop(output, "{0}", (values.expand(offsets.shape),), accumulate=True, index=offsets)
    return [copy_loop(output, base), scatter]


def _concatenate(tensors: list[Tensor], dim: int, output: Tensor) -> list[Loop]:
    parts = [tensor for tensor in tensors if tensor.numel()]
    places = output.split([part.shape[dim] for part in parts], dim)
    return list(map(copy_loop, places, parts))


def _embed(source: Tensor, place: Tensor, output: Tensor) -> list[Loop]:
    """Zeros, but for ``source`` in one ``place``, which is a view of the output."""
    return [zero_loop(output), copy_loop(place, source.expand(place.shape))]
