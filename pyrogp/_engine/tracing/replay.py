"""Repeating a recorded call into the memory that it first wrote."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from pyrogp._engine.tracing.record import Call
from pyrogp.ops.operator import find_loop

Step = Callable[[], Any]


def _compute_and_copy(call: Call) -> None:
    result = call.op(*call.args, **call.kwargs)
    results = [result] if isinstance(result, Tensor) else tree_leaves(result)
    for output, value in zip(call.outputs, results, strict=True):
        if output is not None:
            output.copy_(value)


def _our_loop(call: Call) -> Step | None:
    """Call the compiled loop behind one of our operators directly."""
    loop, values = find_loop(call.op), (*call.args, *call.outputs)
    if loop is None or not all(v.is_cpu and v.is_contiguous() for v in values if isinstance(v, Tensor)):
        return None
    return functools.partial(loop, *(v.numpy() if isinstance(v, Tensor) else v for v in values))


def _with_out(call: Call) -> Step | None:
    """Have PyTorch write straight into the output, where its function takes ``out=``."""
    name = call.op.overloadpacket.__name__
    direct = torch.Tag.pointwise in call.op.tags or name in ("mm", "bmm", "mv", "dot", "cat", "index_select")
    function = getattr(torch._C._VariableFunctions, name, None)
    if not direct or function is None or len(call.outputs) != 1:
        return None
    step = functools.partial(function, *call.args, **call.kwargs, out=call.outputs[0])
    try:
        step()
    except (TypeError, RuntimeError):
        return None
    return step


def as_step(call: Call) -> Step:
    """The quickest way to repeat a call without a compiler."""
    if (call.op._schema.is_mutable and call.writes <= call.reads) or not call.writes:
        return functools.partial(call.op, *call.args, **call.kwargs)
    return _our_loop(call) or _with_out(call) or functools.partial(_compute_and_copy, call)
