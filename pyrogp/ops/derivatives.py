"""Hand-derived adjoints under ``torch.func`` and forward mode, and the refusal of what they cannot give.

An adjoint gives first derivatives in reverse mode. PyTorch would take any other derivative to be zero.
"""

from collections.abc import Callable
from typing import NoReturn, Protocol

import torch
from torch import Tensor

Outputs = Tensor | tuple[Tensor, ...]


class AutogradContext(Protocol):
    """What autograd carries from a forward pass to its backward pass."""

    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...


class _Mapping(Protocol):
    batch_size: int


def refuse_derivative(*unused: object) -> NoReturn:
    """Stand in for a second derivative, or for a rule of forward mode."""
    raise NotImplementedError(
        "pyrogp's compiled operators and Kronecker solves have first derivatives only, in reverse mode: use "
        "backward, torch.func.grad or jacrev. For a Hessian or forward mode, take differences of gradients, "
        "or use a DenseGP with an RBF kernel or a Matern of nu 0.5, 1.5 or 2.5."
    )


class ReverseOnly(torch.autograd.Function):
    """A function that ``torch.func`` can transform, with no forward mode. By default it saves nothing."""

    @staticmethod
    def jvp(ctx: AutogradContext, *tangents: Tensor) -> NoReturn:
        refuse_derivative()

    @staticmethod
    def setup_context(ctx: AutogradContext, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass


def transformable(
    operator: Callable[..., Outputs], save: Callable[..., None], pull_back: Callable[..., object]
) -> Callable[..., Outputs]:
    """An operator with its rules for autograd, as ``torch.func`` needs it. ``vmap`` runs it in a loop."""

    class Compiled(ReverseOnly):
        setup_context = staticmethod(save)
        backward = staticmethod(pull_back)

        @staticmethod
        def forward(*args: object) -> Outputs:
            return operator(*args)

        @staticmethod
        def vmap(mapping: _Mapping, axes: tuple[object, ...], *args: object) -> tuple[Outputs, int]:
            columns = [
                arg.unbind(axis)
                if isinstance(arg, Tensor) and isinstance(axis, int)
                else [arg] * mapping.batch_size
                for arg, axis in zip(args, axes, strict=True)
            ]
            members = [Compiled.apply(*member) for member in zip(*columns, strict=True)]
            if isinstance(members[0], Tensor):
                return torch.stack(members), 0
            return tuple(map(torch.stack, zip(*members, strict=True))), 0

    return Compiled.apply


class _Undifferentiable(ReverseOnly):
    """A zero that depends on its arguments, and refuses to be differentiated in them."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*parameters: Tensor) -> Tensor:
        return parameters[0].new_zeros(())

    @staticmethod
    def backward(ctx: AutogradContext, *grads: Tensor) -> NoReturn:
        refuse_derivative()


def final_in(gradient: Tensor, *parameters: Tensor) -> Tensor:
    """A gradient within a backward pass, which refuses to be differentiated in ``parameters``."""
    return gradient + _Undifferentiable.apply(*parameters) if torch.is_grad_enabled() else gradient


class _FirstOrder(ReverseOnly):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: AutogradContext, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: AutogradContext, grad: Tensor) -> Tensor:
        return final_in(grad, *ctx.saved_tensors)


def first_order(value: Tensor) -> Tensor:
    """A value whose formula is right only to first order, so that higher derivatives are refused."""
    return _FirstOrder.apply(value)
