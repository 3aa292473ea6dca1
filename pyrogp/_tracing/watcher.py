"""Noticing sampled values that leave PyTorch without passing through an operator.

The recorder sees operators only. But ``tensor.numpy()`` calls none, ``torch.tensor([a, b])`` and
``table[[i, j]]`` read their items with the recorder switched off, and a few functions read integers straight
from memory. The watcher sees the Python functions themselves.
"""

import inspect
import sys
from collections.abc import Callable, Sequence

import torch
from torch.overrides import TorchFunctionMode

from pyrogp._tracing.recorder import Recorder
from pyrogp._tracing.tape import Untraceable, storages, tensors_in
from pyrogp._util.torch_internals import Arguments, Keywords

# Methods that copy a tensor's values into Python, and methods that let other code at its memory from then on.
_COPY_OUT = {
    "tolist", "__float__", "__int__", "__index__", "__complex__", "__repr__", "__format__", "__reduce_ex__",
    "apply_", "map_", "map2_",
}  # fmt: skip
_SHARE_OUT = {
    "numpy", "__array__", "__dlpack__", "data_ptr", "const_data_ptr", "storage", "untyped_storage",
    "share_memory_",
}  # fmt: skip

# Methods that take only a shape or a dtype from their argument.
_IMITATE = {"to", "type_as", "view_as", "reshape_as", "expand_as", "new", "new_tensor"}
_INTEGER_DTYPES = (torch.int64, torch.int32)
_BACKWARD = (torch.autograd.grad, torch.autograd.backward, torch.Tensor.backward)
_VALIDATING_MODULES = ("torch.distributions.distribution", "torch.distributions.constraints")


def _listed(name: str, args: Arguments, kwargs: Keywords) -> list[Sequence[object]]:
    """The arguments that PyTorch might read as nested sequences of numbers."""
    given = [*args, *kwargs.values()]
    if name in ("__getitem__", "__setitem__") and isinstance(args[1], tuple):
        given = [*args[1], *args[2:]]  # The outer tuple only separates the axes.
    return [
        list(value) for value in given if isinstance(value, Sequence) and not isinstance(value, str | range)
    ]


class Watcher(TorchFunctionMode):
    """Makes a recorder give up when a sampled value leaves unseen.

    Attributes:
        shared: The storages that other code has been let at.
    """

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.shared: set[int] = set()
        self._recorder = recorder
        self._inside: list[Callable[..., object]] = []

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: tuple[type, ...],
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> object:
        kwargs = kwargs or {}
        recorder = self._recorder
        name = getattr(function, "__name__", "")
        if recorder.problem is not None or name == "__get__":
            return function(*args, **kwargs)
        if name in _COPY_OUT or name in _SHARE_OUT:
            try:
                self._check_export(name, args)
            except Exception as error:  # The function then runs eagerly, and the notice names the error.
                recorder.give_up(error)
        elif self._can_look_inside(function, types):
            return self._watch_inside(function, types, args, kwargs)

        recorder.seen = set()
        num_literals = recorder.num_literals
        # A distribution made by expand, or with validate_args=True, validates even when Pyro's do not.
        caller = sys._getframe(1).f_globals.get("__name__")
        recorder.validating = name == "__bool__" and caller in _VALIDATING_MODULES
        try:
            result = function(*args, **kwargs)
        finally:
            recorder.validating = False
        if recorder.problem is None:
            try:
                if recorder.num_literals > num_literals:
                    self._check_literal(name, args, kwargs)
                self._check_integers(name, args, kwargs, result)
            except Exception as error:  # Likewise.
                recorder.give_up(error)
        return result

    def _can_look_inside(self, function: Callable[..., object], types: tuple[type, ...]) -> bool:
        """Whether a function is Python, and can be run without asking a tensor subclass first."""
        if not inspect.isfunction(function):
            return False
        if function in _BACKWARD:  # Which runs hooks, and the backward methods of autograd Functions.
            return True
        # A Python method that calls the built-in method of its own name is announced twice.
        return function not in self._inside and set(types) <= {torch.Tensor, torch.nn.Parameter}

    def _watch_inside(
        self, function: Callable[..., object], types: tuple[type, ...], args: Arguments, kwargs: Keywords
    ) -> object:
        """Run a function with the watcher on, which PyTorch would otherwise switch off until it returned."""
        self._inside.append(function)
        try:
            with self:
                return torch.overrides.redispatch_function(function, types, args, kwargs)
        finally:
            self._inside.pop()

    def _check_export(self, name: str, args: Arguments) -> None:
        exported = storages(args)
        if exported & self._recorder.varying:
            raise Untraceable(f"it hands a sampled value to NumPy, or reads it as a Python number ({name})")
        self._recorder.inspected |= exported
        if name in _SHARE_OUT:
            self.shared |= exported

    def _check_literal(self, name: str, args: Arguments, kwargs: Keywords) -> None:
        """Raise if a function that has built a tensor from Python's data had sampled values among them."""
        if storages(_listed(name, args, kwargs)) & self._recorder.varying:
            raise Untraceable(
                f"it lists sampled values, which PyTorch reads as NumPy or Python numbers ({name}); "
                "join them with torch.stack"
            )

    def _check_integers(self, name: str, args: Arguments, kwargs: Keywords, result: object) -> None:
        """Raise if a function has made tensors from sampled integers that it gave to no operator."""
        if name in _IMITATE:
            return
        given = tensors_in(*(args[1:] if name == "tensor_split" else args), *kwargs.values())
        integers = [tensor for tensor in given if tensor.dtype in _INTEGER_DTYPES]
        if not integers or not tensors_in(result):
            return
        unseen = storages(integers) & self._recorder.varying
        if name != "tensor_split":  # Whose positions may share their memory with the tensor that is split.
            unseen -= self._recorder.seen | storages(result)
        if unseen:
            raise Untraceable(f"a shape depends on a sampled value ({name})")
