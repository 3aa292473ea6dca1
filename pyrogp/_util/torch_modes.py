"""PyTorch's global modes, which a fit must work under whatever the caller has set."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ParamSpec, TypeVar, cast

import torch
from threadpoolctl import ThreadpoolController, threadpool_limits
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyrogp._util.turns import turn

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def default_device(device: torch.device | str) -> contextlib.AbstractContextManager[object]:
    """Set the default device for a block. If it is set already this adds no mode, which would slow calls."""
    device = torch.device(device)
    return contextlib.nullcontext() if torch.get_default_device() == device else device


def autograd_enabled() -> contextlib.AbstractContextManager[object]:
    """Undo ``no_grad`` and ``inference_mode`` for a block."""
    if torch.is_inference_mode_enabled():
        return torch.inference_mode(False)  # This enables gradients too.
    return contextlib.nullcontext() if torch.is_grad_enabled() else torch.enable_grad()


@contextlib.contextmanager
def num_threads(count: int) -> Iterator[None]:
    """Set the threads of PyTorch and of NumPy's BLAS for a block. Sums round differently with each count."""
    before = torch.get_num_threads()
    try:
        with threadpool_limits(count, "blas"):
            torch.set_num_threads(count)
            yield
    finally:
        torch.set_num_threads(before)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """The loaded libraries' thread pools, which take milliseconds to find."""
    return ThreadpoolController()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep NumPy and SciPy to one thread for a block. Idle ones would spin on the model's cores."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


class _CopyInferenceTensors(TorchFunctionMode):
    """Gives each operation ordinary copies of tensors from ``inference_mode``, which autograd cannot save."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}  # Holding the original keeps its id in use.

    def _ordinary(self, value: object) -> object:
        if type(value) is list or type(value) is tuple:
            return type(value)(map(self._ordinary, value))
        if not (isinstance(value, Tensor) and value.is_inference()):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = (value, value.clone())
        return self._copies[id(value)][1]

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if torch.is_inference_mode_enabled():
            return func(*args, **kwargs)
        return func(*map(self._ordinary, args), **{name: self._ordinary(v) for name, v in kwargs.items()})


def _copy_if_inference(value: object) -> object:
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def with_autograd(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate an entry point, so that it works under ``no_grad`` and ``inference_mode``, and in any thread.

    Tensors made in inference mode may hide in closures, graphs and grids. Copying them as they are used slows
    every operation, so the call is repeated in that way only once autograd has refused one, which it does at
    the first gradient.
    """

    @functools.wraps(function)
    def entry_point(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with turn(), autograd_enabled():
            call = functools.partial(
                cast(Callable[..., _Result], function),
                *map(_copy_if_inference, args),
                **{name: _copy_if_inference(value) for name, value in kwargs.items()},
            )
            try:
                return call()
            except RuntimeError as error:  # PyTorch has no class for this refusal.
                if "inference tensor" not in str(error).lower():
                    raise
            with _CopyInferenceTensors():
                return call()

    return entry_point
