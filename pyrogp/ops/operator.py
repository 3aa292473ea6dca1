"""Registration of a compiled loop and its adjoint as a PyTorch operator."""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from pyrogp._util.devices import note_crossing
from pyrogp._util.torch_internals import Operator, is_transforming
from pyrogp.ops.derivatives import AutogradContext, Outputs, refuse_derivative, transformable

Shapes = Callable[..., Sequence[Sequence[int]]]

_LIBRARY = torch.library.Library("pyrogp", "DEF")
_LOOP_NAMES: dict[Operator, tuple[str, str]] = {}  # The module and the function.


class _OperatorContext(AutogradContext, Protocol):
    settings: dict[int, object]  # The arguments that are not tensors, by position.

    def mark_non_differentiable(self, *tensors: Tensor) -> None: ...

    def set_materialize_grads(self, value: bool) -> None: ...


def find_loop(op: Operator) -> Callable[..., None] | None:
    """The loop behind one of our operators, or None for any other operator."""
    return _import_loop(*_LOOP_NAMES[op]) if op in _LOOP_NAMES else None


@functools.cache
def _import_loop(module: str, name: str) -> Callable[..., None]:
    return getattr(importlib.import_module(f"pyrogp.ops.loops.{module}"), name)


def _as_tuple(outputs: Outputs) -> tuple[Tensor, ...]:
    return outputs if isinstance(outputs, tuple) else (outputs,)


def _register(module: str, name: str, arguments: list[str], num_outputs: int, shapes: Shapes) -> Operator:
    """Define an operator that runs a loop on the CPU, wherever its arguments are. It has no gradient yet."""
    returns = ["Tensor"] * num_outputs
    _LIBRARY.define(f"{name}({', '.join(arguments)}) -> ({', '.join(returns)})")
    op = getattr(torch.ops.pyrogp, name).default
    _LOOP_NAMES[op] = (module, name)

    def pack(outputs: list[Tensor]) -> Outputs:
        return outputs[0] if num_outputs == 1 else tuple(outputs)

    def run(*args: Any) -> Outputs:
        note_crossing(f"the loop {name.removesuffix('_adjoint')}", args[0].device)
        arrays = [arg.detach().cpu().contiguous().numpy() if isinstance(arg, Tensor) else arg for arg in args]
        outputs = [torch.empty(shape, dtype=torch.float64, device="cpu") for shape in shapes(*args)]
        _import_loop(module, name)(*arrays, *(output.numpy() for output in outputs))
        return pack([output.to(args[0].device) for output in outputs])

    def shapes_only(*args: Any) -> Outputs:
        return pack([args[0].new_empty(shape, dtype=torch.float64) for shape in shapes(*args)])

    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(op, shapes_only, lib=_LIBRARY)
    return op


def _with_rules(
    op: Operator, save: Callable[..., None], pull_back: Callable[..., object]
) -> Callable[..., Any]:
    """Give an operator its backward pass. Outside transforms, PyTorch's own registration is quicker."""
    torch.library.register_autograd(op, pull_back, setup_context=save, lib=_LIBRARY)
    transformed = transformable(op, save, pull_back)

    def call(*args: object) -> Outputs:
        return transformed(*args) if is_transforming() else op(*args)

    return call


def _save_nothing(ctx: AutogradContext, inputs: tuple[object, ...], output: Outputs) -> None:
    pass


def define(
    module: str,
    name: str,
    arguments: str,
    shapes: Shapes,
    results: int = 1,
    workspace: int = 0,
    differentiable_adjoint: Callable[..., Outputs] | None = None,
) -> Callable[..., Any]:
    """Define ``torch.ops.pyrogp.<name>`` from the loops ``<name>`` and ``<name>_adjoint``.

    Call it through the result, which also serves ``torch.func`` and refuses forward mode.

    Args:
        module: The file of ``pyrogp.ops.loops`` that holds both loops.
        name: The operator's name.
        arguments: Its schema. ``Tensor`` is float64 and differentiable; ``Const`` is a tensor that is not.
        shapes: Maps the arguments to the shape of each output.
        results: How many outputs are differentiable.
        workspace: How many further outputs only carry intermediate values to the adjoint.
        differentiable_adjoint: The adjoint in plain PyTorch, which runs when higher derivatives are wanted.
    """
    declared = arguments.split(", ")
    differentiable = [position for position, entry in enumerate(declared) if entry.startswith("Tensor ")]
    schema = [entry.replace("Const ", "Tensor ") for entry in declared]
    op = _register(module, name, schema, results + workspace, shapes)

    def gradient_shapes(*args: Any) -> list[torch.Size]:
        return [args[position].shape for position in differentiable]

    adjoint_schema = [
        *schema,
        *(f"Tensor out{k}" for k in range(results + workspace)),
        *(f"Tensor grad{k}" for k in range(results)),
    ]
    adjoint_op = _register(module, f"{name}_adjoint", adjoint_schema, len(differentiable), gradient_shapes)
    adjoint = _with_rules(adjoint_op, _save_nothing, refuse_derivative)

    def save(ctx: _OperatorContext, inputs: tuple[object, ...], output: Outputs) -> None:
        outputs = _as_tuple(output)
        ctx.settings = {position: arg for position, arg in enumerate(inputs) if not isinstance(arg, Tensor)}
        ctx.save_for_backward(*(arg if isinstance(arg, Tensor) else None for arg in inputs), *outputs)
        ctx.mark_non_differentiable(*outputs[results:])
        ctx.set_materialize_grads(False)

    def backward(ctx: _OperatorContext, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        inputs = [ctx.settings.get(position, saved[position]) for position in range(len(schema))]
        outputs = saved[len(schema) :]
        seeds = [
            torch.zeros_like(output) if grad is None else grad.contiguous()
            for output, grad in zip(outputs[:results], grads, strict=False)
        ]
        pull_back = differentiable_adjoint if differentiable_adjoint and torch.is_grad_enabled() else adjoint
        gradients = _as_tuple(pull_back(*inputs, *outputs, *seeds))
        by_position = dict(zip(differentiable, gradients, strict=True))
        return tuple(by_position.get(position) for position in range(len(schema)))

    return _with_rules(op, save, backward)


def flatten_batch(*tensors: tuple[Tensor, int]) -> tuple[torch.Size, list[Tensor]]:
    """Broadcast (tensor, event dimensions) pairs over their batch axes, and merge those into one."""
    batch = broadcast_shapes(*(tensor.shape[: tensor.dim() - dims] for tensor, dims in tensors))
    flat = []
    for tensor, dims in tensors:
        event = tensor.shape[tensor.dim() - dims :]
        flat.append(tensor.expand(batch + event).reshape(math.prod(batch), *event).contiguous())
    return batch, flat


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """Like ``torch.broadcast_shapes``, without its import of the symbolic-shape machinery."""
    result = [1] * max(map(len, shapes), default=0)
    for shape in shapes:
        for axis, size in enumerate(shape, start=len(result) - len(shape)):
            if size == 1:
                continue
            if result[axis] not in (1, size):
                raise ValueError(f"The batch shapes {[tuple(each) for each in shapes]} do not broadcast.")
            result[axis] = size
    return torch.Size(result)
