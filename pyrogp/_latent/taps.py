"""Reaching the tensors inside a model that are computed from its latent Gaussians.

They have no names, but every run computes them in the same order. So a *tap* is a number in that order, at
which a later run can read the tensor or add to it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.overrides import TorchFunctionMode

from pyrogp._latent.runs import UnsuitableModelError
from pyrogp._program.influence import tensors_within
from pyrogp._program.layout import TensorType
from pyrogp._util.devices import note_crossing
from pyrogp._util.inputs import device_of


class Tap(NamedTuple):
    """A tensor's ``number`` among those that depend on the latent Gaussians, and what made it."""

    number: int
    function: str
    kind: TensorType

    @property
    def size(self) -> int:
        return self.kind.shape.numel()

    def shaped(self, flat: Tensor) -> Tensor:
        return flat.reshape(self.kind.shape).to(self.kind.device, self.kind.dtype)


class Tapping(TorchFunctionMode):
    """Numbers the tensors that are computed from ``root``.

    Args:
        taps: The ones to read; by default, all.
        shifts: If given, what to add to each of those.

    Attributes:
        edges: Each tap that was reached, and its place in the autograd graph.
    """

    def __init__(
        self, root: Tensor, taps: Sequence[Tap] | None = None, shifts: Sequence[Tensor] = ()
    ) -> None:
        super().__init__()
        self.edges: dict[Tap, GradientEdge] = {}
        self._wanted = None if taps is None else {tap.number: tap for tap in taps}
        self._shifts = dict(zip(taps or (), shifts, strict=False))
        self._varying = {id(root): root}  # Holding a tensor keeps its id in use.
        self._count = 0

    @property
    def is_done(self) -> bool:
        return self._wanted is not None and len(self.edges) == len(self._wanted)

    def check_done(self) -> None:
        if not self.is_done:
            raise UnsuitableModelError(
                "The operations on the latent Gaussians change from run to run, which Laplace's method "
                "cannot follow. Write the model with torch.where in place of a branch or a mask, or use "
                "method='nuts'."
            )

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        result = function(*args, **(kwargs or {}))
        name = getattr(function, "__name__", "")
        outputs = args[0] if name == "__setitem__" else result
        if self.is_done or not isinstance(outputs, Tensor | list | tuple):
            return result
        inputs = tensors_within([*args, *(kwargs or {}).values()])
        if not any(id(tensor) in self._varying for tensor in inputs):
            return result
        if isinstance(outputs, Tensor):
            visited = self._visit(outputs, name, in_place=bool(args) and outputs is args[0])
            return None if result is None else visited
        parts = [
            self._visit(part, name, in_place=False) if isinstance(part, Tensor) else part for part in outputs
        ]
        is_same = all(part is output for part, output in zip(parts, outputs, strict=True))
        return result if is_same else type(outputs)(parts)

    def _visit(self, tensor: Tensor, function: str, in_place: bool) -> Tensor:
        tap = Tap(self._count, function, TensorType(tensor.shape, tensor.dtype, tensor.device))
        self._count += 1
        if tensor.requires_grad and (self._wanted is None or self._wanted.get(tap.number) == tap):
            self.edges[tap] = get_gradient_edge(tensor)
        if tap in self._shifts:
            shift = tap.shaped(self._shifts[tap])
            tensor = tensor.add_(shift) if in_place else tensor + shift
        self._varying[id(tensor)] = tensor
        return tensor


def flatten(parts: Sequence[Tensor]) -> Tensor:
    """Some tensors as one float64 vector on the CPU."""
    note_crossing("the algebra of Laplace's method", device_of(*parts))
    vectors = [part.flatten().to("cpu", torch.float64) for part in parts]
    return torch.cat(vectors) if vectors else torch.zeros(0, dtype=torch.float64)


def gradient_of(value: Tensor, leaf: Tensor, create_graph: bool = False) -> Tensor:
    """A scalar's gradient, which is zero if it does not depend on the leaf. The graph is kept."""
    if not (value.requires_grad and leaf.numel()):
        return torch.zeros_like(leaf)
    (gradient,) = torch.autograd.grad(value, leaf, None, True, create_graph, allow_unused=True)
    return torch.zeros_like(leaf) if gradient is None else gradient


def flat_gradient(value: Tensor, leaves: Sequence[Tensor]) -> Tensor:
    """A scalar's gradients in some leaves, laid end to end. The graph is kept."""
    if not (value.requires_grad and leaves):
        return flatten([torch.zeros_like(leaf) for leaf in leaves])
    return flatten(torch.autograd.grad(value, leaves, retain_graph=True, materialize_grads=True))
