"""Repeating a recorded call into the memory that it first wrote."""

import functools
import types
from collections.abc import Callable

import torch
from torch import Tensor

from pyrogp._tracing.tape import Call, is_dense, tensors_in, tensors_or_none
from pyrogp.ops.operator import find_loop

Step = Callable[[], object]

# Besides the pointwise operators, these give the same result through ``torch.<name>(..., out=)``.
_TAKE_OUT = ("mm", "bmm", "mv", "dot", "cat", "index_select")


class OffTape(Exception):
    """At this point the function does something other than what was recorded."""


def as_step(call: Call) -> Step:
    """The quickest way to repeat a call without a compiler."""
    if call.is_guard:
        return functools.partial(_require, call)
    if call.writes <= call.reads:  # A check, or an operator that works in place.
        return functools.partial(call.op, *call.args, **call.kwargs)
    return _through_loop(call) or _through_out(call) or functools.partial(_compute_and_copy, call)


def _require(guard: Call) -> None:
    if not guard.op(*guard.args):
        raise OffTape("a distribution's check has failed")


def _compute_and_copy(call: Call) -> None:
    result = call.op(*call.args, **call.kwargs)
    results = [result] if isinstance(result, Tensor) else tensors_or_none(result)
    for output, value in zip(call.outputs, results, strict=True):
        if output is None:
            continue
        if value is None or value.shape != output.shape:  # Another library's operator need not declare this.
            raise OffTape(f"the shape of {call.name} has changed")
        output.copy_(value)


def _through_loop(call: Call) -> Step | None:
    """Call the compiled loop behind one of our operators directly."""
    loop = find_loop(call.op)
    values = (*call.args, *call.outputs)
    if loop is None or not all(tensor.is_cpu and tensor.is_contiguous() for tensor in tensors_in(values)):
        return None
    arrays = [value.numpy() if isinstance(value, Tensor) else value for value in values]
    return functools.partial(loop, *arrays)


def _through_out(call: Call) -> Step | None:
    """Have PyTorch write straight into the output, where its function takes ``out=``."""
    if call.op.namespace != "aten" or len(call.outputs) != 1:
        return None
    if torch.Tag.pointwise not in call.op.tags and call.name not in _TAKE_OUT:
        return None
    function = vars(torch).get(call.name)
    if not isinstance(function, types.BuiltinFunctionType) or not all(map(is_dense, tensors_in(call.args))):
        return None
    step = functools.partial(function, *call.args, **call.kwargs, out=call.outputs[0])
    try:
        step()
    except (TypeError, RuntimeError, IndexError):
        return None
    return step
