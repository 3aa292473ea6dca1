"""Looking at tensors in ways that hold under ``torch.func`` and forward-mode differentiation.

There ``requires_grad`` misses derivatives, ``if tensor.any()`` cannot be mapped, and ``numpy()`` fails.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

from pyrogp._util.torch_internals import (
    has_tangent,
    is_forward_mode,
    is_transforming,
    mapped_axis,
    without_transforms,
)


def _layers(tensor: Tensor) -> Iterator[Tensor]:
    """A tensor, and what each of the transforms' wrappers holds in turn."""
    yield tensor
    while (inner := debug_unwrap(tensor, recurse=False)) is not tensor:
        tensor = inner
        yield tensor


def is_mapped(tensor: Tensor) -> bool:
    """Whether a tensor differs between the members of a ``vmap``."""
    return is_transforming() and any(mapped_axis(layer) is not None for layer in _layers(tensor))


def has_derivative(tensor: Tensor) -> bool:
    """``requires_grad``, for derivatives of any mode and level."""
    if not is_transforming():
        return tensor.requires_grad
    in_reverse = any(layer.requires_grad for layer in _layers(tensor))
    return in_reverse or (is_forward_mode() and has_tangent(tensor))


def needs_derivative(tensor: Tensor) -> bool:
    """Whether what is computed from a tensor now must be differentiable in it."""
    return has_derivative(tensor) and (torch.is_grad_enabled() or is_forward_mode())


def varies(tensor: Tensor) -> bool:
    """Whether a tensor cannot be taken for a constant: it has a derivative, or is mapped."""
    return has_derivative(tensor) or is_mapped(tensor)


def in_any_member(mask: Tensor) -> Tensor:
    """Where a mask is true in any member of a ``vmap``. The result is not mapped."""
    if not is_mapped(mask):
        return mask
    *wrappers, union = _layers(mask)
    for axis in map(mapped_axis, reversed(wrappers)):
        union = union if axis is None else union.any(axis)
    return union


def shared_by_members(mask: Tensor) -> Tensor:
    """A mask that is no longer mapped if every member of a ``vmap`` has the same."""
    union = in_any_member(mask)
    return union if union is mask or everywhere(mask == union) else mask


def all_members(tensor: Tensor) -> Tensor:
    """A tensor's entries in every member of any ``vmap``, in no set layout. It is for a check or a bound."""
    return debug_unwrap(tensor) if is_transforming() else tensor


def anywhere(condition: Tensor) -> bool:
    """Whether any entry is true, in any member of a ``vmap``."""
    return bool(all_members(condition).any())


def everywhere(condition: Tensor) -> bool:
    """Whether every entry is true, in every member of a ``vmap``."""
    return bool(all_members(condition).all())


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A tensor's values on the CPU, without any derivative. They may share its memory."""
    if not is_transforming():
        return tensor.detach().cpu().numpy()
    if is_mapped(tensor):
        raise NotImplementedError(
            "vmap cannot map over what decides a field's structure, such as its sites or which rows are "
            "missing. Map over values and hyperparameters, or use a loop."
        )
    with without_transforms():
        return debug_unwrap(tensor).detach().cpu().numpy()
