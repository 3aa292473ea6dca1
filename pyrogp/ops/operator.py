"""Registration of a compiled loop and its adjoint as a PyTorch operator."""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Shapes = Callable[..., Sequence[Sequence[int]]]

_LIBRARY = torch.library.Library("pyrogp", "DEF")
_LOOP_NAMES: dict[Any, tuple[str, str]] = {}


@functools.cache
def find_loop(op: Any) -> Callable[..., None] | None:
    """The loop behind one of our operators, or None for any other operator."""
    if op not in _LOOP_NAMES:
        return None
    module, name = _LOOP_NAMES[op]
    return getattr(importlib.import_module(f"pyrogp.ops.loops.{module}"), name)


def _register(module: str, name: str, arguments: list[str], num_outputs: int, shapes: Shapes) -> Any:
    _LIBRARY.define(f"{name}({', '.join(arguments)}) -> ({', '.join(['Tensor'] * num_outputs)})")
    op = getattr(torch.ops.pyrogp, name).default
    _LOOP_NAMES[op] = module, name

    def pack(outputs: list[Tensor]) -> Any:
        return outputs[0] if num_outputs == 1 else tuple(outputs)

    def run(*args: Any) -> Any:
        arrays = [a.detach().cpu().contiguous().numpy() if isinstance(a, Tensor) else a for a in args]
        outputs = [torch.empty(shape, dtype=torch.float64, device="cpu") for shape in shapes(*args)]
        find_loop(op)(*arrays, *(output.numpy() for output in outputs))  # type: ignore[misc]
        return pack([output.to(args[0].device) for output in outputs])

    def fake(*args: Any) -> Any:
        return pack([args[0].new_empty(shape, dtype=torch.float64) for shape in shapes(*args)])

    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(op, fake, lib=_LIBRARY)
    return op


def _no_second_derivative(ctx: Any, *grads: Tensor) -> None:
    raise NotImplementedError("pyrogp's compiled operators have first derivatives only.")


def define(
    module: str, name: str, arguments: str, shapes: Shapes, results: int = 1, workspace: int = 0
) -> Any:
    """Define ``torch.ops.pyrogp.<name>`` from the loops ``<name>`` and ``<name>_adjoint``.

    Args:
        module: The file of ``pyrogp.ops.loops`` that holds both loops.
        name: The operator's name.
        arguments: Its schema. ``Tensor`` is float64 and differentiable; ``Const`` is a tensor that is not.
        shapes: Maps the arguments to the shape of each output.
        results: How many outputs are differentiable.
        workspace: How many further outputs only carry intermediate values to the adjoint.
    """
    declared = arguments.split(", ")
    wrt = [i for i, argument in enumerate(declared) if argument.startswith("Tensor ")]
    schema = [argument.replace("Const ", "Tensor ") for argument in declared]
    extra = [f"Tensor out{i}" for i in range(results + workspace)]
    extra += [f"Tensor grad{i}" for i in range(results)]
    op = _register(module, name, schema, results + workspace, shapes)
    adjoint = _register(
        module, f"{name}_adjoint", schema + extra, len(wrt), lambda *args: [args[i].shape for i in wrt]
    )

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        outputs = output if isinstance(output, tuple) else (output,)
        ctx.settings = [None if isinstance(a, Tensor) else a for a in inputs]
        ctx.save_for_backward(*(a if isinstance(a, Tensor) else None for a in inputs), *outputs)
        ctx.mark_non_differentiable(*outputs[results:])
        ctx.set_materialize_grads(False)

    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors, outputs = ctx.saved_tensors[: len(schema)], ctx.saved_tensors[len(schema) :]
        inputs = [s if t is None else t for t, s in zip(tensors, ctx.settings, strict=True)]
        seeds = [
            torch.zeros_like(output) if grad is None else grad.contiguous()
            for output, grad in zip(outputs[:results], grads, strict=False)
        ]
        found = adjoint(*inputs, *outputs, *seeds)
        by_position = dict(zip(wrt, found if len(wrt) > 1 else [found], strict=True))
        return tuple(by_position.get(i) for i in range(len(schema)))

    torch.library.register_autograd(op, backward, setup_context=save, lib=_LIBRARY)
    torch.library.register_autograd(adjoint, _no_second_derivative, lib=_LIBRARY)
    return op


def flatten_batch(*tensors: tuple[Tensor, int]) -> tuple[torch.Size, list[Tensor]]:
    """Broadcast (tensor, event dimensions) pairs over their batch axes, and merge those into one."""
    batch = broadcast_shapes(*(t.shape[: t.dim() - dims] for t, dims in tensors))
    flat = []
    for tensor, dims in tensors:
        event = tensor.shape[tensor.dim() - dims :]
        flat.append(tensor.expand(batch + event).reshape(math.prod(batch), *event).contiguous())
    return batch, flat


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """Like ``torch.broadcast_shapes``, without its import of the symbolic-shape machinery."""
    result = [1] * max(map(len, shapes), default=0)
    for shape in shapes:
        for axis, size in enumerate(shape, len(result) - len(shape)):
            if size != 1 and result[axis] not in (1, size):
                raise ValueError(f"The batch shapes {[tuple(s) for s in shapes]} do not broadcast.")
            result[axis] = result[axis] if size == 1 else size
    return torch.Size(result)
